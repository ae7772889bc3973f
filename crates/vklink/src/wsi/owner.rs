//! Making the driver's swapchain, on the first GPU that will have it.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};
use bumpalo::Bump;

use super::{
    full_screen,
    surface::{DriverSurface, Surface},
};
use crate::{
    hardware::member::Member,
    objects::{image::RealSwapchain, lower::Target},
    queue::scheduler::Scheduler,
    raw::{find, say, slice},
};

/// A present copies out of an image and into it.
pub(super) const COPIES: vk::ImageUsageFlags = vk::ImageUsageFlags::from_raw(
    vk::ImageUsageFlags::TRANSFER_SRC.as_raw() | vk::ImageUsageFlags::TRANSFER_DST.as_raw(),
);

pub(super) fn refuse(why: &str) -> vk::Result {
    say(format_args!("cannot make a swapchain: {why}"));
    vk::Result::ERROR_INITIALIZATION_FAILED
}

/// The formats that views may have, as a chain of its own.
pub(super) unsafe fn view_formats<'a>(
    info: &vk::SwapchainCreateInfoKHR,
) -> Option<vk::ImageFormatListCreateInfo<'a>> {
    let list = find::<vk::ImageFormatListCreateInfo>(info.p_next)?;
    let mutable = info.flags.contains(vk::SwapchainCreateFlagsKHR::MUTABLE_FORMAT);
    mutable.then_some(vk::ImageFormatListCreateInfo { p_next: std::ptr::null(), ..*list })
}

/// Gives the swapchain, the driver device that owns it, and its surface there. After a refusal, the GPU that took it
/// answers for the surface.
pub(super) unsafe fn create(
    scheduler: &Scheduler,
    surface: &Surface,
    info: &vk::SwapchainCreateInfoKHR,
    old: Option<(RealSwapchain, &Arc<DriverSurface>)>,
) -> VkResult<(RealSwapchain, Arc<Member>, Arc<DriverSurface>)> {
    let (device, told_of) = (&*scheduler.device, *surface.display.lock());
    let is_of_another_device = |physical: usize| {
        physical < device.group().gpus.len()
            && device.members.iter().all(|member| member.physical != physical)
    };
    let mut candidates = surface.candidates.lock().clone();
    candidates.sort_by_key(|&physical| (is_of_another_device(physical), Some(physical) != told_of));
    let mut refusal = None;
    for physical in candidates {
        let Ok(Some(below)) = surface.on(physical) else { continue };
        let (number, member) = match scheduler.device_on(physical) {
            Ok(opened) => opened,
            Err(error) => {
                refusal.get_or_insert(error);
                continue;
            }
        };
        let old =
            old.filter(|old| Arc::ptr_eq(old.1, &below)).map(|old| old.0.raw).unwrap_or_default();
        let mut own = info.surface(below.raw).old_swapchain(old);
        if Some(physical) != told_of && !adapt(&mut own, &member, &below).unwrap_or(false) {
            continue;
        }
        let is_member = number < device.members.len();
        match create_on(&member, is_member, &below, &own) {
            Ok(raw) => {
                if refusal.is_some() {
                    *surface.display.lock() = Some(physical);
                }
                if !is_member {
                    member.notes.shows_only();
                }
                return Ok((RealSwapchain { device: number, raw }, member, below));
            }
            // That is how a driver denies exclusive full screen, and the program will ask again without.
            Err(error) if full_screen::is_asked_for(info.p_next) || !is_refusal(error) => {
                return Err(error);
            }
            Err(error) => {
                member.notes.refused_swapchain(error);
                refusal.get_or_insert(error);
            }
        }
    }
    Err(refusal.unwrap_or_else(|| refuse("no GPU can show the surface")))
}

/// Whether another GPU might do better. A lost device is lost to all, but each driver has its own surface.
fn is_refusal(error: vk::Result) -> bool {
    ![vk::Result::ERROR_DEVICE_LOST, vk::Result::ERROR_OUT_OF_HOST_MEMORY].contains(&error)
}

/// Fits what the program chose from another GPU's offer to this one's. Tells whether that can be done.
unsafe fn adapt(
    info: &mut vk::SwapchainCreateInfoKHR,
    member: &Member,
    surface: &DriverSurface,
) -> VkResult<bool> {
    let DriverSurface { api, raw, connection } = surface;
    let limits = api.get_physical_device_surface_capabilities(connection.physical, *raw)?;
    let modes = api.get_physical_device_surface_present_modes(connection.physical, *raw)?;
    let formats = api.get_physical_device_surface_formats(connection.physical, *raw)?;
    let most = if limits.max_image_count == 0 { u32::MAX } else { limits.max_image_count };
    info.min_image_count = info.min_image_count.max(limits.min_image_count).min(most);
    if !modes.contains(&info.present_mode) {
        info.present_mode = vk::PresentModeKHR::FIFO;
    }
    if !limits.supported_composite_alpha.contains(info.composite_alpha) {
        let offered = limits.supported_composite_alpha.as_raw();
        info.composite_alpha =
            vk::CompositeAlphaFlagsKHR::from_raw(offered & offered.wrapping_neg());
    }
    let format =
        vk::SurfaceFormatKHR { format: info.image_format, color_space: info.image_color_space };
    Ok(formats.contains(&format)
        && limits.supported_usage_flags.contains(info.image_usage)
        && limits.supported_transforms.contains(info.pre_transform)
        && surface.supports(member.queues.family(0))?)
}

unsafe fn create_on(
    member: &Member,
    draws: bool,
    surface: &DriverSurface,
    info: &vk::SwapchainCreateInfoKHR,
) -> VkResult<vk::SwapchainKHR> {
    let DriverSurface { api, raw, connection } = surface;
    let limits = api.get_physical_device_surface_capabilities(connection.physical, *raw)?;
    if !limits.supported_usage_flags.contains(COPIES) {
        return Err(refuse("the surface's images cannot be copied"));
    }
    let (arena, mut formats) = (Bump::new(), view_formats(info).filter(|_| draws));
    let mut below = vk::SwapchainCreateInfoKHR { p_next: std::ptr::null(), ..*info };
    if draws {
        below.flags &= !vk::SwapchainCreateFlagsKHR::SPLIT_INSTANCE_BIND_REGIONS;
        below.image_usage |= COPIES;
    } else {
        (below.flags, below.image_usage) = (Default::default(), COPIES);
    }
    if info.image_sharing_mode == vk::SharingMode::CONCURRENT {
        let families = slice(info.p_queue_family_indices, info.queue_family_index_count);
        (below.image_sharing_mode, below.p_queue_family_indices, below.queue_family_index_count) =
            Target { device: 0, arena: &arena }.sharing(member, families.iter().copied());
    }
    if full_screen::is_known_to(&member.gpu) {
        full_screen::carry_over(info.p_next, &mut below.p_next, &arena);
    }
    if let Some(formats) = &mut formats {
        below = below.push_next(formats);
    }
    member.swapchains.create_swapchain(&below, None)
}
