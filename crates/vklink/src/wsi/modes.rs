//! The present masks and modes that a group offers.

use std::sync::Arc;

use ash::{prelude::VkResult, vk, vk::DeviceGroupPresentModeFlagsKHR as Modes};

use super::surface::Surface;
use crate::{Call, objects::device::Device, queue::scheduler::Scheduler, strict::require};

/// The group's present masks in this device's indices. A subset of the group that has no engine is
/// given one, so that a program which picks any one GPU can present.
pub(crate) fn present_masks(device: &Device) -> [u32; vk::MAX_DEVICE_GROUP_SIZE] {
    let (physical, members) = (device.group().present_masks(), || device.members.iter().zip(0..));
    let mut masks = [0; vk::MAX_DEVICE_GROUP_SIZE];
    for (mask, own) in masks.iter_mut().zip(&device.members) {
        *mask = members()
            .map(|(other, index)| (physical[own.physical] >> other.physical & 1) << index)
            .sum();
    }
    if masks.iter().all(|&mask| mask == 0) {
        masks[0] = 1;
    }
    masks
}

pub(crate) fn of_group(device: &Device) -> Modes {
    if device.members.len() == 1 { Modes::LOCAL } else { device.group().config.modes() }
}

pub(super) fn of_surfaces(device: &Device) -> Modes {
    device.strict().surface_modes().map_or(of_group(device), |left| left & of_group(device))
}

pub(crate) fn query(
    scheduler: &Arc<Scheduler>,
    surface: &Surface,
    vuid: &'static str,
) -> VkResult<Modes> {
    let device = &scheduler.device;
    for physical in device.members.iter().map(|member| member.physical) {
        let supports = !device.strict().denies_surfaces(physical);
        require!(
            device.strict(),
            supports,
            vuid,
            "physical device {physical} does not support the surface"
        );
    }
    match surface.inject(scheduler, Call::SurfaceModes) {
        // This query has no way to say that the device is lost.
        Ok(()) | Err(vk::Result::ERROR_DEVICE_LOST) => Ok(of_surfaces(device)),
        Err(error) => Err(error),
    }
}
