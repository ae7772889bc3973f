//! The desktop's monitors, and which GPU each is plugged into.
//!
//! Surface support does not tell: Mesa and Windows let any GPU present to any window, by a copy of
//! their own. So the system is asked. A wrong answer costs such a copy, and never a pixel.

mod monitor;
#[cfg(not(windows))]
mod sysfs;
#[cfg(windows)]
mod windows;
#[cfg(not(windows))]
mod x11;

pub use monitor::Monitor;
pub(crate) use monitor::{Presence, Window};

use super::gpu::Identity;

/// The system's monitors. It keeps a connection to the X server, once it has needed one.
#[derive(Default)]
pub struct Desktop {
    #[cfg(not(windows))]
    server: std::sync::OnceLock<Option<x11::Server>>,
}

#[cfg(not(windows))]
impl Desktop {
    /// The monitors that are on. Under X11 those are RandR 1.5's. With no X server they are the kernel's connectors,
    /// whose names Wayland compositors use too.
    pub fn monitors(&self) -> Vec<Monitor> {
        let connectors =
            || sysfs::connectors(sysfs::DEVICES.as_ref()).map(sysfs::Connector::monitor);
        self.server().and_then(x11::Server::monitors).unwrap_or_else(|| connectors().collect())
    }

    /// The monitor that has most of a window.
    pub(crate) fn under(&self, window: Window) -> Option<Monitor> {
        let Window::X11(window) = window else { return None };
        self.server()?.monitor_under(window)
    }

    /// The monitor that a Wayland compositor calls so.
    pub(crate) fn named(name: &str) -> Monitor {
        let known = sysfs::connectors(sysfs::DEVICES.as_ref()).find(|it| it.name == name);
        known.map_or_else(|| Monitor::new(name, None, None), sysfs::Connector::monitor)
    }

    pub(crate) fn presence(gpu: &Identity) -> Presence {
        gpu.pci.map_or(Presence::Unknown, |pci| sysfs::presence(sysfs::DEVICES.as_ref(), pci))
    }

    fn server(&self) -> Option<&x11::Server> {
        self.server.get_or_init(x11::Server::connect).as_ref()
    }
}

#[cfg(windows)]
impl Desktop {
    /// The monitors that are on.
    pub fn monitors(&self) -> Vec<Monitor> {
        windows::monitors().unwrap_or_default()
    }

    /// The monitor that has most of a window.
    pub(crate) fn under(&self, window: Window) -> Option<Monitor> {
        let Window::Win32(window) = window else { return None };
        windows::name_under(window).map(|name| Self::named(&name))
    }

    pub(crate) fn named(name: &str) -> Monitor {
        let known = windows::monitors().into_iter().flatten().find(|it| it.is_named(name));
        known.unwrap_or_else(|| Monitor::new(name, None, None))
    }

    pub(crate) fn presence(gpu: &Identity) -> Presence {
        match windows::monitors().filter(|_| gpu.luid.is_some()) {
            Some(all) if all.iter().any(|it| it.is_plugged_into(gpu)) => Presence::Lit,
            Some(_) => Presence::Absent,
            None => Presence::Unknown,
        }
    }
}

impl std::fmt::Debug for Desktop {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Desktop").finish_non_exhaustive()
    }
}
