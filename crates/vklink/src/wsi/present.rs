//! The presentation engine, and the rules of a masked present.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use ash::{khr, prelude::VkResult, vk, vk::DeviceGroupPresentModeFlagsKHR as Modes};

use super::{
    compose,
    surface::{Surface, column},
    swapchain::{Swapchain, transition, whole},
};
use crate::{
    Call,
    api::export::slice,
    hardware::gpu::{Connection, Gpu},
    hardware::member::{LOUD, Member},
    objects::chain,
    objects::device::Device,
    objects::handle::{Wrapped, indices},
    queue::{sync::Point, worker::Job},
    transport::host::HostBuffer,
};

impl Device {
    fn physical_masks(&self) -> Vec<u32> {
        self.shared().config.masks(self.shared().gpus.len())
    }

    /// The group's present masks in this device's indices. A subset of the group that has no
    /// engine is given one, so that a program which picks any one GPU can present.
    pub(crate) fn present_masks(&self) -> [u32; vk::MAX_DEVICE_GROUP_SIZE] {
        let physical = self.physical_masks();
        let mut masks = [0; vk::MAX_DEVICE_GROUP_SIZE];
        for (mask, &own) in masks.iter_mut().zip(&self.physical) {
            *mask = self
                .physical
                .iter()
                .enumerate()
                .map(|(index, &other)| (physical[own] >> other & 1) << index)
                .sum();
        }
        if masks.iter().all(|&mask| mask == 0) {
            masks[0] = 1;
        }
        masks
    }

    pub(crate) fn group_modes(&self) -> Modes {
        if self.members.len() == 1 { Modes::LOCAL } else { self.shared().config.modes() }
    }

    pub fn surface_modes(&self) -> Modes {
        self.shared()
            .faults
            .lock()
            .surface_modes
            .map_or(self.group_modes(), |left| left & self.group_modes())
    }

    /// As [`inject`](Self::inject), for a call on a surface, which stays lost once it is lost.
    pub fn inject_on(&self, surface: &Surface, call: Call) -> VkResult<()> {
        let injected = self.inject(call);
        surface.lost.fetch_or(injected == Err(vk::Result::ERROR_SURFACE_LOST_KHR), SeqCst);
        injected.and(surface.alive())
    }
}

pub(crate) fn query_modes(
    device: &Device,
    surface: &Surface,
    vuid: &'static str,
) -> VkResult<Modes> {
    for &physical in &device.physical {
        require!(
            device.shared(),
            device.shared().config.without_surface & (1 << physical) == 0,
            vuid,
            "physical device {physical} does not support the surface"
        );
    }
    match device.inject_on(surface, Call::SurfaceModes) {
        // This query has no way to say that the device is lost.
        Ok(()) | Err(vk::Result::ERROR_DEVICE_LOST) => Ok(device.surface_modes()),
        Err(error) => Err(error),
    }
}

macro_rules! vuid {
    ($rule:literal) => {
        concat!("VUID-VkDeviceGroupPresentInfoKHR-", $rule)
    };
}

/// Whether the hardware that the group imitates could show this.
fn obeys_rules(
    device: &Device,
    swapchain: &Swapchain,
    mode: Modes,
    mask: u32,
    acquired_with: u32,
) -> bool {
    let (shared, masks) = (device.shared(), device.present_masks());
    let engines = indices(mask).all(|index| masks[index] != 0);
    let one_engine_reaches = masks.iter().any(|reach| mask & !reach == 0);
    let (holds, vuid) = match mode {
        Modes::LOCAL => (mask.is_power_of_two() && engines, vuid!("mode-01298")),
        Modes::REMOTE => (mask.is_power_of_two() && one_engine_reaches, vuid!("mode-01299")),
        Modes::SUM => (one_engine_reaches, vuid!("mode-01300")),
        Modes::LOCAL_MULTI_DEVICE => (engines, vuid!("mode-01301")),
        _ => (false, vuid!("mode-01303")),
    };
    let offered = device.group_modes().contains(mode);
    require!(
        shared,
        holds,
        vuid,
        "mode {mode:?} cannot present mask {mask:#b} with present masks {:?}",
        &masks[..device.members.len()]
    ) & require!(
        shared,
        mask == acquired_with,
        vuid!("pDeviceMasks-01302"),
        "presented with mask {mask:#b}, acquired with {acquired_with:#b}"
    ) & require!(
        shared,
        swapchain.modes.contains(mode),
        vuid!("mode-01303"),
        "mode {mode:?} is not among the swapchain's {:?}",
        swapchain.modes
    ) & require!(
        shared,
        offered,
        "vklink-present-mode-offered",
        "the group does not offer mode {mode:?}"
    )
}

pub(crate) unsafe fn present(device: &Device, info: &vk::PresentInfoKHR) -> VkResult<()> {
    let swapchains = slice(info.p_swapchains, info.swapchain_count);
    let Some(first) = swapchains.first() else { return Ok(()) };
    first.data().absorb(device.inject_on(&first.data().surface, Call::Present))?;
    let group = chain::find::<vk::DeviceGroupPresentInfoKHR>(info.p_next);
    let mode = group.map_or(Modes::LOCAL, |group| group.mode);
    let masks = group.map_or(&[][..], |group| slice(group.p_device_masks, group.swapchain_count));
    require!(
        device.shared(),
        masks.is_empty() || masks.len() == swapchains.len(),
        vuid!("swapchainCount-01297"),
        "{} masks for {} swapchains",
        masks.len(),
        swapchains.len()
    );

    let mut job = Job::default();
    for semaphore in slice(info.p_wait_semaphores, info.wait_semaphore_count) {
        let point = Point::to_await(semaphore.data(), 0);
        require!(
            device.shared(),
            point.is_some(),
            "VUID-vkQueuePresentKHR-pWaitSemaphores-03268",
            "a semaphore has no signal left to wait for"
        );
        job.waits.extend(point);
    }
    let mut worst = vk::Result::SUCCESS;
    for (at, swapchain) in swapchains.iter().map(|swapchain| swapchain.data()).enumerate() {
        let (index, mask) =
            (*info.p_image_indices.add(at) as usize, masks.get(at).copied().unwrap_or(1));
        let acquired_with =
            swapchain.state.lock().acquired_with.get_mut(index).and_then(Option::take);
        require!(
            device.shared(),
            acquired_with.is_some(),
            "VUID-VkPresentInfoKHR-pImageIndices-01430",
            "image {index} is not acquired"
        );
        if let Some(acquired_with) = acquired_with {
            let valid = obeys_rules(device, swapchain, mode, mask, acquired_with);
            swapchain.state.lock().queued += 1;
            job.pictures.push(Picture {
                swapchain: swapchain.clone(),
                index,
                mode,
                mask: if valid { mask } else { 0 },
            });
        }
        let status = swapchain.status(device);
        if !info.p_results.is_null() {
            *info.p_results.add(at) = status;
        }
        if worst == vk::Result::SUCCESS || (worst.as_raw() > 0 && status.as_raw() < 0) {
            worst = status;
        }
    }
    device.workers.run(device, device.members.len(), job);
    worst.result()
}

/// The driver device that owns the real swapchains.
#[derive(Clone)]
pub(crate) struct Engine {
    member: Arc<Member>,
    api: khr::swapchain::Device,
}

impl Engine {
    pub unsafe fn new(gpu: &Gpu, display: Arc<Connection>) -> VkResult<Self> {
        let extensions =
            [khr::swapchain::NAME.as_ptr(), ash::ext::external_memory_host::NAME.as_ptr()];
        let member = Member::new(
            gpu,
            display,
            vk::DeviceCreateInfo::default().enabled_extension_names(&extensions),
        )?;
        Ok(Self {
            api: khr::swapchain::Device::new(&member.connection.instance, &member.device),
            member: Arc::new(member),
        })
    }
}

/// A real swapchain, and the host memory in which its next picture is put together.
pub(crate) struct Screen {
    engine: Engine,
    swapchain: vk::SwapchainKHR,
    images: Vec<vk::Image>,
    acquired: vk::Semaphore,
    /// One per image, because nothing tells when a present has used its semaphore.
    drawn: Vec<vk::Semaphore>,
    canvas: HostBuffer,
    _surface: Arc<Surface>,
}

impl Screen {
    pub unsafe fn new(
        engine: &Engine,
        surface: &Arc<Surface>,
        info: &vk::SwapchainCreateInfoKHR,
        old: Option<&Self>,
    ) -> VkResult<Self> {
        let pixels = info.image_extent.width as usize * info.image_extent.height as usize;
        let mut screen = Self {
            engine: engine.clone(),
            swapchain: vk::SwapchainKHR::null(),
            images: Vec::new(),
            acquired: vk::Semaphore::null(),
            drawn: Vec::new(),
            canvas: HostBuffer::of_pixels(&engine.member, pixels, 0)?,
            _surface: surface.clone(),
        };
        let below = vk::SwapchainCreateInfoKHR::default()
            .surface(surface.below)
            .min_image_count(surface.driver_capabilities()?.min_image_count)
            .image_format(info.image_format)
            .image_color_space(info.image_color_space)
            .image_extent(info.image_extent)
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::TRANSFER_DST)
            .pre_transform(info.pre_transform)
            .composite_alpha(info.composite_alpha)
            .present_mode(info.present_mode)
            .clipped(info.clipped != 0)
            .old_swapchain(old.map_or(vk::SwapchainKHR::null(), |old| old.swapchain));
        screen.swapchain = engine.api.create_swapchain(&below, None)?;
        screen.images = engine.api.get_swapchain_images(screen.swapchain)?;
        screen.acquired = engine.member.device.create_semaphore(&Default::default(), None)?;
        for _ in 0..screen.images.len() {
            screen.drawn.push(engine.member.device.create_semaphore(&Default::default(), None)?);
        }
        Ok(screen)
    }

    /// Shows the canvas. Gives whether the swapchain is suboptimal.
    unsafe fn show(&self, extent: vk::Extent2D) -> VkResult<bool> {
        use vk::ImageLayout as L;
        const ONE_SECOND: u64 = 1_000_000_000;
        let Engine { member, api } = &self.engine;
        let (index, suboptimal) = match api.acquire_next_image(
            self.swapchain,
            ONE_SECOND,
            self.acquired,
            vk::Fence::null(),
        ) {
            // A hidden window may never give an image back, and nobody would see this picture.
            Err(vk::Result::TIMEOUT | vk::Result::NOT_READY) => return Ok(false),
            other => other?,
        };
        let (image, acquired, drawn) =
            (self.images[index as usize], [self.acquired], [self.drawn[index as usize]]);
        let sync = vk::SubmitInfo::default()
            .wait_semaphores(&acquired)
            .wait_dst_stage_mask(&[vk::PipelineStageFlags::ALL_COMMANDS])
            .signal_semaphores(&drawn);
        let mut queue = member.queue.lock();
        member.run(&mut queue, sync, |commands| {
            transition(&member.device, commands, image, L::UNDEFINED, L::TRANSFER_DST_OPTIMAL);
            member.device.cmd_copy_buffer_to_image(
                commands,
                self.canvas.buffer,
                image,
                L::TRANSFER_DST_OPTIMAL,
                &[whole(extent)],
            );
            transition(
                &member.device,
                commands,
                image,
                L::TRANSFER_DST_OPTIMAL,
                L::PRESENT_SRC_KHR,
            );
        })?;
        let (swapchains, indices) = ([self.swapchain], [index]);
        let present = vk::PresentInfoKHR::default()
            .wait_semaphores(&drawn)
            .swapchains(&swapchains)
            .image_indices(&indices);
        Ok(api.queue_present(queue.handle, &present)? | suboptimal)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let Engine { member, api } = &self.engine;
        // SAFETY: with the queue idle, nothing uses the swapchain or the semaphores.
        unsafe {
            let queue = member.queue.lock();
            let _ = member.device.queue_wait_idle(queue.handle);
            api.destroy_swapchain(self.swapchain, None);
            self.drawn
                .iter()
                .chain([&self.acquired])
                .for_each(|&semaphore| member.device.destroy_semaphore(semaphore, None));
        }
    }
}

/// One swapchain's part of a present.
pub(crate) struct Picture {
    swapchain: Arc<Swapchain>,
    index: usize,
    mode: Modes,
    /// Zero for a present that broke a rule, which shows as magenta.
    mask: u32,
}

impl Picture {
    pub unsafe fn show(&self, device: &Device) -> VkResult<()> {
        let (screen, slot) = (self.swapchain.screen.lock(), &self.swapchain.slots[self.index]);
        let (width, height) = (slot.extent.width as usize, slot.extent.height as usize);
        let canvas = std::slice::from_raw_parts_mut(
            screen.canvas.pages.start().cast::<u32>(),
            width * height,
        );
        let instance = |index: usize| {
            std::slice::from_raw_parts(
                slot.captures[index].pages.start().cast::<u32>(),
                width * height,
            )
        };
        let mut shown = indices(self.mask);
        if self.mode == Modes::LOCAL_MULTI_DEVICE || self.mask == 0 {
            canvas.fill(LOUD);
            for index in shown {
                if let Some(vk::Rect2D { offset, extent }) =
                    column(&device.physical_masks(), device.physical[index], slot.extent)
                {
                    let left = offset.x as usize;
                    compose::copy_columns(
                        canvas,
                        instance(index),
                        width,
                        left..left + extent.width as usize,
                    );
                }
            }
        } else if let Some(first) = shown.next() {
            canvas.copy_from_slice(instance(first));
            shown.for_each(|index| {
                compose::add(canvas, instance(index), device.shared().config.strict)
            });
        }

        if self.swapchain.status(device).as_raw() >= 0 {
            match screen.show(slot.extent) {
                Ok(false) => {}
                Ok(true) => self.swapchain.degrade(vk::Result::SUBOPTIMAL_KHR),
                Err(status) => self.swapchain.absorb(Err(status))?,
            }
            if device.shared().config.trace {
                let seconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
                let objects = device.live_objects.load(std::sync::atomic::Ordering::Relaxed);
                crate::api::export::say(format_args!(
                    "shown mode={:?} mask={:#b} objects={objects} at={seconds:.6}",
                    self.mode, self.mask
                ));
            }
        }
        Ok(())
    }
}

impl Drop for Picture {
    fn drop(&mut self) {
        let mut state = self.swapchain.state.lock();
        state.free.push_back(self.index);
        state.queued -= 1;
    }
}
