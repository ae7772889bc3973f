//! Surfaces.

use crate::wsi::surface::*;
use crate::{
    api::export::{fill, fill_with},
    objects::handle::Wrapped,
};
use ash::{ext, khr, vk};

macro_rules! create_surface {
    ($instance:ident, $info:ident, $out:ident, $($api:ident)::+, $create:ident) => {
        create($instance, $out, |display| $($api)::+::Instance::new(&display.driver, &display.instance).$create(&*$info, None))
    };
}

commands! { commands:
    PFN_vkCreateXcbSurfaceKHR(instance, info, _alloc, out) => create_surface!(instance, info, out, khr::xcb_surface, create_xcb_surface);
    PFN_vkCreateXlibSurfaceKHR(instance, info, _alloc, out) => create_surface!(instance, info, out, khr::xlib_surface, create_xlib_surface);
    PFN_vkCreateWaylandSurfaceKHR(instance, info, _alloc, out) => create_surface!(instance, info, out, khr::wayland_surface, create_wayland_surface);
    PFN_vkCreateWin32SurfaceKHR(instance, info, _alloc, out) => create_surface!(instance, info, out, khr::win32_surface, create_win32_surface);
    PFN_vkCreateHeadlessSurfaceEXT(instance, info, _alloc, out) => create_surface!(instance, info, out, ext::headless_surface, create_headless_surface);
    PFN_vkDestroySurfaceKHR(_instance, surface, _alloc) => drop(surface.release());
}

commands! { physical_commands:
    PFN_vkGetPhysicalDeviceSurfaceSupportKHR(gpu, _family, surface, out) => surface.data().supported(gpu.data()).map(|yes| *out = yes.into());
    PFN_vkGetPhysicalDeviceSurfaceCapabilitiesKHR(gpu, surface, out) => surface.data().capabilities(gpu.data()).map(|found| *out = found);
    PFN_vkGetPhysicalDeviceSurfaceCapabilities2KHR(gpu, info, out) =>
        (*info).surface.data().capabilities(gpu.data()).map(|found| (*out).surface_capabilities = found);
    PFN_vkGetPhysicalDeviceSurfaceFormatsKHR(_gpu, surface, count, out) => surface.data().formats().and_then(|formats| fill(&formats, count, out));
    PFN_vkGetPhysicalDeviceSurfaceFormats2KHR(_gpu, info, count, out) =>
        (*info).surface.data().formats().and_then(|formats| fill_with(&formats, count, out, |format, out| (*out).surface_format = *format));
    PFN_vkGetPhysicalDeviceSurfacePresentModesKHR(_gpu, surface, count, out) => surface.data().present_modes().and_then(|modes| fill(&modes, count, out));
    PFN_vkGetPhysicalDeviceSurfacePresentModes2EXT(_gpu, info, count, out) => (*info).surface.data().present_modes().and_then(|modes| fill(&modes, count, out));
    PFN_vkGetPhysicalDevicePresentRectanglesKHR(gpu, surface, count, out) =>
        surface.data().rectangle(gpu.data()).and_then(|found| fill(found.as_slice(), count, out));
    PFN_vkGetPhysicalDeviceXcbPresentationSupportKHR(gpu, _family, _connection, _visual) => vk::Bool32::from(gpu.data().can_present());
    PFN_vkGetPhysicalDeviceXlibPresentationSupportKHR(gpu, _family, _display, _visual) => vk::Bool32::from(gpu.data().can_present());
    PFN_vkGetPhysicalDeviceWaylandPresentationSupportKHR(gpu, _family, _display) => vk::Bool32::from(gpu.data().can_present());
    PFN_vkGetPhysicalDeviceWin32PresentationSupportKHR(gpu, _family) => vk::Bool32::from(gpu.data().can_present());
}
