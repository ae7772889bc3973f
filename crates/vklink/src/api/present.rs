//! Presenting, and the modes that a group offers.

use crate::objects::handle::Wrapped;
use crate::wsi::present::*;
use ash::vk;

commands! { commands:
    PFN_vkQueuePresentKHR(queue, info) => present(queue.data(), &*info);
    PFN_vkGetDeviceGroupPresentCapabilitiesKHR(device, out) => {
        (*out).present_mask = device.data().present_masks();
        (*out).modes = device.data().group_modes();
        vk::Result::SUCCESS
    };
    PFN_vkGetDeviceGroupSurfacePresentModesKHR(device, surface, out) =>
        query_modes(device.data(), surface.data(), "VUID-vkGetDeviceGroupSurfacePresentModesKHR-surface-06212").map(|modes| *out = modes);
    PFN_vkGetDeviceGroupSurfacePresentModes2EXT(device, info, out) =>
        query_modes(device.data(), (*info).surface.data(), "VUID-vkGetDeviceGroupSurfacePresentModes2EXT-pSurfaceInfo-06213").map(|modes| *out = modes);
}
