//! The numbers from which a position is made.

use std::fmt::Write;

use super::{MAX_BUFFERS, Projection};
use crate::access::BindingSlot;

/// Past this, the bound on rounding is too wide to be of use.
const MAX_ROUNDINGS: u32 = 1024;

/// An index into [`Terms`]. A term's operands come before it.
pub type Id = usize;

#[derive(Clone, Copy)]
pub enum Term {
    Bits(u32),
    Instance,
    /// The number of bytes that are bound.
    Bytes(BindingSlot),
    /// The 32 bits at an offset in a buffer.
    Word(BindingSlot, Id),
    /// An index, times a stride.
    Element(Id, u32),
    /// The WGSL operator between two unsigned integers.
    Integer(char, Id, Id),
    Least(Id, Id),
    /// The float that has an integer's bits. Those that follow are floats too.
    Number(Id),
    /// A component of the attribute at a location.
    Point(u32, u32),
    Sum(Id, Id),
    Negated(Id),
    /// The second does not depend on any attribute.
    Product(Id, Id),
}

/// Each comes with whether it depends on an attribute.
#[derive(Default)]
pub struct Terms(Vec<(Term, bool)>);

impl Term {
    fn operands(self) -> impl Iterator<Item = Id> {
        use Term::*;
        let both = match self {
            Bits(_) | Instance | Bytes(_) | Point(..) => [None, None],
            Word(_, a) | Element(a, _) | Number(a) | Negated(a) => [Some(a), None],
            Integer(_, a, b) | Least(a, b) | Sum(a, b) | Product(a, b) => [Some(a), Some(b)],
        };
        both.into_iter().flatten()
    }
}

impl Terms {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn add(&mut self, term: Term) -> Id {
        let varies = matches!(term, Term::Point(..)) || term.operands().any(|it| self.0[it].1);
        self.0.push((term, varies));
        self.0.len() - 1
    }

    /// `None` if it is not affine.
    pub fn product(&mut self, a: Id, b: Id) -> Option<Id> {
        match (self.0[a].1, self.0[b].1) {
            (true, true) => None,
            (_, false) => Some(self.add(Term::Product(a, b))),
            (false, true) => Some(self.add(Term::Product(b, a))),
        }
    }

    pub fn constant(&self, id: Id) -> Option<u32> {
        if let Term::Bits(bits) = self.0[id].0 { Some(bits) } else { None }
    }

    /// An offset, moved on by some bytes.
    pub fn after(&mut self, offset: Id, bytes: u32) -> Id {
        if let Some(sum) = self.constant(offset).and_then(|it| it.checked_add(bytes)) {
            return self.add(Term::Bits(sum));
        }
        let bytes = self.add(Term::Bits(bytes));
        self.add(Term::Integer('+', offset, bytes))
    }

    /// `None` unless x, y and w are made of exactly one attribute, and of few buffers.
    pub fn projection(&self, position: [Id; 3]) -> Option<Projection> {
        let mut is_used = vec![false; self.0.len()];
        position.iter().for_each(|&it| is_used[it] = true);
        for id in (0..self.0.len()).rev() {
            let is_wanted = is_used[id];
            self.0[id].0.operands().for_each(|it| is_used[it] |= is_wanted);
        }
        // Names are dense, so that shaders which differ only in their other outputs give the same text.
        let (mut names, mut roundings) = (vec![0; self.0.len()], vec![0; self.0.len()]);
        let (mut location, mut buffers, mut body) = (None, Vec::new(), String::new());
        for (name, id) in (0..self.0.len()).filter(|&id| is_used[id]).enumerate() {
            let term = self.0[id].0;
            let mut buffer = |slot| {
                let known = buffers.iter().position(|&it| it == slot);
                known.unwrap_or_else(|| (buffers.len(), buffers.push(slot)).0)
            };
            let of = |id: Id| names[id];
            let text = match term {
                Term::Bits(bits) => format!("{bits}u"),
                Term::Instance => "instance".into(),
                Term::Bytes(slot) => format!("bytes({}u)", buffer(slot)),
                Term::Word(slot, at) => format!("word({}u, t{})", buffer(slot), of(at)),
                Term::Element(index, stride) => format!("element(t{}, {stride}u)", of(index)),
                Term::Integer(operator, a, b) => format!("t{} {operator} t{}", of(a), of(b)),
                Term::Least(a, b) => format!("min(t{}, t{})", of(a), of(b)),
                Term::Number(bits) => format!("number(t{})", of(bits)),
                Term::Point(at, axis) if *location.get_or_insert(at) == at && axis < 3 => {
                    format!("point[{axis}]")
                }
                Term::Point(..) => return None,
                Term::Sum(a, b) => format!("sum(t{}, t{})", of(a), of(b)),
                Term::Negated(a) => format!("negated(t{})", of(a)),
                Term::Product(a, b) => format!("product(t{}, t{})", of(a), of(b)),
            };
            writeln!(body, "    let t{name} = {text};").ok()?;
            let rounds = matches!(term, Term::Sum(..) | Term::Product(..));
            let count = term.operands().map(|it| roundings[it]).sum::<u32>() + u32::from(rounds);
            (names[id], roundings[id]) = (name, (count <= MAX_ROUNDINGS).then_some(count)?);
        }
        let ([x, y, w], most) =
            (position.map(|it| names[it]), position.iter().map(|&it| roundings[it]).max()?);
        let wgsl = format!(
            "const ROUNDINGS = {most}.0;\n\
            fn project(instance: u32, point: array<Form, 3>) -> array<Form, 3> {{\n\
            {body}    return array(t{x}, t{y}, t{w});\n}}\n"
        );
        (buffers.len() <= MAX_BUFFERS).then_some(Projection { location: location?, buffers, wgsl })
    }
}
