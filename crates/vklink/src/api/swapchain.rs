//! Swapchains, presents, and the modes that a group offers.

use ash::vk;

use crate::{
    objects::handle::Wrapped,
    raw::fill_with,
    wsi::{
        acquire::acquire,
        exclusive, modes,
        present::{present, wait_for_present},
        swapchain,
    },
};

commands! { commands:
    PFN_vkCreateSwapchainKHR(device, info, _alloc, out) =>
        swapchain::create(&device.data().scheduler, &*info).map(|swapchain| *out = swapchain);
    PFN_vkDestroySwapchainKHR(device, swapchain, _alloc) =>
        device.data().retire(swapchain).iter().for_each(|it| it.destroy(&device.data().scheduler));
    PFN_vkGetSwapchainImagesKHR(_device, swapchain, count, out) =>
        fill_with(&swapchain.data().slots, count, out, |slot, out| out.write(slot.image));
    PFN_vkAcquireNextImageKHR(device, swapchain, timeout, semaphore, fence, out) => {
        let info = vk::AcquireNextImageInfoKHR { swapchain, timeout, semaphore, fence, ..Default::default() };
        acquire(&device.data().scheduler, &info.device_mask(device.data().all()), out)
    };
    PFN_vkAcquireNextImage2KHR(device, info, out) => acquire(&device.data().scheduler, &*info, out);
    PFN_vkQueuePresentKHR(queue, info) => present(queue.data(), &*info);
    PFN_vkWaitForPresentKHR(device, swapchain, id, timeout) =>
        wait_for_present(&device.data().scheduler, swapchain.data(), id, timeout);
    PFN_vkAcquireFullScreenExclusiveModeEXT(device, swapchain) =>
        exclusive::hold(swapchain.data(), &device.data().scheduler, true);
    PFN_vkReleaseFullScreenExclusiveModeEXT(device, swapchain) =>
        exclusive::hold(swapchain.data(), &device.data().scheduler, false);

    PFN_vkGetDeviceGroupPresentCapabilitiesKHR(device, out) => {
        (*out).present_mask = modes::present_masks(device.data());
        (*out).modes = modes::of_group(device.data());
        vk::Result::SUCCESS
    };
    PFN_vkGetDeviceGroupSurfacePresentModesKHR(device, surface, out) => {
        let vuid = "VUID-vkGetDeviceGroupSurfacePresentModesKHR-surface-06212";
        modes::query(&device.data().scheduler, surface.data(), vuid).map(|modes| *out = modes)
    };
    PFN_vkGetDeviceGroupSurfacePresentModes2EXT(device, info, out) => {
        let vuid = "VUID-vkGetDeviceGroupSurfacePresentModes2EXT-pSurfaceInfo-06213";
        modes::query(&device.data().scheduler, (*info).surface.data(), vuid).map(|modes| *out = modes)
    };
}
