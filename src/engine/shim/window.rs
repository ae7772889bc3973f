//! The surfaces and swapchains that wgpu sees.
//!
//! Bevy's window systems run unchanged, but what they acquire is a canvas: an ordinary image, always
//! ready, that the backend presents once the frame is drawn. Every function has the safety contract
//! of the Vulkan call that it stands for.

use ash::vk::{self, Handle, ImageLayout as Layout, ImageUsageFlags as Usage, Result as Outcome};
use bevy_math::UVec2;

use super::{Allocator, slice, with_device, with_shim};
use crate::{
    engine::{
        journal::{Change, Object},
        resources::ImageState,
    },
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

unsafe fn answer<T>(out: *mut T, value: T) -> Outcome {
    // SAFETY: the caller gives room for one value.
    unsafe { out.write(value) };
    Outcome::SUCCESS
}

unsafe fn enumerate<T: Copy>(values: &[T], count: *mut u32, out: *mut T) -> Outcome {
    // SAFETY: `out` is null, or has room for `count` values.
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
            // SAFETY: the pointer is wgpu's.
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
    // SAFETY: the pointer is wgpu's.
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
    // SAFETY: the pointer is wgpu's.
    unsafe { answer(out, capabilities) }
}

unsafe extern "system" fn formats(
    _: vk::PhysicalDevice,
    _: vk::SurfaceKHR,
    count: *mut u32,
    out: *mut vk::SurfaceFormatKHR,
) -> Outcome {
    // SAFETY: the pointers are wgpu's.
    unsafe { enumerate(&[vk::SurfaceFormatKHR::default().format(CANVAS_FORMAT)], count, out) }
}

unsafe extern "system" fn present_modes(
    _: vk::PhysicalDevice,
    _: vk::SurfaceKHR,
    count: *mut u32,
    out: *mut vk::PresentModeKHR,
) -> Outcome {
    use vk::PresentModeKHR as Mode;
    // SAFETY: the pointers are wgpu's.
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
    // SAFETY: the pointers are wgpu's, which has checked the size against the device's limits.
    with_device(device, |shim| unsafe {
        let size = UVec2::new((*info).image_extent.width, (*info).image_extent.height);
        let usage = Usage::COLOR_ATTACHMENT | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        let canvas = match Image::new(&shim.gpu, size, CANVAS_FORMAT, usage) {
            Ok(canvas) => canvas,
            Err(error) => {
                shim.fail(error);
                return Outcome::ERROR_OUT_OF_DEVICE_MEMORY;
            }
        };
        let image = *canvas.raw;
        let state = ImageState::new(&Image::describe(size, CANVAS_FORMAT, usage), true);
        shim.note(Change::Image(image, state));
        shim.canvases.lock().insert(image, canvas);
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
    let _ = with_device(device, |shim| {
        shim.presented.lock().retain(|&presented| presented != image);
        let canvas = shim.canvases.lock().remove(&image);
        canvas.into_iter().for_each(|canvas| shim.release(Object::Canvas(Box::new(canvas))));
        Outcome::SUCCESS
    });
}

unsafe extern "system" fn images(
    _: vk::Device,
    swapchain: vk::SwapchainKHR,
    count: *mut u32,
    out: *mut vk::Image,
) -> Outcome {
    // SAFETY: the pointers are wgpu's.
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
    // SAFETY: the pointer is wgpu's.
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
    // SAFETY: the pointers are wgpu's.
    let swapchains = unsafe { slice((*info).p_swapchains, (*info).swapchain_count) };
    with_shim(
        |_, known| known == queue,
        |shim| {
            shim.presented
                .lock()
                .extend(swapchains.iter().map(|swapchain| vk::Image::from_raw(swapchain.as_raw())));
            Outcome::SUCCESS
        },
    )
}
