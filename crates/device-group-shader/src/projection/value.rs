//! What an id or a variable of a vertex shader can stand for.

use std::rc::Rc;

use super::terms::Id;
use crate::access::BindingSlot;

#[derive(Clone, Default)]
pub enum Value {
    #[default]
    Unknown,
    Integer(Id),
    Float(Id),
    /// A structure, a vector, or a matrix's columns.
    Composite(Rc<[Value]>),
    /// A pointer into the variable with this number. `None` is an index that is no constant.
    Local(usize, Vec<Option<u32>>),
    Buffer(Place),
    /// A pointer to memory whose contents are not followed.
    Elsewhere,
}

/// An object in a buffer.
#[derive(Clone, Copy)]
pub struct Place {
    pub slot: BindingSlot,
    /// Its type.
    pub kind: u32,
    pub offset: Id,
    /// The bytes from one column of a matrix in it to the next. `None` if its rows lie together instead.
    pub column_stride: Option<u32>,
}

impl FromIterator<Value> for Value {
    fn from_iter<I: IntoIterator<Item = Value>>(parts: I) -> Self {
        Self::Composite(parts.into_iter().collect())
    }
}

impl Value {
    pub fn part(&self, at: u32) -> Self {
        let Self::Composite(parts) = self else { return Self::Unknown };
        parts.get(at as usize).cloned().unwrap_or_default()
    }

    pub fn at(&self, path: &[Option<u32>]) -> Self {
        path.iter().fold(self.clone(), |whole, at| at.map_or(Self::Unknown, |at| whole.part(at)))
    }

    /// Itself, with another value at the end of a path. Parts that it lacks are unknown.
    pub fn replacing(&self, path: &[Option<u32>], new: Self) -> Self {
        /// A longer array is not worth following.
        const MAX_PARTS: u32 = 64;
        match *path {
            [] => new,
            [Some(at @ ..MAX_PARTS), ref rest @ ..] => {
                let known = if let Self::Composite(parts) = self { parts.len() as u32 } else { 0 };
                let mut parts = Vec::from_iter((0..known.max(at + 1)).map(|it| self.part(it)));
                parts[at as usize] = self.part(at).replacing(rest, new);
                Self::Composite(parts.into())
            }
            _ => Self::Unknown,
        }
    }
}
