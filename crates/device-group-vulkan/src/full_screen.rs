//! `VK_EXT_full_screen_exclusive`. A surface's modes depend on these parameters, so the query and
//! the swapchain must be given the same ones.

use ash::vk;
use raw_window_handle::RawWindowHandle;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FullScreen {
    /// The game asks for exclusive full screen, which the backend then acquires.
    pub exclusive: bool,
    /// The window's `HMONITOR`, on Windows.
    monitor: Option<isize>,
}

impl FullScreen {
    pub fn new(exclusive: bool, window: RawWindowHandle) -> Self {
        Self { exclusive, monitor: monitor(window) }
    }

    /// Calls `ask` with a surface and these parameters.
    pub fn describe<R>(
        self,
        surface: vk::SurfaceKHR,
        ask: impl FnOnce(&vk::PhysicalDeviceSurfaceInfo2KHR) -> R,
    ) -> R {
        let (mut control, mut monitor) = self.structures();
        let mut info =
            vk::PhysicalDeviceSurfaceInfo2KHR::default().surface(surface).push_next(&mut control);
        if let Some(monitor) = &mut monitor {
            info = info.push_next(monitor);
        }
        ask(&info)
    }

    pub fn structures(
        self,
    ) -> (
        vk::SurfaceFullScreenExclusiveInfoEXT<'static>,
        Option<vk::SurfaceFullScreenExclusiveWin32InfoEXT<'static>>,
    ) {
        let control = if self.exclusive {
            vk::FullScreenExclusiveEXT::APPLICATION_CONTROLLED
        } else {
            vk::FullScreenExclusiveEXT::DEFAULT
        };
        let monitor = self
            .monitor
            .map(|monitor| vk::SurfaceFullScreenExclusiveWin32InfoEXT::default().hmonitor(monitor));
        (vk::SurfaceFullScreenExclusiveInfoEXT::default().full_screen_exclusive(control), monitor)
    }
}

#[cfg(windows)]
fn monitor(window: RawWindowHandle) -> Option<isize> {
    use windows_sys::Win32::Graphics::Gdi::{MONITOR_DEFAULTTONEAREST, MonitorFromWindow};
    let RawWindowHandle::Win32(window) = window else { return None };
    // SAFETY: the call accepts any window handle, from any thread.
    Some(unsafe { MonitorFromWindow(window.hwnd.get() as _, MONITOR_DEFAULTTONEAREST) } as isize)
}

#[cfg(not(windows))]
fn monitor(_: RawWindowHandle) -> Option<isize> {
    None
}
