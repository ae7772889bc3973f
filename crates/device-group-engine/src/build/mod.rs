//! Making a graph of a submission's commands.
//!
//! [`GraphBuilder`] goes forward through the commands and cuts them into steps. What a step uses comes from its
//! commands, from the bindings that its shaders' SPIR-V names, and from [hints](crate::hints):
//!
//! | file | makes |
//! | --- | --- |
//! | [`builder`] | the steps, and their uses of single resources |
//! | [`pass`] | a render pass's uses |
//! | [`dispatch`] | a dispatch's, and with [`partition`] its domain |
//! | [`transfer`] | a copy's, a clear's or a barrier's |
//! | [`shading`], [`stores`] | what the bound shaders reach, and what their stores mean for repeating them |
//! | [`reach`], [`vertices`] | the footprints of reads that keep near their own place |
//! | [`jobs`] | the groups of steps that the cost model divides or repeats |
//! | [`fragment_lists`] | the uses of transparency's lists |
//!
//! Invariants:
//!
//! - A step's uses are complete. A resource that only uploads have written is used as
//!   [`Unlisted`](device_group_graph::ResourceId::Unlisted). The step that first writes it in another way orders
//!   that pool, so no earlier reader moves past it.
//! - Nothing here decides where a step runs, or knows which device holds what.
//! - No label changes what a step is taken to read or write, but for the game's own promise.

mod builder;
mod dispatch;
#[cfg(test)]
mod dispatch_tests;
mod fragment_lists;
pub mod jobs;
mod partition;
mod pass;
mod reach;
mod shading;
mod stores;
mod submission;
#[cfg(test)]
mod tests;
mod transfer;
mod unfollowed;
mod vertices;

pub use builder::GraphBuilder;
pub use reach::Maps;
pub use shading::Shading;
pub use submission::{Grid, Obstacle, Source, Submission};
pub use vertices::VertexBuffers;
