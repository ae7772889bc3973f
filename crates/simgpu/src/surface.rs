//! Surfaces unlike lavapipe's: other formats, rotated ones, and exclusive full screen.

use ash::vk;

use crate::{
    gpu::{gpu, index_of},
    lavapipe::{Known, LAVAPIPE, chained, chained_mut, enumerate},
    settings::SETTINGS,
};

hooks! {
    PFN_vkGetPhysicalDeviceFormatProperties: format_features,
    PFN_vkGetPhysicalDeviceFormatProperties2: format_features2,
    PFN_vkGetPhysicalDeviceSurfaceFormatsKHR: formats,
    PFN_vkGetPhysicalDeviceSurfaceFormats2KHR: formats2,
    PFN_vkGetPhysicalDeviceSurfaceCapabilitiesKHR: capabilities,
    PFN_vkGetPhysicalDeviceSurfaceCapabilities2KHR: capabilities2,
    PFN_vkGetDeviceGroupSurfacePresentModes2EXT: modes,
    PFN_vkAcquireFullScreenExclusiveModeEXT: acquire,
    PFN_vkReleaseFullScreenExclusiveModeEXT: release,
}

/// Whether each application-controlled swapchain holds the mode.
static EXCLUSIVE: Known<vk::SwapchainKHR, bool> = Known::new();

fn answers(word: &str) -> bool {
    SETTINGS.full_screen.as_deref() == Some(word)
}

unsafe fn is_exclusive(info: &vk::SwapchainCreateInfoKHR) -> bool {
    let control = chained::<vk::SurfaceFullScreenExclusiveInfoEXT>(info.p_next);
    control.is_some_and(|it| {
        it.full_screen_exclusive == vk::FullScreenExclusiveEXT::APPLICATION_CONTROLLED
    })
}

pub unsafe fn refuses(info: &vk::SwapchainCreateInfoKHR) -> bool {
    is_exclusive(info) && (answers("fail") || answers("unsupported"))
}

pub unsafe fn note_swapchain(handle: vk::SwapchainKHR, info: &vk::SwapchainCreateInfoKHR) {
    let inherited = EXCLUSIVE.take(info.old_swapchain) == Some(true);
    EXCLUSIVE.take(handle);
    if is_exclusive(info) {
        EXCLUSIVE.set(handle, inherited);
    }
}

/// AMD's driver fails each present of a swapchain that was made for the mode and does not hold it.
pub fn lacks_full_screen(swapchain: vk::SwapchainKHR) -> bool {
    EXCLUSIVE.get(swapchain) == Some(false)
}

unsafe extern "system" fn acquire(device: vk::Device, swapchain: vk::SwapchainKHR) -> vk::Result {
    if !answers("grant") || !lacks_full_screen(swapchain) {
        return vk::Result::ERROR_INITIALIZATION_FAILED;
    }
    EXCLUSIVE.set(swapchain, true);
    gpu(index_of(device)).holds_full_screen = true;
    vk::Result::SUCCESS
}

unsafe extern "system" fn release(device: vk::Device, swapchain: vk::SwapchainKHR) -> vk::Result {
    EXCLUSIVE.set(swapchain, false);
    gpu(index_of(device)).holds_full_screen = false;
    vk::Result::SUCCESS
}

unsafe extern "system" fn modes(
    _: vk::Device,
    _: *const vk::PhysicalDeviceSurfaceInfo2KHR,
    out: *mut vk::DeviceGroupPresentModeFlagsKHR,
) -> vk::Result {
    *out = vk::DeviceGroupPresentModeFlagsKHR::LOCAL;
    vk::Result::SUCCESS
}

unsafe extern "system" fn formats(
    physical: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    count: *mut u32,
    out: *mut vk::SurfaceFormatKHR,
) -> vk::Result {
    enumerate(&offered(physical, surface), count, out, |out, it| *out = *it)
}

unsafe extern "system" fn formats2(
    physical: vk::PhysicalDevice,
    info: *const vk::PhysicalDeviceSurfaceInfo2KHR,
    count: *mut u32,
    out: *mut vk::SurfaceFormat2KHR,
) -> vk::Result {
    enumerate(&offered(physical, (*info).surface), count, out, |out, it| out.surface_format = *it)
}

unsafe fn offered(
    physical: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
) -> Vec<vk::SurfaceFormatKHR> {
    let [format, space] = SETTINGS.format[..] else {
        return LAVAPIPE
            .surfaces
            .get_physical_device_surface_formats(physical, surface)
            .unwrap_or_default();
    };
    let (format, color_space) = (vk::Format::from_raw(format), vk::ColorSpaceKHR::from_raw(space));
    vec![vk::SurfaceFormatKHR { format, color_space }]
}

unsafe extern "system" fn format_features(
    physical: vk::PhysicalDevice,
    format: vk::Format,
    out: *mut vk::FormatProperties,
) {
    let mut all = vk::FormatProperties2::default();
    format_features2(physical, format, &mut all);
    *out = all.format_properties;
}

/// lavapipe can blit to any format that it can draw to, but does not say so of every one.
unsafe extern "system" fn format_features2(
    physical: vk::PhysicalDevice,
    format: vk::Format,
    out: *mut vk::FormatProperties2,
) {
    LAVAPIPE.instance.get_physical_device_format_properties2(physical, format, &mut *out);
    if SETTINGS.format.first() == Some(&format.as_raw()) {
        (*out).format_properties.optimal_tiling_features |= vk::FormatFeatureFlags::BLIT_DST;
        if let Some(wide) = chained_mut::<vk::FormatProperties3>((*out).p_next) {
            wide.optimal_tiling_features |= vk::FormatFeatureFlags2::BLIT_DST;
        }
    }
}

unsafe extern "system" fn capabilities(
    physical: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    out: *mut vk::SurfaceCapabilitiesKHR,
) -> vk::Result {
    let result = (LAVAPIPE.surfaces.fp().get_physical_device_surface_capabilities_khr)(
        physical, surface, out,
    );
    if let [current, supported] = SETTINGS.transform[..] {
        let square = |side| vk::Extent2D { width: side, height: side };
        *out = (*out)
            .current_transform(vk::SurfaceTransformFlagsKHR::from_raw(current))
            .supported_transforms(vk::SurfaceTransformFlagsKHR::from_raw(supported))
            .min_image_extent(square(1))
            .max_image_extent(square(4096));
    }
    result
}

unsafe extern "system" fn capabilities2(
    physical: vk::PhysicalDevice,
    info: *const vk::PhysicalDeviceSurfaceInfo2KHR,
    out: *mut vk::SurfaceCapabilities2KHR,
) -> vk::Result {
    if let Some(asked) = chained_mut::<vk::SurfaceCapabilitiesFullScreenExclusiveEXT>((*out).p_next)
    {
        asked.full_screen_exclusive_supported = (!answers("unsupported")).into();
    }
    capabilities(physical, (*info).surface, &mut (*out).surface_capabilities)
}
