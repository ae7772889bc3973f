//! Physical-device queries.

use ash::vk;

use super::device;
use crate::{
    objects::handle::Wrapped,
    raw::{fill, fill_with},
};

/// Answers a Vulkan 1.0 query with a part of what its successor fills in.
fn filled<T: Default>(fill: impl FnOnce(&mut T)) -> T {
    let mut all = T::default();
    fill(&mut all);
    all
}

commands! { commands:
    PFN_vkCreateDevice(gpu, info, _alloc, out) => device::create(gpu, &*info).map(|device| *out = device);
    PFN_vkEnumerateDeviceExtensionProperties(gpu, _layer, count, out) =>
        fill(&gpu.data().instance.group.device_extensions, count, out);
    PFN_vkEnumerateDeviceLayerProperties(_gpu, count, out) => fill(&[], count, out);
    PFN_vkGetPhysicalDeviceToolProperties(_gpu, count, out) => fill(&[], count, out);
    PFN_vkGetPhysicalDeviceCalibrateableTimeDomainsKHR(gpu, count, out) =>
        gpu.data().time_domains().and_then(|domains| fill(&domains, count, out));
    PFN_vkGetPhysicalDeviceFeatures(gpu, out) => *out = filled(|all| gpu.data().features(all)).features;
    PFN_vkGetPhysicalDeviceFeatures2(gpu, out) => gpu.data().features(&mut *out);
    PFN_vkGetPhysicalDeviceProperties(gpu, out) => *out = filled(|all| gpu.data().properties(all)).properties;
    PFN_vkGetPhysicalDeviceProperties2(gpu, out) => gpu.data().properties(&mut *out);
    PFN_vkGetPhysicalDeviceMemoryProperties(gpu, out) => *out = gpu.data().memory();
    PFN_vkGetPhysicalDeviceMemoryProperties2(gpu, out) => gpu.data().memory2(&mut *out);
    PFN_vkGetPhysicalDeviceQueueFamilyProperties(gpu, count, out) =>
        { let _ = fill(&gpu.data().families(), count, out); };
    PFN_vkGetPhysicalDeviceQueueFamilyProperties2(gpu, count, out) => {
        let _ = fill_with(&gpu.data().families(), count, out, |family, out| (*out).queue_family_properties = *family);
    };
    PFN_vkGetPhysicalDeviceFormatProperties(gpu, format, out) =>
        *out = filled(|all| gpu.data().format(format, all)).format_properties;
    PFN_vkGetPhysicalDeviceFormatProperties2(gpu, format, out) => gpu.data().format(format, &mut *out);
    PFN_vkGetPhysicalDeviceImageFormatProperties(gpu, format, ty, tiling, usage, flags, out) => {
        let info = vk::PhysicalDeviceImageFormatInfo2 { format, ty, tiling, usage, flags, ..Default::default() };
        let mut result = Ok(());
        *out = filled(|all| result = gpu.data().image_format(&info, all)).image_format_properties;
        result
    };
    PFN_vkGetPhysicalDeviceImageFormatProperties2(gpu, info, out) => gpu.data().image_format(&*info, &mut *out);
    PFN_vkGetPhysicalDeviceSparseImageFormatProperties(_gpu, _format, _kind, _samples, _usage, _tiling, count, _out) =>
        *count = 0;
    PFN_vkGetPhysicalDeviceSparseImageFormatProperties2(_gpu, _info, count, _out) => *count = 0;
    PFN_vkGetPhysicalDeviceExternalBufferProperties(_gpu, _info, out) =>
        (*out).external_memory_properties = Default::default();
    PFN_vkGetPhysicalDeviceExternalFenceProperties(_gpu, _info, out) =>
        *out = vk::ExternalFenceProperties { p_next: (*out).p_next, ..Default::default() };
    PFN_vkGetPhysicalDeviceExternalSemaphoreProperties(_gpu, _info, out) =>
        *out = vk::ExternalSemaphoreProperties { p_next: (*out).p_next, ..Default::default() };
}
