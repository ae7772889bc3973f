//! Which GPU drives the display.
//!
//! Surface support does not tell: Mesa and Windows let any GPU present to any window, by a copy of
//! their own. So the system is asked which GPU the monitors are plugged into.

#[cfg(not(windows))]
mod sysfs;
#[cfg(windows)]
mod windows;

use super::gpu::Gpu;

/// What the system says of a GPU's monitors. The better reasons to present from it come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Monitor {
    /// The GPU drives the monitor that the window is on.
    #[cfg_attr(not(windows), expect(dead_code, reason = "X11 and Wayland do not tell"))]
    UnderTheWindow,
    Lit,
    /// One is plugged in, but not said to be lit. Older NVIDIA drivers say that of all.
    #[cfg_attr(windows, expect(dead_code, reason = "Windows knows which are lit"))]
    Connected,
    /// Its driver lists no connectors, but the firmware showed its own screen there.
    #[cfg_attr(windows, expect(dead_code, reason = "Windows knows which are lit"))]
    LitAtBoot,
    Unknown,
    Absent,
}

/// A window's `HWND`, on Windows.
pub(crate) type Window = Option<isize>;

#[cfg(not(windows))]
pub(crate) fn of(gpu: &Gpu, _: Window) -> Monitor {
    let pci = gpu.candidate.identity.pci;
    pci.map_or(Monitor::Unknown, |pci| sysfs::monitor("/sys/bus/pci/devices".as_ref(), pci))
}

#[cfg(windows)]
pub(crate) fn of(gpu: &Gpu, window: Window) -> Monitor {
    gpu.candidate.identity.luid.map_or(Monitor::Unknown, |luid| windows::monitor(luid, window))
}
