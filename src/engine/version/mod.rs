//! All that differs between the versions of Bevy that this source is built against.
//!
//! Each version has a file with the same items, and a list of its shaders that `scripts/hash-shaders`
//! writes. The root package takes the oldest. Another's build script sets a `cfg`, which only this folder
//! may test. `tests/window/version` and `examples/rig/version.rs` are the same for those programs.

#[cfg_attr(not(bevy_0_20), path = "v0_19.rs")]
#[cfg_attr(bevy_0_20, path = "v0_20.rs")]
mod current;

pub use current::*;
