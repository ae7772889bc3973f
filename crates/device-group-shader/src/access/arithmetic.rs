//! The instructions that only compute a value.

use spirv::{GlslStd450Op as Glsl, Op};

use super::{
    expression::{
        Degree, Expression,
        Kind::{self, Float, Signed, Unsigned},
        Operator::{self, *},
    },
    pattern::{Cases, MAX_COMPARISONS, cases_where},
    value::Value,
};

/// An operation that works on each component by itself, if it is one that is followed. New comparisons
/// are added to `comparisons`.
pub fn of_components(
    op: Op,
    operands: &[Value],
    comparisons: &mut Vec<[Expression; 2]>,
) -> Option<Value> {
    use Op::*;
    let kind = match op {
        ULessThan | UGreaterThan | ULessThanEqual | UGreaterThanEqual => Unsigned,
        FOrdLessThan | FOrdGreaterThan | FOrdLessThanEqual | FOrdGreaterThanEqual => Float,
        _ => Signed,
    };
    let operator = match (op, operands) {
        (ULessThan | SLessThan | FOrdLessThan, [a, b])
        | (UGreaterThan | SGreaterThan | FOrdGreaterThan, [b, a]) => {
            return Some(is_less(kind, a, b, comparisons));
        }
        // Of floats that may not be numbers, no bounds are known either way.
        (UGreaterThanEqual | SGreaterThanEqual | FOrdGreaterThanEqual, [a, b])
        | (ULessThanEqual | SLessThanEqual | FOrdLessThanEqual, [b, a]) => {
            return Some(not(&is_less(kind, a, b, comparisons)));
        }
        (IEqual, [a, b]) => return Some(is_equal(a, b)),
        (INotEqual, [a, b]) => return Some(not(&is_equal(a, b))),
        (LogicalNot, [a]) => return Some(not(a)),
        (LogicalAnd, [a, b]) => return Some(and(a, b)),
        (LogicalOr, [a, b]) => return Some(not(&and(&not(a), &not(b)))),
        (Op::Select, [condition, a, b]) => return Some(a.select(condition, b)),
        (SNegate, [a]) => return Some(apply(Subtract(Signed), [&0.into(), a])),
        (FNegate, [a]) => return Some(apply(Subtract(Float), [&0.into(), a])),
        (ConvertFToS, [a]) => return Some(apply(ToInteger(Signed), [a])),
        (ConvertFToU, [a]) => return Some(apply(ToInteger(Unsigned), [a])),
        (ConvertSToF, [a]) => return Some(apply(ToFloat(Signed), [a])),
        (ConvertUToF, [a]) => return Some(apply(ToFloat(Unsigned), [a])),
        (IAdd, _) => Add(Signed),
        (ISub, _) => Subtract(Signed),
        (IMul, _) => Multiply(Signed),
        (SDiv, _) => Divide(Signed),
        (UDiv, _) => Divide(Unsigned),
        (SRem | SMod, _) => Remainder(Signed),
        (UMod, _) => Remainder(Unsigned),
        (FAdd, _) => Add(Float),
        (FSub, _) => Subtract(Float),
        (FMul | VectorTimesScalar, _) => Multiply(Float),
        (FDiv, _) => Divide(Float),
        (BitwiseAnd, _) => BitAnd,
        (ShiftRightLogical, _) => ShiftRight(Unsigned),
        (ShiftRightArithmetic, _) => ShiftRight(Signed),
        (ShiftLeftLogical, _) => ShiftLeft,
        _ => return None,
    };
    let [a, b] = operands else { return None };
    Some(apply(operator, [a, b]))
}

/// As [`of_components`], for a function of the `GLSL.std.450` instruction set.
pub fn of_function(function: u32, operands: &[Value]) -> Option<Value> {
    use Glsl::*;
    let function = Glsl::from_u32(function)?;
    let kind = match function {
        UMin | UMax | UClamp => Unsigned,
        SMin | SMax | SClamp | SAbs => Signed,
        _ => Float,
    };
    Some(match (function, operands) {
        (UMin, [a, b]) if [a, b].iter().any(|it| it.constant() == Some(0)) => 0.into(),
        (UMin | SMin | FMin, [a, b]) => apply(Min(kind), [a, b]),
        (UMax | SMax | FMax, [a, b]) => apply(Max(kind), [a, b]),
        (UClamp | SClamp | FClamp, [a, low, high]) => {
            apply(Min(kind), [&apply(Max(kind), [a, low]), high])
        }
        (SAbs | FAbs, [a]) => apply(Abs(kind), [a]),
        (Glsl::Floor, [a]) => apply(Operator::Floor, [a]),
        (Ceil | Round | RoundEven | Trunc, [a]) => {
            let below = apply(Operator::Floor, [a]);
            below.merged([Cases::MAX; 2], &apply(Add(Float), [&below, &1.into()]))
        }
        (Glsl::Fract, [a]) => apply(Operator::Fract, [a]),
        (Sin | Cos, [a]) => apply(Wave, [a]),
        (Fma, [a, b, c]) => apply(Add(Float), [&apply(Multiply(Float), [a, b]), c]),
        _ => return None,
    })
}

/// A transpose or a product. `None` unless each operand's shape is known.
pub fn of_matrices(op: Op, operands: &[Value]) -> Option<Value> {
    fn parts(whole: &Value) -> Option<&[Value]> {
        if let Value::Composite(parts) = whole { Some(parts) } else { None }
    }
    let transpose = |matrix: &Value| {
        let columns = parts(matrix)?;
        let rows = 0..parts(columns.first()?)?.len() as u32;
        Some(Value::from_iter(rows.map(|at| columns.iter().map(|it| it.part(at)).collect())))
    };
    let dot = |a: &Value, b: &Value| {
        let (a, b) = Some((parts(a)?, parts(b)?)).filter(|(a, b)| a.len() == b.len())?;
        let products = a.iter().zip(b).map(|(a, b)| apply(Multiply(Float), [a, b]));
        products.reduce(|sum, next| apply(Add(Float), [&sum, &next]))
    };
    let dots = |matrix: &Value, vector: &Value| -> Option<Value> {
        parts(matrix)?.iter().map(|column| dot(column, vector)).collect()
    };
    match (op, operands) {
        (Op::Transpose, [matrix]) => transpose(matrix),
        (Op::VectorTimesMatrix, [vector, matrix]) => dots(matrix, vector),
        (Op::MatrixTimesVector, [matrix, vector]) => dots(&transpose(matrix)?, vector),
        (Op::MatrixTimesMatrix, [left, right]) => {
            let rows = transpose(left)?;
            parts(right)?.iter().map(|column| dots(&rows, column)).collect()
        }
        _ => None,
    }
}

/// Reduces a vector of booleans, as `op` does: `OpAll` or `OpAny`.
pub fn reduce(op: Op, vector: &Value) -> Value {
    let Value::Composite(parts) = vector else { return Value::Unknown };
    let flip = |it: &Value| if op == Op::Any { not(it) } else { it.clone() };
    flip(&parts.iter().map(flip).reduce(|a, b| and(&a, &b)).unwrap_or_default())
}

/// An unknown operand makes the result unknown, unless the operator bounds an integer whatever it is.
pub fn apply<const N: usize>(operator: Operator, operands: [&Value; N]) -> Value {
    let known = operands.iter().filter(|it| matches!(it, Value::Number(_))).count();
    let bounds = matches!(operator, Min(Signed | Unsigned) | Max(Signed) | Remainder(_) | BitAnd);
    if known == N || (bounds && known > 0) {
        Expression::of(operator, operands.map(Value::expression)).into()
    } else {
        Value::Unknown
    }
}

fn test_of(value: &Value) -> Option<Expression> {
    if let Value::Bool(_, _, test) = value { test.clone() } else { None }
}

fn not(value: &Value) -> Value {
    let test = test_of(value).map(|it| Expression::of(Equal, [it, Expression::constant(0)]));
    Value::Bool(value.cases().1, value.cases().0, test)
}

fn and(a: &Value, b: &Value) -> Value {
    let test = test_of(a).zip(test_of(b)).map(|(a, b)| Expression::of(Min(Signed), [a, b]));
    Value::Bool(a.cases().0 & b.cases().0, a.cases().1 | b.cases().1, test)
}

fn is_equal(a: &Value, b: &Value) -> Value {
    Value::Bool(Cases::MAX, Cases::MAX, Some(Expression::of(Equal, [a, b].map(Value::expression))))
}

/// A comparison's case is decided only where both its numbers are below 2^31, so their signedness does not matter.
/// Elsewhere a signed and an unsigned comparison of the same numbers can differ, so each instruction has one of its own.
fn is_less(kind: Kind, a: &Value, b: &Value, comparisons: &mut Vec<[Expression; 2]>) -> Value {
    let sides = [a, b].map(Value::expression);
    let test = Some(Expression::of(Less(kind), sides.clone()));
    if comparisons.len() == MAX_COMPARISONS
        || sides[0].degree().max(sides[1].degree()) != Degree::Linear
    {
        return Value::Bool(Cases::MAX, Cases::MAX, test);
    }
    comparisons.push(sides);
    let holds = cases_where(comparisons.len() - 1);
    Value::Bool(holds, !holds, test)
}
