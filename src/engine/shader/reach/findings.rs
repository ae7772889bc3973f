//! What has been proved of a compute shader.

use bevy_math::{URect, UVec2};
use bevy_platform::collections::HashMap;

use super::term::{Inputs, Linear, Place, Term};

/// A set of *cases*. In case `n`, test `t` holds if bit `t` of `n` is set.
pub type Cases = u64;
pub const MOST_TESTS: usize = 6;

/// The cases in which a test holds.
pub fn holding(test: usize) -> Cases {
    (0..Cases::BITS).filter(|case| case >> test & 1 == 1).fold(0, |all, case| all | 1 << case)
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
    /// `None` if it is not known.
    pub index: Option<Index>,
    /// Where the array starts in the binding.
    pub start: u32,
    pub stride: u32,
    /// All of its bytes are touched.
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
pub struct Touch {
    pub location: Location,
    pub is_store: bool,
    /// Where it may happen.
    pub cases: Cases,
}

#[derive(Debug, Default)]
pub struct Reach {
    /// The size of a workgroup.
    pub tile: UVec2,
    /// Each holds if its first number is less than its second.
    pub(super) tests: Vec<[Linear; 2]>,
    pub touches: HashMap<Place, Vec<Touch>>,
    /// For each binding that can be written, the cases in which an invocation may end without having
    /// stored a whole texel or element.
    pub unwritten: HashMap<Place, Cases>,
}

impl Reach {
    /// Whether any of these invocations may be in one of the cases.
    pub fn may_be(&self, mut cases: Cases, ids: URect, inputs: Inputs) -> bool {
        if ids.is_empty() {
            return false;
        }
        for (at, sides) in self.tests.iter().enumerate() {
            match sides.each_ref().map(|side| side.affine(self.tile, inputs)?.range(ids)) {
                [Some([_, most]), Some([least, _])] if most < least => cases &= holding(at),
                [Some([least, _]), Some([_, most])] if least >= most => cases &= !holding(at),
                _ => {}
            }
        }
        cases != 0
    }
}
