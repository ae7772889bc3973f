//! Surfaces, and what each device can do with them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use ash::{khr, prelude::VkResult, vk};
use parking_lot::Mutex;

use crate::{
    hardware::gpu::Connection,
    objects::handle::{Below, Wrapped},
    objects::physical::Physical,
};

pub(crate) struct Surface {
    display: Arc<Connection>,
    api: khr::surface::Instance,
    pub below: vk::SurfaceKHR,
    /// Stands in where the window system leaves the size to the swapchain.
    pub last_extent: Mutex<vk::Extent2D>,
    pub lost: AtomicBool,
}

pub(crate) unsafe fn create(
    instance: vk::Instance,
    out: *mut vk::SurfaceKHR,
    create: impl FnOnce(&Connection) -> VkResult<vk::SurfaceKHR>,
) -> VkResult<()> {
    let display =
        instance.data().instance.display.clone().ok_or(vk::Result::ERROR_EXTENSION_NOT_PRESENT)?;
    let surface = Surface {
        below: create(&display)?,
        api: khr::surface::Instance::new(&display.driver, &display.instance),
        display,
        last_extent: Mutex::default(),
        lost: AtomicBool::new(false),
    };
    *out = vk::SurfaceKHR::wrap(Below::default(), Arc::new(surface));
    Ok(())
}

impl Physical {
    pub(crate) fn can_present(&self) -> bool {
        self.instance.shared.config.without_surface & (1 << self.index) == 0
    }
}

impl Surface {
    pub fn alive(&self) -> VkResult<()> {
        if self.lost.load(SeqCst) { Err(vk::Result::ERROR_SURFACE_LOST_KHR) } else { Ok(()) }
    }

    pub(crate) unsafe fn supported(&self, gpu: &Physical) -> VkResult<bool> {
        self.alive()?;
        let family = gpu.instance.shared.gpus[0].queue_family;
        Ok(gpu.can_present()
            && self.api.get_physical_device_surface_support(
                self.display.physical,
                family,
                self.below,
            )?)
    }

    pub unsafe fn driver_capabilities(&self) -> VkResult<vk::SurfaceCapabilitiesKHR> {
        self.alive()?;
        self.api.get_physical_device_surface_capabilities(self.display.physical, self.below)
    }

    pub(crate) unsafe fn capabilities(
        &self,
        gpu: &Physical,
    ) -> VkResult<vk::SurfaceCapabilitiesKHR> {
        let mut found = self.driver_capabilities()?.max_image_array_layers(1);
        let zero_size = &mut gpu.instance.shared.faults.lock().zero_size_queries;
        if *zero_size > 0 {
            *zero_size -= 1;
            let zero = vk::Extent2D::default();
            found = found.current_extent(zero).min_image_extent(zero).max_image_extent(zero);
        }
        Ok(found)
    }

    /// Only formats of four 8-bit channels, which are the ones that the engine can sum.
    pub(crate) unsafe fn formats(&self) -> VkResult<Vec<vk::SurfaceFormatKHR>> {
        use vk::Format as F;
        self.alive()?;
        let mut formats =
            self.api.get_physical_device_surface_formats(self.display.physical, self.below)?;
        formats.retain(|f| {
            matches!(
                f.format,
                F::B8G8R8A8_SRGB | F::B8G8R8A8_UNORM | F::R8G8B8A8_SRGB | F::R8G8B8A8_UNORM
            )
        });
        Ok(formats)
    }

    pub(crate) unsafe fn present_modes(&self) -> VkResult<Vec<vk::PresentModeKHR>> {
        self.alive()?;
        self.api.get_physical_device_surface_present_modes(self.display.physical, self.below)
    }

    pub(crate) unsafe fn rectangle(&self, gpu: &Physical) -> VkResult<Option<vk::Rect2D>> {
        let extent = match self.driver_capabilities()?.current_extent {
            vk::Extent2D { width: u32::MAX, .. } => *self.last_extent.lock(),
            extent => extent,
        };
        let shared = &gpu.instance.shared;
        Ok(column(&shared.config.masks(shared.gpus.len()), gpu.index, extent))
    }
}

/// The part of a surface that a physical device shows: the engines take equal columns, in order.
pub(crate) fn column(
    present_masks: &[u32],
    physical: usize,
    extent: vk::Extent2D,
) -> Option<vk::Rect2D> {
    let engines = |masks: &[u32]| masks.iter().filter(|&&mask| mask != 0).count() as u32;
    let edge =
        |devices: usize| extent.width * engines(&present_masks[..devices]) / engines(present_masks);
    let (left, right) = (edge(physical), edge(physical + 1));
    (left < right && extent.height > 0).then_some(vk::Rect2D {
        offset: vk::Offset2D { x: left as i32, y: 0 },
        extent: extent.width(right - left),
    })
}

impl Drop for Surface {
    fn drop(&mut self) {
        // SAFETY: each of the driver's swapchains holds its surface.
        unsafe { self.api.destroy_surface(self.below, None) }
    }
}
