//! Holding a display in exclusive full screen. The driver that shows a surface grants that, if it can.

use std::sync::Arc;

use ash::{ext::full_screen_exclusive as extension, prelude::VkResult, vk};

use super::{
    full_screen::{LOST, is_known_to},
    swapchain::Swapchain,
};
use crate::{queue::scheduler::Scheduler, raw::say};

/// Acquires exclusive full screen, or releases it.
pub(crate) unsafe fn hold(
    swapchain: &Swapchain,
    scheduler: &Arc<Scheduler>,
    hold: bool,
) -> VkResult<()> {
    let (device, real) = (&*scheduler.device, swapchain.real.raw);
    let display = &swapchain.display;
    swapchain.surface.alive()?;
    // Earlier presents belong to the earlier state.
    swapchain.finish(scheduler);
    if is_known_to(&display.gpu) {
        let api = extension::Device::new(&display.connection.instance, &display.device);
        swapchain.in_turn(scheduler, u64::MAX, || match hold {
            true => api.acquire_full_screen_exclusive_mode(real),
            false => api.release_full_screen_exclusive_mode(real),
        })??;
    } else if hold && !device.strict().grants_full_screen() {
        return Err(vk::Result::ERROR_INITIALIZATION_FAILED);
    }
    let status = &mut swapchain.state.lock().status;
    if hold && *status == LOST {
        *status = vk::Result::SUCCESS;
    }
    if device.strict().traces() {
        say(format_args!("full screen {}", if hold { "acquired" } else { "released" }));
    }
    Ok(())
}
