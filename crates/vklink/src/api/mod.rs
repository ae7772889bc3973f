//! The Vulkan entry points.

#[macro_use]
pub(crate) mod export;

mod barrier;
mod command;
mod copy;
mod descriptor;
mod device;
#[cfg(feature = "driver")]
mod driver;
mod forward;
mod instance;
mod memory;
mod pass;
mod physical;
mod pipeline;
mod plain;
mod present;
mod query;
mod resource;
mod submit;
mod surface;
mod swapchain;
mod sync;
