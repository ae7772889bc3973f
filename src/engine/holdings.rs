//! Which devices hold, or need, which parts of an image.

use bevy_math::{URect, UVec2};
use smallvec::{SmallVec, smallvec};

use crate::{
    DeviceMask,
    plan::{
        layout::{Areas, Cell, full, overlap, subtract},
        negotiate::Move,
    },
};

/// Rectangles per device. Unlike a layout's cells, those of different devices may overlap.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Holdings(SmallVec<[Cell; 4]>);

type Rects = SmallVec<[URect; 4]>;

fn without(rects: Rects, hole: URect) -> Rects {
    rects.into_iter().flat_map(|rect| subtract(rect, hole)).collect()
}

impl Holdings {
    pub fn of(cells: &[Cell]) -> Self {
        Self(cells.into())
    }

    pub fn whole(devices: DeviceMask, size: UVec2) -> Self {
        Self(devices.iter().map(|device| Cell { rect: full(size), device }).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn devices(&self) -> DeviceMask {
        self.0.iter().map(|cell| cell.device).collect()
    }

    /// The devices that have every pixel.
    pub fn complete(&self, size: UVec2) -> DeviceMask {
        self.devices()
            .iter()
            .filter(|&device| self.lacking(Cell { rect: full(size), device }).is_empty())
            .collect()
    }

    /// Per device, the smallest rectangle around its parts in `scissor` that `viewport` touches.
    pub fn bounds(&self, viewport: URect, scissor: URect) -> Areas {
        let clip = overlap(viewport, scissor).unwrap_or_default();
        Areas::around(
            self.0.iter().copied().filter(|cell| overlap(cell.rect, clip).is_some()),
            scissor,
        )
    }

    pub fn add(&mut self, other: &Self) {
        other.0.iter().for_each(|&cell| self.add_cell(cell));
    }

    fn add_cell(&mut self, new: Cell) {
        if !self.lacking(new).is_empty() {
            self.0.retain(|old| {
                old.device != new.device || overlap(old.rect, new.rect) != Some(old.rect)
            });
            self.0.push(new);
        }
    }

    fn lacking(&self, wanted: Cell) -> Rects {
        let own = self.0.iter().filter(|cell| cell.device == wanted.device);
        own.fold(smallvec![wanted.rect], |rest, cell| without(rest, cell.rect))
    }

    /// The copies after which each device has what it `needs`. Counts them as made.
    pub fn supply(&mut self, needs: &Self) -> Vec<Move> {
        let (sources, mut moves) = (self.0.clone(), Vec::new());
        for &need in &needs.0 {
            let mut rest = self.lacking(need);
            for source in &sources {
                let parts = rest.iter().filter_map(|&rect| overlap(rect, source.rect));
                moves.extend(parts.map(|rect| Move { rect, from: source.device, to: need.device }));
                rest = without(rest, source.rect);
            }
            self.add_cell(need);
        }
        moves
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SplitAxis;

    #[test]
    fn each_lacking_pixel_comes_once_from_a_device_that_has_it() {
        let (mut random, size) = (fastrand::Rng::with_seed(5), UVec2::new(9, 7));
        let has = |holdings: &Holdings, device, pixel| {
            holdings
                .0
                .iter()
                .any(|cell| cell.device == device && overlap(cell.rect, pixel).is_some())
        };
        for _ in 0..300 {
            let mut stripes = |axis| {
                let areas = Areas::stripes(
                    full(size),
                    axis,
                    DeviceMask(random.u32(1..16)),
                    &std::array::from_fn(|_| random.f32()),
                );
                Holdings(areas.cells().collect())
            };
            let (before, mut needs) = (stripes(SplitAxis::Rows), stripes(SplitAxis::Columns));
            needs.add(&stripes(SplitAxis::Rows));
            let mut after = before.clone();
            let moves = after.supply(&needs);
            for (device, x, y) in
                (0..4).flat_map(|device| (0..63).map(move |at| (device, at % 9, at / 9)))
            {
                let pixel = URect::new(x, y, x + 1, y + 1);
                let arriving: Vec<_> = moves
                    .iter()
                    .filter(|trip| trip.to == device && overlap(trip.rect, pixel).is_some())
                    .collect();
                assert_eq!(
                    arriving.len(),
                    usize::from(has(&needs, device, pixel) && !has(&before, device, pixel))
                );
                assert!(arriving.iter().all(|trip| has(&before, trip.from, pixel)));
                assert_eq!(
                    has(&after, device, pixel),
                    has(&before, device, pixel) || has(&needs, device, pixel)
                );
            }
        }
    }
}
