//! Dividing a render target among devices.
//!
//! Every pixel has one owner, which draws all the cameras that show there. A *base* camera, one
//! that covers what is under it or overlaps nothing, is divided as the strategy says. A camera that
//! blends over others must follow their owners.

use glam::UVec2;

use super::{
    MAX_DEVICES,
    mask::DeviceMask,
    reason::{Reason, note},
    strategy::SplitAxis,
};
use crate::rect::URect;

/// A number per device.
pub type Shares = [f32; MAX_DEVICES];

/// A rectangle for each device of a mask.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Areas {
    /// The devices that have a rectangle.
    pub mask: DeviceMask,
    /// By the devices' indices. Those outside the mask mean nothing.
    pub rects: [URect; MAX_DEVICES],
}

impl Areas {
    /// One rectangle, on one device.
    pub fn whole(rect: URect, device: usize) -> Self {
        let mut areas = Self::default();
        areas.grow(device, rect);
        areas
    }

    /// Cuts `rect` into stripes for `devices`, in proportion to their shares. The lines fall on even
    /// pixels, because derivatives are taken in 2x2 quads.
    pub fn stripes(rect: URect, axis: SplitAxis, devices: DeviceMask, shares: &Shares) -> Self {
        let weighted = devices.iter().any(|device| shares[device] > 0.0);
        let share = |device: usize| if weighted { f64::from(shares[device]) } else { 1.0 };
        let total: f64 = devices.iter().map(share).sum();
        let axis = usize::from(axis == SplitAxis::Rows);
        let scale = f64::from(rect.size()[axis]) / total;
        let (mut areas, mut stripe, mut sum) = (Self::default(), rect, 0.0);
        for device in devices.iter() {
            sum += share(device);
            let line = ((f64::from(rect.min[axis]) + sum * scale) / 2.0).round() * 2.0;
            let line = if sum < total { line as u32 } else { u32::MAX };
            stripe.max[axis] = line.max(stripe.min[axis]).min(rect.max[axis]);
            areas.grow(device, stripe);
            stripe.min[axis] = stripe.max[axis];
        }
        areas
    }

    /// The parts of these areas that lie in `rect`.
    pub fn within(&self, rect: URect) -> Self {
        Self::around(self.cells(), rect)
    }

    /// Per device, the smallest rectangle around its cells' parts in `rect`.
    pub fn around(cells: impl Iterator<Item = Cell>, rect: URect) -> Self {
        let mut areas = Self::default();
        cells
            .for_each(|cell| areas.grow(cell.device, overlap(cell.rect, rect).unwrap_or_default()));
        areas
    }

    /// Extends a device's area to hold `rect`.
    pub fn grow(&mut self, device: usize, rect: URect) {
        if !rect.is_empty() {
            self.rects[device] =
                if self.mask.contains(device) { self.rects[device].union(rect) } else { rect };
            self.mask |= DeviceMask::only(device);
        }
    }

    /// Each rectangle with its device.
    pub fn cells(&self) -> impl Iterator<Item = Cell> + '_ {
        self.mask.iter().map(|device| Cell { rect: self.rects[device], device })
    }

    /// Whether areas that together cover `rect` do so without overlapping.
    fn are_disjoint_over(&self, rect: URect) -> bool {
        self.cells().map(|cell| area(cell.rect)).sum::<u64>() == area(rect)
    }

    /// Whether every pixel of `rect` is in exactly one of the areas, and no other pixel is in any.
    pub fn tile(&self, rect: URect) -> bool {
        let apart = |a: Cell| {
            self.cells().all(|b| a.device == b.device || overlap(a.rect, b.rect).is_none())
        };
        *self == self.within(rect) && self.are_disjoint_over(rect) && self.cells().all(apart)
    }
}

/// A rectangle and the device that owns its pixels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    /// The pixels.
    pub rect: URect,
    /// The device's index in the group.
    pub device: usize,
}

/// The pixels that are in both, unless there are none.
pub fn overlap(a: URect, b: URect) -> Option<URect> {
    Some(URect { min: a.min.max(b.min), max: a.max.min(b.max) }).filter(|rect| !rect.is_empty())
}

/// The number of pixels.
pub fn area(rect: URect) -> u64 {
    u64::from(rect.width()) * u64::from(rect.height())
}

/// All of an image of this size.
pub fn full(size: UVec2) -> URect {
    URect { min: UVec2::ZERO, max: size }
}

/// A camera, as far as planning cares.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CameraInput {
    /// Stays the same from frame to frame.
    pub id: u64,
    /// May be empty, or reach outside the target.
    pub viewport: URect,
    /// It replaces every pixel of its viewport.
    pub opaque: bool,
    /// The devices that the game allows to draw it.
    pub affinity: DeviceMask,
}

/// A camera's place among the others.
#[derive(Debug, Clone, Copy)]
pub struct Layer {
    /// The camera's id.
    pub camera: u64,
    /// The part of the viewport that lies in the target.
    pub rect: URect,
    /// It hides what is under it, or overlaps nothing, and so is divided by itself.
    pub base: bool,
    /// The devices that may draw it, given the cameras that blend over it.
    pub allowed: DeviceMask,
}

/// One render target's division.
#[derive(Debug, Default)]
pub struct Layout {
    /// Per camera, in drawing order.
    pub layers: Vec<Layer>,
    /// The areas of each layer, in the same order.
    pub areas: Vec<Areas>,
    /// The owners of the finished picture, which tile the target.
    pub cells: Vec<Cell>,
    stacked_for: (UVec2, DeviceMask, Vec<CameraInput>),
    /// The visible pieces of each base layer, and with no layer those of the background.
    pieces: Vec<(URect, Option<usize>)>,
}

impl Layout {
    /// Works out how the cameras overlap. That is quadratic, so it is redone only when they change.
    pub fn stack(&mut self, size: UVec2, active: DeviceMask, cameras: &[CameraInput]) {
        let known = &mut self.stacked_for;
        if (known.0, known.1, &known.2[..]) == (size, active, cameras) {
            return;
        }
        *known = (size, active, cameras.to_vec());
        self.layers.clear();
        self.pieces = vec![(full(size), None)];
        for (index, camera) in cameras.iter().enumerate() {
            let rect = overlap(camera.viewport, full(size)).unwrap_or_default();
            let allowed = (camera.affinity & active).or(active);
            let mut base = !rect.is_empty();
            for under in self
                .layers
                .iter_mut()
                .filter(|under| !camera.opaque && overlap(under.rect, rect).is_some())
            {
                under.allowed = (under.allowed & allowed).or(under.allowed);
                base = false;
            }
            if base {
                let old = std::mem::take(&mut self.pieces).into_iter();
                self.pieces = old
                    .flat_map(|(piece, layer)| subtract(piece, rect).map(move |rest| (rest, layer)))
                    .collect();
                self.pieces.push((rect, Some(index)));
            }
            self.layers.push(Layer { camera: camera.id, rect, base, allowed });
        }
    }

    /// Divides the target. `divide` gives the areas of a base layer, or with no camera those of the
    /// whole target. `idle_owner` takes the background when no camera draws.
    pub fn divide(
        &mut self,
        idle_owner: usize,
        reasons: &mut Vec<Reason>,
        divide: impl Fn(Option<u64>, URect, DeviceMask) -> Areas,
    ) {
        let Self { layers, areas, cells, pieces, .. } = self;
        areas.clear();
        areas.extend(layers.iter().map(|l| {
            if l.base { divide(Some(l.camera), l.rect, l.allowed) } else { Areas::default() }
        }));
        let background =
            areas.iter().find_map(|areas| areas.mask.iter().next()).unwrap_or(idle_owner);
        cells.clear();
        for &(piece, layer) in pieces.iter() {
            match layer {
                Some(layer) => cells.extend(
                    areas[layer]
                        .cells()
                        .filter_map(|cell| Some(Cell { rect: overlap(cell.rect, piece)?, ..cell })),
                ),
                None => cells.push(Cell { rect: piece, device: background }),
            }
        }

        let mut follows = true;
        for (layer, areas) in layers.iter().zip(areas.iter_mut()).filter(|(layer, _)| !layer.base) {
            *areas = Areas::around(cells.iter().copied(), layer.rect);
            follows &= areas.are_disjoint_over(layer.rect) && layer.allowed.includes(areas.mask);
        }
        if follows {
            self.check_affinities(reasons);
        } else {
            note(reasons, Reason::OverlappingCameras);
            self.divide_as(divide(None, full(self.stacked_for.0), self.allowed_to_all()), reasons);
        }
    }

    /// The devices that every camera may use, as far as there are any.
    pub fn allowed_to_all(&self) -> DeviceMask {
        let shown = self.layers.iter().filter(|layer| !layer.rect.is_empty());
        shown.fold(self.stacked_for.1, |common, layer| (common & layer.allowed).or(common))
    }

    /// Divides the target as a whole, wherever its cameras lie.
    pub fn divide_as(&mut self, whole: Areas, reasons: &mut Vec<Reason>) {
        self.cells.clear();
        self.cells.extend(whole.cells());
        self.areas.clear();
        self.areas.extend(self.layers.iter().map(|layer| whole.within(layer.rect)));
        self.check_affinities(reasons);
    }

    fn check_affinities(&self, reasons: &mut Vec<Reason>) {
        let mut cameras = self.stacked_for.2.iter().zip(&self.areas);
        if !cameras.all(|(camera, areas)| camera.affinity.includes(areas.mask)) {
            note(reasons, Reason::AffinityNotMet);
        }
    }
}

/// What is left of `rect` without `hole`.
pub fn subtract(rect: URect, hole: URect) -> impl Iterator<Item = URect> {
    let hole = overlap(rect, hole).unwrap_or(URect { min: rect.max, max: rect.max });
    let (outer, inner) = (rect, hole);
    [
        URect::new(outer.min.x, outer.min.y, outer.max.x, inner.min.y),
        URect::new(outer.min.x, inner.min.y, inner.min.x, inner.max.y),
        URect::new(inner.max.x, inner.min.y, outer.max.x, inner.max.y),
        URect::new(outer.min.x, inner.max.y, outer.max.x, outer.max.y),
    ]
    .into_iter()
    .filter(|piece| !piece.is_empty())
}
