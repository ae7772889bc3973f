//! Swapchains: lavapipe's in drawing mode, and else ones that only flip, or that show in a file.

use std::{collections::VecDeque, ptr::null, sync::Arc, time::Duration};

use ash::vk::{self, Handle};
use parking_lot::{Condvar, Mutex};

use crate::{
    gpu::{Flip, gpu, index_of, now, report, sleep_until},
    lavapipe::{Callbacks, Known, LAVAPIPE, chained, enumerate, items},
    memory,
    queue::{Job, Queue, call_the_kernel},
    settings::SETTINGS,
    surface,
    sync::{Point, deadline},
};

hooks! {
    PFN_vkCreateSwapchainKHR: create,
    PFN_vkDestroySwapchainKHR: destroy,
    PFN_vkGetSwapchainImagesKHR: images,
    PFN_vkAcquireNextImageKHR: acquire,
    PFN_vkAcquireNextImage2KHR: acquire2,
    PFN_vkQueuePresentKHR: present,
    PFN_vkWaitForPresentKHR: wait_for_present,
}

struct Swapchain {
    images: Vec<(vk::Image, vk::DeviceMemory)>,
    device: vk::Device,
    extent: vk::Extent2D,
    transform: vk::SurfaceTransformFlagsKHR,
    vsync: bool,
    screen: Mutex<Screen>,
    flipped: Condvar,
}

struct Screen {
    /// Images that the display lets go of, each with the time.
    free: VecDeque<(u32, f64)>,
    /// The image of the last flip, and its time.
    shown: Option<(u32, f64)>,
    /// The ids of the recent presents, each with the time of its flip.
    ids: VecDeque<(u64, f64)>,
}

static MODELLED: Known<vk::SwapchainKHR, Arc<Swapchain>> = Known::new();

impl Swapchain {
    fn flip(&self, index: u32, id: u64, ready: f64, gpu: usize) {
        if SETTINGS.covered.has(gpu) {
            return;
        }
        let mut screen = self.screen.lock();
        let last = screen.shown.map_or(0.0, |shown| shown.1);
        let refreshes = |time: f64| time * SETTINGS.hertz - SETTINGS.phase(gpu);
        let next = refreshes(ready).ceil().max(refreshes(last).round() + 1.0) + SETTINGS.phase(gpu);
        let time = if self.vsync { next / SETTINGS.hertz } else { ready.max(last) };
        screen.ids.retain(|it| it.1 > time - 1.0);
        screen.ids.push_back((id, time));
        let old = screen.shown.replace((index, time));
        screen.free.extend(old.map(|old| (old.0, time)));
        self.flipped.notify_all();
        drop(screen);
        report(time, Some(Flip { gpu, id }));
    }

    /// Writes the width, the height, the transform and the bytes per row, and then the rows.
    unsafe fn save(&self, index: u32, path: &str) -> std::io::Result<()> {
        let (api, (image, backing)) = (LAVAPIPE.device.fp_v1_0(), self.images[index as usize]);
        let (mut layout, mut start) = (vk::SubresourceLayout::default(), std::ptr::null_mut());
        let colour = vk::ImageSubresource::default().aspect_mask(vk::ImageAspectFlags::COLOR);
        (api.get_image_subresource_layout)(self.device, image, &colour, &mut layout);
        let _ =
            (api.map_memory)(self.device, backing, 0, layout.size, Default::default(), &mut start);
        let (vk::Extent2D { width, height }, pitch) = (self.extent, layout.row_pitch as u32);
        let header = [width, height, self.transform.as_raw(), pitch].map(u32::to_le_bytes);
        let partial = format!("{path}.partial");
        std::fs::write(
            &partial,
            [header.as_flattened(), items(start.cast(), pitch * height)].concat(),
        )?;
        std::fs::rename(partial, path)
    }

    /// An image, and the time at which the display lets go of it.
    fn next_image(&self, timeout: u64) -> Option<(u32, f64)> {
        let (mut screen, start) = (self.screen.lock(), now());
        let is_full = |screen: &mut Screen| screen.free.is_empty();
        match deadline(timeout) {
            Some(deadline) => _ = self.flipped.wait_while_until(&mut screen, is_full, deadline),
            None => self.flipped.wait_while(&mut screen, is_full),
        }
        let (index, time) =
            screen.free.pop_front_if(|it| it.1 <= now().max(start + timeout as f64 * 1e-9))?;
        drop(screen);
        if !SETTINGS.early_acquire {
            sleep_until(time);
        }
        Some((index, time))
    }
}

unsafe extern "system" fn create(
    device: vk::Device,
    info: *const vk::SwapchainCreateInfoKHR,
    _: Callbacks,
    out: *mut vk::SwapchainKHR,
) -> vk::Result {
    gpu(index_of(device)).swapchains += 1;
    if surface::refuses(&*info) || SETTINGS.no_swapchain.has(index_of(device)) {
        return vk::Result::ERROR_INITIALIZATION_FAILED;
    }
    let result = if is_modelled() {
        *out = model(device, &*info);
        vk::Result::SUCCESS
    } else {
        (LAVAPIPE.swapchains.create_swapchain_khr)(device, info, null(), out)
    };
    surface::note_swapchain(*out, &*info);
    result
}

fn is_modelled() -> bool {
    SETTINGS.is_timed() || SETTINGS.screen.is_some()
}

unsafe fn model(device: vk::Device, info: &vk::SwapchainCreateInfoKHR) -> vk::SwapchainKHR {
    let api = LAVAPIPE.device.fp_v1_0();
    let like = vk::ImageCreateInfo { mip_levels: 1, array_layers: 1, ..Default::default() }
        .image_type(vk::ImageType::TYPE_2D)
        .samples(vk::SampleCountFlags::TYPE_1)
        .format(info.image_format)
        .extent(info.image_extent.into())
        .usage(info.image_usage);
    let image = |_| {
        let (mut image, mut backing) = (vk::Image::null(), vk::DeviceMemory::null());
        let _ = memory::create_image(device, &like, null(), &mut image);
        // In timed mode nothing reads or writes it.
        let mut needs = vk::MemoryRequirements::default().size(4096);
        if !SETTINGS.is_timed() {
            (api.get_image_memory_requirements)(device, image, &mut needs);
        }
        let allocation = vk::MemoryAllocateInfo::default().allocation_size(needs.size);
        let _ = (api.allocate_memory)(device, &allocation, null(), &mut backing);
        let _ = (api.bind_image_memory)(device, image, backing, 0);
        (image, backing)
    };
    let free = (0..info.min_image_count).map(|index| (index, 0.0)).collect();
    let swapchain = Arc::new(Swapchain {
        images: (0..info.min_image_count).map(image).collect(),
        device,
        extent: info.image_extent,
        transform: info.pre_transform,
        vsync: [vk::PresentModeKHR::FIFO, vk::PresentModeKHR::FIFO_RELAXED]
            .contains(&info.present_mode),
        screen: Mutex::new(Screen { free, shown: None, ids: VecDeque::new() }),
        flipped: Condvar::new(),
    });
    let handle = Handle::from_raw(Arc::as_ptr(&swapchain) as u64);
    MODELLED.set(handle, swapchain);
    handle
}

unsafe extern "system" fn destroy(device: vk::Device, handle: vk::SwapchainKHR, _: Callbacks) {
    let Some(swapchain) = MODELLED.take(handle) else {
        return (LAVAPIPE.swapchains.destroy_swapchain_khr)(device, handle, null());
    };
    for &(image, backing) in &swapchain.images {
        (LAVAPIPE.device.fp_v1_0().destroy_image)(device, image, null());
        (LAVAPIPE.device.fp_v1_0().free_memory)(device, backing, null());
    }
}

unsafe extern "system" fn images(
    device: vk::Device,
    handle: vk::SwapchainKHR,
    count: *mut u32,
    out: *mut vk::Image,
) -> vk::Result {
    match MODELLED.get(handle) {
        Some(swapchain) => enumerate(&swapchain.images, count, out, |out, image| *out = image.0),
        None => (LAVAPIPE.swapchains.get_swapchain_images_khr)(device, handle, count, out),
    }
}

unsafe extern "system" fn acquire(
    device: vk::Device,
    handle: vk::SwapchainKHR,
    timeout: u64,
    semaphore: vk::Semaphore,
    fence: vk::Fence,
    out: *mut u32,
) -> vk::Result {
    if SETTINGS.loses_surface.has(index_of(device)) {
        return vk::Result::ERROR_SURFACE_LOST_KHR;
    }
    let mut released = 0.0;
    let result = match MODELLED.get(handle).map(|swapchain| swapchain.next_image(timeout)) {
        Some(Some(image)) => {
            (*out, released) = image;
            vk::Result::SUCCESS
        }
        Some(None) if timeout == 0 => vk::Result::NOT_READY,
        Some(None) => time_out(device),
        // A software swapchain's image is free when it is given.
        None => {
            let acquire = LAVAPIPE.swapchains.acquire_next_image_khr;
            acquire(device, handle, timeout, vk::Semaphore::null(), vk::Fence::null(), out)
        }
    };
    if [vk::Result::SUCCESS, vk::Result::SUBOPTIMAL_KHR].contains(&result) {
        for counter in [semaphore.as_raw(), fence.as_raw()].into_iter().filter(|&raw| raw != 0) {
            Point::to_signal(vk::Semaphore::from_raw(counter), 1).release(now().max(released));
        }
    }
    result
}

unsafe extern "system" fn acquire2(
    device: vk::Device,
    info: *const vk::AcquireNextImageInfoKHR,
    out: *mut u32,
) -> vk::Result {
    acquire(device, (*info).swapchain, (*info).timeout, (*info).semaphore, (*info).fence, out)
}

unsafe extern "system" fn wait_for_present(
    device: vk::Device,
    handle: vk::SwapchainKHR,
    id: u64,
    timeout: u64,
) -> vk::Result {
    // A software swapchain's image is on the screen when its present returns.
    let Some(swapchain) = MODELLED.get(handle) else { return vk::Result::SUCCESS };
    let (mut screen, latest) = (swapchain.screen.lock(), now() + timeout as f64 * 1e-9);
    let flip = |screen: &Screen| screen.ids.iter().find(|it| it.0 >= id).map(|it| it.1);
    let patience = Duration::from_nanos(timeout);
    swapchain.flipped.wait_while_for(&mut screen, |screen| flip(screen).is_none(), patience);
    let time = flip(&screen).unwrap_or(f64::INFINITY);
    drop(screen);
    sleep_until(time.min(latest));
    if time <= latest { vk::Result::SUCCESS } else { time_out(device) }
}

fn time_out(device: vk::Device) -> vk::Result {
    gpu(index_of(device)).timeouts += 1;
    vk::Result::TIMEOUT
}

/// A present takes its turn in its queue.
unsafe extern "system" fn present(queue: vk::Queue, info: *const vk::PresentInfoKHR) -> vk::Result {
    call_the_kernel();
    let (queue, info, mut job) = (Queue::of(queue), &*info, Job::default());
    let waits = items(info.p_wait_semaphores, info.wait_semaphore_count).iter();
    job.waits.extend(waits.map(|&semaphore| Point::to_await(semaphore, 0)));
    let (gpu, count) = (queue.gpu, info.swapchain_count);
    let is_lost = items(info.p_swapchains, count).iter().any(|&it| surface::lacks_full_screen(it));
    let or_lost = |result| {
        if is_lost { vk::Result::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT } else { result }
    };
    if is_modelled() {
        let swapchains = items(info.p_swapchains, count).iter().filter_map(|&it| MODELLED.get(it));
        let flips: Vec<_> = swapchains.zip(items(info.p_image_indices, count).to_vec()).collect();
        let id = chained::<vk::PresentIdKHR>(info.p_next).map_or(0, |ids| *ids.p_present_ids);
        job.then = Some(Box::new(move |_, ready| {
            for (swapchain, index) in flips {
                if let Some(Err(error)) =
                    SETTINGS.screen.as_ref().map(|path| swapchain.save(index, path))
                {
                    eprintln!("simgpu: cannot write SIMGPU_SCREEN: {error}");
                }
                swapchain.flip(index, id, ready, gpu);
            }
        }));
        queue.push(job);
        if !info.p_results.is_null() {
            info.p_results.write_bytes(0, count as usize);
        }
        return or_lost(vk::Result::SUCCESS);
    }
    let (mut result, unordered) = (vk::Result::SUCCESS, info.wait_semaphores(&[]));
    // This call waits for the job, so both addresses outlive it.
    let (result_at, info_at) = (&raw mut result as usize, &raw const unordered as usize);
    job.then = Some(Box::new(move |real, _| {
        let present = LAVAPIPE.swapchains.queue_present_khr;
        *(result_at as *mut vk::Result) = present(real, info_at as *const _);
        report(now(), Some(Flip { gpu, id: 0 }));
    }));
    queue.finish(job);
    or_lost(result)
}
