//! All that differs between the versions of Bevy that this source is built against.
//!
//! Each version has a file with the same items, and a list of its shaders that `scripts/hash-shaders`
//! writes. The root package takes the oldest. Another's build script sets a `cfg`, which only this folder
//! may test. `tests/window/version` and `examples/rig/version.rs` are the same for those programs.

#[cfg(feature = "bevy_render")]
#[cfg_attr(not(bevy_0_20), path = "v0_19.rs")]
#[cfg_attr(bevy_0_20, path = "v0_20.rs")]
mod current;

use bevy_ecs::prelude::On;
#[cfg(feature = "bevy_render")]
pub use current::*;

/// What an observer of the lifecycle event `$event` takes, for the component `T`.
macro_rules! on {
    ($name:ident, $event:ident) => {
        #[cfg(not(bevy_0_20))]
        pub type $name<'w, 't, T> = On<'w, 't, bevy_ecs::lifecycle::$event, T>;
        #[cfg(bevy_0_20)]
        pub type $name<'w, 't, T> = On<'w, 't, bevy_ecs::lifecycle::$event<T>>;
    };
}

on!(OnDespawn, Despawn);
#[cfg(feature = "bevy_render")]
on!(OnInsert, Insert);
