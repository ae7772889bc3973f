//! The features that a group hides, and those that it needs for itself.

use std::ffi::c_void;

use ash::vk;
use bumpalo::Bump;

use crate::raw::{find, find_mut};

pub(crate) fn hide_core_features(features: &mut vk::PhysicalDeviceFeatures) {
    *features = features
        .sparse_binding(false)
        .sparse_residency_buffer(false)
        .sparse_residency_image2_d(false)
        .sparse_residency_image3_d(false)
        .sparse_residency2_samples(false)
        .sparse_residency4_samples(false)
        .sparse_residency8_samples(false)
        .sparse_residency16_samples(false)
        .sparse_residency_aliased(false)
        .shader_resource_residency(false);
}

/// Each driver gives a buffer an address of its own, so only a logical device of one has addresses.
pub(crate) unsafe fn hide_chained_features(chain: *mut c_void) {
    macro_rules! hide {
        ($($ty:ident { $($field:ident)* })*) => {$(
            if let Some(features) = find_mut::<vk::$ty>(chain) {
                $(features.$field = vk::FALSE;)*
            }
        )*};
    }
    hide! {
        PhysicalDeviceVulkan11Features { protected_memory }
        PhysicalDeviceProtectedMemoryFeatures { protected_memory }
        PhysicalDeviceVulkan12Features {
            buffer_device_address_capture_replay buffer_device_address_multi_device
        }
        PhysicalDeviceBufferDeviceAddressFeatures {
            buffer_device_address_capture_replay buffer_device_address_multi_device
        }
    }
}

/// Whether a device is being created with a feature that is not advertised.
pub(crate) unsafe fn asks_for_hidden_feature(info: &vk::DeviceCreateInfo) -> bool {
    let core = find::<vk::PhysicalDeviceFeatures2>(info.p_next).map(|f| &f.features);
    core.or(info.p_enabled_features.as_ref()).is_some_and(|f| f.sparse_binding != 0)
        || find::<vk::PhysicalDeviceVulkan12Features>(info.p_next).is_some_and(|f| {
            f.buffer_device_address_capture_replay | f.buffer_device_address_multi_device != 0
        })
        || find::<vk::PhysicalDeviceBufferDeviceAddressFeatures>(info.p_next).is_some_and(|f| {
            f.buffer_device_address_capture_replay | f.buffer_device_address_multi_device != 0
        })
}

/// Turns on timeline semaphores, by which queues are followed, in a chain that is vklink's own copy.
pub(crate) unsafe fn with_timelines(chain: *const c_void, arena: &Bump) -> *const c_void {
    let chain = chain.cast_mut();
    if let Some(features) = find_mut::<vk::PhysicalDeviceVulkan12Features>(chain) {
        features.timeline_semaphore = vk::TRUE;
    } else if let Some(features) = find_mut::<vk::PhysicalDeviceTimelineSemaphoreFeatures>(chain) {
        features.timeline_semaphore = vk::TRUE;
    } else {
        let features =
            vk::PhysicalDeviceTimelineSemaphoreFeatures { p_next: chain, ..Default::default() };
        return std::ptr::from_ref(arena.alloc(features.timeline_semaphore(true))).cast();
    }
    chain
}
