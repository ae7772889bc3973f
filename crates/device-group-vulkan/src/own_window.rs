//! Showing a canvas in a window that the game presents to itself, outside of any frame's plan.

use std::sync::Arc;

use ash::{khr, vk};
use device_group_plan::{
    DeviceMask, GroupPresentMode,
    layout::{Cell, full},
    negotiate::Move,
    rect::URect,
    rules::ValidPresent,
};

use super::{
    Result,
    exchange::Exchange,
    gpu::Gpu,
    image::Subresource,
    present::Picture,
    recorder::Recorder,
    swapchain::{SurfaceHandle, Swapchain},
};

/// The swapchain of a window that the game has made through wgpu.
pub struct OwnWindow {
    /// Declared first, because dropping it waits until the devices are done with the other fields.
    recorder: Recorder,
    swapchain: Arc<Swapchain>,
    present: ValidPresent,
    /// The last picture did not reach the screen.
    has_dropped_one: bool,
}

impl OwnWindow {
    /// # Safety
    /// `info` must be valid for its surface, which must be of the group's instance and outlive this.
    pub unsafe fn new(
        gpu: &Arc<Gpu>,
        info: &vk::SwapchainCreateInfoKHR,
        old: Option<&Self>,
    ) -> Result<Self> {
        let api = khr::surface::Instance::new(&gpu.group.instance.entry, &gpu.group.instance.raw);
        let mut handle = SurfaceHandle {
            gpu: gpu.clone(),
            api,
            raw: info.surface,
            supporting: DeviceMask::NONE,
        };
        handle.supporting = handle.presenting_devices()?;
        let device = (handle.supporting & gpu.capabilities.engines()).lowest();
        // SAFETY: the caller's contract covers the description, and the device supports the surface.
        let swapchain =
            unsafe { Swapchain::like(&handle, device, info, old.map(|it| &*it.swapchain)) }?;
        let (mode, mask) = (GroupPresentMode::Local, DeviceMask::only(device));
        let present = ValidPresent::new(&gpu.capabilities, swapchain.modes, mode, mask)?;
        let recorder = Recorder::new(gpu, &gpu.draw)?;
        Ok(Self { recorder, swapchain: swapchain.into(), present, has_dropped_one: false })
    }

    /// What the game's next acquire should say.
    pub fn state(&self) -> vk::Result {
        let invalidation = &self.swapchain.invalidation;
        match (invalidation.of_surface(), invalidation.of_swapchain()) {
            (true, _) => vk::Result::ERROR_SURFACE_LOST_KHR,
            (_, true) if self.has_dropped_one => vk::Result::ERROR_OUT_OF_DATE_KHR,
            (_, true) => vk::Result::SUBOPTIMAL_KHR,
            _ => vk::Result::SUCCESS,
        }
    }

    /// Starts a canvas on its way to the device that shows it. `sources` tiles a rectangle with the
    /// devices that hold its parts, and prefers the one that it is given.
    ///
    /// # Safety
    /// The canvas must have the swapchain's size and format, be in its layout, and outlive the picture.
    pub unsafe fn pack(
        &self,
        exchange: &mut Exchange,
        canvas: Subresource,
        sources: impl FnOnce(URect, usize) -> Vec<Cell>,
    ) -> Result<Picture> {
        let (size, to) = (self.swapchain.size, self.present.mask().lowest());
        let route = |Cell { rect, device }| Move { rect, from: device, to };
        let moves: Vec<_> = sources(full(size), to).into_iter().map(route).collect();
        // SAFETY: the caller's contract covers the canvas, and the present was checked against this swapchain.
        let mut picture =
            unsafe { Picture::new(&self.swapchain, canvas, size, self.present, &moves) };
        picture.pack(exchange)?;
        exchange.dispatch(&mut picture.staged_copies)?;
        Ok(picture)
    }

    /// Waits for an image of the swapchain, as the game's own acquire would have.
    pub fn show(&mut self, picture: &Picture) -> Result<()> {
        self.has_dropped_one = true;
        if let Some(image) = picture.acquire()? {
            picture.fill(&mut self.recorder, &image)?;
            self.recorder.submit()?;
            self.has_dropped_one = !picture.present(&self.recorder.queue, &image, 0)?;
        }
        Ok(())
    }
}
