//! The instructions that only compute a value.

use std::rc::Rc;

use spirv::{GlslStd450Op as Glsl, Op};

use super::{
    pattern::{Index, MAX_COMPARISONS, cases_where},
    term::{Linear, Operator, Term},
    value::Value,
};

/// An operation that works on each component by itself, if it is one that is followed. New comparisons
/// are added to `comparisons`.
pub fn of_components(
    op: Op,
    operands: &[Value],
    comparisons: &mut Vec<[Linear; 2]>,
) -> Option<Value> {
    Some(match (op, operands) {
        (Op::IAdd, [a, b]) => combine(Operator::Add, a, b),
        (Op::ISub, [a, b]) => combine(Operator::Subtract, a, b),
        (Op::IMul, [a, b]) => combine(Operator::Multiply, a, b),
        (Op::ConvertFToU | Op::ConvertFToS, [a]) => combine(Operator::Truncate, a, a),
        (Op::ULessThan | Op::SLessThan, [a, b]) | (Op::UGreaterThan | Op::SGreaterThan, [b, a]) => {
            is_less(a, b, comparisons)
        }
        (Op::UGreaterThanEqual | Op::SGreaterThanEqual, [a, b])
        | (Op::ULessThanEqual | Op::SLessThanEqual, [b, a]) => not(&is_less(a, b, comparisons)),
        (Op::LogicalNot, [a]) => not(a),
        (Op::LogicalAnd, [a, b]) => and(a, b),
        (Op::LogicalOr, [a, b]) => not(&and(&not(a), &not(b))),
        (Op::Select, [condition, a, b]) => a.merged(condition.cases().0, b, condition.cases().1),
        _ => return None,
    })
}

/// As [`of_components`], for a function of the `GLSL.std.450` instruction set.
pub fn of_function(function: u32, operands: &[Value]) -> Option<Value> {
    Some(match (Glsl::from_u32(function)?, operands) {
        (Glsl::UMin, [a, b]) if [a, b].iter().any(|it| it.constant() == Some(0)) => {
            Term::Constant(0).into()
        }
        (Glsl::UMin | Glsl::SMin, [a, b]) => {
            clamped(a, b).unwrap_or_else(|| combine(Operator::Least, a, b))
        }
        (Glsl::FClamp, [a, low, high]) => {
            combine(Operator::FloatLeast, &combine(Operator::FloatMost, a, low), high)
        }
        _ => return None,
    })
}

/// Reduces a vector of booleans, as `op` does: `OpAll` or `OpAny`.
pub fn reduce(op: Op, vector: &Value) -> Value {
    let Value::Composite(parts) = vector else { return Value::Unknown };
    let flip = |it: &Value| if op == Op::Any { not(it) } else { it.clone() };
    flip(&parts.iter().map(flip).reduce(|a, b| and(&a, &b)).unwrap_or_default())
}

pub fn combine(operator: Operator, a: &Value, b: &Value) -> Value {
    let both = a.linear().zip(b.linear());
    both.and_then(|(a, b)| a.with(operator, b)).map(Value::from).unwrap_or_default()
}

/// naga keeps an index in bounds in this way.
fn clamped(index: &Value, most: &Value) -> Option<Value> {
    let value = index.linear().filter(|it| it.uniform().is_none())?.clone();
    Some(Value::Number(Rc::new(Index { value, most: Some(most.linear()?.uniform()?.clone()) })))
}

fn not(value: &Value) -> Value {
    Value::Bool(value.cases().1, value.cases().0)
}

fn and(a: &Value, b: &Value) -> Value {
    Value::Bool(a.cases().0 & b.cases().0, a.cases().1 | b.cases().1)
}

/// A comparison is decided only where both its numbers are below 2^31, so their signedness does not matter. Elsewhere
/// a signed and an unsigned comparison of the same numbers can differ, so each instruction has a comparison of its own.
fn is_less(a: &Value, b: &Value, comparisons: &mut Vec<[Linear; 2]>) -> Value {
    let Some((a, b)) = a.linear().zip(b.linear()) else { return Value::Unknown };
    if comparisons.len() == MAX_COMPARISONS || (a.uniform().is_some() && b.uniform().is_some()) {
        return Value::Unknown;
    }
    comparisons.push([a.clone(), b.clone()]);
    let holds = cases_where(comparisons.len() - 1);
    Value::Bool(holds, !holds)
}
