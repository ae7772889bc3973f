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

/// Addresses on several devices serve only to build acceleration structures, so a group has them only with
/// those.
pub(crate) unsafe fn hide_chained_features(chain: *mut c_void, has_structures: bool) {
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
        PhysicalDeviceVulkan12Features { buffer_device_address_capture_replay }
        PhysicalDeviceBufferDeviceAddressFeatures { buffer_device_address_capture_replay }
        PhysicalDeviceAccelerationStructureFeaturesKHR {
            acceleration_structure_capture_replay acceleration_structure_indirect_build
            acceleration_structure_host_commands
        }
    }
    replace_group_addresses(chain, has_structures);
}

/// Sets `bufferDeviceAddressMultiDevice` wherever a chain has it, and tells whether it was set.
pub(crate) unsafe fn replace_group_addresses(chain: *mut c_void, is_on: bool) -> bool {
    let newer = find_mut::<vk::PhysicalDeviceVulkan12Features>(chain);
    let older = find_mut::<vk::PhysicalDeviceBufferDeviceAddressFeatures>(chain);
    let flags = [
        newer.map(|it| &mut it.buffer_device_address_multi_device),
        older.map(|it| &mut it.buffer_device_address_multi_device),
    ];
    flags.into_iter().flatten().fold(0, |any, flag| any | std::mem::replace(flag, is_on.into()))
        != 0
}

/// Whether a device is being created with a feature that is never advertised.
pub(crate) unsafe fn asks_for_hidden_feature(info: &vk::DeviceCreateInfo) -> bool {
    let core = find::<vk::PhysicalDeviceFeatures2>(info.p_next).map(|f| &f.features);
    core.or(info.p_enabled_features.as_ref()).is_some_and(|f| f.sparse_binding != 0)
        || find::<vk::PhysicalDeviceVulkan12Features>(info.p_next)
            .is_some_and(|f| f.buffer_device_address_capture_replay != 0)
        || find::<vk::PhysicalDeviceBufferDeviceAddressFeatures>(info.p_next)
            .is_some_and(|f| f.buffer_device_address_capture_replay != 0)
        || find::<vk::PhysicalDeviceAccelerationStructureFeaturesKHR>(info.p_next).is_some_and(
            |f| {
                f.acceleration_structure_capture_replay
                    | f.acceleration_structure_indirect_build
                    | f.acceleration_structure_host_commands
                    != 0
            },
        )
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
