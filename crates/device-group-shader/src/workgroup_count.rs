//! Making `num_workgroups` a constant. A device that runs part of a dispatch would see only its own count.

use glam::UVec3;
use spirv::{BuiltIn, Op};
use vklink::spirv_reader::{HEADER, Instruction, built_ins, emit, instructions};

pub(crate) fn is_read(module: &[u32]) -> bool {
    built_ins(module, BuiltIn::NumWorkgroups).next().is_some()
}

/// `None` unless the module only ever loads the whole vector, as naga's do.
pub fn fixed(module: &[u32], count: UVec3) -> Option<Vec<u32>> {
    let variables: Vec<_> = built_ins(module, BuiltIn::NumWorkgroups).collect();
    let all: Vec<_> = instructions(module).collect();
    let (head, code) = all.split_at(all.iter().position(|it| it.op == Op::Function)?);
    let load = |it: &Instruction| match (it.op, it.operands) {
        (Op::Load, &[kind, id, from, ..]) if variables.contains(&from) => Some((kind, id)),
        _ => None,
    };
    let passes_it_on = |it: &Instruction| {
        matches!(
            it.op,
            Op::AccessChain
                | Op::InBoundsAccessChain
                | Op::CopyObject
                | Op::CopyMemory
                | Op::FunctionCall
        ) && it.operands.iter().any(|id| variables.contains(id))
    };
    if code.iter().any(passes_it_on) {
        return None;
    }
    let Some((vector, _)) = code.iter().find_map(load) else { return Some(module.to_vec()) };
    let declaration =
        head.iter().find(|it| it.op == Op::TypeVector && it.operands.first() == Some(&vector));
    let (word, first) = (*declaration?.operands.get(1)?, module[3]);

    let mut out = module[..HEADER].to_vec();
    out[3] = first.checked_add(4)?;
    out.extend(head.iter().flat_map(|it| it.words));
    (first..)
        .zip(count.to_array())
        .for_each(|(id, value)| emit(&mut out, Op::Constant, &[word, id, value]));
    emit(&mut out, Op::ConstantComposite, &[vector, first + 3, first, first + 1, first + 2]);
    for instruction in code {
        match load(instruction) {
            Some((kind, id)) if kind == vector => {
                emit(&mut out, Op::CopyObject, &[kind, id, first + 3])
            }
            Some(_) => return None,
            None => out.extend(instruction.words),
        }
    }
    Some(out)
}
