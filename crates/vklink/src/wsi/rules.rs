//! The rules of a masked present.

use ash::vk::DeviceGroupPresentModeFlagsKHR as Modes;

use super::{
    modes::{of_group, present_masks},
    swapchain::Swapchain,
};
use crate::{objects::device::Device, raw::indices, strict::require};

macro_rules! vuid {
    ($rule:literal) => {
        concat!("VUID-VkDeviceGroupPresentInfoKHR-", $rule)
    };
}

/// Whether the hardware that the group imitates could show this.
pub(super) fn are_obeyed(
    device: &Device,
    swapchain: &Swapchain,
    mode: Modes,
    mask: u32,
    acquired_with: u32,
) -> bool {
    let (strict, masks) = (device.strict(), present_masks(device));
    let engines = indices(mask).all(|index| masks[index] != 0);
    let one_engine_reaches = masks.iter().any(|reach| mask & !reach == 0);
    let (holds, vuid) = match mode {
        Modes::LOCAL => (mask.is_power_of_two() && engines, vuid!("mode-01298")),
        Modes::REMOTE => (mask.is_power_of_two() && one_engine_reaches, vuid!("mode-01299")),
        Modes::SUM => (one_engine_reaches, vuid!("mode-01300")),
        Modes::LOCAL_MULTI_DEVICE => (engines, vuid!("mode-01301")),
        _ => (false, vuid!("mode-01303")),
    };
    let offered = of_group(device).contains(mode);
    require!(
        strict,
        holds,
        vuid,
        "mode {mode:?} cannot present mask {mask:#b} with present masks {:?}",
        &masks[..device.members.len()]
    ) & require!(
        strict,
        mask == acquired_with,
        vuid!("pDeviceMasks-01302"),
        "presented with mask {mask:#b}, acquired with {acquired_with:#b}"
    ) & require!(
        strict,
        swapchain.modes.contains(mode),
        vuid!("mode-01303"),
        "mode {mode:?} is not among the swapchain's {:?}",
        swapchain.modes
    ) & require!(
        strict,
        offered,
        "vklink-present-mode-offered",
        "the group does not offer mode {mode:?}"
    )
}
