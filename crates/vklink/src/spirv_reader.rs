//! Walking a SPIR-V module. The workspace's other crates use this too; it is no part of the API.
//!
//! `rspirv` builds a list of typed operands for every instruction, and takes twenty times as long over
//! Bevy's shaders. Each is read once for the plugin and once for each further GPU while the player waits for
//! the first frame, and few kinds of instruction matter, so the operands stay words here.

use spirv::Op;

/// The words of a module before its first instruction.
pub const HEADER: usize = 5;

/// One instruction of a module.
#[derive(Debug, Clone, Copy)]
pub struct Instruction<'a> {
    /// `Nop` for one that is newer than the `spirv` crate.
    pub op: Op,
    /// All that follows the opcode, the result's type and id included.
    pub operands: &'a [u32],
    /// The whole of it, to copy into another module.
    pub words: &'a [u32],
}

/// A module's instructions, as far as they are whole.
pub fn instructions(module: &[u32]) -> impl Iterator<Item = Instruction<'_>> {
    let mut rest = module.get(HEADER..).unwrap_or_default();
    std::iter::from_fn(move || {
        let words;
        (words, rest) = rest.split_at_checked((rest.first()? >> 16) as usize)?;
        let (first, operands) = words.split_first()?;
        Some(Instruction { op: Op::from_u32(first & 0xffff).unwrap_or(Op::Nop), operands, words })
    })
}

/// The variables that are decorated as this built-in.
pub fn built_ins(module: &[u32], built_in: spirv::BuiltIn) -> impl Iterator<Item = u32> {
    let decoration = [spirv::Decoration::BuiltIn as u32, built_in as u32];
    instructions(module).filter_map(move |instruction| match instruction {
        Instruction { op: Op::Decorate, operands: [id, rest @ ..], .. } if rest == decoration => {
            Some(*id)
        }
        _ => None,
    })
}

/// Adds an instruction to a module that is being written.
pub fn emit(module: &mut Vec<u32>, op: Op, operands: &[u32]) {
    module.push((operands.len() as u32 + 1) << 16 | op as u32);
    module.extend(operands);
}
