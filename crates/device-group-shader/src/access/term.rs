//! The numbers that the proof follows. Like the shader's, they have 32 bits and wrap.

use std::{ops::Range, sync::Arc};

use glam::UVec2;

/// A descriptor set's index, and a binding's number in that set.
pub type BindingSlot = (u32, u32);

/// A larger expression counts as unknown, which bounds the time to evaluate one.
const MAX_NODES: usize = 32;
/// Below this, signed and unsigned numbers agree.
const SIGN: u32 = 1 << 31;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Source {
    Uniform(BindingSlot),
    PushConstants,
}

/// A number that is fixed before a dispatch starts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Input {
    /// `num_workgroups`, on an axis.
    Workgroups(usize),
    /// The size of the bound view's first mip level, on an axis.
    ImageSize(BindingSlot, usize),
    BufferSize(BindingSlot),
    /// The 32 bits at this offset in bytes.
    Word(Source, u32),
}

/// Gives `None` for what is not known on the host.
pub type Inputs<'a> = &'a dyn Fn(Input) -> Option<u32>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Least,
    /// This and the next two take the bits of floats. `Truncate` ignores its second operand.
    FloatLeast,
    FloatMost,
    Truncate,
}

/// A number that is the same in every invocation.
#[derive(Debug, Clone, PartialEq)]
pub enum Term {
    Constant(u32),
    Input(Input),
    Operation(Operator, Arc<[Term; 2]>),
}

impl Operator {
    fn apply(self, a: u32, b: u32) -> Option<u32> {
        let [x, y] = [a, b].map(f32::from_bits);
        match self {
            Self::Add => Some(a.wrapping_add(b)),
            Self::Subtract => Some(a.wrapping_sub(b)),
            Self::Multiply => Some(a.wrapping_mul(b)),
            Self::Divide => a.checked_div(b).filter(|_| a | b < SIGN),
            Self::Least => (a | b < SIGN).then_some(a.min(b)),
            Self::FloatLeast => x.partial_cmp(&y).map(|_| x.min(y).to_bits()),
            Self::FloatMost => x.partial_cmp(&y).map(|_| x.max(y).to_bits()),
            Self::Truncate => (0.0..SIGN as f32).contains(&x).then_some(x as u32),
        }
    }
}

impl Term {
    const ZERO: Self = Self::Constant(0);

    /// Applies an operator, folding constants. `None` if the result is undefined or too large.
    pub fn with(&self, operator: Operator, other: &Self) -> Option<Self> {
        use Operator::{Add, Multiply, Subtract};
        match (operator, self, other) {
            (_, &Self::Constant(a), &Self::Constant(b)) => operator.apply(a, b).map(Self::Constant),
            (Multiply, Self::Constant(0), _) | (Multiply, _, Self::Constant(0)) => Some(Self::ZERO),
            (Add, Self::Constant(0), it) | (Add | Subtract, it, Self::Constant(0)) => {
                Some(it.clone())
            }
            _ => (self.nodes() + other.nodes() < MAX_NODES)
                .then(|| Self::Operation(operator, Arc::new([self.clone(), other.clone()]))),
        }
    }

    fn nodes(&self) -> usize {
        let Self::Operation(_, operands) = self else { return 1 };
        1 + operands.iter().map(Self::nodes).sum::<usize>()
    }

    pub fn value(&self, inputs: Inputs) -> Option<u32> {
        match self {
            &Self::Constant(value) => Some(value),
            &Self::Input(input) => inputs(input),
            Self::Operation(operator, both) => {
                operator.apply(both[0].value(inputs)?, both[1].value(inputs)?)
            }
        }
    }
}

/// A sum of multiples of the workgroup's x and y, of the x and y within that, and of one.
#[derive(Debug, Clone, PartialEq)]
pub struct Linear([Term; 5]);

impl From<Term> for Linear {
    fn from(term: Term) -> Self {
        Self([Term::ZERO, Term::ZERO, Term::ZERO, Term::ZERO, term])
    }
}

impl Linear {
    pub fn of_ids(workgroup: UVec2, local: UVec2) -> Self {
        Self([workgroup.x, workgroup.y, local.x, local.y, 0].map(Term::Constant))
    }

    /// The number that all invocations share, if it does not depend on their ids.
    pub fn uniform(&self) -> Option<&Term> {
        self.0[..4].iter().all(|it| *it == Term::ZERO).then_some(&self.0[4])
    }

    /// `None` if the result is not linear.
    pub fn with(&self, operator: Operator, other: &Self) -> Option<Self> {
        let each = |term: &dyn Fn(usize) -> Option<Term>| {
            Some(Self([term(0)?, term(1)?, term(2)?, term(3)?, term(4)?]))
        };
        match (operator, self.uniform(), other.uniform()) {
            (_, Some(a), Some(b)) => a.with(operator, b).map(Self::from),
            (Operator::Add | Operator::Subtract, ..) => {
                each(&|at| self.0[at].with(operator, &other.0[at]))
            }
            (Operator::Multiply, Some(factor), _) => each(&|at| other.0[at].with(operator, factor)),
            (Operator::Multiply, _, Some(factor)) => each(&|at| self.0[at].with(operator, factor)),
            _ => None,
        }
    }

    /// Evaluates the coefficients for one dispatch. `None` unless they are known, and the number
    /// depends only on the global id.
    pub fn affine(&self, workgroup_size: UVec2, inputs: Inputs) -> Option<Affine> {
        let [group_x, group_y, x, y, constant] = self.0.each_ref().map(|it| it.value(inputs));
        // Where a workgroup is one invocation wide, that one's id within it is zero.
        let step = |group: u32, local: u32, side: u32| {
            let step = if side == 1 { group } else { local };
            (step.wrapping_mul(side) == group).then_some(u64::from(step))
        };
        let (x, y) = (step(group_x?, x?, workgroup_size.x)?, step(group_y?, y?, workgroup_size.y)?);
        Some(Affine { x, y, constant: constant?.into() })
    }
}

/// `x * id.x + y * id.y + constant`, of the global id.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Affine {
    pub x: u64,
    pub y: u64,
    pub constant: u64,
}

impl Affine {
    pub const AXES: [Self; 2] =
        [Self { x: 1, y: 0, constant: 0 }, Self { x: 0, y: 1, constant: 0 }];

    /// The least and the greatest value over these invocations. `None` if the shader's 32 bits may
    /// have wrapped.
    pub fn range(&self, ids: &Range<UVec2>) -> Option<[u64; 2]> {
        let at = |id: UVec2| {
            (self.x * u64::from(id.x))
                .saturating_add(self.y * u64::from(id.y))
                .saturating_add(self.constant)
        };
        Some([at(ids.start), at(ids.end - 1)]).filter(|range| range[1] < SIGN.into())
    }
}
