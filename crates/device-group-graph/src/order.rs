//! Filling each wait for a gather with work that does not depend on it.
//!
//! ```text
//! as routed    | shadow maps | prepass | send |    waits    | receive | ambient occlusion |
//! as ordered   | prepass | send | shadow maps | receive | ambient occlusion |
//! ```
//!
//! The transfer then starts earlier too. A step moves only past those with which none of its uses conflict.
//! The renderer's own barriers stay where they were, so what moves is given new ones.

use crate::{
    hazards::{Hazards, Touch, is_movable, touches},
    program::{Due, Op, Program},
    resource::ResourceId,
    step::{Access, Graph, Kind},
};

pub fn fill_waits(graph: &Graph, program: Program) -> Program {
    let first_pass = graph.iter().position(|step| step.kind == Kind::Pass).unwrap_or(usize::MAX);
    // Nothing before `settled` is looked at again, which keeps the work linear.
    let (mut ops, mut settled) = (Vec::with_capacity(program.ops.len()), 0);
    let mut is_receipt_next = false;
    for op in program.ops {
        let starts_wait = matches!(op, Op::Send(Due::Now, _));
        let is_query = matches!(op, Op::Run(at) if graph[at].kind == Kind::Query);
        ops.push(op);
        if starts_wait {
            let waiting = take_independent(graph, &mut ops, settled, first_pass);
            add_with_barriers(graph, waiting, &mut ops);
        }
        if std::mem::replace(&mut is_receipt_next, starts_wait) || is_query {
            settled = ops.len();
        }
    }
    Program { ops, ..program }
}

/// Takes out the ops, from `start` on, on which no op that stays depends. The last stays.
fn take_independent(graph: &Graph, ops: &mut Vec<Op>, start: usize, first_pass: usize) -> Vec<Op> {
    let mut hazards = Hazards::default();
    let moves = |op: &Op| match op {
        &Op::Run(at) => {
            hazards.lets_pass(is_movable(&graph[at], at > first_pass), touches(&graph[at]))
        }
        &Op::Forward(at, _) => hazards.lets_pass(false, touches(&graph[at])),
        Op::Send(_, parcels) | Op::Receive(parcels) => {
            let is_sent = matches!(op, Op::Send(..));
            let touches =
                parcels.iter().map(|it| -> Touch { (it.resource.id, it.span.clone(), is_sent) });
            hazards.lets_pass(!is_sent, touches)
        }
        Op::Barrier | Op::RunPart(..) => false,
    };
    let mut moves = Vec::from_iter(ops[start..].iter().rev().map(moves));
    ops.extract_if(start.., |_| moves.pop() == Some(true)).collect()
}

/// A step that stores to a buffer gets a barrier on each side, and one follows all. Those for images have kept
/// their order, because they are uses of the images.
fn add_with_barriers(graph: &Graph, moved: Vec<Op>, ops: &mut Vec<Op>) {
    let stores = |op: &Op| {
        let &Op::Run(at) = op else { return false };
        graph[at].uses_to(Access::Write).any(|it| !matches!(it.resource.id, ResourceId::Image(..)))
    };
    let (is_empty, mut has_stored) = (moved.is_empty(), false);
    for op in moved {
        if std::mem::replace(&mut has_stored, stores(&op)) || has_stored {
            ops.push(Op::Barrier);
        }
        ops.push(op);
    }
    ops.extend((!is_empty).then_some(Op::Barrier));
}
