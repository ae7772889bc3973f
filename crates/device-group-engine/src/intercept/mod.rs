//! The Vulkan function table that wgpu is given.
//!
//! To wgpu the group is one device. Most of its calls go straight to the driver. The rest are *hooks*:
//!
//! | calls | what happens |
//! | --- | --- |
//! | [`objects`] | are noted in the journal, so that it is known what a command touches |
//! | [`descriptors`] | a set is only a number, until a submission binds it |
//! | [`commands`], [`transfers`] | go into a [list](command_list), not into a real command buffer |
//! | [`unfollowed`] | go into a list too, and leave the game on one device |
//! | [`queue`] | submitting hands the lists to the worker; waits become waits on every device |
//! | [`memory`] | a buffer for an upload or a small read-back is only a slice of a [staging](staging) segment |
//! | [`surface`], [`swapchain`] | wgpu draws into a canvas; the backend has the real swapchains |
//! | [`structures`] | acceleration structures are built on every device, and never compacted |
//! | [`own_device`] | a second device that the game opens is left to the driver |
//! | [`unhooked`] | a function with no hook that could be given a handle of ours is refused |
//!
//! ```text
//! wgpu's threads   vkCreateImage ─▶ journal      vkCmdDraw ─▶ list      vkQueueSubmit ─┐
//! the worker                        └───────────────────────▶ executor ◀───────────────┘
//! ```
//!
//! Invariants:
//!
//! - Every hook has the safety contract of the Vulkan call that it stands for: its valid usage in the
//!   specification. wgpu-hal upholds that, as it does for any driver.
//! - A game can reach the same table through `as_hal`. What it does there is followed, or is noted as
//!   unfollowed before the submission that depends on it, or fails the device [by name](hook::unexpected).
//! - The driver never sees a handle that was made here.
//! - A thread that makes an object never waits for a submission.
//! - wgpu is never told that the device is lost, because several of its calls then panic.

#[macro_use]
mod hook;

mod allocations;
mod command_list;
mod commands;
mod descriptors;
mod identify;
mod instances;
mod interceptor;
mod known_structures;
mod loader;
mod memory;
mod objects;
mod own_device;
mod progress;
mod queue;
mod staging;
mod structures;
mod surface;
mod swapchain;
mod transfers;
mod unfollowed;
mod unhooked;

pub use identify::{fingerprints_during, handles_during};
pub use interceptor::Interceptor;
pub use loader::{is_considered, load_device, load_instance};
pub use surface::WindowClaim;
