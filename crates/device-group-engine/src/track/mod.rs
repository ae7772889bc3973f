//! wgpu's objects, and which device holds which part of each.
//!
//! Every image and buffer has an instance on each device. While all devices run the same commands, the
//! instances stay alike and there is nothing to track. Once a device draws only its own rows, they
//! differ, and a resource's *residency* says which device has the latest contents of which part.
//!
//! ```text
//!                    device 0       device 1       residency
//! after the pass     ████████       ░░░░░░░░       0: rows 0..540
//!                    ░░░░░░░░       ████████       1: rows 540..1080
//! after a gather     ████████       ░░░░░░░░       0: rows 0..1080
//! to device 0        ████████       ████████       1: rows 540..1080
//! ```
//!
//! Invariants:
//!
//! - Every texel and byte that has been written is resident on at least one device that is awake.
//! - Barriers run on every device, so all instances of a subresource are in one layout.
//! - An object is known here from before its first submission until after its last. wgpu's threads
//!   only append [`Change`]s to a journal, which is applied between submissions.

mod bind_group;
mod buffer;
mod change;
mod counts;
mod deletion;
mod holds;
mod image;
mod lists;
mod regions;
mod resources;
mod uniforms;

pub use bind_group::{BindGroup, Binding, Bound, Descriptor, DescriptorInfo, SetLayout};
pub use buffer::{BufferState, Source, overlaid};
pub use change::{Attachment, Change, ComputeRecipe, Object, RenderPass};
pub use counts::RecentCounts;
pub use deletion::DeletionQueue;
pub use holds::Holds;
pub use image::{Contents, ImageState, SubresourceId, View};
pub use lists::{Clock, LocalList, LocalLists};
pub use regions::Regions;
pub use resources::Resources;
