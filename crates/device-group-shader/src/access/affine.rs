//! Expressions that step evenly from one invocation to the next.

use std::ops::Range;

use glam::{U64Vec3, UVec3};

use super::{
    bounds::{Bounds, Evaluator},
    expression::{Coordinate, Degree, Expression, Input, Inputs, Kind, Operator, Term},
};

/// Below this, signed and unsigned numbers agree.
const SIGN: u64 = 1 << 31;
/// No image is wider or taller, so a clamp to this changes no fragment's position.
const MAX_COORDINATE: f64 = 65536.0;
/// Bounds the work on an expression whose parts are shared many times over.
const MAX_TERMS: u32 = 256;

/// `steps · id + constant`, of an invocation's global id.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Affine {
    /// What one more adds, on each axis.
    pub steps: U64Vec3,
    /// Its value in the first invocation.
    pub constant: u64,
}

impl Affine {
    /// The global id on one axis.
    pub fn axis(axis: usize) -> Self {
        Self { steps: U64Vec3::AXES[axis], constant: 0 }
    }

    /// The least and the greatest value over these invocations. `None` if the shader's 32 bits may have wrapped.
    pub(super) fn range(&self, ids: &Range<UVec3>) -> Option<[u64; 2]> {
        let at = |id: UVec3| {
            (self.steps * id.as_u64vec3())
                .to_array()
                .into_iter()
                .fold(self.constant, u64::saturating_add)
        };
        Some([at(ids.start), at(ids.end - 1)]).filter(|range| range[1] < SIGN)
    }
}

/// The factors of the workgroup's id, those of the id within that, and the constant.
type Factors = [u32; 7];

impl Expression {
    /// Its value, if that is the same in all invocations and the host knows it.
    pub fn uniform(&self, inputs: Inputs) -> Option<u32> {
        match *self.term() {
            Term::Constant(number) => Some(number as i64 as u32),
            _ => Evaluator::new(&[], inputs, &|_| Bounds::any()).bounds(self).word(),
        }
    }

    /// What is under a clamp from above, by which naga keeps an index in bounds, and the limit of that clamp.
    pub fn unclamped(&self) -> (&Self, Option<&Self>) {
        match self.term() {
            Term::Operation(Operator::Min(Kind::Signed | Kind::Unsigned), both)
                if both[0].degree() == Degree::Linear && both[1].degree() == Degree::Uniform =>
            {
                (&both[0], Some(&both[1]))
            }
            _ => (self, None),
        }
    }

    /// `None` unless it depends only on the global id, by factors that are known.
    pub fn affine(&self, workgroup_size: UVec3, inputs: Inputs) -> Option<Affine> {
        let factors = self.factors(inputs, &mut 0)?;
        let step = |axis: usize| {
            let (group, local, side) = (factors[axis], factors[3 + axis], workgroup_size[axis]);
            // Where a workgroup is one invocation wide, that one's id within it is zero.
            let step = if side == 1 { group } else { local };
            (step.wrapping_mul(side) == group).then_some(u64::from(step))
        };
        Some(Affine {
            steps: U64Vec3::new(step(0)?, step(1)?, step(2)?),
            constant: factors[6].into(),
        })
    }

    fn factors(&self, inputs: Inputs, terms: &mut u32) -> Option<Factors> {
        let only =
            |at: usize, factor: u32| std::array::from_fn(|it| if it == at { factor } else { 0 });
        *terms += 1;
        match (self.degree(), self.term()) {
            _ if *terms > MAX_TERMS => None,
            (Degree::Uniform, _) => Some(only(6, self.uniform(inputs)?)),
            (_, &Term::Coordinate(Coordinate::Workgroup(axis))) => Some(only(axis, 1)),
            (_, &Term::Coordinate(Coordinate::Local(axis))) => Some(only(3 + axis, 1)),
            (Degree::Linear, Term::Operation(operator, both)) => {
                let (a, b) = (both[0].factors(inputs, terms)?, both[1].factors(inputs, terms)?);
                Some(std::array::from_fn(|at| match operator {
                    Operator::Add(_) => a[at].wrapping_add(b[at]),
                    Operator::Subtract(_) => a[at].wrapping_sub(b[at]),
                    _ if both[0].degree() == Degree::Uniform => a[6].wrapping_mul(b[at]),
                    _ => a[at].wrapping_mul(b[6]),
                }))
            }
            _ => None,
        }
    }

    /// Whether it is the fragment's own column or row, as long as the floats that it adds to `shifts` are zero.
    /// Those are uniforms that the shader subtracts, such as a viewport's corner.
    pub(crate) fn is_own_pixel(&self, axis: usize, shifts: &mut Vec<Input>) -> bool {
        let Term::Operation(operator, operands) = self.term() else {
            return *self.term() == Term::Coordinate(Coordinate::Position(axis));
        };
        let keeps_pixel = match (operator, operands.get(1).map(Self::term)) {
            (Operator::ToInteger(_) | Operator::ToFloat(_) | Operator::Floor, _) => true,
            (Operator::Max(Kind::Float), Some(&Term::Constant(low))) => low <= 0.0,
            (Operator::Min(Kind::Float), Some(&Term::Constant(high))) => high >= MAX_COORDINATE,
            (Operator::Subtract(Kind::Float), Some(Term::Operation(Operator::FloatBits, bits)))
                if let Term::Input(shift) = *bits[0].term() =>
            {
                shifts.push(shift);
                true
            }
            _ => false,
        };
        keeps_pixel && operands[0].is_own_pixel(axis, shifts)
    }
}
