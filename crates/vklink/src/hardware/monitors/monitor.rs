//! One monitor, as any system describes it.

use ash::vk;

use crate::hardware::gpu::Identity;

/// A monitor of the [`Desktop`](crate::Desktop).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Monitor {
    /// The system's name for it, such as `DP-1` or `DISPLAY2`.
    pub name: String,
    /// Its pixels on the desktop, where the system tells them.
    pub rect: Option<vk::Rect2D>,
    adapter: Option<Adapter>,
}

/// How the system names a GPU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Adapter {
    #[cfg(not(windows))]
    Pci([u32; 4]),
    #[cfg(windows)]
    Luid([u8; vk::LUID_SIZE]),
}

/// Windows's names are paths, which are awkward to type.
fn short(name: &str) -> &str {
    name.trim().trim_start_matches(r"\\.\")
}

pub(super) fn shared_pixels(a: vk::Rect2D, b: vk::Rect2D) -> u64 {
    let shared = |a: i32, a_length: u32, b: i32, b_length: u32| {
        let end = |start: i32, length: u32| i64::from(start) + i64::from(length);
        (end(a, a_length).min(end(b, b_length)) - i64::from(a.max(b))).max(0) as u64
    };
    shared(a.offset.x, a.extent.width, b.offset.x, b.extent.width)
        * shared(a.offset.y, a.extent.height, b.offset.y, b.extent.height)
}

impl Monitor {
    pub(super) fn new(name: &str, rect: Option<vk::Rect2D>, adapter: Option<Adapter>) -> Self {
        Self { name: short(name).into(), rect, adapter }
    }

    /// One that the caller knows of from elsewhere, such as a Wayland compositor.
    pub fn called(name: &str, rect: Option<vk::Rect2D>) -> Self {
        Self::new(name, rect, None)
    }

    /// Whether this is its name, in any letter case.
    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(short(name))
    }

    /// Whether a smaller one of `all` lies wholly within it. `xrandr --setmonitor` can leave such a monitor behind
    /// the ones that it makes.
    pub fn spans_another(&self, all: &[Self]) -> bool {
        let within = |own: vk::Rect2D, other: vk::Rect2D| {
            own != other && shared_pixels(own, other) == shared_pixels(other, other)
        };
        self.rect.is_some_and(|own| all.iter().filter_map(|it| it.rect).any(|it| within(own, it)))
    }

    pub(crate) fn is_plugged_into(&self, gpu: &Identity) -> bool {
        match self.adapter {
            #[cfg(not(windows))]
            Some(Adapter::Pci(address)) => gpu.pci == Some(address),
            #[cfg(windows)]
            Some(Adapter::Luid(luid)) => gpu.luid == Some(luid),
            None => false,
        }
    }

    /// The place of its GPU among `gpus`. What the user has `said` goes before what the system tells.
    pub(crate) fn gpu<'a>(
        &self,
        said: &[(String, usize)],
        mut gpus: impl Iterator<Item = &'a Identity>,
    ) -> Option<usize> {
        let said = said.iter().rfind(|(name, _)| self.is_named(name));
        said.map(|it| it.1).or_else(|| gpus.position(|gpu| self.is_plugged_into(gpu)))
    }
}

/// What the system says of a GPU's monitors, for a window whose own is not known. The better reasons to present
/// from the GPU come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Presence {
    Lit,
    /// One is plugged in, but not said to be lit. Older NVIDIA drivers say that of all.
    #[cfg(not(windows))]
    Connected,
    /// Its driver lists no connectors, but the firmware showed its own screen there.
    #[cfg(not(windows))]
    LitAtBoot,
    Unknown,
    Absent,
}

/// A window, as far as the system can be asked where it is.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Window {
    #[cfg_attr(windows, expect(dead_code, reason = "each system reads only its own"))]
    X11(u32),
    #[cfg_attr(not(windows), expect(dead_code, reason = "each system reads only its own"))]
    Win32(isize),
    /// Wayland tells only a window's owner.
    Opaque,
}
