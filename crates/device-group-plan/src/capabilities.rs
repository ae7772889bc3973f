//! What a group and a surface can present.

use std::fmt;

use glam::UVec2;

use super::{MAX_DEVICES, mask::DeviceMask};
use crate::rect::URect;

#[cfg(feature = "reflect")]
use crate::bevy_reflect;

/// How the devices' images reach the screen: a `VkDeviceGroupPresentModeFlagBitsKHR`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum GroupPresentMode {
    /// A device with a presentation engine shows its own image.
    Local = 1,
    /// A presentation engine shows another device's image.
    Remote = 2,
    /// A presentation engine shows the sum of several devices' images.
    Sum = 4,
    /// Several devices each show their own part of the surface.
    LocalMultiDevice = 8,
}

impl GroupPresentMode {
    /// Each mode, with its name in variables and flags.
    pub const NAMES: [(&'static str, Self); 4] = [
        ("local", Self::Local),
        ("remote", Self::Remote),
        ("sum", Self::Sum),
        ("local-multi-device", Self::LocalMultiDevice),
    ];
}

impl fmt::Display for GroupPresentMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[(*self as u32).trailing_zeros() as usize].0)
    }
}

/// A set of [`GroupPresentMode`]s.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
pub struct GroupPresentModes(u32);

impl GroupPresentModes {
    /// From Vulkan's flags. Bits that this crate does not know are dropped.
    pub const fn from_bits(bits: u32) -> Self {
        Self(bits & 0b1111)
    }

    /// The set as Vulkan's flags.
    pub const fn bits(self) -> u32 {
        self.0
    }

    /// The modes that both sets have.
    pub const fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Whether `mode` is in the set.
    pub const fn contains(self, mode: GroupPresentMode) -> bool {
        self.0 & mode as u32 != 0
    }

    /// The modes in the set.
    pub fn iter(self) -> impl Iterator<Item = GroupPresentMode> {
        GroupPresentMode::NAMES
            .into_iter()
            .map(|(_, mode)| mode)
            .filter(move |&mode| self.contains(mode))
    }
}

impl fmt::Display for GroupPresentModes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<String> = self.iter().map(|mode| mode.to_string()).collect();
        f.pad(&if names.is_empty() { "none".to_owned() } else { names.join(", ") })
    }
}

/// What a device group can present.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct GroupCapabilities {
    /// Every device of the group.
    pub devices: DeviceMask,
    /// Per device, whose images its presentation engine can show. Empty if it has no engine.
    pub present_masks: [DeviceMask; MAX_DEVICES],
    /// The group's present modes. A surface may offer fewer.
    pub modes: GroupPresentModes,
    /// The largest picture that the devices can render.
    pub max_framebuffer: UVec2,
}

impl GroupCapabilities {
    /// The devices that have a presentation engine.
    pub fn engines(&self) -> DeviceMask {
        self.devices
            .iter()
            .filter(|&device| self.present_masks.get(device).is_some_and(|mask| !mask.is_empty()))
            .collect()
    }

    /// The devices whose images some engine can show.
    pub(crate) fn reachable(&self) -> DeviceMask {
        self.present_masks.iter().fold(DeviceMask::NONE, |all, &mask| all | mask) & self.devices
    }

    pub(crate) fn one_engine_reaches(&self, devices: DeviceMask) -> bool {
        self.present_masks.iter().any(|mask| mask.includes(devices))
    }
}

/// What one window's surface can present at the moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct SurfaceOffer {
    /// The modes that the group, the surface and the swapchain all have.
    pub modes: GroupPresentModes,
    /// Per device, the part of the surface that is on its own displays. Often empty.
    pub rectangles: [URect; MAX_DEVICES],
    /// The devices that do not support the surface.
    pub unsupported: DeviceMask,
}

impl SurfaceOffer {
    /// The devices to present from in LOCAL. From any other the driver would move the picture again.
    pub fn presenters(&self, group: &GroupCapabilities) -> DeviceMask {
        let able = group.engines() & !self.unsupported;
        (able & self.displays()).or(able)
    }

    /// The devices that show a part of the surface.
    pub fn displays(&self) -> DeviceMask {
        (0..MAX_DEVICES).filter(|&device| !self.rectangles[device].is_empty()).collect()
    }
}
