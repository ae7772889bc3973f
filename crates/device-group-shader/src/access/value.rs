//! What an id or a variable can stand for.

use std::rc::Rc;

use super::{
    expression::{BindingSlot, Expression, Operator, Source, Term},
    pattern::{Cases, Element},
};

#[derive(Debug, Clone, PartialEq, Default)]
pub enum Value {
    #[default]
    Unknown,
    /// A 32-bit integer or float.
    Number(Expression),
    /// The cases in which it may be true, those in which it may be false, and how it is computed.
    Bool(Cases, Cases, Option<Expression>),
    Composite(Rc<[Value]>),
    /// An image, and the sampler that it has been combined with.
    Image(BindingSlot, Option<BindingSlot>),
    Sampler(BindingSlot),
    Pointer(Rc<Pointer>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Pointer {
    /// Into the variable with this number, by these indices.
    Local(usize, Vec<Value>),
    /// To an object of a type, at an offset in bytes.
    Uniform(Source, u32, u32),
    /// To an object of a type, at an offset in bytes in a storage buffer.
    Storage(BindingSlot, u32, u32),
    Element(BindingSlot, Element),
    /// To somewhere in a storage buffer.
    Within(BindingSlot),
    Image(BindingSlot),
    Sampler(BindingSlot),
    /// To memory that is no binding's, or one's that has been given up on.
    Untracked,
}

impl From<Expression> for Value {
    fn from(expression: Expression) -> Self {
        if *expression.term() == Term::Unknown { Self::Unknown } else { Self::Number(expression) }
    }
}

impl From<Term> for Value {
    fn from(term: Term) -> Self {
        Expression::from(term).into()
    }
}

impl From<u32> for Value {
    fn from(bits: u32) -> Self {
        Expression::constant(bits as i32).into()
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
    /// A truth value as a number.
    pub fn expression(&self) -> Expression {
        match self {
            Self::Number(it) | Self::Bool(_, _, Some(it)) => it.clone(),
            _ => Term::Unknown.into(),
        }
    }

    /// An integer constant's bits.
    pub fn constant(&self) -> Option<u32> {
        let Self::Number(number) = self else { return None };
        if let Term::Constant(it) = *number.term() { Some(it as i64 as u32) } else { None }
    }

    pub fn cases(&self) -> (Cases, Cases) {
        if let &Self::Bool(yes, no, _) = self { (yes, no) } else { (Cases::MAX, Cases::MAX) }
    }

    /// Whether it leads to memory, whose accesses must not be lost sight of.
    pub fn is_reference(&self) -> bool {
        matches!(self, Self::Image(..) | Self::Pointer(_))
    }

    /// Whether it tells more than a constant would.
    pub fn is_symbolic(&self) -> bool {
        match self {
            Self::Unknown | Self::Bool(..) | Self::Sampler(_) => false,
            Self::Number(_) => self.constant().is_none(),
            Self::Composite(parts) => parts.iter().any(Self::is_symbolic),
            Self::Image(..) => true,
            Self::Pointer(pointer) => !matches!(**pointer, Pointer::Local(..) | Pointer::Untracked),
        }
    }

    pub fn part(&self, at: u32) -> Self {
        let Self::Composite(parts) = self else { return Self::Unknown };
        parts.get(at as usize).cloned().unwrap_or_default()
    }

    /// What is at the end of a path of indices. One that is no constant may lead to any part, as in a table of offsets.
    pub fn at(&self, path: &[Self]) -> Self {
        let (Self::Composite(parts), Some((index, rest))) = (self, path.split_first()) else {
            return if path.is_empty() { self.clone() } else { Self::Unknown };
        };
        if let Some(at) = index.constant() {
            return self.part(at).at(rest);
        }
        let choices = (0..).zip(parts.iter().map(|part| part.at(rest)));
        let chosen = choices.reduce(|(_, others), (at, part): (i32, _)| {
            let is_it =
                Expression::of(Operator::Equal, [index.expression(), Expression::constant(at)]);
            (at, part.select(&Self::Bool(Cases::MAX, Cases::MAX, Some(is_it)), &others))
        });
        chosen.unwrap_or_default().1
    }

    /// Itself, with another value at the end of a path.
    pub fn replacing(&self, path: &[Self], new: Self) -> Self {
        let Some((index, rest)) = path.split_first() else { return new };
        match (self, index.constant()) {
            (Self::Composite(parts), Some(at)) if (at as usize) < parts.len() => {
                let mut parts = parts.to_vec();
                parts[at as usize] = parts[at as usize].replacing(rest, new);
                Self::Composite(parts.into())
            }
            _ => Self::Unknown,
        }
    }

    /// Itself where the condition is true, and otherwise the other.
    pub fn select(&self, condition: &Self, other: &Self) -> Self {
        let ((yes, no), test) = (condition.cases(), condition.expression());
        self.combined([yes, no], other, &|a, b| {
            Expression::of(Operator::Select, [test.clone(), a, b])
        })
    }

    /// What is known where two paths meet, each of which is taken in some cases.
    pub fn merged(&self, cases: [Cases; 2], other: &Self) -> Self {
        self.combined(cases, other, &|a, b| Expression::of(Operator::Either, [a, b]))
    }

    fn combined(
        &self,
        cases @ [own, others]: [Cases; 2],
        other: &Self,
        choice: &dyn Fn(Expression, Expression) -> Expression,
    ) -> Self {
        match (self, other) {
            (Self::Composite(a), Self::Composite(b)) if Rc::ptr_eq(a, b) => self.clone(),
            (Self::Composite(a), Self::Composite(b)) => {
                a.iter().zip(b.iter()).map(|(a, b)| a.combined(cases, b, choice)).collect()
            }
            _ if self == other => self.clone(),
            (Self::Bool(..), _) | (_, Self::Bool(..)) => {
                let (a, b) = (self.cases(), other.cases());
                Self::Bool(a.0 & own | b.0 & others, a.1 & own | b.1 & others, None)
            }
            (Self::Number(a), Self::Number(b)) => choice(a.clone(), b.clone()).into(),
            _ => Self::Unknown,
        }
    }
}
