//! What an id or a variable can stand for.

use std::rc::Rc;

use super::{
    pattern::{Cases, Element, Index},
    term::{BindingSlot, Linear, Source, Term},
};

#[derive(Debug, Clone, PartialEq, Default)]
pub enum Value {
    #[default]
    Unknown,
    /// The bits of a 32-bit integer or float.
    Number(Rc<Index>),
    /// The cases in which it may be true, and those in which it may be false.
    Bool(Cases, Cases),
    Composite(Rc<[Value]>),
    Image(BindingSlot),
    Pointer(Rc<Pointer>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Pointer {
    /// Into the variable with this number. `None` for an index that is not known.
    Local(usize, Vec<Option<u32>>),
    /// To an object of a type, at an offset in bytes.
    Uniform(Source, u32, u32),
    /// To an object of a type, at an offset in bytes in a storage buffer.
    Storage(BindingSlot, u32, u32),
    Element(BindingSlot, Element),
    /// To somewhere in a storage buffer.
    Within(BindingSlot),
    Image(BindingSlot),
    /// To memory that is no binding's, or one's that has been given up on.
    Untracked,
}

impl From<Linear> for Value {
    fn from(value: Linear) -> Self {
        Self::Number(Rc::new(Index { value, most: None }))
    }
}

impl From<Term> for Value {
    fn from(term: Term) -> Self {
        Linear::from(term).into()
    }
}

impl From<Pointer> for Value {
    fn from(pointer: Pointer) -> Self {
        Self::Pointer(Rc::new(pointer))
    }
}

impl FromIterator<Value> for Value {
    fn from_iter<I: IntoIterator<Item = Value>>(parts: I) -> Self {
        Self::Composite(parts.into_iter().collect())
    }
}

impl Value {
    pub fn index(&self) -> Option<&Index> {
        if let Self::Number(index) = self { Some(index) } else { None }
    }

    pub fn linear(&self) -> Option<&Linear> {
        self.index().filter(|it| it.most.is_none()).map(|it| &it.value)
    }

    pub fn constant(&self) -> Option<u32> {
        if let &Term::Constant(bits) = self.linear()?.uniform()? { Some(bits) } else { None }
    }

    pub fn cases(&self) -> (Cases, Cases) {
        if let &Self::Bool(yes, no) = self { (yes, no) } else { (Cases::MAX, Cases::MAX) }
    }

    /// Whether it tells more than a constant would.
    pub fn is_symbolic(&self) -> bool {
        match self {
            Self::Unknown | Self::Bool(..) => false,
            Self::Number(_) => self.constant().is_none(),
            Self::Composite(parts) => parts.iter().any(Self::is_symbolic),
            Self::Image(_) => true,
            Self::Pointer(pointer) => !matches!(**pointer, Pointer::Local(..) | Pointer::Untracked),
        }
    }

    pub fn part(&self, at: Option<u32>) -> Self {
        let Self::Composite(parts) = self else { return Self::Unknown };
        at.and_then(|at| parts.get(at as usize)).cloned().unwrap_or_default()
    }

    pub fn at(&self, path: impl IntoIterator<Item = Option<u32>>) -> Self {
        path.into_iter().fold(self.clone(), |whole, at| whole.part(at))
    }

    /// Itself, with another value at the end of a path.
    pub fn replacing(&self, path: &[Option<u32>], new: Self) -> Self {
        match (self, path) {
            (_, []) => new,
            (Self::Composite(parts), &[Some(at), ref rest @ ..]) if (at as usize) < parts.len() => {
                let mut parts = parts.to_vec();
                parts[at as usize] = parts[at as usize].replacing(rest, new);
                Self::Composite(parts.into())
            }
            _ => Self::Unknown,
        }
    }

    /// What is known where two paths meet, each of which is taken in some cases.
    pub fn merged(&self, own_cases: Cases, other: &Self, other_cases: Cases) -> Self {
        match (self, other) {
            _ if self == other => self.clone(),
            (Self::Bool(..), _) | (_, Self::Bool(..)) => {
                let (a, b) = (self.cases(), other.cases());
                Self::Bool(a.0 & own_cases | b.0 & other_cases, a.1 & own_cases | b.1 & other_cases)
            }
            (Self::Composite(a), Self::Composite(b)) => {
                a.iter().zip(b.iter()).map(|(a, b)| a.merged(own_cases, b, other_cases)).collect()
            }
            _ => Self::Unknown,
        }
    }
}
