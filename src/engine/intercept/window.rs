//! The surfaces and swapchains that wgpu sees.
//!
//! Bevy's window systems run unchanged, but what they acquire is a canvas: an ordinary image, always
//! ready, that the backend presents once the frame is drawn.

use ash::vk::{self, Handle, ImageLayout as Layout, ImageUsageFlags as Usage, Result as Outcome};
use bevy_math::UVec2;

use super::{
    hook::{Allocator, slice},
    interceptor::{with_device, with_queue},
};
use crate::{
    engine::track::{Change, ImageState},
    vulkan::image::{CANVAS_FORMAT, Image},
};

/// wgpu waits for the frame that last used an "image", so there are more than frames in flight.
const IMAGES: usize = 20;

table! {
    PFN_vkCreateXlibSurfaceKHR => create_xlib_surface,
    PFN_vkCreateXcbSurfaceKHR => create_xcb_surface,
    PFN_vkCreateWaylandSurfaceKHR => create_wayland_surface,
    PFN_vkCreateWin32SurfaceKHR => create_win32_surface,
    PFN_vkDestroySurfaceKHR => destroy_surface,
    PFN_vkGetPhysicalDeviceSurfaceSupportKHR => support,
    PFN_vkGetPhysicalDeviceSurfaceCapabilitiesKHR => capabilities,
    PFN_vkGetPhysicalDeviceSurfaceFormatsKHR => formats,
    PFN_vkGetPhysicalDeviceSurfacePresentModesKHR => present_modes,
    PFN_vkCreateSwapchainKHR => create_swapchain,
    PFN_vkDestroySwapchainKHR => destroy_swapchain,
    PFN_vkGetSwapchainImagesKHR => images,
    PFN_vkAcquireNextImageKHR => acquire,
    PFN_vkWaitForFences => wait_for_acquire,
    PFN_vkResetFences => reset_fences,
    PFN_vkQueuePresentKHR => present,
}

/// A canvas is not presentable but copied from, and no semaphore orders its first and last barriers.
pub fn for_canvases(
    stages: &mut [vk::PipelineStageFlags; 2],
    images: &mut [vk::ImageMemoryBarrier],
) {
    for image in images {
        if matches!(image.old_layout, Layout::UNDEFINED | Layout::PRESENT_SRC_KHR)
            || image.new_layout == Layout::PRESENT_SRC_KHR
        {
            *stages = [vk::PipelineStageFlags::ALL_COMMANDS; 2];
            image.src_access_mask |= vk::AccessFlags::MEMORY_WRITE;
        }
        for layout in [&mut image.old_layout, &mut image.new_layout]
            .into_iter()
            .filter(|layout| **layout == Layout::PRESENT_SRC_KHR)
        {
            *layout = Layout::TRANSFER_SRC_OPTIMAL;
        }
    }
}

/// # Safety
/// `out` must have room for one value.
unsafe fn answer<T>(out: *mut T, value: T) -> Outcome {
    // SAFETY: the caller vouches for the room, and nothing there needs dropping.
    unsafe { out.write(value) };
    Outcome::SUCCESS
}

/// # Safety
/// `count` must be valid, and `out` null or with room for that many values.
unsafe fn enumerate<T: Copy>(values: &[T], count: *mut u32, out: *mut T) -> Outcome {
    // SAFETY: no more is written than the caller's `count` has room for.
    unsafe {
        let length = if out.is_null() { values.len() } else { values.len().min(*count as usize) };
        if !out.is_null() {
            out.copy_from_nonoverlapping(values.as_ptr(), length);
        }
        answer(count, length as u32)
    }
}

macro_rules! dummy_surfaces {
    ($($name:ident($info:ident),)*) => {$(
        unsafe extern "system" fn $name(
            _: vk::Instance,
            _: *const vk::$info,
            _: Allocator,
            out: *mut vk::SurfaceKHR,
        ) -> Outcome {
            // SAFETY: Vulkan's callers give room for one handle.
            unsafe { answer(out, Handle::from_raw(1)) }
        }
    )*};
}

dummy_surfaces! {
    create_xlib_surface(XlibSurfaceCreateInfoKHR),
    create_xcb_surface(XcbSurfaceCreateInfoKHR),
    create_wayland_surface(WaylandSurfaceCreateInfoKHR),
    create_win32_surface(Win32SurfaceCreateInfoKHR),
}

unsafe extern "system" fn destroy_surface(_: vk::Instance, _: vk::SurfaceKHR, _: Allocator) {}

unsafe extern "system" fn support(
    _: vk::PhysicalDevice,
    _: u32,
    _: vk::SurfaceKHR,
    out: *mut vk::Bool32,
) -> Outcome {
    // SAFETY: Vulkan's callers give room for the answer.
    unsafe { answer(out, vk::TRUE) }
}

unsafe extern "system" fn capabilities(
    _: vk::PhysicalDevice,
    _: vk::SurfaceKHR,
    out: *mut vk::SurfaceCapabilitiesKHR,
) -> Outcome {
    use vk::CompositeAlphaFlagsKHR as Alpha;
    let capabilities = vk::SurfaceCapabilitiesKHR::default()
        .min_image_count(2)
        .current_extent(vk::Extent2D { width: u32::MAX, height: u32::MAX })
        .supported_usage_flags(Usage::COLOR_ATTACHMENT)
        .supported_composite_alpha(
            Alpha::OPAQUE | Alpha::PRE_MULTIPLIED | Alpha::POST_MULTIPLIED | Alpha::INHERIT,
        );
    // SAFETY: Vulkan's callers give room for one structure.
    unsafe { answer(out, capabilities) }
}

unsafe extern "system" fn formats(
    _: vk::PhysicalDevice,
    _: vk::SurfaceKHR,
    count: *mut u32,
    out: *mut vk::SurfaceFormatKHR,
) -> Outcome {
    // SAFETY: Vulkan's callers give a count, and null or room for that many formats.
    unsafe { enumerate(&[vk::SurfaceFormatKHR::default().format(CANVAS_FORMAT)], count, out) }
}

unsafe extern "system" fn present_modes(
    _: vk::PhysicalDevice,
    _: vk::SurfaceKHR,
    count: *mut u32,
    out: *mut vk::PresentModeKHR,
) -> Outcome {
    use vk::PresentModeKHR as Mode;
    // SAFETY: Vulkan's callers give a count, and null or room for that many modes.
    unsafe {
        enumerate(&[Mode::FIFO, Mode::FIFO_RELAXED, Mode::MAILBOX, Mode::IMMEDIATE], count, out)
    }
}

/// A swapchain's handle is that of its canvas.
unsafe extern "system" fn create_swapchain(
    device: vk::Device,
    info: *const vk::SwapchainCreateInfoKHR,
    _: Allocator,
    out: *mut vk::SwapchainKHR,
) -> Outcome {
    // SAFETY: wgpu gives a valid description and room for a handle, and has checked the size against the
    // device's limits.
    with_device(device, |interceptor| unsafe {
        let size = UVec2::new((*info).image_extent.width, (*info).image_extent.height);
        let usage = Usage::COLOR_ATTACHMENT | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        let canvas = match Image::new(interceptor.gpu(), size, CANVAS_FORMAT, usage) {
            Ok(canvas) => canvas,
            Err(error) => {
                interceptor.fail(error);
                return Outcome::ERROR_OUT_OF_DEVICE_MEMORY;
            }
        };
        let image = *canvas.raw;
        let state = ImageState::new(&Image::describe(size, CANVAS_FORMAT, usage), true);
        interceptor.note(Change::Image(image, state));
        interceptor.add_canvas(canvas);
        answer(out, Handle::from_raw(image.as_raw()))
    })
}

/// wgpu has waited for the device, and so for the worker.
unsafe extern "system" fn destroy_swapchain(
    device: vk::Device,
    swapchain: vk::SwapchainKHR,
    _: Allocator,
) {
    let image = vk::Image::from_raw(swapchain.as_raw());
    let _ = with_device(device, |interceptor| {
        interceptor.remove_canvas(image);
        Outcome::SUCCESS
    });
}

unsafe extern "system" fn images(
    _: vk::Device,
    swapchain: vk::SwapchainKHR,
    count: *mut u32,
    out: *mut vk::Image,
) -> Outcome {
    // SAFETY: Vulkan's callers give a count, and null or room for that many images.
    unsafe { enumerate(&[Handle::from_raw(swapchain.as_raw()); IMAGES], count, out) }
}

unsafe extern "system" fn acquire(
    _: vk::Device,
    _: vk::SwapchainKHR,
    _: u64,
    _: vk::Semaphore,
    _: vk::Fence,
    out: *mut u32,
) -> Outcome {
    // SAFETY: Vulkan's callers give room for the index.
    unsafe { answer(out, 0) }
}

/// With timeline semaphores, wgpu's only fences are those of its acquires.
unsafe extern "system" fn wait_for_acquire(
    _: vk::Device,
    _: u32,
    _: *const vk::Fence,
    _: vk::Bool32,
    _: u64,
) -> Outcome {
    Outcome::SUCCESS
}

unsafe extern "system" fn reset_fences(_: vk::Device, _: u32, _: *const vk::Fence) -> Outcome {
    Outcome::SUCCESS
}

unsafe extern "system" fn present(queue: vk::Queue, info: *const vk::PresentInfoKHR) -> Outcome {
    // SAFETY: Vulkan's callers give a valid structure, with as many swapchains as its count.
    let swapchains = unsafe { slice((*info).p_swapchains, (*info).swapchain_count) };
    with_queue(queue, |interceptor| {
        interceptor.present_canvases(swapchains.iter().map(|it| vk::Image::from_raw(it.as_raw())));
        Outcome::SUCCESS
    })
}
