//! The numbers that the proof follows. Like the shader's, they have 32 bits, and integers wrap.

use std::sync::Arc;

use smallvec::SmallVec;

/// A descriptor set's index, and a binding's number in that set.
pub type BindingSlot = (u32, u32);

/// A deeper expression counts as unknown, which bounds every recursion over one.
const MAX_DEPTH: u8 = 96;
/// Deeper expressions are equal only if they are one and the same.
const COMPARED_DEPTH: u8 = 5;

/// Where a shader's settings are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Source {
    /// In the uniform buffer at this binding.
    Uniform(BindingSlot),
    /// In the push constants, which wgpu calls immediates.
    PushConstants,
}

/// A number that is fixed before a draw or a dispatch starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Input {
    /// `num_workgroups`, on an axis.
    Workgroups(usize),
    /// The size of the bound view's first mip level, on an axis. The third is its depth, or its layers.
    ImageSize(BindingSlot, usize),
    /// The number of bytes that are bound.
    BufferSize(BindingSlot),
    /// The 32 bits at this offset in bytes.
    Word(Source, u32),
}

/// Gives `None` for what is not known on the host.
pub type Inputs<'a> = &'a dyn Fn(Input) -> Option<u32>;

/// A number that tells one invocation from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Coordinate {
    /// The workgroup's id, on an axis.
    Workgroup(usize),
    /// The invocation's id within its workgroup, on an axis.
    Local(usize),
    /// The fragment's x or y, as a float.
    Position(usize),
    /// An interpolated float, by its location and its component.
    Varying(u32, u32),
    /// The vertex's index.
    Vertex,
    /// A float that the vertex has from a buffer, by its location and its component.
    Attribute(u32, u32),
}

/// How an operator takes the bits of its operands.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Signed,
    Unsigned,
    Float,
}

/// A truth value is the integer 0 or 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operator {
    Add(Kind),
    Subtract(Kind),
    Multiply(Kind),
    Divide(Kind),
    Remainder(Kind),
    Min(Kind),
    Max(Kind),
    Abs(Kind),
    Less(Kind),
    Equal,
    BitAnd,
    /// Rounds down as it divides by a power of two.
    ShiftRight(Kind),
    ShiftLeft,
    /// The float that has an integer's bits.
    FloatBits,
    ToFloat(Kind),
    ToInteger(Kind),
    Floor,
    Fract,
    /// A sine or a cosine.
    Wave,
    /// The second operand if the first is true, and otherwise the third.
    Select,
    /// One of its two operands, by a path that is not known.
    Either,
}

#[derive(Debug, PartialEq)]
pub enum Term {
    Unknown,
    /// An integer is held as a signed one.
    Constant(f64),
    Input(Input),
    Coordinate(Coordinate),
    /// What a variable holds at the start of some round of a loop. This is an index into the pattern's list of those.
    Carried(usize),
    Operation(Operator, SmallVec<[Expression; 2]>),
}

/// How an expression depends on the invocation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Degree {
    /// It is one number for all.
    Uniform,
    /// It is a sum of uniform multiples of the ids.
    Linear,
    Other,
}

#[derive(Debug)]
struct Node {
    term: Term,
    depth: u8,
    degree: Degree,
}

/// One number of a shader's, as a function of the [inputs](Input) and the [coordinates](Coordinate).
#[derive(Debug, Clone)]
pub struct Expression(Arc<Node>);

impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            || (self.0.depth <= COMPARED_DEPTH && self.0.term == other.0.term)
    }
}

impl From<Term> for Expression {
    fn from(term: Term) -> Self {
        let (depth, degree) = match &term {
            Term::Constant(_) | Term::Input(_) => (0, Degree::Uniform),
            Term::Coordinate(Coordinate::Workgroup(_) | Coordinate::Local(_)) => {
                (0, Degree::Linear)
            }
            Term::Operation(operator, operands) => {
                let depth = operands.iter().map(|it| it.0.depth).max().unwrap_or(0);
                (depth + 1, degree_of(*operator, operands))
            }
            _ => (0, Degree::Other),
        };
        if depth > MAX_DEPTH {
            Term::Unknown.into()
        } else {
            Self(Arc::new(Node { term, depth, degree }))
        }
    }
}

fn degree_of(operator: Operator, operands: &[Expression]) -> Degree {
    let highest = operands.iter().map(Expression::degree).max().unwrap_or(Degree::Uniform);
    let has_factor = operands.iter().any(|it| it.degree() == Degree::Uniform);
    match (operator, highest) {
        (Operator::Either, _) => Degree::Other,
        (_, Degree::Uniform)
        | (Operator::Add(Kind::Signed) | Operator::Subtract(Kind::Signed), _) => highest,
        (Operator::Multiply(Kind::Signed), _) if has_factor => highest,
        _ => Degree::Other,
    }
}

impl Expression {
    pub(super) fn constant(number: impl Into<f64>) -> Self {
        Term::Constant(number.into()).into()
    }

    pub(super) fn of(operator: Operator, operands: impl IntoIterator<Item = Self>) -> Self {
        Term::Operation(operator, operands.into_iter().collect()).into()
    }

    pub(super) fn term(&self) -> &Term {
        &self.0.term
    }

    pub(super) fn degree(&self) -> Degree {
        self.0.degree
    }

    /// Tells it from every other expression that is alive.
    pub(super) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }
}
