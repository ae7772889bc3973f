//! Physical-device queries.

use ash::vk;

use super::device;
use crate::{
    objects::{
        features,
        handle::Wrapped,
        physical::{ask, hide_disjoint, supported},
    },
    raw::{fill, fill_with, find_mut},
};

commands! { commands:
    PFN_vkCreateDevice(gpu, info, _alloc, out) => device::create(gpu, &*info).map(|device| *out = device);
    PFN_vkEnumerateDeviceExtensionProperties(gpu, _layer, count, out) => fill(&gpu.data().gpu().device_extensions, count, out);
    PFN_vkEnumerateDeviceLayerProperties(_gpu, count, out) => fill(&[], count, out);
    PFN_vkGetPhysicalDeviceToolProperties(_gpu, count, out) => fill(&[], count, out);
    PFN_vkGetPhysicalDeviceFeatures(gpu, out) => {
        ask!(gpu.data(), fp_v1_0.get_physical_device_features(out));
        features::hide_core_features(&mut *out)
    };
    PFN_vkGetPhysicalDeviceFeatures2(gpu, out) => {
        ask!(gpu.data(), fp_v1_1.get_physical_device_features2(out));
        features::hide_core_features(&mut (*out).features);
        features::hide_chained_features((*out).p_next)
    };
    PFN_vkGetPhysicalDeviceProperties(gpu, out) => {
        ask!(gpu.data(), fp_v1_0.get_physical_device_properties(out));
        gpu.data().identify(&mut *out)
    };
    PFN_vkGetPhysicalDeviceProperties2(gpu, out) => gpu.data().properties2(&mut *out);
    PFN_vkGetPhysicalDeviceMemoryProperties(gpu, out) => *out = gpu.data().memory();
    PFN_vkGetPhysicalDeviceMemoryProperties2(gpu, out) => (*out).memory_properties = gpu.data().memory();
    PFN_vkGetPhysicalDeviceQueueFamilyProperties(gpu, count, out) => { let _ = fill(&gpu.data().families(), count, out); };
    PFN_vkGetPhysicalDeviceQueueFamilyProperties2(gpu, count, out) => {
        let _ = fill_with(&gpu.data().families(), count, out, |family, out| (*out).queue_family_properties = *family);
    };
    PFN_vkGetPhysicalDeviceFormatProperties(gpu, format, out) => {
        ask!(gpu.data(), fp_v1_0.get_physical_device_format_properties(format, out));
        hide_disjoint(&mut *out)
    };
    PFN_vkGetPhysicalDeviceFormatProperties2(gpu, format, out) => {
        ask!(gpu.data(), fp_v1_1.get_physical_device_format_properties2(format, out));
        hide_disjoint(&mut (*out).format_properties);
        if let Some(wide) = find_mut::<vk::FormatProperties3>((*out).p_next) {
            wide.linear_tiling_features &= !vk::FormatFeatureFlags2::DISJOINT;
            wide.optimal_tiling_features &= !vk::FormatFeatureFlags2::DISJOINT;
        }
    };
    PFN_vkGetPhysicalDeviceImageFormatProperties(gpu, format, kind, tiling, usage, flags, out) =>
        supported(flags).and_then(|()| {
            ask!(gpu.data(), fp_v1_0.get_physical_device_image_format_properties(format, kind, tiling, usage, flags, out)).result()
        });
    PFN_vkGetPhysicalDeviceImageFormatProperties2(gpu, info, out) => gpu.data().image_format(&*info, out);
    PFN_vkGetPhysicalDeviceSparseImageFormatProperties(_gpu, _format, _kind, _samples, _usage, _tiling, count, _out) => *count = 0;
    PFN_vkGetPhysicalDeviceSparseImageFormatProperties2(_gpu, _info, count, _out) => *count = 0;
    PFN_vkGetPhysicalDeviceExternalBufferProperties(_gpu, _info, out) => (*out).external_memory_properties = Default::default();
    PFN_vkGetPhysicalDeviceExternalFenceProperties(_gpu, _info, out) =>
        *out = vk::ExternalFenceProperties { p_next: (*out).p_next, ..Default::default() };
    PFN_vkGetPhysicalDeviceExternalSemaphoreProperties(_gpu, _info, out) =>
        *out = vk::ExternalSemaphoreProperties { p_next: (*out).p_next, ..Default::default() };
}
