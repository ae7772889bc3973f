//! wgpu's objects, by their handles: what a command that names one of them touches.
//!
//! Invariants:
//!
//! - An object is known here from before its first submission until after its last. wgpu's threads
//!   only append [`Change`]s to a journal, which is applied between submissions.

mod bind_group;
mod buffer;
mod change;
mod counts;
mod deletion;
mod holds;
mod image;
mod resources;
mod uploaded;

pub use bind_group::{BindGroup, Binding, Bound, Descriptor, DescriptorInfo, SetLayout};
pub use buffer::{BufferState, Clock, Writers};
pub use change::{Attachment, Attribute, Change, ComputeRecipe, Object, RenderPass, Sampler};
pub use deletion::DeletionQueue;
pub use holds::Holds;
pub use image::{ImageState, Level, View};
pub use resources::Resources;
