//! From canvases to the screen: masked acquires, copies, and one masked present per mode.

use std::time::Duration;

use ash::vk::{self, ImageLayout as Layout};
use bevy_ecs::entity::{Entity, EntityHashMap};
use bevy_math::UVec2;

use super::{
    During, Result, exchange::Parcel, image::Plane, recorder::Recorder, surface::Surface,
    timing::Work,
};
use crate::{
    DeviceMask, GroupPresentMode,
    plan::{
        layout::{full, overlap},
        negotiate::Move,
        rules::ValidPresent,
    },
};

/// One window's finished frame.
pub struct Picture {
    window: Entity,
    canvas: Plane,
    size: UVec2,
    present: ValidPresent,
    /// What is still to be copied from the canvas.
    moves: Vec<Move>,
    pub(super) parcels: Vec<Parcel>,
}

impl Picture {
    pub fn new(
        window: Entity,
        canvas: Plane,
        size: UVec2,
        present: ValidPresent,
        moves: &[Move],
    ) -> Self {
        Self { window, canvas, size, present, moves: moves.to_vec(), parcels: Vec::new() }
    }

    pub(super) fn crosses_devices(&self) -> bool {
        self.moves.iter().any(|trip| trip.from != trip.to)
    }
}

pub struct Acquired {
    window: Entity,
    present: ValidPresent,
    swapchain: vk::SwapchainKHR,
    index: u32,
    image: Plane,
    size: UVec2,
    /// One for each device of the mask.
    ready: Vec<vk::Semaphore>,
}

/// Why there is no image.
pub enum Refusal {
    Busy,
    /// The swapchain or the surface must be made again.
    Unusable,
}

type Surfaces = EntityHashMap<Surface>;

impl Recorder {
    /// Sends the parts that other devices show. With `all`, the canvas is not needed afterwards.
    ///
    /// # Safety
    /// As for [`fill`](Self::fill).
    pub(super) unsafe fn send_picture(
        &mut self,
        surfaces: &Surfaces,
        picture: &mut Picture,
        all: bool,
    ) -> Result<()> {
        // While a window is being resized, its canvas and its swapchain can differ in size.
        let swapchain =
            surfaces.get(&picture.window).and_then(|surface| surface.swapchain.as_ref());
        let bounds =
            full(swapchain.map_or(UVec2::ZERO, |swapchain| swapchain.size.min(picture.size)));
        for trip in std::mem::take(&mut picture.moves) {
            let Some(trip) = overlap(trip.rect, bounds).map(|rect| Move { rect, ..trip }) else {
                continue;
            };
            if all || trip.from != trip.to {
                // SAFETY: the caller's promise.
                picture.parcels.push(unsafe { self.send(picture.canvas, trip) }?);
            } else {
                picture.moves.push(trip);
            }
        }
        Ok(())
    }

    /// Acquires an image, and makes the picture's devices wait for it before the open batch.
    pub(super) fn acquire(
        &mut self,
        surfaces: &mut Surfaces,
        picture: &Picture,
        patience: Duration,
    ) -> Result<std::result::Result<Acquired, Refusal>> {
        let (gpu, mask, finished) = (self.gpu.clone(), picture.present.mask(), self.retire()?);
        let Some(surface) = surfaces.get_mut(&picture.window) else {
            return Ok(Err(Refusal::Unusable));
        };
        let Some(swapchain) = &mut surface.swapchain else { return Ok(Err(Refusal::Unusable)) };
        let mut info = vk::AcquireNextImageInfoKHR::default()
            .swapchain(*swapchain.raw)
            .timeout(patience.as_nanos() as u64)
            .device_mask(mask.0);
        // One device can wait on the semaphore, and the others on that one. Where they are all busy
        // with later frames that would stall them, so the host waits instead.
        let (mut semaphore, mut fence) = (None, None);
        if picture.moves.is_empty() && mask.len() > 1 {
            // SAFETY: a default create info is valid.
            info.fence = **fence.insert(gpu.own("vkCreateFence", unsafe {
                gpu.device.create_fence(&Default::default(), None)
            })?);
        } else {
            let spare = swapchain.acquired.pop_front_if(|(_, serial)| *serial <= finished);
            info.semaphore =
                **semaphore.insert(spare.map_or_else(|| gpu.semaphore(), |spare| Ok(spare.0))?);
        }
        // SAFETY: the semaphore's last wait has finished, and `ValidPresent` holds the mask's rules.
        let (index, suboptimal) = match unsafe { gpu.swapchains.acquire_next_image2(&info) } {
            Ok(acquired) => acquired,
            Err(vk::Result::TIMEOUT | vk::Result::NOT_READY) => return Ok(Err(Refusal::Busy)),
            Err(result) if surface.absorb(result) => return Ok(Err(Refusal::Unusable)),
            Err(result) => return Err(result).during("vkAcquireNextImage2KHR"),
        };
        swapchain.stale |= suboptimal;
        if let Some(fence) = fence {
            // SAFETY: the acquire signals it.
            unsafe { gpu.device.wait_for_fences(&[*fence], true, u64::MAX) }
                .during("vkWaitForFences")?;
        }
        if let Some(semaphore) = semaphore {
            self.wait_for_semaphore(mask.lowest(), *semaphore);
            swapchain.acquired.push_back((semaphore, self.submitted() + 1));
            if mask.len() > 1 {
                // The lowest device's timeline passes this serial only after its wait.
                let serial = self.submit()?;
                mask.iter().for_each(|device| self.wait_for_device(device, mask.lowest(), serial));
            }
        }
        let (image, ready) = &swapchain.images[index as usize];
        Ok(Ok(Acquired {
            window: picture.window,
            present: picture.present,
            swapchain: *swapchain.raw,
            index,
            image: Plane::of(*image, picture.canvas.format, Layout::UNDEFINED),
            size: swapchain.size,
            ready: mask.iter().map(|device| *ready[device]).collect(),
        }))
    }

    /// # Safety
    /// While a picture has moves, its canvas must be alive, in its layout and of its size, for which
    /// the moves were planned. Its present must have been validated against its surface's last offer.
    pub(super) unsafe fn fill(&mut self, picture: Picture, frame: &Acquired) -> Result<()> {
        let (mode, mask) = (picture.present.mode(), picture.present.mask());
        mask.iter().zip(&frame.ready).for_each(|(device, &ready)| self.signal(device, ready));
        // SAFETY: the caller's promise. Moves are clipped to both images, whose texels are alike.
        unsafe {
            let commands = self.record(Work::Present)?.on(mask);
            let image = commands.transition(frame.image, Layout::TRANSFER_DST_OPTIMAL);
            // A sum needs zero, in alpha too, wherever a device has nothing to show.
            if (mode == GroupPresentMode::Sum && mask.len() > 1) || frame.size != picture.size {
                commands.device.cmd_clear_color_image(
                    commands.raw,
                    image.image,
                    image.layout,
                    &Default::default(),
                    &[image.range()],
                );
                commands.barrier();
            }
            if !picture.moves.is_empty() {
                let canvas = commands.transition(picture.canvas, Layout::TRANSFER_SRC_OPTIMAL);
                for trip in &picture.moves {
                    let vk::BufferImageCopy {
                        image_subresource: layers,
                        image_offset: offset,
                        image_extent: extent,
                        ..
                    } = canvas.region(vk::ImageAspectFlags::COLOR, trip.rect);
                    let region = vk::ImageCopy {
                        src_subresource: layers,
                        src_offset: offset,
                        dst_subresource: layers,
                        dst_offset: offset,
                        extent,
                    };
                    commands.on(DeviceMask::only(trip.to));
                    commands.device.cmd_copy_image(
                        commands.raw,
                        canvas.image,
                        canvas.layout,
                        image.image,
                        image.layout,
                        &[region],
                    );
                    if mode == GroupPresentMode::LocalMultiDevice {
                        // Displays may overlap, and validation takes two devices' instances for one.
                        commands.barrier();
                    }
                }
                commands.on(mask).transition(canvas, picture.canvas.layout);
            }
            for parcel in picture.parcels {
                self.receive(image, parcel)?;
            }
            self.record(Work::Present)?.on(mask).transition(image, Layout::PRESENT_SRC_KHR);
        }
        Ok(())
    }

    /// Presents filled images, whose batch is submitted. Tells whether any was taken.
    pub(super) fn present(&mut self, surfaces: &mut Surfaces, images: &[Acquired]) -> Result<bool> {
        let mut presented = false;
        for (_, mode) in GroupPresentMode::NAMES {
            let frames: Vec<&Acquired> =
                images.iter().filter(|image| image.present.mode() == mode).collect();
            for (frame, result) in frames.iter().zip(self.present_in(mode, &frames)) {
                presented |= result.as_raw() >= 0;
                if !surfaces.get_mut(&frame.window).is_some_and(|surface| surface.absorb(result)) {
                    return Err(result).during("vkQueuePresentKHR");
                }
            }
        }
        Ok(presented)
    }

    fn present_in(&mut self, mode: GroupPresentMode, frames: &[&Acquired]) -> Vec<vk::Result> {
        let mut results = vec![vk::Result::SUCCESS; frames.len()];
        if frames.is_empty() {
            return results;
        }
        // One row per frame gives as many masks as swapchains (01297).
        let (swapchains, indices, masks): (Vec<_>, Vec<_>, Vec<_>) = frames
            .iter()
            .map(|frame| (frame.swapchain, frame.index, frame.present.mask().0))
            .collect();
        let ready: Vec<_> = frames.iter().flat_map(|frame| frame.ready.iter().copied()).collect();
        let mut group = vk::DeviceGroupPresentInfoKHR::default()
            .device_masks(&masks)
            .mode(vk::DeviceGroupPresentModeFlagsKHR::from_raw(mode as u32));
        let info = vk::PresentInfoKHR::default()
            .wait_semaphores(&ready)
            .swapchains(&swapchains)
            .image_indices(&indices)
            .results(&mut results)
            .push_next(&mut group);
        // SAFETY: `&mut self` has the queue to itself, each image was acquired with its mask, and
        // the batch that signals the semaphores is submitted.
        let overall = unsafe { self.gpu.swapchains.queue_present(self.gpu.queue, &info) };
        if results.iter().all(|&result| result == vk::Result::SUCCESS) {
            results.fill(overall.err().unwrap_or(vk::Result::SUCCESS));
        }
        results
    }
}
