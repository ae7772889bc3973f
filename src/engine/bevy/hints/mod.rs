//! What is known of Bevy's renderer, handed down as the scheduler's plain [hints].
//!
//! | file | knows | for example |
//! | --- | --- | --- |
//! | [`passes`] | what each of Bevy's shaders reads, by its label | `taa` reads 4 texels round its pixel |
//! | [`scene`] | how far shaders read in this frame, by the game's world | no pixel above row 400 samples cascade 0 |
//!
//! A hint is a promise. A missing one costs speed, but a false one gives a wrong picture. So each has a
//! scene in `tests/window/engine.rs` that is compared with stock Bevy's.
//!
//! [hints]: crate::engine::schedule::hints

mod depth_bands;
mod passes;
mod scene;

pub use passes::{BevyPasses, SplitSafePasses};
pub use scene::Scene;
