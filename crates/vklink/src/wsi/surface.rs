//! Surfaces, and what each device can do with them.

use std::{
    collections::HashMap,
    ffi::CStr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    },
};

use ash::{khr, prelude::VkResult, vk};
use parking_lot::Mutex;

use super::{compose::Texel, full_screen, whereabouts::Whereabouts};
use crate::{
    Call,
    hardware::{
        extensions,
        families::{self, QueueMap},
        gpu::Connection,
        monitors::{self, Desktop, Monitor},
    },
    objects::{
        handle::{Below, Wrapped},
        instance::Instance,
        lower::wrapped,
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

/// A surface in one driver's instance.
pub(super) struct DriverSurface {
    pub connection: Arc<Connection>,
    pub api: khr::surface::Instance,
    pub raw: vk::SurfaceKHR,
}

impl DriverSurface {
    /// Whether one of the driver's queue families can present to it.
    pub unsafe fn supports(&self, family: u32) -> VkResult<bool> {
        self.api.get_physical_device_surface_support(self.connection.physical, family, self.raw)
    }
}

impl Drop for DriverSurface {
    fn drop(&mut self) {
        // SAFETY: each of the driver's swapchains on it holds this.
        unsafe { self.api.destroy_surface(self.raw, None) }
    }
}

pub(crate) struct Surface {
    instance: Arc<Instance>,
    window: Window,
    /// Per GPU that has been asked, its driver's surface if it can show that. Each is made only when it
    /// is needed, because under Wine a window's second surface ends its first.
    below: Mutex<HashMap<usize, Option<Arc<DriverSurface>>>>,
    /// The GPUs whose drivers have such surfaces and have not lost this one, the best first.
    pub(super) candidates: Mutex<Vec<usize>>,
    /// The first of them that can show it and has not refused to, which answers for all.
    pub(super) display: Mutex<Option<usize>>,
    whereabouts: Mutex<Whereabouts>,
    /// How often it has changed GPUs to follow its window.
    pub(super) moves: AtomicU32,
    /// Stands in where the window system leaves the size to the swapchain.
    pub last_extent: Mutex<vk::Extent2D>,
    lost: AtomicBool,
}

pub(crate) unsafe fn create(
    instance: &Arc<Instance>,
    extension: &CStr,
    window: monitors::Window,
    create: Create,
) -> VkResult<vk::SurfaceKHR> {
    let (group, masks) = (&instance.group, instance.group.present_masks());
    let has_surfaces = |&physical: &usize| {
        extensions::has(&group.gpu(physical).instance_extensions, extension)
            && extensions::has(&group.gpu(physical).device_extensions, khr::swapchain::NAME)
    };
    // Among equals one that draws comes first, because its own pixels need not cross.
    let mut candidates: Vec<_> =
        (0..group.gpus.len() + group.displays.len()).filter(has_surfaces).collect();
    let mut whereabouts = Whereabouts::new(window);
    let under_window = whereabouts.new_gpu(group);
    candidates.sort_by_cached_key(|&at| {
        let presence = Desktop::presence(&group.gpu(at).candidate.identity);
        (masks.get(at) == Some(&0), Some(at) != under_window, presence)
    });
    let surface = Surface {
        instance: instance.clone(),
        window: Window(create),
        below: Mutex::default(),
        candidates: Mutex::new(candidates.clone()),
        display: Mutex::default(),
        whereabouts: Mutex::new(whereabouts),
        moves: AtomicU32::new(0),
        last_extent: Mutex::default(),
        lost: AtomicBool::new(false),
    };
    let mut failure = Ok(());
    let mut shows = |&physical: &usize| {
        surface.on(physical).inspect_err(|&error| failure = Err(error)).is_ok_and(|it| it.is_some())
    };
    match candidates.into_iter().find(&mut shows) {
        Some(display) => *surface.display.lock() = Some(display),
        None => failure?,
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

    /// `None` if that GPU cannot show it.
    pub(super) unsafe fn on(&self, physical: usize) -> VkResult<Option<Arc<DriverSurface>>> {
        let mut below = self.below.lock();
        if let Some(known) = below.get(&physical) {
            return Ok(known.clone());
        }
        let connection = self.instance.connection(physical)?;
        let api = khr::surface::Instance::new(&connection.driver, &connection.instance);
        let made = DriverSurface { raw: (self.window.0)(&connection)?, api, connection };
        let graphics = families::graphics(&self.instance.group.gpu(physical).families);
        let usable = made.supports(graphics)?.then(|| Arc::new(made));
        Ok(below.entry(physical).or_insert(usable).clone())
    }

    /// Gives the surface to the next GPU that can show it, after this one's driver has lost it. Tells
    /// whether there is one.
    pub(super) unsafe fn move_from(&self, physical: usize) -> bool {
        let mut candidates = self.candidates.lock();
        let shows =
            |&other: &usize| other != physical && self.on(other).is_ok_and(|it| it.is_some());
        let Some(next) = candidates.iter().copied().find(shows) else { return false };
        candidates.retain(|&other| other != physical);
        *self.display.lock() = Some(next);
        let group = &self.instance.group;
        group.notes.about(physical, group.gpu(physical)).lost_surface();
        true
    }

    pub unsafe fn set_monitor(&self, monitor: Monitor) {
        self.whereabouts.lock().set_monitor(monitor);
        self.follow_window();
    }

    /// Gives the surface to the GPU that drives its window's monitor, if the window has moved.
    pub(super) unsafe fn follow_window(&self) {
        let Some(gpu) = self.whereabouts.lock().new_gpu(&self.instance.group) else { return };
        if *self.display.lock() == Some(gpu) {
            return;
        }
        // If that GPU has shown the window before, the surface that has been made since may have ended its own.
        self.below.lock().remove(&gpu);
        let can_show =
            self.candidates.lock().contains(&gpu) && self.on(gpu).is_ok_and(|it| it.is_some());
        if can_show {
            *self.display.lock() = Some(gpu);
            self.moves.fetch_add(1, SeqCst);
        }
    }

    /// The GPU that shows the surface, and its driver's surface.
    unsafe fn shown(&self) -> VkResult<(usize, Arc<DriverSurface>)> {
        self.alive()?;
        let display = self.display.lock().ok_or(vk::Result::ERROR_SURFACE_LOST_KHR)?;
        Ok((display, self.on(display)?.ok_or(vk::Result::ERROR_SURFACE_LOST_KHR)?))
    }

    /// Asks the driver that shows the surface.
    unsafe fn ask<R>(
        &self,
        ask: impl Fn(&khr::surface::Instance, vk::PhysicalDevice, vk::SurfaceKHR) -> VkResult<R>,
    ) -> VkResult<R> {
        loop {
            let (display, below) = self.shown()?;
            match ask(&below.api, below.connection.physical, below.raw) {
                Err(vk::Result::ERROR_SURFACE_LOST_KHR) if self.move_from(display) => {}
                answer => return answer,
            }
        }
    }

    /// A program presents from another family than its drawing's so that presents overtake that. Where
    /// they would not, the family does not support the surface, and the program can plan for it.
    pub unsafe fn supported(&self, gpu: &Physical, family: u32) -> VkResult<bool> {
        self.alive()?;
        if self.display.lock().is_none() || !gpu.can_present(family) {
            return Ok(false);
        }
        let ((display, below), queues) = (self.shown()?, &self.instance.group.queues);
        let overtakes = |queues: &QueueMap| family == 0 || queues.runs_beside_drawing(family);
        match queues.get(display) {
            Some(own) => Ok(overtakes(own) && below.supports(own.family(family))?),
            None => Ok(queues.iter().all(overtakes)),
        }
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
        let (group, (display, shown)) = (&self.instance.group, self.shown()?);
        let mut answer = FullScreen::default()
            .full_screen_exclusive_supported(group.strict.grants_full_screen());
        if full_screen::is_known_to(group.gpu(display)) {
            let Connection { driver, instance, physical, .. } = &*shown.connection;
            let mut below = vk::SurfaceCapabilities2KHR::default().push_next(&mut answer);
            khr::get_surface_capabilities2::Instance::new(driver, instance)
                .get_physical_device_surface_capabilities2(
                    *physical,
                    &info.surface(shown.raw),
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
            let display = *self.display.lock();
            let shows = |physical| u32::from(display == Some(physical));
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
    let all = engines(present_masks).max(1);
    let edge = |devices: usize| extent.width * engines(&present_masks[..devices]) / all;
    let (left, right) = (edge(physical), edge(physical + 1));
    (left < right && extent.height > 0).then_some(vk::Rect2D {
        offset: vk::Offset2D { x: left as i32, y: 0 },
        extent: extent.width(right - left),
    })
}
