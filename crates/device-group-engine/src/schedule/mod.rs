//! Deciding which devices run each part of a submission, and for which pixels.
//!
//! It has two stages, and neither calls Vulkan:
//!
//! 1. [`StepBuilder`] goes forward through the commands and cuts them into [`Step`]s. Each lists the
//!    subresources that it writes, and those that it reads with the [`Footprint`] of each read. For a
//!    dispatch, [`partition`] works those out from what its shader has been proved to reach.
//! 2. [`Placer`] goes backward from the cameras' outputs, which the [`FramePlan`] has divided between the
//!    devices. A step runs where later steps need its results.
//!
//! For a frame of 100 rows that is split in the middle:
//!
//! | step | reads | device 0 | device 1 | |
//! | --- | --- | --- | --- | --- |
//! | 3. tone mapping | its own pixel of 2 | rows 0..50 | rows 50..100 | it writes the output |
//! | 2. sharpening | 2 texels round of 1 | rows 0..50 | rows 50..100 | as 3 needs it |
//! | 1. the main pass | all of 0 | rows 0..52 | rows 48..100 | a margin is drawn twice |
//! | 0. a shadow map | | all | all | as 1 needs it |
//!
//! Invariants:
//!
//! - A step's reads and writes are complete. Correctness rests on that alone, and on no placement.
//! - Every pixel that a step writes is given to at least one device.
//! - A step that writes a buffer leaves it alike on every device, unless the buffer is tracked as divergent
//!   or as a local list, or holds [fragment lists](fragment_lists).
//! - Nothing here knows a pass by name. What the shaders cannot show comes in through [`hints`], and no
//!   label changes what a step is taken to read or write, but for the game's own promise.

mod builder;
mod dispatch;
#[cfg(test)]
mod dispatch_tests;
mod elements;
mod fragment_lists;
mod frame_plan;
pub mod hints;
mod image_copy;
mod list_readers;
mod overlap;
mod partition;
mod placement;
mod shading;
mod shared_lists;
mod step;
#[cfg(test)]
mod tests;
mod unfollowed;

pub use builder::StepBuilder;
pub use frame_plan::{FramePlan, Output};
pub use placement::{Cause, Placement, Placer};
pub use shared_lists::{SharedLists, share_lists};
pub use step::{
    Access, BufferUse, BufferWrite, Footprint, Grid, Kind, Obstacle, PlacementRule, Shape, Step,
};
pub use unfollowed::find_unfollowed;
