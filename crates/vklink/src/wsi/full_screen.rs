//! `VK_EXT_full_screen_exclusive`. The driver that shows a surface grants it, if it can.

use std::{ffi::c_void, sync::Arc};

use ash::{ext::full_screen_exclusive as extension, prelude::VkResult, vk};
use bumpalo::Bump;

use super::swapchain::Swapchain;
use crate::{
    hardware::{extensions, gpu::Gpu},
    queue::scheduler::Scheduler,
    raw::{find, say},
};

pub(super) const LOST: vk::Result = vk::Result::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT;

pub(super) fn is_known_to(gpu: &Gpu) -> bool {
    extensions::has(&gpu.device_extensions, extension::NAME)
}

/// Puts copies of the extension's structures in `given` at the head of another chain.
pub(super) unsafe fn carry_over(given: *const c_void, head: &mut *const c_void, arena: &Bump) {
    if let Some(control) = find::<vk::SurfaceFullScreenExclusiveInfoEXT>(given) {
        let copy = arena.alloc(*control);
        copy.p_next = head.cast_mut();
        *head = std::ptr::from_ref(copy).cast();
    }
    if let Some(monitor) = find::<vk::SurfaceFullScreenExclusiveWin32InfoEXT>(given) {
        let copy = arena.alloc(*monitor);
        copy.p_next = *head;
        *head = std::ptr::from_ref(copy).cast();
    }
}

impl Swapchain {
    /// Acquires exclusive full screen, or releases it.
    pub unsafe fn hold_full_screen(&self, scheduler: &Arc<Scheduler>, hold: bool) -> VkResult<()> {
        let (device, real) = (&*scheduler.device, self.real.raw);
        let display = &device.members[self.real.device];
        self.surface.alive()?;
        // Earlier presents belong to the earlier state.
        self.finish(scheduler);
        if is_known_to(&display.gpu) {
            let api = extension::Device::new(&display.connection.instance, &display.device);
            self.in_turn(scheduler, u64::MAX, || match hold {
                true => api.acquire_full_screen_exclusive_mode(real),
                false => api.release_full_screen_exclusive_mode(real),
            })??;
        } else if hold && !device.strict().grants_full_screen() {
            return Err(vk::Result::ERROR_INITIALIZATION_FAILED);
        }
        let status = &mut self.state.lock().status;
        if hold && *status == LOST {
            *status = vk::Result::SUCCESS;
        }
        if device.strict().traces() {
            say(format_args!("full screen {}", if hold { "acquired" } else { "released" }));
        }
        Ok(())
    }
}
