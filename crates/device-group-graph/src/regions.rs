//! Parts of an image, per device: what each holds, needs or draws.

use device_group_plan::{
    DeviceMask,
    layout::{Areas, Cell, area, full, overlap, subtract},
    negotiate::Move,
    rect::URect,
};
use glam::UVec2;
use smallvec::{SmallVec, smallvec};

/// Rectangles per device. Unlike a layout's cells, those of different devices may overlap.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Regions(SmallVec<[Cell; 4]>);

type Rects = SmallVec<[URect; 4]>;

fn without(rects: Rects, hole: URect) -> Rects {
    rects.into_iter().flat_map(|rect| subtract(rect, hole)).collect()
}

impl FromIterator<Cell> for Regions {
    fn from_iter<I: IntoIterator<Item = Cell>>(cells: I) -> Self {
        Self(cells.into_iter().collect())
    }
}

impl Regions {
    /// These cells, as they are.
    pub fn of(cells: &[Cell]) -> Self {
        Self(cells.into())
    }

    /// All the texels of this size, on each of `devices`.
    pub fn whole(devices: DeviceMask, size: UVec2) -> Self {
        Self(devices.iter().map(|device| Cell { rect: full(size), device }).collect())
    }

    /// Its rectangles, each with its device.
    pub fn cells(&self) -> impl Iterator<Item = Cell> {
        self.0.iter().copied()
    }

    /// Each cell changed by `change`, and cut off at `size`.
    pub(crate) fn changed(&self, size: UVec2, change: impl Fn(URect) -> Option<URect>) -> Self {
        let mut all = Self::default();
        let cell =
            |cell: Cell| Some(Cell { rect: overlap(change(cell.rect)?, full(size))?, ..cell });
        self.cells().filter_map(cell).for_each(|cell| all.add_cell(cell));
        all
    }

    pub(crate) fn only(&self, devices: DeviceMask) -> Self {
        Self(self.cells().filter(|cell| devices.contains(cell.device)).collect())
    }

    /// What is read for these pixels of `size`, if they sample `window` of an image of size `source`,
    /// up to `margin` texels aside.
    pub(crate) fn sampling(
        &self,
        size: UVec2,
        window: URect,
        margin: UVec2,
        source: UVec2,
    ) -> Self {
        let (size, scale) = (size.as_u64vec2(), window.size().as_u64vec2());
        self.changed(source, |rect| {
            let min = window.min + (rect.min.as_u64vec2() * scale / size).as_uvec2();
            let max = window.min + ((rect.max.as_u64vec2() * scale + size - 1) / size).as_uvec2();
            Some(URect {
                min: min.saturating_sub(margin),
                max: max.saturating_add(margin).min(source),
            })
        })
    }

    /// The parts in `window`, stretched over an image of `size`. Cells that tile go on tiling.
    pub(crate) fn stretched(&self, window: URect, size: UVec2) -> Self {
        let place = |corner: UVec2| {
            ((corner - window.min).as_u64vec2() * size.as_u64vec2() / window.size().as_u64vec2())
                .as_uvec2()
        };
        self.changed(size, |rect| {
            overlap(rect, window).map(|it| URect { min: place(it.min), max: place(it.max) })
        })
    }

    /// Columns of `size`, as wide for each device as its share of these pixels is large.
    pub(crate) fn in_a_row(&self, size: UVec2) -> Self {
        let all = self.cells().map(|cell| area(cell.rect)).sum::<u64>().max(1);
        let (mut before, mut row) = (0, Self::default());
        for device in self.devices().iter() {
            let own: u64 =
                self.cells().filter(|it| it.device == device).map(|it| area(it.rect)).sum();
            let [left, right] =
                [before, before + own].map(|it| (it * u64::from(size.x) / all) as u32);
            row.add_cell(Cell { rect: URect::new(left, 0, right, size.y), device });
            before += own;
        }
        row.changed(size, Some)
    }

    /// Grown to whole tiles, within `size`.
    pub(crate) fn tiled(&self, tile: UVec2, size: UVec2) -> Self {
        self.changed(size, |it| {
            Some(URect { min: it.min / tile * tile, max: (it.max + tile - 1) / tile * tile })
        })
    }

    /// The same texels, with each in only one rectangle of a device.
    pub(crate) fn disjoint(&self) -> Self {
        let mut all = Self::default();
        for cell in self.cells() {
            all.0.extend(all.missing(cell).into_iter().map(|rect| Cell { rect, ..cell }));
        }
        all
    }

    /// The texels of a mip level that these pixels make, if they are whole tiles of it.
    pub(crate) fn at_level(&self, mip: u32, size: UVec2) -> Self {
        self.changed(size, |it| {
            Some(URect { min: it.min >> mip, max: (it.max + (1 << mip) - 1) >> mip })
        })
    }

    /// The pixels of `size` that make these texels of a mip level.
    pub(crate) fn at_base(&self, mip: u32, size: UVec2) -> Self {
        self.changed(size, |it| Some(URect { min: it.min << mip, max: it.max << mip }))
    }

    /// Gives the pixels that no device has to this one.
    pub(crate) fn cover(&mut self, size: UVec2, device: usize) {
        let rest = self.0.iter().fold(smallvec![full(size)], |rest, cell| without(rest, cell.rect));
        self.0.extend(rest.into_iter().map(|rect| Cell { rect, device }));
    }

    /// Pieces that tile `rect`, each with a device that has it. `preferred` has as many as it can.
    pub(crate) fn sources(&self, rect: URect, preferred: usize) -> SmallVec<[Cell; 4]> {
        let (mut rest, mut pieces): (Rects, _) = (smallvec![rect], SmallVec::new());
        for source in self.cells().filter(|cell| cell.device == preferred).chain(self.cells()) {
            pieces.extend(
                rest.iter()
                    .filter_map(|&it| Some(Cell { rect: overlap(it, source.rect)?, ..source })),
            );
            rest = without(rest, source.rect);
        }
        pieces
    }

    /// The devices that lack some of what they need.
    pub(crate) fn lacking(&self, needs: &Self) -> DeviceMask {
        needs
            .cells()
            .filter(|&need| !self.missing(need).is_empty())
            .map(|need| need.device)
            .collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The devices that have any texel.
    pub fn devices(&self) -> DeviceMask {
        self.0.iter().map(|cell| cell.device).collect()
    }

    /// The devices that have every pixel.
    pub fn complete(&self, size: UVec2) -> DeviceMask {
        self.devices()
            .iter()
            .filter(|&device| self.missing(Cell { rect: full(size), device }).is_empty())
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

    pub(crate) fn add(&mut self, other: &Self) {
        other.0.iter().for_each(|&cell| self.add_cell(cell));
    }

    pub(crate) fn add_cell(&mut self, new: Cell) {
        if !self.missing(new).is_empty() {
            self.0.retain(|old| {
                old.device != new.device || overlap(old.rect, new.rect) != Some(old.rect)
            });
            self.0.push(new);
        }
    }

    fn missing(&self, wanted: Cell) -> Rects {
        let own = self.0.iter().filter(|cell| cell.device == wanted.device);
        // By far the commonest case.
        if own.clone().any(|cell| cell.rect.union(wanted.rect) == cell.rect) {
            return Rects::new();
        }
        own.fold(smallvec![wanted.rect], |rest, cell| without(rest, cell.rect))
    }

    /// The copies after which each device has what it `needs`, from `sources`. Counts them as made.
    pub(crate) fn supply(&mut self, needs: &Self, sources: &Self) -> Vec<Move> {
        let mut moves = Vec::new();
        for need in needs.cells() {
            let pieces =
                self.missing(need).into_iter().flat_map(|it| sources.sources(it, need.device));
            moves.extend(pieces.map(|it| Move { rect: it.rect, from: it.device, to: need.device }));
            self.add_cell(need);
        }
        moves
    }
}

#[cfg(test)]
mod tests {
    use device_group_plan::SplitAxis;

    use super::*;

    #[test]
    fn each_lacking_pixel_comes_once_from_a_device_that_has_it() {
        let (mut random, size) = (fastrand::Rng::with_seed(5), UVec2::new(9, 7));
        let has = |regions: &Regions, device, pixel| {
            regions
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
                Regions(areas.cells().collect())
            };
            let (before, mut needs) = (stripes(SplitAxis::Rows), stripes(SplitAxis::Columns));
            needs.add(&stripes(SplitAxis::Rows));
            let mut after = before.clone();
            let moves = after.supply(&needs, &before);
            for (device, x, y) in
                (0..4).flat_map(|device| (0..63).map(move |at| (device, at % 9, at / 9)))
            {
                let pixel = URect::new(x, y, x + 1, y + 1);
                let arriving: Vec<_> = moves
                    .iter()
                    .filter(|route| route.to == device && overlap(route.rect, pixel).is_some())
                    .collect();
                assert_eq!(
                    arriving.len(),
                    usize::from(has(&needs, device, pixel) && !has(&before, device, pixel))
                );
                assert!(arriving.iter().all(|route| has(&before, route.from, pixel)));
                assert_eq!(
                    has(&after, device, pixel),
                    has(&before, device, pixel) || has(&needs, device, pixel)
                );
            }
        }
    }
}
