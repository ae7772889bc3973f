//! The swapchains that wgpu sees.
//!
//! What it acquires is a canvas: an ordinary image, always ready. The backend presents those of the
//! renderer's windows once the frame is drawn. That of a window of the game's own is shown when wgpu
//! presents it.

use ash::vk::{self, Handle, ImageLayout as Layout, ImageUsageFlags as Usage, Result as Outcome};
use device_group_vulkan::{image::Image, own_window::OwnWindow};
use glam::UVec2;

use super::{
    hook::{Allocator, answer, enumerate, slice},
    interceptor::{with_device, with_queue},
    surface,
};
use crate::track::{Change, ImageState};

/// wgpu waits for the frame that last used an "image", so there are more than frames in flight.
const IMAGES: usize = 20;

table! {
    PFN_vkCreateSwapchainKHR => create_swapchain,
    PFN_vkDestroySwapchainKHR => destroy_swapchain,
    PFN_vkGetSwapchainImagesKHR => images,
    PFN_vkAcquireNextImageKHR => acquire,
    PFN_vkWaitForFences => wait_for_fences,
    PFN_vkDestroyFence => destroy_fence,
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

/// A swapchain's handle is that of its canvas.
fn canvas_of(swapchain: vk::SwapchainKHR) -> vk::Image {
    Handle::from_raw(swapchain.as_raw())
}

unsafe extern "system" fn create_swapchain(
    device: vk::Device,
    info: *const vk::SwapchainCreateInfoKHR,
    _: Allocator,
    out: *mut vk::SwapchainKHR,
) -> Outcome {
    // SAFETY: wgpu gives a valid description and room for a handle, and has checked the size against the
    // device's limits. A surface's formats can be copied, and it keeps the surface for as long as this.
    with_device(device, |interceptor| unsafe {
        let (info, gpu) = (&*info, interceptor.gpu());
        let size = UVec2::new(info.image_extent.width, info.image_extent.height);
        let usage = info.image_usage | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        let mut description = Image::describe(size, info.image_format, usage);
        if info.flags.contains(vk::SwapchainCreateFlagsKHR::MUTABLE_FORMAT) {
            description.flags =
                vk::ImageCreateFlags::MUTABLE_FORMAT | vk::ImageCreateFlags::EXTENDED_USAGE;
        }
        let old = interceptor.own_window(canvas_of(info.old_swapchain));
        let window = (!surface::is_dummy(info.surface))
            .then(|| OwnWindow::new(gpu, info, old.as_ref().map(|old| old.lock()).as_deref()));
        let window = match window.transpose() {
            Ok(window) => window,
            Err(error) => {
                tracing::error!("the game's own surface cannot be shown: {error}");
                return error.vulkan_result().unwrap_or(Outcome::ERROR_SURFACE_LOST_KHR);
            }
        };
        let Some(canvas) = interceptor.check(Image::described(gpu, &description)) else {
            return Outcome::ERROR_OUT_OF_DEVICE_MEMORY;
        };
        let image = *canvas.raw;
        interceptor.note(Change::Image(image, ImageState::new(&description, true)));
        interceptor.add_canvas(canvas, window);
        answer(out, Handle::from_raw(image.as_raw()))
    })
}

/// wgpu has waited for the device, and so for the worker.
unsafe extern "system" fn destroy_swapchain(
    device: vk::Device,
    swapchain: vk::SwapchainKHR,
    _: Allocator,
) {
    let _ = with_device(device, |interceptor| {
        interceptor.remove_canvas(canvas_of(swapchain));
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
    unsafe { enumerate(&[canvas_of(swapchain); IMAGES], count, out) }
}

unsafe extern "system" fn acquire(
    device: vk::Device,
    swapchain: vk::SwapchainKHR,
    _: u64,
    _: vk::Semaphore,
    fence: vk::Fence,
    out: *mut u32,
) -> Outcome {
    // SAFETY: Vulkan's callers give room for the index.
    unsafe { out.write(0) };
    with_device(device, |interceptor| {
        interceptor.acquire_fences().insert(fence);
        interceptor
            .own_window(canvas_of(swapchain))
            .map_or(Outcome::SUCCESS, |it| it.lock().state())
    })
}

/// wgpu's only fences are those of its acquires, each of which it waits for alone. Any other is the game's.
unsafe extern "system" fn wait_for_fences(
    device: vk::Device,
    count: u32,
    fences: *const vk::Fence,
    all: vk::Bool32,
    nanoseconds: u64,
) -> Outcome {
    // SAFETY: Vulkan's callers give `count` fences.
    with_device(device, |interceptor| unsafe {
        if slice(fences, count).iter().all(|it| interceptor.acquire_fences().contains(it)) {
            return Outcome::SUCCESS;
        }
        (interceptor.gpu().device.fp_v1_0().wait_for_fences)(
            device,
            count,
            fences,
            all,
            nanoseconds,
        )
    })
}

unsafe extern "system" fn destroy_fence(device: vk::Device, fence: vk::Fence, _: Allocator) {
    let _ = with_device(device, |interceptor| {
        interceptor.acquire_fences().remove(&fence);
        // SAFETY: Vulkan's callers destroy a fence once, when no submission is to signal it.
        unsafe { interceptor.gpu().device.destroy_fence(fence, None) };
        Outcome::SUCCESS
    });
}

unsafe extern "system" fn present(queue: vk::Queue, info: *const vk::PresentInfoKHR) -> Outcome {
    // SAFETY: Vulkan's callers give a valid structure, with as many swapchains as its count.
    let swapchains = unsafe { slice((*info).p_swapchains, (*info).swapchain_count) };
    with_queue(queue, |interceptor| {
        swapchains.iter().for_each(|&it| interceptor.present_canvas(canvas_of(it)));
        Outcome::SUCCESS
    })
}
