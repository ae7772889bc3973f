//! What some of a shader's invocations can read of one binding.
//!
//! A coordinate that lies outside the resource is left out. Under wgpu such a read gives zero, or has a clamp in
//! the SPIR-V, which is followed like any other.

use std::ops::Range;

use glam::{DMat3, DVec2, DVec3, UVec2, UVec3};
use smallvec::SmallVec;

use crate::access::{AccessPattern, BindingSlot, Bounds, Coordinate, Inputs, Location};

/// A sampler has at least four bits below the texel, and rounds its coordinates to those.
const SUBTEXEL: f64 = 1.0 / 16.0;
/// A varying may have the value of a place this many pixels away: vertices are snapped to a grid, and a point or
/// a line is flat across its width.
const VARYING_SLACK: f64 = 1.0;
/// The vertices' w may differ by this share, as rounding leaves them, and still count as having no perspective.
const MAX_PERSPECTIVE: f64 = 1e-4;

/// Columns, rows or bytes, in rising order.
pub type Ranges = SmallVec<[Range<u64>; 2]>;

/// What a sampler does with coordinates beyond an image's edge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub enum Addressing {
    /// It takes the edge's texel, or a border colour.
    #[default]
    Clamps,
    /// On either axis it may go on at the opposite edge instead.
    Repeats,
    /// It may take any texel: it mirrors, or is anisotropic.
    Unknown,
}

/// What a vertex shader is given for one vertex.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Vertex {
    /// Its `vertex_index`.
    pub index: u32,
    /// The bits of each [`Coordinate::Attribute`] that is known.
    pub attributes: Vec<(Coordinate, u32)>,
}

impl Vertex {
    fn bounds(&self, name: Coordinate) -> Bounds {
        let attribute = || self.attributes.iter().find(|it| it.0 == name);
        let known = match name {
            Coordinate::Vertex => Some(self.index.cast_signed().into()),
            _ => attribute().map(|it| f64::from(f32::from_bits(it.1))),
        };
        known.map_or_else(Bounds::any, |it| Bounds::between(it, it))
    }
}

/// The interpolated values of a draw, each as a plane over the target's pixels.
#[derive(Debug, Default)]
pub struct Varyings(Vec<(Coordinate, DVec3, f64)>);

/// Some of the invocations of a dispatch or a draw.
#[derive(Debug, Clone)]
pub enum Invocations<'a> {
    /// Those of a dispatch that have these global ids.
    Global(Range<UVec3>),
    /// The fragments of these pixels.
    Fragments {
        /// The first column and row, and those past the last.
        pixels: Range<UVec2>,
        /// A fragment's position may be anywhere in its pixel, and not only at the centre.
        is_multisampled: bool,
        /// What is known of the fragment shader's inputs.
        varyings: &'a Varyings,
    },
}

impl Varyings {
    /// Runs a vertex shader on the host, for a few vertices. Keeps each varying that lies on one plane, if there is no
    /// perspective. `viewport` is Vulkan's x, y, width and height.
    pub fn of(
        shader: &AccessPattern,
        vertices: &[Vertex],
        viewport: [f32; 4],
        inputs: Inputs,
    ) -> Self {
        // The middle of its bounds, and how far it may be from that.
        let value = |name: Coordinate, vertex: &Vertex| {
            let expression = &shader.outputs.iter().find(|it| it.0 == name)?.1;
            let given = |it| vertex.bounds(it);
            let [low, high] = shader.evaluator(inputs, &given).bounds(expression).hull()?;
            Some(((low + high) / 2.0, (high - low) / 2.0))
        };
        let all = |name| vertices.iter().map(|it| value(name, it)).collect::<Option<Vec<_>>>();
        let depths = all(Coordinate::Position(3)).unwrap_or_default();
        let Some(&(w, _)) = depths.first().filter(|it| it.0 > 0.0) else { return Self::default() };
        let perspective = depths.iter().map(|it| ((it.0 - w).abs() + it.1) / w).fold(0.0, f64::max);
        let [corner, size] =
            [0, 2].map(|at| DVec2::new(viewport[at].into(), viewport[at + 1].into()));
        let place = |vertex| {
            let [x, y] = [0, 1].map(|axis| value(Coordinate::Position(axis), vertex));
            let (clip, error) = (DVec2::new(x?.0, y?.0) / w, DVec2::new(x?.1, y?.1) / w);
            let error = (error + clip.abs() * perspective) * size.abs();
            let is_exact =
                perspective < MAX_PERSPECTIVE && error.max_element() < VARYING_SLACK / 4.0;
            is_exact.then(|| (corner + (clip + 1.0) / 2.0 * size).extend(1.0))
        };
        let places: Option<Vec<_>> = vertices.iter().map(place).collect();
        let Some(places @ [a, b, c, ..]) = places.as_deref() else { return Self::default() };
        let corners = DMat3::from_cols(*a, *b, *c).transpose();
        let plane = |name: Coordinate| {
            let values = all(name)?;
            let plane = corners.inverse() * DVec3::new(values[0].0, values[1].0, values[2].0);
            // A varying is a blend of its vertices' values, so it is no further from the plane than they are. Each
            // weight in the blend is off by up to twice the perspective.
            let error = |(&(value, error), &place): (&(f64, f64), &DVec3)| {
                (plane.dot(place) - value).abs() + error + value.abs() * (1e-5 + 4.0 * perspective)
            };
            Some((name, plane, values.iter().zip(places).map(error).fold(0.0, f64::max)))
        };
        let names =
            shader.outputs.iter().map(|it| it.0).filter(|it| matches!(it, Coordinate::Varying(..)));
        Self(names.filter(|_| corners.determinant().abs() >= 1.0).filter_map(plane).collect())
    }

    fn bounds(&self, name: Coordinate, pixels: &Range<UVec2>) -> Option<Bounds> {
        let &(_, plane, error) = self.0.iter().find(|it| it.0 == name)?;
        let (first, last) = (pixels.start.as_dvec2(), pixels.end.as_dvec2());
        let middle = plane.dot(((first + last) / 2.0).extend(1.0));
        let reach = plane.truncate().abs().dot((last - first) / 2.0 + VARYING_SLACK - 0.5) + error;
        Some(Bounds::between(middle - reach, middle + reach))
    }
}

impl Invocations<'_> {
    /// Cuts a dispatch's invocations where workgroups are only partly among them. Each piece is then some
    /// workgroups, and the same local ids in each.
    fn pieces(&self, workgroup_size: UVec3) -> SmallVec<[Self; 3]> {
        let Self::Global(ids) = self else { return [self.clone()].into_iter().collect() };
        let mut pieces: SmallVec<[_; 3]> = [ids.clone()].into_iter().collect();
        for axis in 0..3 {
            let (start, end, size) = (ids.start[axis], ids.end[axis], workgroup_size[axis].max(1));
            let first = start.div_ceil(size).saturating_mul(size).min(end);
            let edges = [start, first, (end / size * size).max(first), end];
            let cut = |ids: Range<UVec3>| {
                edges.windows(2).filter(|it| it[0] < it[1]).map(move |edges| {
                    let mut piece = ids.clone();
                    (piece.start[axis], piece.end[axis]) = (edges[0], edges[1]);
                    piece
                })
            };
            pieces = pieces.into_iter().flat_map(cut).collect();
        }
        pieces.into_iter().map(Self::Global).collect()
    }

    /// For one of the [pieces](Self::pieces).
    fn bounds(&self, coordinate: Coordinate, workgroup_size: UVec3) -> Bounds {
        let size = workgroup_size.max(UVec3::ONE);
        match (self, coordinate) {
            (Self::Global(ids), Coordinate::Workgroup(axis)) => {
                Bounds::between(ids.start[axis] / size[axis], (ids.end[axis] - 1) / size[axis])
            }
            (Self::Global(ids), Coordinate::Local(axis)) => {
                Bounds::between(ids.start[axis] % size[axis], (ids.end[axis] - 1) % size[axis])
            }
            (Self::Fragments { pixels, is_multisampled, .. }, Coordinate::Position(axis)) => {
                let [first, last] = if *is_multisampled { [0.0, SUBTEXEL] } else { [0.5; 2] };
                Bounds::between(
                    f64::from(pixels.start[axis]) + first,
                    f64::from(pixels.end[axis]) - last,
                )
            }
            (Self::Fragments { pixels, varyings, .. }, Coordinate::Varying(..)) => {
                varyings.bounds(coordinate, pixels).unwrap_or_else(Bounds::any)
            }
            _ => Bounds::any(),
        }
    }
}

/// The whole numbers below `length` that are in any of some closed intervals.
fn below(length: u64, runs: Vec<[f64; 2]>) -> Ranges {
    let cut = |[low, high]: [f64; 2]| [low.max(0.0), (high + 1.0).min(length as f64)];
    let inside = Bounds::of(runs.into_iter().map(cut).filter(|run| run[0] < run[1]));
    inside.runs().iter().map(|run| run[0] as u64..run[1] as u64).collect()
}

/// The texels of an axis that a linear filter takes round these coordinates, moved by an offset.
fn sampled(
    [low, high]: [f64; 2],
    offset: [f64; 2],
    length: f64,
    addressing: Addressing,
) -> SmallVec<[[f64; 2]; 3]> {
    let slack = SUBTEXEL + length * low.abs().max(high.abs()) * 1e-6;
    let first = (low * length - 0.5 - slack).floor() + offset[0];
    let last = (high * length - 0.5 + slack).floor() + 1.0 + offset[1];
    let clamped = [first, last].map(|it| it.clamp(0.0, length - 1.0));
    let turns = first.div_euclid(length) * length;
    match addressing {
        _ if !(last - first).is_finite() => [[0.0, length]].into_iter().collect(),
        Addressing::Clamps => [clamped].into_iter().collect(),
        Addressing::Repeats => {
            [clamped, [first - turns, last - turns], [0.0, last - turns - length]].into()
        }
        Addressing::Unknown => [[0.0, length]].into_iter().collect(),
    }
}

impl AccessPattern {
    /// The columns and the rows that some invocations may read of a mip level of this size.
    pub fn texels(
        &self,
        slot: BindingSlot,
        size: UVec2,
        invocations: &Invocations,
        inputs: Inputs,
        samplers: &dyn Fn(BindingSlot) -> Addressing,
    ) -> [Ranges; 2] {
        let mut runs = [Vec::new(), Vec::new()];
        for piece in invocations.pieces(self.workgroup_size) {
            let coordinates = |it| piece.bounds(it, self.workgroup_size);
            let mut evaluator = self.evaluator(inputs, &coordinates);
            let accesses = self.accesses.get(&slot).into_iter().flatten();
            for (access, axis) in accesses.flat_map(|access| [(access, 0), (access, 1)]) {
                let (length, runs) = (f64::from(size[axis]), &mut runs[axis]);
                match &access.location {
                    Location::Texel(at) => runs.extend(evaluator.bounds(&at[axis]).runs()),
                    Location::Sample { at, offset, sampler } => {
                        let offset =
                            evaluator.bounds(&offset[axis]).hull().unwrap_or([f64::NAN; 2]);
                        let taps = |&run| sampled(run, offset, length, samplers(*sampler));
                        runs.extend(evaluator.bounds(&at[axis]).runs().iter().flat_map(taps));
                    }
                    _ => runs.push([0.0, length]),
                }
            }
        }
        let [columns, rows] = runs;
        [below(size.x.into(), columns), below(size.y.into(), rows)]
    }

    /// The bytes that some invocations may read of a storage buffer, of which this many are bound.
    pub fn bytes(
        &self,
        slot: BindingSlot,
        size: u64,
        invocations: &Invocations,
        inputs: Inputs,
    ) -> Ranges {
        let mut runs = Vec::new();
        for piece in invocations.pieces(self.workgroup_size) {
            let coordinates = |it| piece.bounds(it, self.workgroup_size);
            let mut evaluator = self.evaluator(inputs, &coordinates);
            for access in self.accesses.get(&slot).into_iter().flatten() {
                match &access.location {
                    // Past this size, an index that is held as a negative one could be in bounds.
                    Location::Element(element) if size <= 1 << 31 => {
                        let (start, stride) = (f64::from(element.start), f64::from(element.stride));
                        let bytes = |run: &[f64; 2]| {
                            [
                                start + run[0].max(0.0) * stride,
                                start + (run[1] + 1.0) * stride - 1.0,
                            ]
                        };
                        runs.extend(evaluator.bounds(&element.index).runs().iter().map(bytes));
                    }
                    _ => runs.push([0.0, size as f64]),
                }
            }
        }
        below(size, runs)
    }
}

#[cfg(test)]
mod tests;
