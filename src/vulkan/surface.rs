//! A window's surface: what it offers, and keeping a swapchain that suits it.

use std::sync::Arc;

use ash::{ext, khr, vk};
use bevy_math::UVec2;
use bevy_window::{CompositeAlphaMode, PresentMode, RawHandleWrapper};

use super::{
    During, Result, full_screen::FullScreen, gpu::Gpu, recorder::Recorder, swapchain::Swapchain,
    urect,
};
use crate::{
    DeviceMask, GroupPresentMode, GroupPresentModes,
    plan::{capabilities::SurfaceOffer, rules},
};

/// What a window asks of its swapchain. Any change makes a new one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Wishes {
    pub size: UVec2,
    pub present_mode: PresentMode,
    pub alpha_mode: CompositeAlphaMode,
    pub exclusive: bool,
    pub images: u32,
}

pub struct Surface {
    pub(super) swapchain: Option<Swapchain>,
    pub(super) raw: vk::SurfaceKHR,
    pub(super) api: khr::surface::Instance,
    pub(super) gpu: Arc<Gpu>,
    /// Keeps the window alive for as long as the surface.
    window: RawHandleWrapper,
    offer: SurfaceOffer,
    /// The window has moved, resized or been covered since the surface was last asked.
    pub disturbed: bool,
    /// Only a new surface can go on.
    pub lost: bool,
}

impl Surface {
    pub fn new(gpu: &Arc<Gpu>, window: &RawHandleWrapper) -> Result<Self> {
        let instance = &gpu.group.instance;
        // SAFETY: the wrapper keeps the window and its display alive, and the surface keeps a clone.
        // X11, Wayland and Windows allow this on any thread.
        let raw = unsafe {
            ash_window::create_surface(
                &instance.entry,
                &instance.raw,
                window.get_display_handle(),
                window.get_window_handle(),
                None,
            )
        };
        let surface = Self {
            swapchain: None,
            raw: raw.during("creating a surface")?,
            api: khr::surface::Instance::new(&instance.entry, &instance.raw),
            gpu: gpu.clone(),
            window: window.clone(),
            offer: SurfaceOffer::default(),
            disturbed: true,
            lost: false,
        };
        let mut supporting = DeviceMask::NONE;
        for (index, &device) in gpu.group.devices.iter().enumerate() {
            // SAFETY: the device and the surface are of one instance, and the family exists.
            let supported = unsafe {
                surface.api.get_physical_device_surface_support(
                    device,
                    gpu.group.queue_family,
                    surface.raw,
                )
            };
            supporting |= DeviceMask(
                u32::from(supported.during("vkGetPhysicalDeviceSurfaceSupportKHR")?) << index,
            );
        }
        rules::may_query_modes(&gpu.capabilities, supporting, gpu.group.full_screen_exclusive)?;
        Ok(surface)
    }

    /// Whether [`refresh`](Self::refresh) would change nothing.
    pub fn is_current(&self, wishes: Wishes) -> bool {
        self.suits(wishes) && !self.disturbed
    }

    fn suits(&self, wishes: Wishes) -> bool {
        self.swapchain
            .as_ref()
            .is_some_and(|swapchain| swapchain.wishes == wishes && !swapchain.stale)
    }

    /// Brings the swapchain up to date. Gives what can be presented, or `None` with no area.
    pub fn refresh(
        &mut self,
        recorder: &mut Recorder,
        wishes: Wishes,
    ) -> Result<Option<SurfaceOffer>> {
        let suits = self.suits(wishes);
        if self.is_current(wishes) {
            return Ok(Some(self.offer));
        }
        let full_screen = self
            .gpu
            .group
            .full_screen_exclusive
            .then(|| FullScreen::new(wishes.exclusive, self.window.get_window_handle()));
        let modes = rules::swapchain_modes(&self.gpu.capabilities, self.modes(full_screen)?)?;
        if !suits
            || self.swapchain.as_ref().is_some_and(|swapchain| {
                (swapchain.modes, swapchain.full_screen) != (modes, full_screen)
            })
        {
            recorder.drain();
            let old = self.swapchain.take();
            self.swapchain = Swapchain::new(self, wishes, modes, full_screen, old)?;
        }
        let Some(swapchain) = &mut self.swapchain else { return Ok(None) };
        swapchain.claim_full_screen(&self.gpu);
        self.offer = SurfaceOffer { modes, rectangles: Default::default() };
        if modes.contains(GroupPresentMode::LocalMultiDevice) {
            for (bounds, &device) in self.offer.rectangles.iter_mut().zip(&self.gpu.group.devices) {
                let api = khr::swapchain::Instance::new(
                    &self.gpu.group.instance.entry,
                    &self.gpu.group.instance.raw,
                );
                // SAFETY: the device supports the surface, and nothing else uses the surface now.
                let shown = unsafe { api.get_physical_device_present_rectangles(device, self.raw) };
                let shown =
                    shown.during("vkGetPhysicalDevicePresentRectanglesKHR")?.into_iter().map(urect);
                *bounds = shown.reduce(|a, b| a.union(b)).unwrap_or_default();
            }
        }
        self.disturbed = false;
        Ok(Some(self.offer))
    }

    fn modes(&self, full_screen: Option<FullScreen>) -> Result<GroupPresentModes> {
        let modes =
            if let Some((mut control, mut monitor)) = full_screen.map(FullScreen::structures) {
                let mut info = vk::PhysicalDeviceSurfaceInfo2KHR::default()
                    .surface(self.raw)
                    .push_next(&mut control);
                if let Some(monitor) = &mut monitor {
                    info = info.push_next(monitor);
                }
                let api = ext::full_screen_exclusive::Device::new(
                    &self.gpu.group.instance.raw,
                    &self.gpu.device,
                );
                // SAFETY: the extension is enabled, and `new` found that every device supports the surface.
                unsafe { api.get_device_group_surface_present_modes2(&info) }
                    .during("vkGetDeviceGroupSurfacePresentModes2EXT")
            } else {
                // SAFETY: `new` found that every device supports the surface.
                unsafe { self.gpu.swapchains.get_device_group_surface_present_modes(self.raw) }
                    .during("vkGetDeviceGroupSurfacePresentModesKHR")
            };
        Ok(GroupPresentModes::from_bits(modes?.as_raw()))
    }

    /// Takes in a result that only says that the swapchain or the surface must be made again.
    pub fn absorb(&mut self, result: vk::Result) -> bool {
        use vk::Result as R;
        match result {
            R::ERROR_SURFACE_LOST_KHR => self.lost = true,
            R::SUBOPTIMAL_KHR
            | R::ERROR_OUT_OF_DATE_KHR
            | R::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT => {
                self.swapchain.iter_mut().for_each(|swapchain| swapchain.stale = true);
            }
            _ => return result == R::SUCCESS,
        }
        true
    }
}

impl Drop for Surface {
    fn drop(&mut self) {
        self.swapchain = None;
        // SAFETY: its swapchain is gone.
        unsafe { self.api.destroy_surface(self.raw, None) }
    }
}
