//! What has been proved of a shader.

use std::ops::Range;

use glam::UVec3;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    bounds::{Bounds, Evaluator},
    expression::{BindingSlot, Coordinate, Expression, Input, Inputs, Term},
};

/// A truth table over the shader's comparisons, with a bit for each *case*: one way for them all to turn
/// out. In case `n`, comparison `t` is true if bit `t` of `n` is set. So `&` and `|` combine conditions.
pub type Cases = u64;
/// Six comparisons have 64 cases. A later one counts as unknown.
pub const MAX_COMPARISONS: usize = 6;

/// The cases in which a comparison holds.
pub fn cases_where(comparison: usize) -> Cases {
    (0..Cases::BITS).filter(|case| case >> comparison & 1 == 1).fold(0, |all, case| all | 1 << case)
}

/// An element of an array in a buffer, or a part of one.
#[derive(Debug, Clone, PartialEq)]
pub struct Element {
    /// Which element.
    pub index: Expression,
    /// Where the array starts in the binding.
    pub start: u32,
    /// The bytes from one element to the next.
    pub stride: u32,
    /// The access covers all of the element's bytes.
    pub is_whole: bool,
}

/// The place in a binding that an access goes to.
#[derive(Debug, Clone, PartialEq)]
pub enum Location {
    /// A texel of a 2D or 3D image. The third coordinate is the layer or the slice, and zero if there is none.
    Texel([Expression; 3]),
    /// What a sampler takes from a 2D or 3D image, in any layer or slice.
    Sample {
        /// The coordinates, as fractions of the image.
        at: [Expression; 2],
        /// Texels that are added to those.
        offset: [Expression; 2],
        /// The sampler's binding.
        sampler: BindingSlot,
    },
    /// A part of a storage buffer.
    Element(Element),
    /// Nothing is known.
    Anywhere,
}

/// One load or store.
#[derive(Debug, Clone, PartialEq)]
pub struct MemoryAccess {
    /// Where it goes.
    pub location: Location,
    /// It may be a store.
    pub is_store: bool,
    /// The cases in which an invocation may make this access.
    pub cases: Cases,
}

/// Every access that one shader makes to its images and storage buffers.
#[derive(Debug, Default)]
pub struct AccessPattern {
    /// The size of a compute shader's workgroups.
    pub workgroup_size: UVec3,
    /// The comparisons that are linear in the invocation's id. Each is true if its first number is less than its second.
    pub(super) comparisons: Vec<[Expression; 2]>,
    /// For each [carried](Term::Carried) variable, its value before the loop, and at the end of a round.
    pub(super) carried: Vec<[Expression; 2]>,
    /// By binding.
    pub accesses: FxHashMap<BindingSlot, Vec<MemoryAccess>>,
    /// For each binding that can be written, the cases in which an invocation may end without having
    /// stored a whole texel or element.
    pub unwritten: FxHashMap<BindingSlot, Cases>,
    /// What a vertex shader gives: each [`Coordinate::Varying`], and as a [`Coordinate::Position`] each
    /// of the four clip coordinates.
    pub outputs: Vec<(Coordinate, Expression)>,
}

impl Location {
    /// The numbers that say which columns and rows, or which elements, it is in.
    pub fn expressions(&self) -> impl Iterator<Item = &Expression> {
        let (first, second): (&[_], &[_]) = match self {
            Self::Texel(at) => (&at[..2], &[]),
            Self::Sample { at, offset, .. } => (at, offset),
            Self::Element(element) => (std::slice::from_ref(&element.index), &[]),
            Self::Anywhere => (&[], &[]),
        };
        first.iter().chain(second)
    }

    /// Whether it may be any place at all, whatever the inputs.
    pub fn is_unbounded(&self) -> bool {
        let mut unknown = self.expressions().take(2).map(|it| *it.term() == Term::Unknown);
        unknown.all(|it| it)
    }
}

impl AccessPattern {
    /// Whether any of these invocations may be in one of the cases.
    pub fn may_be(&self, mut cases: Cases, ids: &Range<UVec3>, inputs: Inputs) -> bool {
        if ids.start.cmpge(ids.end).any() {
            return false;
        }
        for (at, sides) in self.comparisons.iter().enumerate() {
            match sides.each_ref().map(|side| side.affine(self.workgroup_size, inputs)?.range(ids))
            {
                [Some([_, most]), Some([least, _])] if most < least => cases &= cases_where(at),
                [Some([least, _]), Some([_, most])] if least >= most => cases &= !cases_where(at),
                _ => {}
            }
        }
        cases != 0
    }

    /// Whether a vertex shader's position can be worked out on the host, given its inputs and attributes.
    pub fn has_position(&self) -> bool {
        let is_known = |it: &(_, Expression)| *it.1.term() != Term::Unknown;
        [0, 1, 3]
            .map(Coordinate::Position)
            .iter()
            .all(|axis| self.outputs.iter().any(|it| it.0 == *axis && is_known(it)))
    }

    /// What finds the bounds of this shader's expressions, where each coordinate has the bounds that it is given.
    pub fn evaluator<'a>(
        &'a self,
        inputs: Inputs<'a>,
        coordinates: &'a dyn Fn(Coordinate) -> Bounds,
    ) -> Evaluator<'a> {
        Evaluator::new(&self.carried, inputs, coordinates)
    }

    /// The inputs on which some of this shader's expressions depend, each once.
    pub fn inputs_of<'a>(
        &'a self,
        expressions: impl Iterator<Item = &'a Expression>,
    ) -> Vec<Input> {
        let (mut waiting, mut seen, mut found) =
            (Vec::from_iter(expressions), FxHashSet::default(), Vec::new());
        while let Some(expression) = waiting.pop() {
            match expression.term() {
                _ if !seen.insert(expression.address()) => {}
                Term::Input(input) if !found.contains(input) => found.push(*input),
                Term::Carried(variable) => waiting.extend(&self.carried[*variable]),
                Term::Operation(_, operands) => waiting.extend(operands),
                _ => {}
            }
        }
        found
    }
}
