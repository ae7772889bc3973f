//! Which of a group's devices are worth timing together.
//!
//! A balanced split gives each device a share in proportion to its speed, so the shares rank them.

use smallvec::SmallVec;

use super::{MAX_DEVICES, layout::Shares, mask::DeviceMask};

/// A device is weak if its share is under this part of an equal one.
const WEAK: f32 = 0.4;
/// Shares are rough, so one set counts as faster than another only by this factor.
const CLEARLY: f32 = 1.15;

/// Devices, with the speed of each.
#[derive(Debug, Clone, Copy)]
pub struct Speeds {
    devices: DeviceMask,
    shares: Shares,
}

impl Speeds {
    pub fn new(devices: DeviceMask, shares: Shares) -> Self {
        Self { devices, shares }
    }

    pub fn equal(devices: DeviceMask) -> Self {
        Self::new(devices, [1.0; MAX_DEVICES])
    }

    fn ranked(&self) -> SmallVec<[usize; MAX_DEVICES]> {
        let mut ranked: SmallVec<[_; MAX_DEVICES]> = self.devices.iter().collect();
        ranked.sort_by(|&a, &b| self.shares[b].total_cmp(&self.shares[a]));
        ranked
    }

    /// The first device, unless another is clearly faster.
    pub fn fastest(&self) -> usize {
        let first = self.devices.lowest();
        let best = self.ranked().first().copied();
        best.filter(|&best| self.shares[best] > CLEARLY * self.shares[first]).unwrap_or(first)
    }

    /// How long `device` would take alone over a frame on which `drawing` spent `work` in all.
    pub fn time_alone(&self, device: usize, drawing: DeviceMask, work: f32) -> f32 {
        let speed: f32 = drawing.iter().map(|it| self.shares[it]).sum();
        work / drawing.len() as f32 * speed / self.shares[device]
    }

    /// The devices but for those that a split gives next to nothing, if that leaves a split.
    pub fn without_the_weak(&self) -> Option<DeviceMask> {
        let mean =
            self.devices.iter().map(|it| self.shares[it]).sum::<f32>() / self.devices.len() as f32;
        let strong: DeviceMask =
            self.devices.iter().filter(|&it| self.shares[it] >= WEAK * mean).collect();
        Some(strong).filter(|strong| strong.len() > 1)
    }

    /// The sets that might be the best at alternate frames, the largest first. Frames are dealt in
    /// turn, so a set is as fast as its slowest device, times its size.
    pub fn for_alternate(&self) -> SmallVec<[DeviceMask; MAX_DEVICES]> {
        let ranked = self.ranked();
        let speed = |count: usize| count as f32 * self.shares[ranked[count - 1]];
        let best = (1..=ranked.len()).map(speed).fold(0.0, f32::max);
        let contenders = (2..=ranked.len()).rev().filter(|&count| CLEARLY * speed(count) >= best);
        // Dropping a device that is no slower than the rest cannot help.
        let gains = |&count: &usize| count == ranked.len() || speed(count) > speed(count + 1);
        contenders.filter(gains).map(|count| ranked[..count].iter().copied().collect()).collect()
    }
}

impl Default for Speeds {
    fn default() -> Self {
        Self::equal(DeviceMask::NONE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn speeds(of: &[f32]) -> Speeds {
        let shares = std::array::from_fn(|device| of.get(device).copied().unwrap_or(0.0));
        Speeds::new(DeviceMask::first(of.len()), shares)
    }

    #[test]
    fn alternate_is_tried_on_the_sets_that_could_win() {
        for (of, sets) in [
            (&[1.0, 0.97][..], &[0b11][..]),
            (&[1.0; 8], &[0xff]),
            (&[1.0, 0.05, 1.0], &[0b101]),
            (&[0.3, 1.0, 0.05, 0.9], &[0b1010]),
            (&[1.0, 1.0, 0.62], &[0b111, 0b011]),
            (&[1.0, 0.2], &[]),
        ] {
            let found: Vec<_> = speeds(of).for_alternate().iter().map(|set| set.0).collect();
            assert_eq!(found, sets, "{of:?}");
        }
    }

    #[test]
    fn the_weak_are_dropped_together_and_the_fastest_is_found() {
        assert_eq!(speeds(&[0.05, 1.0, 0.1, 1.0]).without_the_weak(), Some(DeviceMask(0b1010)));
        assert_eq!(speeds(&[0.05, 1.0]).without_the_weak(), None);
        assert_eq!([speeds(&[0.2, 1.0]).fastest(), speeds(&[0.95, 1.0]).fastest()], [1, 0]);
    }
}
