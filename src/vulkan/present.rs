//! From canvases to the screen: masked acquires, copies, and one masked present per mode.

use ash::vk::{self, ImageLayout as Layout};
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

/// A window that gives no image for this long sits the frame out.
const ACQUIRE_NANOSECONDS: u64 = 2_000_000_000;

/// One window's finished frame.
pub struct Picture<'a> {
    pub surface: &'a mut Surface,
    pub canvas: Plane,
    pub size: UVec2,
    pub moves: &'a [Move],
    pub present: ValidPresent,
    /// Set once the frame has been handed to the presentation engine.
    pub presented: bool,
}

struct Acquired {
    /// Into the list of pictures.
    picture: usize,
    swapchain: vk::SwapchainKHR,
    index: u32,
    image: Plane,
    size: UVec2,
    /// One for each device of the mask.
    ready: Vec<vk::Semaphore>,
    parcels: Vec<Parcel>,
}

impl Recorder {
    /// # Safety
    /// Each canvas must be alive, in its layout and of its size, with its moves planned for that
    /// size. Each present must have been validated against what its surface last offered.
    pub unsafe fn present(&mut self, pictures: &mut [Picture]) -> Result<()> {
        // Drawing must not wait for a swapchain image.
        self.submit()?;
        let mut acquired = Vec::new();
        for (at, picture) in pictures.iter_mut().enumerate() {
            let Some(mut frame) = self.acquire(at, picture)? else { continue };
            for trip in picture.visible_moves(frame.size).filter(|trip| trip.from != trip.to) {
                // SAFETY: the caller's promise.
                frame.parcels.push(unsafe { self.send(picture.canvas, trip) }?);
            }
            acquired.push(frame);
        }
        self.submit()?;
        for frame in &mut acquired {
            // SAFETY: the caller's promise, and the image has been acquired with this mask.
            unsafe { self.fill(&pictures[frame.picture], frame) }?;
        }
        self.submit()?;
        for (_, mode) in GroupPresentMode::NAMES {
            let frames: Vec<&Acquired> = acquired
                .iter()
                .filter(|frame| pictures[frame.picture].present.mode() == mode)
                .collect();
            if !frames.is_empty() {
                self.present_in(mode, &frames, pictures)?;
            }
        }
        Ok(())
    }

    fn acquire(&mut self, at: usize, picture: &mut Picture) -> Result<Option<Acquired>> {
        let (gpu, mask) = (self.gpu.clone(), picture.present.mask());
        let Some(swapchain) = &mut picture.surface.swapchain else { return Ok(None) };
        let finished = self.retire()?;
        let semaphore = match swapchain.acquired.pop_front_if(|(_, serial)| *serial <= finished) {
            Some((semaphore, _)) => semaphore,
            None => gpu.semaphore()?,
        };
        let info = vk::AcquireNextImageInfoKHR::default()
            .swapchain(*swapchain.raw)
            .timeout(ACQUIRE_NANOSECONDS)
            .semaphore(*semaphore)
            .device_mask(mask.0);
        // SAFETY: the semaphore's last wait has finished, and `ValidPresent` holds the mask's rules.
        let (index, suboptimal) = match unsafe { gpu.swapchains.acquire_next_image2(&info) } {
            Ok(acquired) => acquired,
            Err(vk::Result::TIMEOUT | vk::Result::NOT_READY) => return Ok(None),
            Err(result) if picture.surface.absorb(result) => return Ok(None),
            Err(result) => return Err(result).during("vkAcquireNextImage2KHR"),
        };
        swapchain.stale |= suboptimal;
        self.wait_for_semaphore(mask.lowest(), *semaphore);
        swapchain.acquired.push_back((semaphore, self.submitted() + 1));
        let (image, ready) = &swapchain.images[index as usize];
        Ok(Some(Acquired {
            picture: at,
            swapchain: *swapchain.raw,
            index,
            image: Plane::of(*image, picture.canvas.format, Layout::UNDEFINED),
            size: swapchain.size,
            ready: mask.iter().map(|device| *ready[device]).collect(),
            parcels: Vec::new(),
        }))
    }

    unsafe fn fill(&mut self, picture: &Picture, frame: &mut Acquired) -> Result<()> {
        let mask = picture.present.mask();
        for (device, &ready) in mask.iter().zip(&frame.ready) {
            // Only one device can wait on the acquire's semaphore, so the others wait on that one.
            self.wait_for_device(device, mask.lowest());
            self.signal(device, ready);
        }
        // SAFETY: the caller's promise. Moves are clipped to both images, whose texels are alike.
        unsafe {
            let commands = self.record(Work::Present)?.on(mask);
            let image = commands.transition(frame.image, Layout::TRANSFER_DST_OPTIMAL);
            let canvas = commands.transition(picture.canvas, Layout::TRANSFER_SRC_OPTIMAL);
            // A sum needs zero, in alpha too, wherever a device has nothing to show.
            if (picture.present.mode() == GroupPresentMode::Sum && mask.len() > 1)
                || frame.size != picture.size
            {
                commands.device.cmd_clear_color_image(
                    commands.raw,
                    image.image,
                    image.layout,
                    &Default::default(),
                    &[image.range()],
                );
                commands.barrier();
            }
            for trip in picture.visible_moves(frame.size).filter(|trip| trip.from == trip.to) {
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
                if picture.present.mode() == GroupPresentMode::LocalMultiDevice {
                    // Displays may overlap, and validation takes two devices' instances for one.
                    commands.barrier();
                }
            }
            commands.on(mask).transition(canvas, picture.canvas.layout);
            for parcel in frame.parcels.drain(..) {
                self.receive(image, parcel)?;
            }
            self.record(Work::Present)?.on(mask).transition(image, Layout::PRESENT_SRC_KHR);
        }
        Ok(())
    }

    fn present_in(
        &mut self,
        mode: GroupPresentMode,
        frames: &[&Acquired],
        pictures: &mut [Picture],
    ) -> Result<()> {
        // One row per frame gives as many masks as swapchains (01297).
        let (swapchains, indices, masks): (Vec<_>, Vec<_>, Vec<_>) = frames
            .iter()
            .map(|frame| (frame.swapchain, frame.index, pictures[frame.picture].present.mask().0))
            .collect();
        let ready: Vec<_> = frames.iter().flat_map(|frame| frame.ready.iter().copied()).collect();
        let mut results = vec![vk::Result::SUCCESS; frames.len()];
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
        for (frame, result) in frames.iter().zip(results) {
            let picture = &mut pictures[frame.picture];
            picture.presented = result.as_raw() >= 0;
            if !picture.surface.absorb(result) {
                return Err(result).during("vkQueuePresentKHR");
            }
        }
        Ok(())
    }
}

impl Picture<'_> {
    /// While a window is being resized, its canvas and its swapchain can differ in size.
    fn visible_moves(&self, swapchain: UVec2) -> impl Iterator<Item = Move> {
        let bounds = full(swapchain.min(self.size));
        self.moves
            .iter()
            .filter_map(move |&trip| Some(Move { rect: overlap(trip.rect, bounds)?, ..trip }))
    }
}
