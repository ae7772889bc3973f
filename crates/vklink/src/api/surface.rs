//! Surfaces.

use ash::{ext, khr, vk};

use crate::{
    hardware::{gpu::Connection, monitors::Window},
    objects::handle::Wrapped,
    raw::{fill, fill_with},
    wsi::surface,
};

macro_rules! create_surface {
    ($instance:ident, $info:ident, $out:ident, $($api:ident)::+, $create:ident, $window:expr) => {{
        let mut info = *$info;
        info.p_next = std::ptr::null();
        let create = move |below: &Connection| $($api)::+::Instance::new(&below.driver, &below.instance).$create(&info, None);
        let made = surface::create(&$instance.data().instance, $($api)::+::NAME, $window, Box::new(create));
        made.map(|surface| *$out = surface)
    }};
}

commands! { commands:
    PFN_vkCreateXcbSurfaceKHR(instance, info, _alloc, out) =>
        create_surface!(instance, info, out, khr::xcb_surface, create_xcb_surface, Window::X11((*info).window));
    PFN_vkCreateXlibSurfaceKHR(instance, info, _alloc, out) =>
        create_surface!(instance, info, out, khr::xlib_surface, create_xlib_surface, Window::X11((*info).window as u32));
    PFN_vkCreateWaylandSurfaceKHR(instance, info, _alloc, out) =>
        create_surface!(instance, info, out, khr::wayland_surface, create_wayland_surface, Window::Opaque);
    PFN_vkCreateWin32SurfaceKHR(instance, info, _alloc, out) =>
        create_surface!(instance, info, out, khr::win32_surface, create_win32_surface, Window::Win32((*info).hwnd));
    PFN_vkCreateHeadlessSurfaceEXT(instance, info, _alloc, out) =>
        create_surface!(instance, info, out, ext::headless_surface, create_headless_surface, Window::Opaque);
    PFN_vkDestroySurfaceKHR(_instance, surface, _alloc) => drop(surface.release());
}

commands! { physical_commands:
    PFN_vkGetPhysicalDeviceSurfaceSupportKHR(gpu, family, surface, out) =>
        surface.data().supported(gpu.data(), family).map(|yes| *out = yes.into());
    PFN_vkGetPhysicalDeviceSurfaceCapabilitiesKHR(_gpu, surface, out) =>
        surface.data().capabilities().map(|found| *out = found);
    PFN_vkGetPhysicalDeviceSurfaceCapabilities2KHR(_gpu, info, out) =>
        (*info).surface.data().capabilities2(&*info, &mut *out);
    PFN_vkGetPhysicalDeviceSurfaceFormatsKHR(gpu, surface, count, out) =>
        surface.data().formats(gpu.data()).and_then(|formats| fill(&formats, count, out));
    PFN_vkGetPhysicalDeviceSurfaceFormats2KHR(gpu, info, count, out) =>
        (*info).surface.data().formats(gpu.data()).and_then(|formats| {
            fill_with(&formats, count, out, |format, out| (*out).surface_format = *format)
        });
    PFN_vkGetPhysicalDeviceSurfacePresentModesKHR(_gpu, surface, count, out) =>
        surface.data().present_modes().and_then(|modes| fill(&modes, count, out));
    PFN_vkGetPhysicalDeviceSurfacePresentModes2EXT(_gpu, info, count, out) =>
        (*info).surface.data().present_modes().and_then(|modes| fill(&modes, count, out));
    PFN_vkGetPhysicalDevicePresentRectanglesKHR(gpu, surface, count, out) =>
        surface.data().rectangle(gpu.data()).and_then(|found| fill(found.as_slice(), count, out));
    PFN_vkGetPhysicalDeviceXcbPresentationSupportKHR(gpu, family, _connection, _visual) =>
        vk::Bool32::from(gpu.data().can_present(family));
    PFN_vkGetPhysicalDeviceXlibPresentationSupportKHR(gpu, family, _display, _visual) =>
        vk::Bool32::from(gpu.data().can_present(family));
    PFN_vkGetPhysicalDeviceWaylandPresentationSupportKHR(gpu, family, _display) =>
        vk::Bool32::from(gpu.data().can_present(family));
    PFN_vkGetPhysicalDeviceWin32PresentationSupportKHR(gpu, family) =>
        vk::Bool32::from(gpu.data().can_present(family));
}
