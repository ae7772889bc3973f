//! Changes to a shader for one member.

use spirv::{BuiltIn, Capability, Op, StorageClass};

use crate::spirv_reader::{HEADER, Instruction, built_ins, emit, instructions};

/// From this version on, an entry point lists its private variables as well as its inputs.
const VERSION_1_4: u32 = 0x0001_0400;

/// The module without the names that debuggers show.
pub(crate) fn without_names(module: &[u32]) -> Vec<u32> {
    let kept = instructions(module).filter(|it| !matches!(it.op, Op::Name | Op::MemberName));
    module.iter().take(HEADER).chain(kept.flat_map(|it| it.words)).copied().collect()
}

/// Whether the module follows a device address itself.
pub(crate) fn follows_addresses(module: &[u32]) -> bool {
    instructions(module).any(|it| match it.op {
        Op::Capability => it.operands == [Capability::PhysicalStorageBufferAddresses as u32],
        op => op == Op::ConvertUToAccelerationStructureKHR,
    })
}

/// The module with `DeviceIndex` fixed at `device`, or `None` if it needs no change. Each driver device
/// believes that it is device 0, so the input variable becomes a private one with the true index.
pub(crate) fn fix_device_index(module: &[u32], device: u32) -> Option<Vec<u32>> {
    let header @ &[_, version, _, mut next_id, _] = module.first_chunk().filter(|_| device != 0)?;
    let variables: Vec<u32> = built_ins(module, BuiltIn::DeviceIndex).collect();
    if variables.is_empty() {
        return None;
    }

    let (mut out, private) = (header.to_vec(), StorageClass::Private as u32);
    for Instruction { op, operands, words } in instructions(module) {
        match (op, operands) {
            (Op::Decorate, [id, ..]) if variables.contains(id) => {}
            (Op::EntryPoint, _) if version < VERSION_1_4 => {
                let name_words = operands.get(2..)?.iter().position(|word| word >> 24 == 0)? + 1;
                let (fixed, interface) = operands.split_at(2 + name_words);
                let kept = interface.iter().filter(|id| !variables.contains(id));
                emit(&mut out, op, &fixed.iter().chain(kept).copied().collect::<Vec<_>>());
            }
            (Op::Variable, &[input_pointer, id, ..]) if variables.contains(&id) => {
                let integer = instructions(module).find_map(|it| match (it.op, it.operands) {
                    (Op::TypePointer, &[id, _, pointee]) if id == input_pointer => Some(pointee),
                    _ => None,
                })?;
                let (pointer, constant) = (next_id, next_id + 1);
                next_id += 2;
                emit(&mut out, Op::TypePointer, &[pointer, private, integer]);
                emit(&mut out, Op::Constant, &[integer, constant, device]);
                emit(&mut out, Op::Variable, &[pointer, id, private, constant]);
            }
            _ => out.extend(words),
        }
    }
    out[3] = next_id;
    Some(out)
}
