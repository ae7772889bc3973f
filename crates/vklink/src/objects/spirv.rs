//! The `DeviceIndex` built-in. Each driver device believes that it is device 0, so the shader's
//! input variable becomes a private one that starts with the true index.

const OP_ENTRY_POINT: u32 = 15;
const OP_TYPE_POINTER: u32 = 32;
const OP_CONSTANT: u32 = 43;
const OP_VARIABLE: u32 = 59;
const OP_DECORATE: u32 = 71;
const DECORATION_BUILT_IN: u32 = 11;
const BUILT_IN_DEVICE_INDEX: u32 = 4438;
const STORAGE_PRIVATE: u32 = 6;
/// From this version on, an entry point lists its private variables as well as its inputs.
const VERSION_1_4: u32 = 0x0001_0400;

fn instructions(mut words: &[u32]) -> impl Iterator<Item = (u32, &[u32])> {
    std::iter::from_fn(move || {
        let (instruction, rest) = words.split_at_checked((*words.first()? >> 16) as usize)?;
        words = rest;
        let (head, operands) = instruction.split_first()?;
        Some((head & 0xffff, operands))
    })
}

/// The module with `DeviceIndex` fixed at `device`, or `None` if it needs no change.
pub(crate) fn fix_device_index(module: &[u32], device: u32) -> Option<Vec<u32>> {
    let (header, body) = module.split_at_checked(5).filter(|_| device != 0)?;
    let variables: Vec<u32> = instructions(body)
        .filter_map(|instruction| match instruction {
            (OP_DECORATE, &[id, DECORATION_BUILT_IN, BUILT_IN_DEVICE_INDEX]) => Some(id),
            _ => None,
        })
        .collect();
    if variables.is_empty() {
        return None;
    }

    let mut out = header.to_vec();
    let mut next_id = header[3];
    let mut emit = |op: u32, operands: &[u32]| {
        out.push((operands.len() as u32 + 1) << 16 | op);
        out.extend(operands);
    };
    for (op, operands) in instructions(body) {
        match (op, operands) {
            (OP_DECORATE, [id, ..]) if variables.contains(id) => {}
            (OP_ENTRY_POINT, _) if header[1] < VERSION_1_4 => {
                let name_words = operands.get(2..)?.iter().position(|word| word >> 24 == 0)? + 1;
                let (fixed, interface) = operands.split_at(2 + name_words);
                let kept = interface.iter().filter(|id| !variables.contains(id));
                emit(op, &fixed.iter().chain(kept).copied().collect::<Vec<_>>());
            }
            (OP_VARIABLE, &[input_pointer, id, ..]) if variables.contains(&id) => {
                let integer = instructions(body).find_map(|instruction| match instruction {
                    (OP_TYPE_POINTER, &[id, _, pointee]) if id == input_pointer => Some(pointee),
                    _ => None,
                })?;
                let (pointer, constant) = (next_id, next_id + 1);
                next_id += 2;
                emit(OP_TYPE_POINTER, &[pointer, STORAGE_PRIVATE, integer]);
                emit(OP_CONSTANT, &[integer, constant, device]);
                emit(OP_VARIABLE, &[pointer, id, STORAGE_PRIVATE, constant]);
            }
            _ => emit(op, operands),
        }
    }
    out[3] = next_id;
    Some(out)
}
