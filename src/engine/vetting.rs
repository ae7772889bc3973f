//! What a group must pass before it takes the place of Bevy's device, when nobody has asked for it.
//!
//! Bevy can change devices later, but loses skins and uploaded assets when it does. So the group is tried on
//! the game's own windows first, while standing aside still costs nothing.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use ash::vk;
use bevy_ecs::prelude::*;
use bevy_window::{RawHandleWrapper, Window};
use device_group_plan::{rect::UVec2, rules::ValidPresent};
use device_group_vulkan::{
    Result,
    group::{Group, Instance},
    image::{CANVAS_FORMAT, Subresource},
    link,
    present::Picture,
    screens::When,
};

use crate::{
    DeviceGroupConfig, DeviceMask, DeviceSelection, GroupPresentMode,
    render::{backend::Backend, extract::Frame, negotiate},
};

/// winit opens the windows after the first poll. A runner that never opens them spends these in a millisecond or so.
const MAX_POLLS: u32 = 10_000;

/// The system's Vulkan, and the wait for the windows. It lives in the main world until the plugins finish.
#[derive(Resource, Default)]
pub struct Vetting {
    instance: OnceLock<Result<Arc<Instance>>>,
    has_group: OnceLock<bool>,
    polls: AtomicU32,
}

impl Vetting {
    pub fn instance(&self) -> Result<Arc<Instance>> {
        self.instance.get_or_init(|| Instance::new(DeviceSelection::Auto)).clone()
    }

    /// Whether there is a group to try, on a window that has yet to open.
    pub fn awaits_windows(&self, main: &World) -> bool {
        let asked = main.get_resource::<DeviceGroupConfig>().map(|it| it.devices.with_env());
        let has_group = || {
            let groups = self.instance().and_then(|instance| instance.groups());
            groups.is_ok_and(|groups| groups.iter().any(|it| it.devices.len() > 1))
        };
        let is_any_closed = |mut windows: QueryState<EntityRef, With<Window>>| {
            windows.iter(main).any(|window| !window.contains::<RawHandleWrapper>())
        };
        asked == Some(Ok(DeviceSelection::Auto))
            && *self.has_group.get_or_init(has_group)
            && self.polls.fetch_add(1, Relaxed) < MAX_POLLS
            && main.try_query_filtered().is_some_and(is_any_closed)
    }
}

/// Whether the GPU that Bevy has chosen is one of the group's.
pub fn holds(group: &Group, chosen: &wgpu::AdapterInfo) -> bool {
    group.identities.iter().zip(&group.names).any(|(identity, name)| {
        let address = Some(&chosen.device_pci_bus_id).filter(|it| !it.is_empty());
        identity.model == (chosen.vendor, chosen.device)
            && identity.pci_address.as_ref().zip(address).is_none_or(|(own, its)| own == its)
            // Another API may have another name for it.
            && (chosen.backend != wgpu::Backend::Vulkan || *name == chosen.name)
    })
}

/// Whether the game has given Bevy callbacks for making its Vulkan instance and device, as DLSS does. They are
/// private to Bevy, so they cannot be run for the group's.
pub fn has_vulkan_callbacks(main: &World) -> bool {
    /// Stands in for Bevy's module, which exists only if some crate turns on the feature of that name.
    #[allow(dead_code)]
    mod raw_vulkan_init {
        #[derive(bevy_ecs::resource::Resource)]
        pub struct RawVulkanInitSettings;
    }
    {
        #[allow(unused_imports, reason = "it shadows the stand-in if it can")]
        use bevy_render::renderer::*;
        main.contains_resource::<raw_vulkan_init::RawVulkanInitSettings>()
    }
}

/// Sends bytes from every device to the first, and shows a blank picture in each open window.
pub fn rehearse(backend: &mut Backend, main: &mut World) -> Result<()> {
    let (gpu, mut frame) = (backend.gpu.clone(), Frame::default());
    gpu.all().iter().skip(1).try_for_each(|from| link::latency(&gpu, from, 0).map(drop))?;
    frame.extract(main, &mut None);
    for window in frame.windows.iter().filter(|window| window.size.min_element() > 0) {
        let Some(offer) = negotiate::offer(backend, window, &mut 0)? else { continue };
        let Some(swapchain) = &backend.screens.surfaces[&window.entity.to_bits()].swapchain else {
            continue;
        };
        let device = DeviceMask::only((gpu.capabilities.engines() & !offer.unsupported).lowest());
        let present =
            ValidPresent::new(&gpu.capabilities, offer.modes, GroupPresentMode::Local, device)?;
        let none = Subresource::of(vk::Image::null(), CANVAS_FORMAT, vk::ImageLayout::UNDEFINED);
        // SAFETY: with no moves the canvas is never read, and the present was checked against this offer.
        let blank = unsafe { Picture::new(swapchain, none, UVec2::ZERO, present, &[]) };
        backend.screens.show(&backend.exchange, vec![blank], When::Now, false)?;
    }
    backend.exchange.lock().draw.submitted().wait(u64::MAX)?;
    backend.screens.presenter.take_shown();
    Ok(())
}
