//! The structures of `VK_EXT_full_screen_exclusive`.

use std::ffi::c_void;

use ash::{ext::full_screen_exclusive as extension, vk};
use bumpalo::Bump;

use crate::{
    hardware::{extensions, gpu::Gpu},
    raw::find,
};

pub(super) const LOST: vk::Result = vk::Result::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT;

pub(super) fn is_known_to(gpu: &Gpu) -> bool {
    extensions::has(&gpu.device_extensions, extension::NAME)
}

/// Whether a swapchain is being made for the program to claim the mode.
pub(super) unsafe fn is_asked_for(chain: *const c_void) -> bool {
    find::<vk::SurfaceFullScreenExclusiveInfoEXT>(chain).is_some_and(|control| {
        control.full_screen_exclusive == vk::FullScreenExclusiveEXT::APPLICATION_CONTROLLED
    })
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
