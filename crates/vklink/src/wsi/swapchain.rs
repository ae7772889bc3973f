//! Swapchains and acquiring their images.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use ash::{prelude::VkResult, vk, vk::DeviceGroupPresentModeFlagsKHR as Modes, vk::Handle};
use parking_lot::Mutex;

use super::{present::Screen, surface::Surface};
use crate::{
    Call,
    hardware::member::{LOUD, Member, Queue},
    objects::chain,
    objects::device::Device,
    objects::handle::{Below, Wrapped},
    objects::memory,
    objects::resource,
    queue::sync::{Point, not_ready},
    transport::host::HostBuffer,
};

pub(crate) struct Swapchain {
    pub surface: Arc<Surface>,
    pub modes: Modes,
    /// The surface's modes when the swapchain was made.
    surface_modes: Modes,
    pub slots: Vec<Arc<Slot>>,
    pub screen: Mutex<Screen>,
    pub state: Mutex<State>,
}

pub(crate) struct State {
    pub free: VecDeque<usize>,
    /// Per image that the program holds, the mask that it was acquired with.
    pub acquired_with: Vec<Option<u32>>,
    /// Presents that the engine has yet to show.
    pub queued: usize,
    /// What acquires and presents return from now on.
    status: vk::Result,
}

/// One image of a swapchain.
pub(crate) struct Slot {
    pub image: vk::Image,
    pub memory: vk::DeviceMemory,
    pub extent: vk::Extent2D,
    /// Per device, its instance as it last was in the PRESENT_SRC layout.
    pub captures: Vec<HostBuffer>,
}

pub(crate) unsafe fn create(
    device: &Device,
    info: &vk::SwapchainCreateInfoKHR,
) -> VkResult<vk::SwapchainKHR> {
    let (shared, surface) = (device.shared(), info.surface.data());
    let old = (!info.old_swapchain.is_null()).then(|| info.old_swapchain.data());
    if let Some(old) = old {
        old.finish(device);
        old.degrade(vk::Result::ERROR_OUT_OF_DATE_KHR);
    }
    device.inject_on(surface, Call::CreateSwapchain)?;
    let modes = chain::find::<vk::DeviceGroupSwapchainCreateInfoKHR>(info.p_next)
        .map_or(Modes::LOCAL, |group| group.modes);
    require!(
        shared,
        !modes.is_empty(),
        "VUID-VkDeviceGroupSwapchainCreateInfoKHR-modes-requiredbitmask",
        "modes is zero"
    );
    require!(
        shared,
        modes.as_raw() < 16,
        "VUID-VkDeviceGroupSwapchainCreateInfoKHR-modes-parameter",
        "modes is {:#b}",
        modes.as_raw()
    );
    let engine = device.engine.as_ref().ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
    let screen = Screen::new(engine, surface, info, old.map(|old| old.screen.lock()).as_deref())?;
    *surface.last_extent.lock() = info.image_extent;

    let mut slots: Vec<Arc<Slot>> = Vec::new();
    for _ in 0..info.min_image_count {
        let slot = Slot::new(device, info).inspect_err(|_| {
            slots.iter().for_each(|slot| destroy_image(device, slot.image, slot.memory))
        })?;
        slots.push(slot);
    }
    let state = State {
        free: (0..slots.len()).collect(),
        acquired_with: vec![None; slots.len()],
        queued: 0,
        status: vk::Result::SUCCESS,
    };
    let swapchain = Swapchain {
        surface: surface.clone(),
        modes,
        surface_modes: device.surface_modes(),
        slots,
        screen: Mutex::new(screen),
        state: Mutex::new(state),
    };
    Ok(device.adopt(Below::default(), Arc::new(swapchain)))
}

pub(crate) unsafe fn destroy_image(device: &Device, image: vk::Image, memory: vk::DeviceMemory) {
    resource::destroy_image(device, image);
    memory::free(device, memory);
}

pub(crate) unsafe fn acquire(
    device: &Device,
    info: &vk::AcquireNextImageInfoKHR,
    out: *mut u32,
) -> VkResult<()> {
    let swapchain = info.swapchain.data();
    let mask = device.check_mask(
        info.device_mask,
        "VUID-VkAcquireNextImageInfoKHR-deviceMask-01290",
        "VUID-VkAcquireNextImageInfoKHR-deviceMask-01291",
    );
    swapchain.absorb(device.inject_on(&swapchain.surface, Call::Acquire))?;
    if swapchain.status(device).as_raw() < 0 {
        return Err(swapchain.status(device));
    }
    let waited = device.monitor.wait(info.timeout, || !swapchain.state.lock().free.is_empty());
    waited.map_err(|error| if info.timeout == 0 { not_ready(error) } else { error })?;
    let mut state = swapchain.state.lock();
    let index = state.free.pop_front().ok_or(vk::Result::NOT_READY)?;
    state.acquired_with[index] = Some(mask);
    drop(state);

    *out = index as u32;
    if !info.semaphore.is_null() {
        Point::to_signal(info.semaphore.data(), 0).signal();
    }
    if !info.fence.is_null() {
        info.fence.data().remaining.store(0, SeqCst);
    }
    device.monitor.notify();
    // The image is the program's now, so an error that has just come up must wait for the present.
    if swapchain.status(device) == vk::Result::SUCCESS {
        Ok(())
    } else {
        Err(vk::Result::SUBOPTIMAL_KHR)
    }
}

impl Swapchain {
    /// Waits until the engine has shown everything queued.
    pub(crate) fn finish(&self, device: &Device) {
        let _ = device.monitor.wait(u64::MAX, || self.state.lock().queued == 0);
    }

    pub fn status(&self, device: &Device) -> vk::Result {
        if device.surface_modes() != self.surface_modes {
            self.degrade(vk::Result::SUBOPTIMAL_KHR);
        }
        self.surface.alive().err().unwrap_or(self.state.lock().status)
    }

    pub fn degrade(&self, status: vk::Result) {
        let mut state = self.state.lock();
        if state.status.as_raw() >= 0 {
            state.status = status;
        }
    }

    /// Keeps an injected result that describes the swapchain as its status, and passes on any other.
    pub fn absorb(&self, injected: VkResult<()>) -> VkResult<()> {
        use vk::Result as R;
        match injected {
            Err(
                status @ (R::SUBOPTIMAL_KHR
                | R::ERROR_OUT_OF_DATE_KHR
                | R::ERROR_SURFACE_LOST_KHR
                | R::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT),
            ) => {
                self.degrade(status);
                Ok(())
            }
            other => other,
        }
    }
}

impl Slot {
    unsafe fn new(device: &Device, info: &vk::SwapchainCreateInfoKHR) -> VkResult<Arc<Self>> {
        let extent = info.image_extent;
        let pixels = extent.width as usize * extent.height as usize;
        let captures = device
            .members
            .iter()
            .map(|member| HostBuffer::of_pixels(member, pixels, LOUD))
            .collect::<VkResult<_>>()?;

        let mut image = vk::ImageCreateInfo::default()
            .flags(vk::ImageCreateFlags::ALIAS)
            .image_type(vk::ImageType::TYPE_2D)
            .format(info.image_format)
            .extent(extent.into())
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(info.image_usage | vk::ImageUsageFlags::TRANSFER_SRC);
        let mut formats =
            chain::find::<vk::ImageFormatListCreateInfo>(info.p_next).copied().unwrap_or_default();
        if info.flags.contains(vk::SwapchainCreateFlagsKHR::MUTABLE_FORMAT) {
            formats.p_next = std::ptr::null();
            image.flags |=
                vk::ImageCreateFlags::MUTABLE_FORMAT | vk::ImageCreateFlags::EXTENDED_USAGE;
            image = image.push_next(&mut formats);
        }
        let image = resource::create_image(device, &image)?;
        let needs = resource::image_needs(device, image);
        let allocation = vk::MemoryAllocateInfo::default()
            .allocation_size(needs.size)
            .memory_type_index(needs.memory_type_bits.trailing_zeros());
        let memory = memory::allocate(device, &allocation)
            .inspect_err(|_| resource::destroy_image(device, image))?;
        let binding = vk::BindImageMemoryInfo::default().image(image).memory(memory);
        resource::bind_image(device, &binding)
            .inspect_err(|_| destroy_image(device, image, memory))?;

        let slot = Arc::new(Self { image, memory, extent, captures });
        image.data_mut().slot = Some(slot.clone());
        Ok(slot)
    }

    /// Copies one device's instance to the host.
    pub unsafe fn capture(&self, member: &Member, index: usize, queue: &mut Queue) -> VkResult<()> {
        use vk::ImageLayout as L;
        let (below, image) = (&member.device, self.image.on(index));
        member.run(queue, Default::default(), |commands| {
            transition(below, commands, image, L::PRESENT_SRC_KHR, L::TRANSFER_SRC_OPTIMAL);
            below.cmd_copy_image_to_buffer(
                commands,
                image,
                L::TRANSFER_SRC_OPTIMAL,
                self.captures[index].buffer,
                &[whole(self.extent)],
            );
            transition(below, commands, image, L::TRANSFER_SRC_OPTIMAL, L::PRESENT_SRC_KHR);
        })
    }
}

pub(super) fn whole(extent: vk::Extent2D) -> vk::BufferImageCopy {
    let layers = vk::ImageSubresourceLayers::default()
        .aspect_mask(vk::ImageAspectFlags::COLOR)
        .layer_count(1);
    vk::BufferImageCopy::default().image_subresource(layers).image_extent(extent.into())
}

pub(super) unsafe fn transition(
    device: &ash::Device,
    commands: vk::CommandBuffer,
    image: vk::Image,
    old: vk::ImageLayout,
    new: vk::ImageLayout,
) {
    let range = vk::ImageSubresourceRange::default()
        .aspect_mask(vk::ImageAspectFlags::COLOR)
        .level_count(1)
        .layer_count(1);
    let barrier = vk::ImageMemoryBarrier::default()
        .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
        .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)
        .old_layout(old)
        .new_layout(new)
        .image(image)
        .subresource_range(range);
    let all = vk::PipelineStageFlags::ALL_COMMANDS;
    device.cmd_pipeline_barrier(commands, all, all, Default::default(), &[], &[], &[barrier]);
}
