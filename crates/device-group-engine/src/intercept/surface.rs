//! The surfaces that wgpu sees.
//!
//! The backend has the real surface of each of the renderer's windows, so wgpu gets a dummy for those.
//! A surface that the game makes for a window of its own is the driver's.

use std::{
    num::{NonZeroIsize, NonZeroU32},
    ptr::NonNull,
};

use ash::{
    khr,
    vk::{self, Handle, Result as Outcome},
};
use device_group_plan::DeviceGroupError;
use device_group_vulkan::{image::CANVAS_FORMAT, platform};
use parking_lot::Mutex;
use raw_window_handle::*;

use super::{
    hook::{Allocator, answer, enumerate},
    instances,
};

const DUMMY: u64 = u64::MAX;
/// Stands for a surface that could not be made, on which wgpu would panic. No GPU supports it.
const FAILED: u64 = u64::MAX - 1;

/// The windows for which the renderer may now be making a surface.
static CLAIMED: Mutex<Vec<u64>> = Mutex::new(Vec::new());

table! {
    PFN_vkCreateXlibSurfaceKHR => create_xlib,
    PFN_vkCreateXcbSurfaceKHR => create_xcb,
    PFN_vkCreateWaylandSurfaceKHR => create_wayland,
    PFN_vkCreateWin32SurfaceKHR => create_win32,
    PFN_vkDestroySurfaceKHR => destroy,
    PFN_vkGetPhysicalDeviceSurfaceSupportKHR => support,
    PFN_vkGetPhysicalDeviceSurfaceCapabilitiesKHR => capabilities,
    PFN_vkGetPhysicalDeviceSurfaceFormatsKHR => formats,
    PFN_vkGetPhysicalDeviceSurfacePresentModesKHR => present_modes,
}

/// While this lives, a surface that is made for its window is a dummy.
pub struct WindowClaim(u64);

impl WindowClaim {
    /// Claims a window for the renderer.
    pub fn new(window: RawWindowHandle) -> Self {
        CLAIMED.lock().push(native_id(window));
        Self(native_id(window))
    }
}

impl Drop for WindowClaim {
    fn drop(&mut self) {
        CLAIMED.lock().extract_if(.., |id| *id == self.0).next();
    }
}

#[allow(clippy::useless_conversion, reason = "an Xlib window has 32 bits on Windows")]
fn native_id(window: RawWindowHandle) -> u64 {
    match window {
        RawWindowHandle::Xlib(it) => it.window.into(),
        RawWindowHandle::Xcb(it) => it.window.get().into(),
        RawWindowHandle::Wayland(it) => it.surface.addr().get() as u64,
        RawWindowHandle::Win32(it) => it.hwnd.get() as u64,
        _ => 0,
    }
}

pub fn is_dummy(surface: vk::SurfaceKHR) -> bool {
    surface.as_raw() >= FAILED
}

/// # Safety
/// The window must outlive the surface, and `out` have room for one handle.
unsafe fn create(
    instance: vk::Instance,
    handles: Option<platform::Handles>,
    out: *mut vk::SurfaceKHR,
) -> Outcome {
    let surface = match (instances::by_handle(instance), handles) {
        (_, Some((_, window))) if CLAIMED.lock().contains(&native_id(window)) => {
            Ok(Handle::from_raw(DUMMY))
        }
        // SAFETY: the caller keeps the window alive.
        (Some(instance), Some(handles)) => unsafe { platform::create_surface(&instance, handles) },
        _ => Err(DeviceGroupError::Unsupported("the window's handle is null")),
    };
    let surface = surface.unwrap_or_else(|error| {
        tracing::error!("the game's own surface cannot be shown: {error}");
        Handle::from_raw(FAILED)
    });
    // SAFETY: the caller gives room for the handle.
    unsafe { answer(out, surface) }
}

macro_rules! creators {
    ($($name:ident($info:ident: $kind:ident) => $handles:expr,)*) => {$(
        unsafe extern "system" fn $name(
            instance: vk::Instance,
            info: *const vk::$kind,
            _: Allocator,
            out: *mut vk::SurfaceKHR,
        ) -> Outcome {
            let handles = |$info: &vk::$kind| $handles;
            // SAFETY: Vulkan's callers give a valid description and room for a handle, and keep the
            // window alive.
            unsafe { create(instance, handles(&*info), out) }
        }
    )*};
}

creators! {
    create_xlib(info: XlibSurfaceCreateInfoKHR) => Some((
        XlibDisplayHandle::new(NonNull::new(info.dpy), 0).into(),
        XlibWindowHandle::new(info.window).into(),
    )),
    create_xcb(info: XcbSurfaceCreateInfoKHR) => Some((
        XcbDisplayHandle::new(NonNull::new(info.connection), 0).into(),
        XcbWindowHandle::new(NonZeroU32::new(info.window)?).into(),
    )),
    create_wayland(info: WaylandSurfaceCreateInfoKHR) => Some((
        WaylandDisplayHandle::new(NonNull::new(info.display)?).into(),
        WaylandWindowHandle::new(NonNull::new(info.surface)?).into(),
    )),
    create_win32(info: Win32SurfaceCreateInfoKHR) => {
        let mut window = Win32WindowHandle::new(NonZeroIsize::new(info.hwnd)?);
        window.hinstance = NonZeroIsize::new(info.hinstance);
        Some((WindowsDisplayHandle::new().into(), window.into()))
    },
}

unsafe extern "system" fn destroy(instance: vk::Instance, surface: vk::SurfaceKHR, _: Allocator) {
    if let Some(instance) = instances::by_handle(instance).filter(|_| !is_dummy(surface)) {
        // SAFETY: the driver made the surface, and wgpu destroys it once, after its swapchain.
        unsafe {
            khr::surface::Instance::new(&instance.entry, &instance.raw)
                .destroy_surface(surface, None)
        }
    }
}

/// The driver's functions, for a surface that is the driver's.
fn driver(device: vk::PhysicalDevice, surface: vk::SurfaceKHR) -> Option<khr::surface::InstanceFn> {
    let instance = instances::by_physical_device(device).filter(|_| !is_dummy(surface))?;
    Some(khr::surface::Instance::new(&instance.entry, &instance.raw).fp().clone())
}

unsafe extern "system" fn support(
    device: vk::PhysicalDevice,
    family: u32,
    surface: vk::SurfaceKHR,
    out: *mut vk::Bool32,
) -> Outcome {
    // SAFETY: Vulkan's callers give live handles, and room for the answer.
    unsafe {
        match driver(device, surface) {
            Some(it) => (it.get_physical_device_surface_support_khr)(device, family, surface, out),
            None => answer(out, (surface.as_raw() == DUMMY).into()),
        }
    }
}

unsafe extern "system" fn capabilities(
    device: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    out: *mut vk::SurfaceCapabilitiesKHR,
) -> Outcome {
    use vk::CompositeAlphaFlagsKHR as Alpha;
    let dummy = vk::SurfaceCapabilitiesKHR::default()
        .min_image_count(2)
        .current_extent(vk::Extent2D { width: u32::MAX, height: u32::MAX })
        .supported_usage_flags(vk::ImageUsageFlags::COLOR_ATTACHMENT)
        .supported_composite_alpha(
            Alpha::OPAQUE | Alpha::PRE_MULTIPLIED | Alpha::POST_MULTIPLIED | Alpha::INHERIT,
        );
    // SAFETY: Vulkan's callers give live handles, and room for one structure.
    unsafe {
        match driver(device, surface) {
            Some(it) => (it.get_physical_device_surface_capabilities_khr)(device, surface, out),
            None => answer(out, dummy),
        }
    }
}

unsafe extern "system" fn formats(
    device: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    count: *mut u32,
    out: *mut vk::SurfaceFormatKHR,
) -> Outcome {
    // SAFETY: Vulkan's callers give live handles, a count, and null or room for that many formats.
    unsafe {
        match driver(device, surface) {
            Some(it) => (it.get_physical_device_surface_formats_khr)(device, surface, count, out),
            None => enumerate(&[vk::SurfaceFormatKHR::default().format(CANVAS_FORMAT)], count, out),
        }
    }
}

unsafe extern "system" fn present_modes(
    device: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    count: *mut u32,
    out: *mut vk::PresentModeKHR,
) -> Outcome {
    use vk::PresentModeKHR as Mode;
    // SAFETY: Vulkan's callers give live handles, a count, and null or room for that many modes.
    unsafe {
        match driver(device, surface) {
            Some(it) => {
                (it.get_physical_device_surface_present_modes_khr)(device, surface, count, out)
            }
            None => enumerate(
                &[Mode::FIFO, Mode::FIFO_RELAXED, Mode::MAILBOX, Mode::IMMEDIATE],
                count,
                out,
            ),
        }
    }
}
