//! Dividing the picture of a wall of displays, so that each device draws what its own displays show.
//!
//! A device draws one rectangle. So the picture is cut in two between the devices' displays, and each half
//! again, as in a k-d tree. The same tree serves when the lines are moved to level the load.

use glam::UVec2;

use super::{
    MAX_DEVICES,
    layout::{Areas, Cell, Shares, area, full, overlap},
    mask::DeviceMask,
    strategy::SplitAxis,
};
use crate::rect::URect;

/// Cuts a picture between the displays. `shown` has, for each device, the rectangle round its displays.
pub fn along_displays(size: UVec2, shown: &Areas) -> Areas {
    let mut tree = Tree::new(shown, DeviceMask::NONE, None);
    tree.cut(full(size), shown.mask);
    tree.areas
}

/// Gives each of `devices` an area in proportion to its share, on or near its own displays.
pub fn by_shares(size: UVec2, shown: &Areas, devices: DeviceMask, shares: &Shares) -> Areas {
    let mut tree = Tree::new(shown, devices & !shown.mask, Some(shares));
    tree.cut(full(size), shown.mask);
    tree.areas
}

/// The owners of a window of `size`, which shows `part` of a picture whose owners are `cells`.
pub fn cells_of_display(cells: &[Cell], part: URect, size: UVec2) -> impl Iterator<Item = Cell> {
    let stretch = move |corner: UVec2| {
        ((corner - part.min).as_u64vec2() * size.as_u64vec2() / part.size().as_u64vec2()).as_uvec2()
    };
    cells.iter().filter_map(move |&Cell { rect, device }| {
        let rect = overlap(rect, part)?;
        let rect = URect { min: stretch(rect.min), max: stretch(rect.max) };
        (!rect.is_empty()).then_some(Cell { rect, device })
    })
}

struct Tree<'a> {
    shown: &'a Areas,
    /// For each device with displays, itself and the devices with none that draw beside it.
    teams: [DeviceMask; MAX_DEVICES],
    shares: Option<&'a Shares>,
    areas: Areas,
}

/// A way to part some devices along an axis.
struct Parting {
    axis: usize,
    /// The devices before the line.
    first: DeviceMask,
    /// Halfway between the two groups' facing edges.
    line: u32,
}

impl<'a> Tree<'a> {
    fn new(shown: &'a Areas, without_displays: DeviceMask, shares: Option<&'a Shares>) -> Self {
        let mut teams: [DeviceMask; MAX_DEVICES] = std::array::from_fn(DeviceMask::only);
        for device in without_displays.iter() {
            let load = |&host: &usize| area(shown.rects[host]) / teams[host].len() as u64;
            teams[shown.mask.iter().max_by_key(load).unwrap_or(0)] |= DeviceMask::only(device);
        }
        Self { shown, teams, shares, areas: Areas::default() }
    }

    fn cut(&mut self, rect: URect, devices: DeviceMask) {
        let Some(Parting { axis, first, line }) = self.best_parting(devices) else {
            let (team, shares) = (self.teams[devices.lowest()], self.shares.unwrap_or(&[1.0; _]));
            let stripes = Areas::stripes(rect, SplitAxis::Rows, team, shares);
            return stripes.cells().for_each(|cell| self.areas.grow(cell.device, cell.rect));
        };
        let line = self.shares.map_or(line, |shares| {
            let sum = |hosts: DeviceMask| -> f32 {
                hosts.iter().flat_map(|host| self.teams[host].iter()).map(|it| shares[it]).sum()
            };
            rect.min[axis] + (rect.size()[axis] as f32 * sum(first) / sum(devices)) as u32
        });
        // Derivatives are taken in 2x2 quads.
        let line = (line & !1).clamp(rect.min[axis], rect.max[axis]);
        let (mut before, mut after) = (rect, rect);
        (before.max[axis], after.min[axis]) = (line, line);
        self.cut(before, first);
        self.cut(after, devices & !first);
    }

    /// Of the partings that pass between displays, the one that halves the devices best. `None` for one device.
    fn best_parting(&self, devices: DeviceMask) -> Option<Parting> {
        let rects = &self.shown.rects;
        let parting = |axis: usize, last: usize| {
            let place = |it: usize| (rects[it].min[axis] + rects[it].max[axis], it);
            let first: DeviceMask = devices.iter().filter(|&it| place(it) <= place(last)).collect();
            let end = first.iter().map(|it| rects[it].max[axis]).max()?;
            let start = (devices & !first).iter().map(|it| rects[it].min[axis]).min()?;
            // Projectors overlap a little.
            let shared = end.saturating_sub(start);
            let is_clean = shared <= rects[last].size()[axis] / 2;
            let rank = (!is_clean, (2 * first.len()).abs_diff(devices.len()), shared);
            Some((rank, Parting { axis, first, line: end.midpoint(start) }))
        };
        let all = devices.iter().flat_map(|last| [parting(0, last), parting(1, last)]);
        all.flatten().min_by_key(|it| it.0).map(|it| it.1)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    /// Displays of 100x60 in this many columns, `pitch` apart, on these devices.
    fn grid(columns: u32, pitch: UVec2, devices: &[usize]) -> (UVec2, Areas) {
        let mut shown = Areas::default();
        for (at, &device) in (0..).zip(devices) {
            let min = UVec2::new(at % columns, at / columns) * pitch;
            shown.grow(device, URect { min, max: min + UVec2::new(100, 60) });
        }
        (shown.cells().fold(UVec2::ZERO, |size, cell| size.max(cell.rect.max)), shown)
    }

    #[test]
    fn each_device_gets_its_own_displays_however_they_are_cabled() {
        for devices in [&[3, 1, 0, 2, 7, 5, 6, 4][..], &[0, 0, 1, 2, 0, 0, 3, 3]] {
            let (size, shown) = grid(4, UVec2::new(100, 60), devices);
            assert_eq!(along_displays(size, &shown), shown);
        }
    }

    #[test]
    fn lines_run_through_the_middle_of_bezels_and_overlaps() {
        for (pitch, line) in [(120, 110), (80, 90)] {
            let (size, shown) = grid(2, UVec2::new(pitch, 0), &[1, 0]);
            assert_eq!(along_displays(size, &shown).rects[1], URect::new(0, 0, line, 60));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(32), ..Default::default() })]

        #[test]
        fn any_wall_is_tiled_and_so_is_each_display(
            columns in 1_u32..5,
            pitch in (0_u32..130, 0_u32..90),
            devices in prop::collection::vec(0_usize..8, 1..12),
            shares in prop::array::uniform8(0.01_f32..1.0),
            window in (1_u32..300, 1_u32..300),
        ) {
            let (size, shown) = grid(columns, pitch.into(), &devices);
            for areas in [along_displays(size, &shown), by_shares(size, &shown, DeviceMask::first(8), &shares)] {
                prop_assert!(areas.tile(full(size)));
                let (cells, window) = (Vec::from_iter(areas.cells()), UVec2::from(window));
                let seen = cells_of_display(&cells, shown.rects[devices[0]], window);
                prop_assert!(Areas::around(seen, full(window)).tile(full(window)));
            }
        }
    }
}
