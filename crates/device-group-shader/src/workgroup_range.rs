//! Keeping a compute shader to some of its workgroups.
//!
//! Vulkan has no indirect dispatch with a base. So each device launches all the workgroups, with a variant of the
//! shader in which the others' return at once.

use std::ops::Range;

use glam::UVec2;
use spirv::{BuiltIn, Op};
use vklink::spirv_reader::{HEADER, Instruction, built_ins, emit, instructions};

const MAX_NEW_IDS: u32 = 18;

/// The module with its entry point behind a test of the workgroup's column and row. `None` unless it has one entry
/// point, and loads its workgroup's or its global id as a whole vector, as naga's do.
pub fn confined(
    module: &[u32],
    workgroup_size: UVec2,
    workgroups: Range<UVec2>,
) -> Option<Vec<u32>> {
    let all: Vec<_> = instructions(module).collect();
    let (head, code) = all.split_at(all.iter().position(|it| it.op == Op::Function)?);
    let mut entry_points = head.iter().filter(|it| it.op == Op::EntryPoint);
    let entry = *entry_points.next().filter(|_| entry_points.next().is_none())?.operands.get(1)?;
    let ids = [(BuiltIn::WorkgroupId, UVec2::ONE), (BuiltIn::GlobalInvocationId, workgroup_size)];
    let (vector, variable, scale) = ids.into_iter().find_map(|(built_in, scale)| {
        let variables = Vec::from_iter(built_ins(module, built_in));
        code.iter().find_map(|it| match (it.op, it.operands) {
            (Op::Load, &[kind, _, from, ..]) if variables.contains(&from) => {
                Some((kind, from, scale))
            }
            _ => None,
        })
    })?;
    let word = *head
        .iter()
        .find(|it| it.op == Op::TypeVector && it.operands.first() == Some(&vector))?
        .operands
        .get(1)?;
    let is_entry = |it: &Instruction| it.op == Op::Function && it.operands.get(1) == Some(&entry);
    let &[void, _, control, signature] = code.iter().find(|it| is_entry(it))?.operands else {
        return None;
    };

    let mut out = module[..HEADER].to_vec();
    out[3] = module[3].checked_add(MAX_NEW_IDS)?;
    let mut next = module[3]..;
    let mut id = || next.next().unwrap_or_default();
    out.extend(head.iter().flat_map(|it| it.words));
    let declared = head.iter().find(|it| it.op == Op::TypeBool).and_then(|it| it.operands.first());
    let boolean = declared.copied().unwrap_or_else(|| {
        let boolean = id();
        emit(&mut out, Op::TypeBool, &[boolean]);
        boolean
    });
    // A coordinate lies in a range if its distance from the start, which wraps below that, is less than the length.
    let [start, end] = [workgroups.start, workgroups.end].map(|it| it.saturating_mul(scale));
    let ranges = [0, 1].map(|axis| {
        [start[axis], end[axis].saturating_sub(start[axis])].map(|value| {
            let constant = id();
            emit(&mut out, Op::Constant, &[word, constant, value]);
            constant
        })
    });
    // The new function takes the entry point's id, and so its execution modes.
    let body = id();
    for instruction in code {
        match is_entry(instruction) {
            true => emit(&mut out, Op::Function, &[void, body, control, signature]),
            false => out.extend(instruction.words),
        }
    }
    let [position, is_inside, run, done] = [(); 4].map(|()| id());
    emit(&mut out, Op::Function, &[void, entry, 0, signature]);
    emit(&mut out, Op::Label, &[id()]);
    emit(&mut out, Op::Load, &[vector, position, variable]);
    let [in_columns, in_rows] = [0, 1].map(|axis| {
        let ([start, length], [coordinate, distance, is_within]) =
            (ranges[axis], [(); 3].map(|()| id()));
        emit(&mut out, Op::CompositeExtract, &[word, coordinate, position, axis as u32]);
        emit(&mut out, Op::ISub, &[word, distance, coordinate, start]);
        emit(&mut out, Op::ULessThan, &[boolean, is_within, distance, length]);
        is_within
    });
    for (op, operands) in [
        (Op::LogicalAnd, &[boolean, is_inside, in_columns, in_rows][..]),
        (Op::SelectionMerge, &[done, 0]),
        (Op::BranchConditional, &[is_inside, run, done]),
        (Op::Label, &[run]),
        (Op::FunctionCall, &[void, id(), body]),
        (Op::Branch, &[done]),
        (Op::Label, &[done]),
        (Op::Return, &[]),
        (Op::FunctionEnd, &[]),
    ] {
        emit(&mut out, op, operands);
    }
    Some(out)
}
