//! Swapchains, made for every usable device-group mode, and their masked acquires and presents.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ash::{ext, khr, vk};
use device_group_plan::{
    DeviceGroupError, DeviceMask, GroupPresentModes, MAX_DEVICES, rules::ValidPresent,
};
use glam::UVec2;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{
    During, Result,
    conversion::{Conversion, Stage},
    full_screen::FullScreen,
    gpu::{Gpu, Owned},
    queue::Queue,
};

/// What a window asks of its swapchain. Any change makes a new one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SwapchainRequest {
    /// The window's size in pixels.
    pub size: UVec2,
    /// The best first. If the surface has none of them, it gets FIFO.
    pub present_modes: &'static [vk::PresentModeKHR],
    /// How the window is blended with what is behind it.
    pub alpha_mode: vk::CompositeAlphaFlagsKHR,
    /// It is to have exclusive full screen.
    pub exclusive: bool,
    /// How many images are wanted.
    pub images: u32,
}

/// A surface, as a swapchain needs it.
pub struct SurfaceHandle {
    /// The device that presents to it.
    pub gpu: Arc<Gpu>,
    /// The functions of `VK_KHR_surface`.
    pub api: khr::surface::Instance,
    /// The surface itself.
    pub raw: vk::SurfaceKHR,
    /// The devices that support it on the draw queue.
    pub supporting: DeviceMask,
}

impl SurfaceHandle {
    /// The devices on which this queue family supports the surface.
    pub fn supported_by(&self, family: u32) -> Result<DeviceMask> {
        let mut mask = DeviceMask::NONE;
        for (index, &device) in self.gpu.group.devices.iter().enumerate() {
            // SAFETY: the device and the surface are of one instance, and the family exists.
            let supported =
                unsafe { self.api.get_physical_device_surface_support(device, family, self.raw) };
            if supported.during("vkGetPhysicalDeviceSurfaceSupportKHR")? {
                mask |= DeviceMask::only(index);
            }
        }
        Ok(mask)
    }

    /// The devices that support it on the draw queue. At least one of them can present.
    pub fn presenting_devices(&self) -> Result<DeviceMask> {
        let supporting = self.supported_by(self.gpu.draw.family)?;
        if (supporting & self.gpu.capabilities.engines()).is_empty() {
            return Err(DeviceGroupError::Unsupported(
                "no device that can present supports the window's surface",
            ));
        }
        Ok(supporting)
    }

    /// Whether the queue that is meant for presents supports it. A new swapchain can change that, if
    /// it ends up on another GPU.
    pub fn has_own_queue(&self) -> Result<bool> {
        let Some(show) = &self.gpu.show else { return Ok(false) };
        Ok(self.supported_by(show.family)? == self.supporting)
    }
}

/// What a result has said must be made again.
#[derive(Default)]
pub struct Invalidation {
    swapchain: AtomicBool,
    surface: AtomicBool,
}

impl Invalidation {
    /// Takes in a result, unless it is an error that a new swapchain or surface would not mend.
    pub fn absorb(&self, result: vk::Result) -> bool {
        use vk::Result as R;
        match result {
            R::ERROR_SURFACE_LOST_KHR => self.surface.store(true, Relaxed),
            R::SUBOPTIMAL_KHR
            | R::ERROR_OUT_OF_DATE_KHR
            | R::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT => self.swapchain.store(true, Relaxed),
            _ => return result == R::SUCCESS,
        }
        true
    }

    /// Whether the swapchain must be made again.
    pub fn of_swapchain(&self) -> bool {
        self.swapchain.load(Relaxed)
    }

    /// Whether the surface must be made again.
    pub fn of_surface(&self) -> bool {
        self.surface.load(Relaxed)
    }
}

/// An image that may be filled once the display has let go of it.
pub struct Acquired {
    /// The image's index in its swapchain.
    pub index: u32,
    /// Signalled when the display lets go. The batch that waits for it must keep it alive.
    pub(super) released: Arc<Owned<vk::Semaphore>>,
    /// When the acquire returned.
    pub at: Instant,
    /// How long the acquire had blocked.
    pub waited: Duration,
}

/// One thread at a time acquires and presents: the present thread, or the render thread after a flush.
pub struct Swapchain {
    gpu: Arc<Gpu>,
    raw: Owned<vk::SwapchainKHR>,
    /// What it was made for.
    pub request: SwapchainRequest,
    /// The group present modes that it allows.
    pub modes: GroupPresentModes,
    /// Its hold on exclusive full screen, if it has asked for that.
    pub full_screen: Option<FullScreen>,
    /// The size of the picture before any rotation for the surface.
    pub size: UVec2,
    /// The surface is rotated by a quarter turn.
    pub is_turned: bool,
    /// It is presented on the show queue, beside the drawing.
    pub has_own_queue: bool,
    /// The display's refresh sets the rate at which images come back.
    pub is_vsynced: bool,
    /// Each image, with a semaphore per device for its present to wait on.
    pub images: Vec<(vk::Image, Vec<Owned<vk::Semaphore>>)>,
    /// One per image, if those cannot take a canvas as it is.
    pub(super) stages: Vec<Stage>,
    /// The semaphores for acquires. One that nothing else holds is unsignalled and idle.
    releases: Mutex<Vec<Arc<Owned<vk::Semaphore>>>>,
    /// What acquires and presents have said of it.
    pub invalidation: Invalidation,
    holds_full_screen: AtomicBool,
    /// While it is stalled, the frames in a row that it must take in time before others wait for it again.
    probation: AtomicU32,
}

impl Swapchain {
    /// `None` while the surface has no area.
    pub fn new(
        surface: &SurfaceHandle,
        request: SwapchainRequest,
        modes: GroupPresentModes,
        full_screen: Option<FullScreen>,
        old: Option<Arc<Self>>,
    ) -> Result<Option<Self>> {
        let (gpu, api, device) =
            (&surface.gpu, &surface.api, surface.gpu.group.devices[surface.supporting.lowest()]);
        // SAFETY: the device supports the surface.
        let (formats, present_modes, limits) = unsafe {
            (
                api.get_physical_device_surface_formats(device, surface.raw)
                    .during("vkGetPhysicalDeviceSurfaceFormatsKHR")?,
                api.get_physical_device_surface_present_modes(device, surface.raw)
                    .during("vkGetPhysicalDeviceSurfacePresentModesKHR")?,
                api.get_physical_device_surface_capabilities(device, surface.raw)
                    .during("vkGetPhysicalDeviceSurfaceCapabilitiesKHR")?,
            )
        };
        let vector = |extent: vk::Extent2D| UVec2::new(extent.width, extent.height);
        let allowed = |size: UVec2| {
            size.max(vector(limits.min_image_extent)).min(vector(limits.max_image_extent))
        };
        let size = match limits.current_extent.width {
            u32::MAX => allowed(request.size),
            _ => vector(limits.current_extent),
        };
        if size.min_element() == 0 || size.cmpgt(gpu.capabilities.max_framebuffer).any() {
            return Ok(None);
        }
        let can_blit_to = |format| {
            // SAFETY: a query on a physical device of the instance.
            let found = unsafe {
                gpu.group.instance.raw.get_physical_device_format_properties(device, format)
            };
            found.optimal_tiling_features.contains(vk::FormatFeatureFlags::BLIT_DST)
        };
        let conversion = Conversion::choose(&formats, &limits, can_blit_to)
            .filter(|_| limits.supported_usage_flags.contains(vk::ImageUsageFlags::TRANSFER_DST))
            .ok_or(DeviceGroupError::Unsupported(
                "the surface has no 8-bit, 10-bit or half-float sRGB images that can be copied to",
            ))?;
        let extent = if conversion.turns() { allowed(conversion.turned(size)) } else { size };
        let most_images =
            if limits.max_image_count == 0 { u32::MAX } else { limits.max_image_count };

        let present_mode = present_mode(request.present_modes, &present_modes);
        let mut group = vk::DeviceGroupSwapchainCreateInfoKHR::default()
            .modes(vk::DeviceGroupPresentModeFlagsKHR::from_raw(modes.bits()));
        let mut structures = full_screen.map(FullScreen::structures);
        let mut info = vk::SwapchainCreateInfoKHR::default()
            .surface(surface.raw)
            .min_image_count(request.images.max(limits.min_image_count).min(most_images))
            .image_format(conversion.format.format)
            .image_color_space(conversion.format.color_space)
            .image_extent(vk::Extent2D { width: extent.x, height: extent.y })
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::TRANSFER_DST)
            .pre_transform(conversion.transform)
            .composite_alpha(composite_alpha(request.alpha_mode, limits.supported_composite_alpha))
            .present_mode(present_mode)
            .clipped(true)
            .old_swapchain(old.as_ref().map_or(vk::SwapchainKHR::null(), |old| *old.raw))
            .push_next(&mut group);
        if let Some((control, monitor)) = &mut structures {
            info = info.push_next(control);
            if let Some(monitor) = monitor {
                info = info.push_next(monitor);
            }
        }
        // SAFETY: every parameter is one that the surface has just offered.
        let plain = unsafe { Self::create(gpu, &info, request, modes) }?;
        // SAFETY: the size is neither zero nor beyond the limit, which is the same for both sides.
        let stage = |_| unsafe { Stage::new(gpu, conversion, size, extent) };
        let stages = plain.images.iter().filter(|_| conversion.is_needed()).map(stage);
        let show_can_blit = gpu.show.as_ref().is_some_and(|show| show.family == gpu.draw.family);
        Ok(Some(Self {
            full_screen,
            size,
            stages: stages.collect::<Result<_>>()?,
            is_turned: conversion.turns(),
            has_own_queue: surface.has_own_queue()? && (show_can_blit || !conversion.is_needed()),
            ..plain
        }))
    }

    /// One that is as a game has described it, but is copied to. It has only the LOCAL mode.
    ///
    /// # Safety
    /// The description must be valid for the surface, on this device.
    pub unsafe fn like(
        SurfaceHandle { gpu, api, raw, .. }: &SurfaceHandle,
        device: usize,
        wanted: &vk::SwapchainCreateInfoKHR,
        old: Option<&Self>,
    ) -> Result<Self> {
        // SAFETY: the caller's device supports the surface.
        let limits = unsafe {
            api.get_physical_device_surface_capabilities(gpu.group.devices[device], *raw)
        };
        let usage = vk::ImageUsageFlags::TRANSFER_DST;
        if !limits
            .during("vkGetPhysicalDeviceSurfaceCapabilitiesKHR")?
            .supported_usage_flags
            .contains(usage)
        {
            return Err(DeviceGroupError::Unsupported(
                "the surface has no images that can be copied to",
            ));
        }
        let info = vk::SwapchainCreateInfoKHR { p_next: std::ptr::null(), ..*wanted }
            .flags(Default::default())
            .image_usage(usage)
            .old_swapchain(old.map_or(vk::SwapchainKHR::null(), |old| *old.raw));
        let request = SwapchainRequest {
            size: UVec2::new(info.image_extent.width, info.image_extent.height),
            present_modes: &[],
            alpha_mode: info.composite_alpha,
            exclusive: false,
            images: info.min_image_count,
        };
        let local = GroupPresentModes::from_bits(device_group_plan::GroupPresentMode::Local as u32);
        // SAFETY: the caller's description stays valid without its other view formats, and with a usage
        // that the surface has.
        unsafe { Self::create(gpu, &info, request, local) }
    }

    /// One that takes a canvas of the wished size as it is, on the draw queue.
    ///
    /// # Safety
    /// The description must be valid, and be for these modes.
    unsafe fn create(
        gpu: &Arc<Gpu>,
        info: &vk::SwapchainCreateInfoKHR,
        request: SwapchainRequest,
        modes: GroupPresentModes,
    ) -> Result<Self> {
        // SAFETY: the caller's description is valid.
        let raw = gpu
            .own("vkCreateSwapchainKHR", unsafe { gpu.swapchains.create_swapchain(info, None) })?;
        // SAFETY: the swapchain is alive.
        let images = unsafe { gpu.swapchains.get_swapchain_images(*raw) }
            .during("vkGetSwapchainImagesKHR")?;
        let with_semaphores =
            |image| Ok((image, gpu.all().iter().map(|_| gpu.semaphore()).collect::<Result<_>>()?));
        let images = images.into_iter().map(with_semaphores).collect::<Result<_>>()?;
        Ok(Self {
            gpu: gpu.clone(),
            raw,
            request,
            modes,
            full_screen: None,
            size: request.size,
            images,
            stages: Vec::new(),
            is_turned: false,
            has_own_queue: false,
            is_vsynced: [vk::PresentModeKHR::FIFO, vk::PresentModeKHR::FIFO_RELAXED]
                .contains(&info.present_mode),
            releases: Mutex::default(),
            invalidation: Invalidation::default(),
            holds_full_screen: AtomicBool::new(false),
            probation: AtomicU32::new(0),
        })
    }

    fn full_screen_api(&self) -> ext::full_screen_exclusive::Device {
        ext::full_screen_exclusive::Device::new(&self.gpu.group.instance.raw, &self.gpu.device)
    }

    /// Takes exclusive full screen, if it was made for that. Tells whether it can now be presented to.
    pub fn claim_full_screen(&self) -> bool {
        if self.holds_full_screen.load(Relaxed) || !self.full_screen.is_some_and(|it| it.exclusive)
        {
            return true;
        }
        // SAFETY: the swapchain is application-controlled, current, and does not hold the mode.
        let claimed =
            unsafe { self.full_screen_api().acquire_full_screen_exclusive_mode(*self.raw) };
        self.holds_full_screen.store(claimed.is_ok(), Relaxed);
        claimed.is_ok()
    }

    /// A successor would inherit the mode, and must then not claim it.
    pub fn release_full_screen(&self) {
        if self.holds_full_screen.swap(false, Relaxed) {
            // SAFETY: the swapchain is application-controlled, and not yet retired.
            let _ = unsafe { self.full_screen_api().release_full_screen_exclusive_mode(*self.raw) };
        }
    }

    fn idle_semaphore(&self) -> Result<Arc<Owned<vk::Semaphore>>> {
        let mut releases = self.releases.lock();
        if let Some(idle) = releases.iter().find(|it| Arc::strong_count(it) == 1) {
            return Ok(idle.clone());
        }
        Ok(releases.push_mut(Arc::new(self.gpu.semaphore()?)).clone())
    }

    /// Takes the next image, for the devices of the mask. Only those wait until the display has let go of
    /// it: on some drivers that is as late as the next flip. `None` if there is none within `patience`.
    pub fn acquire(&self, present: ValidPresent, patience: Duration) -> Result<Option<Acquired>> {
        let (released, start) = (self.idle_semaphore()?, Instant::now());
        let info = vk::AcquireNextImageInfoKHR::default()
            .swapchain(*self.raw)
            .timeout(patience.as_nanos() as u64)
            .semaphore(**released)
            .device_mask(present.mask().0);
        // SAFETY: the semaphore is unsignalled and idle, and `ValidPresent` holds the mask's rules.
        let (index, suboptimal) = match unsafe { self.gpu.swapchains.acquire_next_image2(&info) } {
            Ok(acquired) => acquired,
            Err(vk::Result::TIMEOUT | vk::Result::NOT_READY) => return Ok(None),
            Err(result) if self.invalidation.absorb(result) => return Ok(None),
            Err(result) => return Err(result).during("vkAcquireNextImage2KHR"),
        };
        self.invalidation.swapchain.fetch_or(suboptimal, Relaxed);
        Ok(Some(Acquired { index, released, at: Instant::now(), waited: start.elapsed() }))
    }

    /// Presents an image that was acquired for `present`. Tells whether it was taken. An `id` other than
    /// zero must be above all earlier ones, and can be waited for.
    ///
    /// Each swapchain gets a call of its own, because AMD's driver gives all of a call the first mask.
    pub fn present(
        &self,
        queue: &Queue,
        index: u32,
        present: ValidPresent,
        id: u64,
    ) -> Result<bool> {
        let ready: SmallVec<[_; MAX_DEVICES]> =
            present.mask().iter().map(|device| *self.images[index as usize].1[device]).collect();
        let (swapchains, indices, masks) = ([*self.raw], [index], [present.mask().0]);
        let mut group = vk::DeviceGroupPresentInfoKHR::default()
            .device_masks(&masks)
            .mode(vk::DeviceGroupPresentModeFlagsKHR::from_raw(present.mode() as u32));
        let info = vk::PresentInfoKHR::default()
            .wait_semaphores(&ready)
            .swapchains(&swapchains)
            .image_indices(&indices)
            .push_next(&mut group);
        let mut ids = vk::PresentIdKHR::default().present_ids(std::slice::from_ref(&id));
        let has_id = id != 0 && self.gpu.present_wait.is_some();
        let info = if has_id { info.push_next(&mut ids) } else { info };
        // SAFETY: the queue is borrowed, and the batch that signals the semaphores is submitted.
        let call = |queue| unsafe { (self.gpu.swapchains.fp().queue_present_khr)(queue, &info) };
        let result = queue.borrow(call).during("vkQueueSubmit")?;
        if self.invalidation.absorb(result) {
            Ok(result.as_raw() >= 0)
        } else {
            Err(result).during("vkQueuePresentKHR")
        }
    }

    /// Whether its frames can be followed to the screen, and are each shown for a refresh.
    pub(super) fn tells_flips(&self) -> bool {
        self.is_vsynced && self.gpu.present_wait.is_some()
    }

    /// Waits for the present of this id to reach the screen. Tells whether it has within `patience`. An error is
    /// left for the next acquire to find.
    pub(super) fn wait_until_shown(&self, id: u64, patience: Duration) -> bool {
        self.gpu.present_wait.as_ref().is_some_and(|api| {
            // SAFETY: the feature is on, and the swapchain is not retired while the present thread has it.
            let result = unsafe { api.wait_for_present(*self.raw, id, patience.as_nanos() as u64) };
            result != Err(vk::Result::TIMEOUT)
        })
    }

    /// Whether its display has stopped taking frames, so that other windows do not wait for it.
    pub fn is_stalled(&self) -> bool {
        self.probation.load(Relaxed) > 0
    }

    /// Notes whether it has taken a frame in time. Free images do not show that its display runs, so a stall
    /// ends only once they have all come back.
    pub(super) fn note_progress(&self, is_in_time: bool) {
        let next = |left: u32| {
            Some(if is_in_time { left.saturating_sub(1) } else { 2 * self.images.len() as u32 })
        };
        let _ = self.probation.fetch_update(Relaxed, Relaxed, next);
    }
}

fn present_mode(
    wanted: &[vk::PresentModeKHR],
    offered: &[vk::PresentModeKHR],
) -> vk::PresentModeKHR {
    wanted.iter().copied().find(|mode| offered.contains(mode)).unwrap_or(vk::PresentModeKHR::FIFO)
}

fn composite_alpha(
    preferred: vk::CompositeAlphaFlagsKHR,
    offered: vk::CompositeAlphaFlagsKHR,
) -> vk::CompositeAlphaFlagsKHR {
    use vk::CompositeAlphaFlagsKHR as Alpha;
    let order = [preferred, Alpha::OPAQUE, Alpha::INHERIT, Alpha::PRE_MULTIPLIED];
    order.into_iter().find(|&alpha| offered.contains(alpha)).unwrap_or(Alpha::POST_MULTIPLIED)
}

#[cfg(test)]
mod tests {
    use vk::PresentModeKHR as Mode;

    use super::*;

    #[test]
    fn the_first_present_mode_on_offer_is_taken_or_else_fifo() {
        let (wanted, offered) =
            ([Mode::MAILBOX, Mode::IMMEDIATE], [Mode::FIFO, Mode::IMMEDIATE, Mode::MAILBOX]);
        let taken = [3, 2, 1].map(|count| present_mode(&wanted, &offered[..count]));
        assert_eq!(taken, [Mode::MAILBOX, Mode::IMMEDIATE, Mode::FIFO]);
    }
}
