//! Making a surface for a window, by an extension that the driver has.

use ash::{khr, vk};
use device_group_plan::DeviceGroupError;
use raw_window_handle::{RawDisplayHandle, RawWindowHandle};

use super::{During, Result, group::Instance};

/// What a surface is made from.
pub type Handles = (RawDisplayHandle, RawWindowHandle);

/// # Safety
/// The window must outlive the surface.
pub unsafe fn create_surface(instance: &Instance, given: Handles) -> Result<vk::SurfaceKHR> {
    let has = |name| instance.extensions.contains(&name);
    // SAFETY: the caller keeps the window, and so its display connection, alive.
    let (display, window) =
        unsafe { through_xcb(given) }.filter(|_| has(khr::xcb_surface::NAME)).unwrap_or(given);
    let missing = match window {
        RawWindowHandle::Xlib(_) if !has(khr::xlib_surface::NAME) => {
            Some("the driver lacks VK_KHR_xlib_surface and VK_KHR_xcb_surface")
        }
        RawWindowHandle::Xcb(_) if !has(khr::xcb_surface::NAME) => {
            Some("the driver lacks VK_KHR_xcb_surface")
        }
        RawWindowHandle::Wayland(_) if !has(khr::wayland_surface::NAME) => {
            Some("the driver lacks VK_KHR_wayland_surface")
        }
        RawWindowHandle::Win32(_) if !has(khr::win32_surface::NAME) => {
            Some("the driver lacks VK_KHR_win32_surface")
        }
        RawWindowHandle::Xlib(_)
        | RawWindowHandle::Xcb(_)
        | RawWindowHandle::Wayland(_)
        | RawWindowHandle::Win32(_) => None,
        _ => Some("only X11, Wayland and Win32 windows are supported"),
    };
    missing.map_or(Ok(()), |why| Err(DeviceGroupError::Unsupported(why)))?;
    // SAFETY: the caller keeps the window alive for as long as the surface, and the extension is enabled.
    // All three systems allow any thread.
    unsafe { ash_window::create_surface(&instance.entry, &instance.raw, display, window, None) }
        .during("creating a surface")
}

/// An Xlib window as XCB knows it. SwiftShader has only XCB surfaces, and beside another driver the
/// loader would hand it an Xlib one all the same.
///
/// # Safety
/// The display must be open.
#[cfg(target_os = "linux")]
unsafe fn through_xcb(handles: Handles) -> Option<Handles> {
    use std::{num::NonZeroU32, ptr::NonNull, sync::LazyLock};

    use raw_window_handle::{XcbDisplayHandle, XcbWindowHandle};
    use x11_dl::xlib_xcb::Xlib_xcb;

    static LIBRARY: LazyLock<Option<Xlib_xcb>> = LazyLock::new(|| Xlib_xcb::open().ok());
    let (RawDisplayHandle::Xlib(display), RawWindowHandle::Xlib(window)) = handles else {
        return None;
    };
    // SAFETY: the caller keeps the Xlib display open.
    let connection =
        unsafe { (LIBRARY.as_ref()?.XGetXCBConnection)(display.display?.as_ptr().cast()) };
    let display = XcbDisplayHandle::new(Some(NonNull::new(connection.cast())?), display.screen);
    Some((display.into(), XcbWindowHandle::new(NonZeroU32::new(window.window as u32)?).into()))
}

#[cfg(not(target_os = "linux"))]
unsafe fn through_xcb(_: Handles) -> Option<Handles> {
    None
}
