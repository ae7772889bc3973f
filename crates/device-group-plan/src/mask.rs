//! Sets of devices.

use std::{fmt, ops};

#[cfg(feature = "reflect")]
use crate::bevy_reflect;

/// A set of devices: bit `n` stands for device `n`, as in Vulkan.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Default)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
pub struct DeviceMask(pub u32);

impl DeviceMask {
    /// No device.
    pub const NONE: Self = Self(0);
    /// Every device, however many the group has.
    pub const ALL: Self = Self(u32::MAX);

    /// Device `index` alone. Empty for an index of 32 or more.
    pub const fn only(index: usize) -> Self {
        Self(if index < 32 { 1 << index } else { 0 })
    }

    /// Devices 0 to `count - 1`.
    pub const fn first(count: usize) -> Self {
        Self(Self::only(count).0.wrapping_sub(1))
    }

    /// Whether device `index` is in the set.
    pub const fn contains(self, index: usize) -> bool {
        self.0 & Self::only(index).0 != 0
    }

    /// Whether every device of `other` is in the set.
    pub const fn includes(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    /// How many devices are in the set.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether the set has no device.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The devices' indices, lowest first.
    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let index = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(index)
        })
    }

    /// The lowest device, or device 0 of an empty set.
    pub fn lowest(self) -> usize {
        self.iter().next().unwrap_or(0)
    }

    /// This set, or `other` if this one is empty.
    pub fn or(self, other: Self) -> Self {
        if self.is_empty() { other } else { self }
    }
}

impl FromIterator<usize> for DeviceMask {
    fn from_iter<I: IntoIterator<Item = usize>>(indices: I) -> Self {
        indices.into_iter().fold(Self::NONE, |mask, index| mask | Self::only(index))
    }
}

impl ops::BitAnd for DeviceMask {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl ops::BitOr for DeviceMask {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl ops::BitOrAssign for DeviceMask {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl ops::Not for DeviceMask {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

impl fmt::Display for DeviceMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#b}", self.0)
    }
}

impl fmt::Debug for DeviceMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DeviceMask({self})")
    }
}
