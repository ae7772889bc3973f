//! A window's surface: what it offers, and keeping a swapchain that suits it.

use std::sync::Arc;

use ash::{ext, khr, vk};
use device_group_plan::{
    DeviceGroupError, DeviceMask, GroupPresentMode, GroupPresentModes, capabilities::SurfaceOffer,
    rules,
};

use super::{
    During, Result,
    full_screen::FullScreen,
    gpu::Gpu,
    platform,
    swapchain::{Invalidation, SurfaceHandle, Swapchain, SwapchainRequest},
    urect,
};

/// How a driver says no to a swapchain for exclusive full screen.
const REFUSED: vk::Result = vk::Result::ERROR_INITIALIZATION_FAILED;

/// A window of the system's, or something that keeps one open.
///
/// # Safety
/// The handles must stay valid for as long as this lives.
pub unsafe trait Window: Send + Sync {
    /// The handles of its display and of itself.
    fn handles(&self) -> platform::Handles;
}

/// A window's surface, and its swapchain.
pub struct Surface {
    /// `None` while the window cannot be presented to, as when it is minimised.
    pub swapchain: Option<Arc<Swapchain>>,
    handle: SurfaceHandle,
    /// Keeps the window alive for as long as the surface.
    window: Box<dyn Window>,
    offer: SurfaceOffer,
    monitor: String,
    has_own_queue: bool,
    /// The window has moved, resized or been covered since the surface was last asked.
    pub disturbed: bool,
    /// What its own queries have returned.
    pub invalidation: Invalidation,
}

impl Surface {
    /// Makes the surface, and keeps the window alive for as long as that lives.
    pub fn new(gpu: &Arc<Gpu>, window: Box<dyn Window>) -> Result<Self> {
        let instance = &gpu.group.instance;
        if !gpu.group.has_swapchains {
            return Err(DeviceGroupError::Unsupported(
                "a window needs VK_KHR_surface and VK_KHR_swapchain, and the driver lacks one",
            ));
        }
        // SAFETY: a `Window` keeps its handles valid, and the surface keeps the window.
        let raw = unsafe { platform::create_surface(instance, window.handles()) }?;
        let api = khr::surface::Instance::new(&instance.entry, &instance.raw);
        let mut surface = Self {
            swapchain: None,
            handle: SurfaceHandle { gpu: gpu.clone(), api, raw, supporting: DeviceMask::NONE },
            has_own_queue: false,
            window,
            offer: SurfaceOffer::default(),
            monitor: String::new(),
            disturbed: true,
            invalidation: Invalidation::default(),
        };
        surface.handle.supporting = surface.handle.presenting_devices()?;
        surface.has_own_queue = surface.handle.has_own_queue()?;
        Ok(surface)
    }

    /// Passes on which monitor the window is on, for a window system that tells only the window's owner.
    pub fn set_monitor(&mut self, name: &str) {
        if self.monitor != name {
            name.clone_into(&mut self.monitor);
            // SAFETY: the surface was made on that instance, and lives as long as `self`.
            unsafe { self.handle.gpu.group.instance.set_monitor(self.handle.raw, name) };
        }
    }

    /// Whether its presents need not wait behind drawing.
    pub fn has_own_queue(&self) -> bool {
        self.has_own_queue
    }

    /// Whether the surface is lost, and so must be made again.
    pub fn is_lost(&self) -> bool {
        self.invalidation.of_surface()
            || self.swapchain.iter().any(|it| it.invalidation.of_surface())
    }

    /// Whether [`refresh`](Self::refresh) would change nothing.
    pub fn is_current(&self, request: SwapchainRequest) -> bool {
        self.suits(request) && !self.disturbed
    }

    fn suits(&self, request: SwapchainRequest) -> bool {
        self.swapchain.as_ref().is_some_and(|swapchain| {
            swapchain.request == request && !swapchain.invalidation.of_swapchain()
        })
    }

    /// What could be presented at the last refresh.
    pub fn offer(&self) -> SurfaceOffer {
        self.offer
    }

    /// Brings the swapchain up to date. Gives what can be presented, or `None` with no area. No
    /// picture may be waiting for the old swapchain.
    pub fn refresh(&mut self, request: SwapchainRequest) -> Result<Option<SurfaceOffer>> {
        // A driver cannot take a window over from another driver's swapchain.
        if !self.suits(request)
            && self.rectangles(self.offer.modes)?.displays() != self.offer.displays()
        {
            self.handle.gpu.drain();
            self.swapchain.take().inspect(|old| old.release_full_screen());
            self.has_own_queue = self.handle.has_own_queue()?;
        }
        let exclusive = request.exclusive && self.can_be_exclusive()?;
        let granted = match self.fit_swapchain(request, exclusive) {
            Ok(()) => self.swapchain.as_ref().is_none_or(|it| it.claim_full_screen()),
            Err(error) if exclusive && error.vulkan_result() == Some(REFUSED) => false,
            Err(error) => return Err(error),
        };
        if !granted {
            // AMD's driver fails every present of a swapchain that was made for the mode and lacks it.
            tracing::info!(
                "exclusive full screen was refused; it is asked for again when the window next changes"
            );
            self.fit_swapchain(request, false)?;
        }
        let Some(swapchain) = &self.swapchain else { return Ok(None) };
        let mut modes = swapchain.modes;
        if swapchain.is_turned {
            // The displays' rectangles would have to be turned too.
            modes = GroupPresentModes::from_bits(
                modes.bits() & !(GroupPresentMode::LocalMultiDevice as u32),
            );
        }
        self.offer = self.rectangles(modes)?;
        self.disturbed = false;
        Ok(Some(self.offer))
    }

    /// An offer of these modes, with the part of the window that each device shows.
    fn rectangles(&self, modes: GroupPresentModes) -> Result<SurfaceOffer> {
        let (SurfaceHandle { gpu, raw, supporting, .. }, mut offer) =
            (&self.handle, SurfaceOffer::default());
        (offer.modes, offer.unsupported) = (modes, gpu.all() & !*supporting);
        let api = khr::swapchain::Instance::new(&gpu.group.instance.entry, &gpu.group.instance.raw);
        let matters = gpu.capabilities.engines().len() > 1
            || modes.contains(GroupPresentMode::LocalMultiDevice);
        for device in supporting.iter().filter(|_| matters) {
            // SAFETY: the device supports the surface, and nothing else uses the surface now.
            let shown = unsafe {
                api.get_physical_device_present_rectangles(gpu.group.devices[device], *raw)
            };
            let shown =
                shown.during("vkGetPhysicalDevicePresentRectanglesKHR")?.into_iter().map(urect);
            offer.rectangles[device] = shown.reduce(|a, b| a.union(b)).unwrap_or_default();
        }
        Ok(offer)
    }

    fn full_screen(&self, exclusive: bool) -> Option<FullScreen> {
        let is_known = self.handle.gpu.group.full_screen_exclusive;
        is_known.then(|| FullScreen::new(exclusive, self.window.handles().1))
    }

    fn can_be_exclusive(&self) -> Result<bool> {
        let Some(full_screen) = self.full_screen(true) else { return Ok(false) };
        let SurfaceHandle { gpu, raw, supporting, .. } = &self.handle;
        let (instance, device) = (&gpu.group.instance, gpu.group.devices[supporting.lowest()]);
        let api = khr::get_surface_capabilities2::Instance::new(&instance.entry, &instance.raw);
        let mut answer = vk::SurfaceCapabilitiesFullScreenExclusiveEXT::default();
        let mut all = vk::SurfaceCapabilities2KHR::default().push_next(&mut answer);
        // SAFETY: the extension is enabled, and the device supports the surface.
        let ask = |info: &vk::PhysicalDeviceSurfaceInfo2KHR| unsafe {
            api.get_physical_device_surface_capabilities2(device, info, &mut all)
        };
        full_screen.describe(*raw, ask).during("vkGetPhysicalDeviceSurfaceCapabilities2KHR")?;
        Ok(answer.full_screen_exclusive_supported != vk::FALSE)
    }

    /// Makes a new swapchain, unless the one there is will do.
    fn fit_swapchain(&mut self, request: SwapchainRequest, exclusive: bool) -> Result<()> {
        let full_screen = self.full_screen(exclusive);
        let modes =
            rules::swapchain_modes(&self.handle.gpu.capabilities, self.modes(full_screen)?)?;
        let is_alike = |it: &Arc<Swapchain>| (it.modes, it.full_screen) == (modes, full_screen);
        if !(self.suits(request) && self.swapchain.iter().all(is_alike)) {
            self.handle.gpu.drain();
            let old = self.swapchain.take().inspect(|old| old.release_full_screen());
            self.swapchain =
                Swapchain::new(&self.handle, request, modes, full_screen, old)?.map(Arc::new);
        }
        Ok(())
    }

    fn modes(&self, full_screen: Option<FullScreen>) -> Result<GroupPresentModes> {
        let SurfaceHandle { gpu, supporting, .. } = &self.handle;
        if rules::may_query_modes(&gpu.capabilities, *supporting, full_screen.is_some()).is_err() {
            // Every surface has it.
            return Ok(GroupPresentModes::from_bits(GroupPresentMode::Local as u32));
        }
        let modes = if let Some(full_screen) = full_screen {
            let api = ext::full_screen_exclusive::Device::new(&gpu.group.instance.raw, &gpu.device);
            // SAFETY: the extension is enabled, and every device supports the surface.
            let ask = |info: &vk::PhysicalDeviceSurfaceInfo2KHR| unsafe {
                api.get_device_group_surface_present_modes2(info)
            };
            full_screen
                .describe(self.handle.raw, ask)
                .during("vkGetDeviceGroupSurfacePresentModes2EXT")
        } else {
            // SAFETY: every device supports the surface.
            unsafe { gpu.swapchains.get_device_group_surface_present_modes(self.handle.raw) }
                .during("vkGetDeviceGroupSurfacePresentModesKHR")
        };
        Ok(GroupPresentModes::from_bits(modes?.as_raw()))
    }
}

impl Drop for Surface {
    fn drop(&mut self) {
        self.swapchain = None;
        // SAFETY: its swapchain is gone.
        unsafe { self.handle.api.destroy_surface(self.handle.raw, None) }
    }
}
