//! The ash backend. It speaks only Vulkan, and cannot tell `vklink` from a driver.
//!
//! Each window is drawn into a *canvas*, an image with one instance per device, of which each device
//! fills its own area. Presenting copies those areas into a swapchain image: locally where the
//! present mode can show them from there, else through peer memory.
//!
//! Drawing is recorded for every device and narrowed inside by masks. Each device signals a timeline
//! semaphore of its own, so that devices wait for each other only where pixels cross. Where the group
//! has the queues, pixels travel and are shown beside the next frame's drawing:
//!
//! ```text
//! device 1, draw queue  | draw n | pack | draw n+1         | pack |
//! device 1, copy queue                  | send n |                | send n+1 |
//! device 0, draw queue  | draw n | pack | draw n+1         | pack |
//! device 0, show queue                           | fill, present n |         | fill, present n+1 |
//! ```

pub mod canvas;
pub mod capture;
pub mod clock;
pub mod commands;
mod conversion;
pub mod exchange;
mod families;
mod flips;
mod frame_lock;
mod full_screen;
pub mod gpu;
pub mod group;
mod identity;
pub mod image;
pub mod link;
mod memory;
pub mod monitors;
pub mod own_window;
pub mod platform;
pub mod pool;
pub mod present;
pub mod presenter;
mod queue;
pub mod recorder;
pub mod screens;
pub mod surface;
pub mod swapchain;
pub mod timeline;
pub mod timing;

use ash::vk;
use device_group_plan::{DeviceGroupError, rect::URect};

/// The result of a call into the backend.
pub type Result<T, E = DeviceGroupError> = std::result::Result<T, E>;

/// Names the call that an error came from.
pub trait During<T> {
    /// Turns Vulkan's error code into an error that names `call`.
    fn during(self, call: &'static str) -> Result<T>;
}

impl<T> During<T> for ash::prelude::VkResult<T> {
    fn during(self, call: &'static str) -> Result<T> {
        self.map_err(|result| DeviceGroupError::Vulkan { call, result })
    }
}

fn lists(extensions: &[vk::ExtensionProperties], name: &std::ffi::CStr) -> bool {
    extensions.iter().any(|extension| extension.extension_name_as_c_str() == Ok(name))
}

/// A rectangle as Vulkan has it.
pub fn rect_2d(rect: URect) -> vk::Rect2D {
    vk::Rect2D {
        offset: vk::Offset2D { x: rect.min.x as i32, y: rect.min.y as i32 },
        extent: vk::Extent2D { width: rect.width(), height: rect.height() },
    }
}

/// The part of a Vulkan rectangle that has no negative coordinate.
pub fn urect(rect: vk::Rect2D) -> URect {
    let edge = |start: i32, length: u32| {
        (i64::from(start) + i64::from(length)).clamp(0, u32::MAX.into()) as u32
    };
    let vk::Rect2D { offset, extent } = rect;
    URect::new(
        edge(offset.x, 0),
        edge(offset.y, 0),
        edge(offset.x, extent.width),
        edge(offset.y, extent.height),
    )
}
