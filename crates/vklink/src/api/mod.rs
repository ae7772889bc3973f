//! The Vulkan entry points.

#[macro_use]
pub(crate) mod export;

mod barrier;
mod command;
mod copy;
mod descriptor;
mod device;
mod forward;
mod instance;
mod labels;
mod memory;
mod pass;
mod physical;
mod pipeline;
mod plain;
mod query;
mod resource;
mod surface;
mod swapchain;
mod sync;
