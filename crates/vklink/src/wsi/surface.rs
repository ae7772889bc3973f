//! Surfaces, and what each device can do with them.

use std::{
    ffi::CStr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use ash::{khr, prelude::VkResult, vk, vk::Handle};
use parking_lot::Mutex;

use super::{compose::Texel, full_screen};
use crate::{
    Call,
    hardware::{extensions, gpu::Connection},
    objects::{
        device::Device,
        handle::{Below, Wrapped, wrapped},
        instance::Instance,
        physical::Physical,
    },
    queue::scheduler::Scheduler,
    raw::find_mut,
};

wrapped! {
    SurfaceKHR: Arc<Surface>,
}

type Create = Box<dyn Fn(&Connection) -> VkResult<vk::SurfaceKHR>>;

/// The window's handles, as the program gave them.
struct Window(Create);

// SAFETY: the closure holds only a create info, whose window Vulkan lets any thread use.
unsafe impl Send for Window {}
// SAFETY: as above.
unsafe impl Sync for Window {}

pub(crate) struct Surface {
    instance: Arc<Instance>,
    window: Window,
    /// Per physical device, the surface in its driver's instance: null if that cannot show it. Each is
    /// made only when it is needed, because under Wine a window's second surface ends its first.
    below: Vec<(khr::surface::Instance, OnceLock<vk::SurfaceKHR>)>,
    /// The physical devices whose drivers have such surfaces, the best first.
    candidates: Vec<usize>,
    /// The first of them that can show it, which answers for all.
    display: Option<usize>,
    /// Stands in where the window system leaves the size to the swapchain.
    pub last_extent: Mutex<vk::Extent2D>,
    lost: AtomicBool,
}

pub(crate) unsafe fn create(
    instance: &Arc<Instance>,
    extension: &CStr,
    create: Create,
) -> VkResult<vk::SurfaceKHR> {
    let (gpus, masks) = (&instance.group.gpus, instance.group.present_masks());
    let has_surfaces = |&physical: &usize| {
        extensions::has(&gpus[physical].instance_extensions, extension)
            && extensions::has(&gpus[physical].device_extensions, khr::swapchain::NAME)
    };
    let mut candidates: Vec<_> = (0..gpus.len()).filter(has_surfaces).collect();
    candidates.sort_by_cached_key(|&at| (masks[at] == 0, !gpus[at].drives_a_monitor()));
    let api = |it: &Arc<Connection>| khr::surface::Instance::new(&it.driver, &it.instance);
    let mut surface = Surface {
        instance: instance.clone(),
        window: Window(create),
        below: instance.connections.iter().map(|it| (api(it), OnceLock::new())).collect(),
        candidates: candidates.clone(),
        display: None,
        last_extent: Mutex::default(),
        lost: AtomicBool::new(false),
    };
    for physical in candidates {
        if surface.display.is_none() && surface.is_shown_by(physical)? {
            surface.display = Some(physical);
        }
    }
    Ok(vk::SurfaceKHR::wrap(Below::default(), Arc::new(surface)))
}

impl Physical {
    /// A present may need commands that a transfer queue cannot run.
    pub fn can_present(&self, family: u32) -> bool {
        let group = &self.instance.group;
        !group.strict.denies_surfaces(self.index)
            && group.families.get(family as usize).is_some_and(|family| !family.only_copies())
    }
}

impl Surface {
    pub fn alive(&self) -> VkResult<()> {
        if self.lost.load(SeqCst) { Err(vk::Result::ERROR_SURFACE_LOST_KHR) } else { Ok(()) }
    }

    /// As [`Scheduler::inject`], for a call on a surface, which stays lost once it is lost.
    pub fn inject(&self, scheduler: &Arc<Scheduler>, call: Call) -> VkResult<()> {
        let injected = scheduler.inject(call);
        self.lost.fetch_or(injected == Err(vk::Result::ERROR_SURFACE_LOST_KHR), SeqCst);
        injected.and(self.alive())
    }

    pub fn on(&self, physical: usize) -> vk::SurfaceKHR {
        self.below[physical].1.get().copied().unwrap_or_default()
    }

    unsafe fn is_shown_by(&self, physical: usize) -> VkResult<bool> {
        let (api, known) = &self.below[physical];
        if known.get().is_none() {
            let made = (self.window.0)(&self.instance.connections[physical])?;
            let supported = self.driver_supports(physical, 0, made);
            let usable = if supported == Ok(true) { made } else { Default::default() };
            if *known.get_or_init(|| usable) != made {
                api.destroy_surface(made, None);
            }
            supported?;
        }
        Ok(!self.on(physical).is_null())
    }

    /// The member that should own the driver's swapchain.
    pub unsafe fn display_in(&self, device: &Device) -> Option<usize> {
        self.candidates.iter().find_map(|&physical| {
            let member = device.members.iter().position(|it| it.physical == physical);
            member.filter(|_| self.is_shown_by(physical) == Ok(true))
        })
    }

    /// Asks the driver that shows the surface.
    fn ask<R>(
        &self,
        ask: impl FnOnce(&khr::surface::Instance, vk::PhysicalDevice, vk::SurfaceKHR) -> VkResult<R>,
    ) -> VkResult<R> {
        self.alive()?;
        let display = self.display.ok_or(vk::Result::ERROR_SURFACE_LOST_KHR)?;
        ask(&self.below[display].0, self.instance.connections[display].physical, self.on(display))
    }

    unsafe fn driver_supports(
        &self,
        physical: usize,
        family: u32,
        surface: vk::SurfaceKHR,
    ) -> VkResult<bool> {
        let (gpu, api) = (self.instance.connections[physical].physical, &self.below[physical].0);
        let family = self.instance.group.families[family as usize].below[physical];
        api.get_physical_device_surface_support(gpu, family, surface)
    }

    pub unsafe fn supported(&self, gpu: &Physical, family: u32) -> VkResult<bool> {
        self.alive()?;
        let display = self.display.filter(|_| gpu.can_present(family));
        display.map_or(Ok(false), |display| self.driver_supports(display, family, self.on(display)))
    }

    pub unsafe fn driver_capabilities(&self) -> VkResult<vk::SurfaceCapabilitiesKHR> {
        self.ask(|api, gpu, surface| api.get_physical_device_surface_capabilities(gpu, surface))
    }

    pub unsafe fn capabilities(&self) -> VkResult<vk::SurfaceCapabilitiesKHR> {
        let mut found = self.driver_capabilities()?.max_image_array_layers(1);
        if self.instance.group.strict.shrinks_surface() {
            let zero = vk::Extent2D::default();
            found = found.current_extent(zero).min_image_extent(zero).max_image_extent(zero);
        }
        Ok(found)
    }

    pub unsafe fn capabilities2(
        &self,
        info: &vk::PhysicalDeviceSurfaceInfo2KHR,
        out: &mut vk::SurfaceCapabilities2KHR,
    ) -> VkResult<()> {
        type FullScreen<'a> = vk::SurfaceCapabilitiesFullScreenExclusiveEXT<'a>;
        out.surface_capabilities = self.capabilities()?;
        let Some(asked) = find_mut::<FullScreen>(out.p_next) else { return Ok(()) };
        let (group, display) = (&self.instance.group, self.display.unwrap_or(0));
        let mut answer = FullScreen::default()
            .full_screen_exclusive_supported(group.strict.grants_full_screen());
        if full_screen::is_known_to(&group.gpus[display]) {
            let Connection { driver, instance, physical, .. } =
                &*self.instance.connections[display];
            let mut below = vk::SurfaceCapabilities2KHR::default().push_next(&mut answer);
            khr::get_surface_capabilities2::Instance::new(driver, instance)
                .get_physical_device_surface_capabilities2(
                    *physical,
                    &info.surface(self.on(display)),
                    &mut below,
                )?;
        }
        asked.full_screen_exclusive_supported = answer.full_screen_exclusive_supported;
        Ok(())
    }

    /// The display's formats that can be summed, and that every other GPU can draw to.
    pub(crate) unsafe fn formats(&self, gpu: &Physical) -> VkResult<Vec<vk::SurfaceFormatKHR>> {
        let mut formats =
            self.ask(|api, gpu, surface| api.get_physical_device_surface_formats(gpu, surface))?;
        formats.retain(|offered| {
            let mut shared = vk::FormatProperties2::default();
            gpu.format(offered.format, &mut shared);
            let features = shared.format_properties.optimal_tiling_features;
            Texel::of(offered.format).is_some()
                && features.contains(vk::FormatFeatureFlags::COLOR_ATTACHMENT)
        });
        Ok(formats)
    }

    pub(crate) unsafe fn present_modes(&self) -> VkResult<Vec<vk::PresentModeKHR>> {
        self.ask(|api, gpu, surface| api.get_physical_device_surface_present_modes(gpu, surface))
    }

    pub(crate) unsafe fn rectangle(&self, gpu: &Physical) -> VkResult<Option<vk::Rect2D>> {
        let extent = match self.driver_capabilities()?.current_extent {
            vk::Extent2D { width: u32::MAX, .. } => *self.last_extent.lock(),
            extent => extent,
        };
        let mut engines = self.instance.group.present_masks();
        if self.instance.group.config.follows_displays() {
            let shows = |physical| u32::from(self.display == Some(physical));
            engines = (0..engines.len()).map(shows).collect();
        }
        Ok(column(&engines, gpu.index, extent))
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
        for (physical, (api, _)) in self.below.iter().enumerate() {
            if !self.on(physical).is_null() {
                // SAFETY: each of the driver's swapchains holds its surface.
                unsafe { api.destroy_surface(self.on(physical), None) }
            }
        }
    }
}
