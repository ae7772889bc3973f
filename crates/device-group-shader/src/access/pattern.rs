//! What has been proved of a compute shader.

use std::ops::Range;

use glam::UVec2;
use rustc_hash::FxHashMap;

use super::term::{BindingSlot, Inputs, Linear, Term};

/// A truth table over the shader's comparisons, with a bit for each *case*: one way for them all to turn
/// out. In case `n`, comparison `t` is true if bit `t` of `n` is set. So `&` and `|` combine conditions.
pub type Cases = u64;
/// Six comparisons have 64 cases. A later one counts as unknown.
pub const MAX_COMPARISONS: usize = 6;

/// The cases in which a comparison holds.
pub fn cases_where(comparison: usize) -> Cases {
    (0..Cases::BITS).filter(|case| case >> comparison & 1 == 1).fold(0, |all, case| all | 1 << case)
}

/// A coordinate or an index, and any limit that it is clamped to.
#[derive(Debug, Clone, PartialEq)]
pub struct Index {
    pub value: Linear,
    pub most: Option<Term>,
}

/// An element of an array in a buffer, or a part of one.
#[derive(Debug, Clone, PartialEq)]
pub struct Element {
    /// `None` if the index is not a linear function of the invocation's id.
    pub index: Option<Index>,
    /// Where the array starts in the binding.
    pub start: u32,
    pub stride: u32,
    /// The access covers all of the element's bytes.
    pub is_whole: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Location {
    Texel([Index; 2]),
    Element(Element),
    Anywhere,
}

/// One load or store.
#[derive(Debug, Clone, PartialEq)]
pub struct MemoryAccess {
    pub location: Location,
    pub is_store: bool,
    /// The cases in which an invocation may make this access.
    pub cases: Cases,
}

#[derive(Debug, Default)]
pub struct AccessPattern {
    /// The size of a workgroup.
    pub workgroup_size: UVec2,
    /// The shader's comparisons that depend on the invocation. Each is true if its first number is
    /// less than its second.
    pub(super) comparisons: Vec<[Linear; 2]>,
    pub accesses: FxHashMap<BindingSlot, Vec<MemoryAccess>>,
    /// For each binding that can be written, the cases in which an invocation may end without having
    /// stored a whole texel or element.
    pub unwritten: FxHashMap<BindingSlot, Cases>,
}

impl AccessPattern {
    /// Whether any of these invocations may be in one of the cases.
    pub fn may_be(&self, mut cases: Cases, ids: &Range<UVec2>, inputs: Inputs) -> bool {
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
}
