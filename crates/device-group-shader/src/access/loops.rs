//! Loops, which are run once for all their rounds.
//!
//! At a loop's head, each number in a variable that the loop writes becomes a [`Term::Carried`], which stands for
//! its value in any one round. What it holds at the end of the round is noted beside its first value. A branch on
//! such a number tells more of it: behind `if i < 9`, `i` is the same as `min(i, 8)`, which has bounds.

use rustc_hash::FxHashMap;
use spirv::Op;
use vklink::spirv_reader::Instruction;

use super::{
    declarations::ids,
    expression::{Expression, Kind, Operator, Term},
    value::Value,
};

/// The pointers through which `body`, a part of `function`, may do more than load.
pub fn written(function: &[Instruction], body: &[Instruction]) -> Vec<u32> {
    let is_chain = |it: &&Instruction| matches!(it.op, Op::AccessChain | Op::InBoundsAccessChain);
    let mut roots = FxHashMap::<u32, u32>::default();
    for chain in function.iter().filter(is_chain) {
        if let &[_, id, base, ..] = chain.operands {
            roots.insert(id, roots.get(&base).copied().unwrap_or(base));
        }
    }
    let used = body.iter().filter(|it| it.op != Op::Load && !is_chain(it)).flat_map(ids);
    used.map(|id| *roots.get(id).unwrap_or(id)).collect()
}

/// A variable's value in any round, given the one that it has before the first.
pub fn carry(first: &Value, carried: &mut Vec<[Expression; 2]>) -> Value {
    match first {
        Value::Number(first) => {
            carried.push([first.clone(), first.clone()]);
            Term::Carried(carried.len() - 1).into()
        }
        Value::Composite(parts) => parts.iter().map(|part| carry(part, carried)).collect(),
        _ => Value::Unknown,
    }
}

/// Notes what a variable holds on one way back to the head, at which it held `start`.
pub fn close(start: &Value, end: &Value, carried: &mut [[Expression; 2]]) {
    match start {
        Value::Number(number) if let Term::Carried(variable) = *number.term() => {
            let next = &mut carried[variable][1];
            *next = Expression::of(Operator::Either, [next.clone(), end.expression()]);
        }
        Value::Composite(parts) => {
            (0..).zip(parts.iter()).for_each(|(at, part)| close(part, &end.part(at), carried))
        }
        _ => {}
    }
}

/// Rewrites the variables that hold a carried number, on the side of a branch where `test` has this outcome.
pub fn narrow(test: &Expression, outcome: bool, variables: &mut [Value]) {
    let Term::Operation(operator, sides) = test.term() else { return };
    let kind = match *operator {
        Operator::Less(kind) => kind,
        // This is how a truth value is negated.
        Operator::Equal if *sides[1].term() == Term::Constant(0.0) => {
            return narrow(&sides[0], !outcome, variables);
        }
        _ => return,
    };
    let is_strict = outcome && kind != Kind::Float;
    for side in (0..2).filter(|&side| matches!(sides[side].term(), Term::Carried(_))) {
        let (operator, step) = match (side == 0) == outcome {
            true => (Operator::Min(kind), -1),
            false => (Operator::Max(kind), 1),
        };
        let other = sides[1 - side].clone();
        let limit = match is_strict {
            true => {
                Expression::of(Operator::Add(Kind::Signed), [other, Expression::constant(step)])
            }
            false => other,
        };
        let (old, new) = (
            Value::Number(sides[side].clone()),
            Expression::of(operator, [sides[side].clone(), limit]),
        );
        variables.iter_mut().filter(|it| **it == old).for_each(|it| *it = new.clone().into());
    }
}
