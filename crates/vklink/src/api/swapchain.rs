//! Swapchains.

use crate::wsi::swapchain::*;
use crate::{api::export::fill, objects::handle::Wrapped};
use ash::vk;

commands! { commands:
    PFN_vkCreateSwapchainKHR(device, info, _alloc, out) => create(device.data(), &*info).map(|swapchain| *out = swapchain);
    PFN_vkDestroySwapchainKHR(device, swapchain, _alloc) => if let Some(swapchain) = device.data().retire(swapchain) {
        swapchain.finish(device.data());
        swapchain.slots.iter().for_each(|slot| destroy_image(device.data(), slot.image, slot.memory));
    };
    PFN_vkGetSwapchainImagesKHR(_device, swapchain, count, out) => fill(&swapchain.data().slots.iter().map(|slot| slot.image).collect::<Vec<_>>(), count, out);
    PFN_vkAcquireNextImageKHR(device, swapchain, timeout, semaphore, fence, out) => {
        let info = vk::AcquireNextImageInfoKHR::default().swapchain(swapchain).timeout(timeout).semaphore(semaphore).fence(fence);
        acquire(device.data(), &info.device_mask(device.data().all()), out)
    };
    PFN_vkAcquireNextImage2KHR(device, info, out) => acquire(device.data(), &*info, out);
    PFN_vkAcquireFullScreenExclusiveModeEXT(_device, swapchain) => swapchain.data().surface.alive();
    PFN_vkReleaseFullScreenExclusiveModeEXT(_device, swapchain) => swapchain.data().surface.alive();
}
