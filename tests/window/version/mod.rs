//! What the window tests must say differently on each version of Bevy.

#[cfg_attr(not(bevy_0_20), path = "v0_19.rs")]
#[cfg_attr(bevy_0_20, path = "v0_20.rs")]
mod current;

pub use current::*;
