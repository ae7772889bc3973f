//! The Vulkan entry points.
//!
//! Each file is a table with a row for each command, which only unpacks the arguments and calls a lower
//! folder. [`export`] makes a row into a function that no panic can leave, and [`lookup`] finds it by name:
//!
//! ```text
//! PFN_vkGetDeviceQueue(device, family, index, out) => *out = device.data().queue(family, index);
//! ```

#[macro_use]
pub(crate) mod export;

mod acceleration;
mod barrier;
mod command;
mod copy;
mod descriptor;
mod device;
mod forward;
mod instance;
mod labels;
pub(crate) mod lookup;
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
