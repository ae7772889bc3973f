//! What a module declares before and between its functions.

use glam::UVec2;
use rustc_hash::{FxHashMap, FxHashSet};
use spirv::{BuiltIn, Decoration, ExecutionMode, ExecutionModel, Op, StorageClass};
use vklink::spirv_reader::Instruction;

use super::{
    pattern::Cases,
    term::{BindingSlot, Input, Linear, Source, Term},
    value::{Pointer, Value},
};

/// Bounds the work on a type. WGSL allows no deeper one.
const MAX_DEPTH: u32 = 15;

#[derive(Default)]
pub struct Declarations<'a> {
    pub workgroup_size: UVec2,
    pub entry: u32,
    /// The id of `GLSL.std.450`.
    pub glsl: Option<u32>,
    /// Each function's instructions, from `OpFunction` to `OpFunctionEnd`.
    pub functions: FxHashMap<u32, &'a [Instruction<'a>]>,
    /// The constants and the global variables.
    pub globals: FxHashMap<u32, Value>,
    /// What the built-in inputs hold. They are the first of the variables.
    pub inputs: Vec<Value>,
    /// The set and binding of each resource variable.
    pub slots: FxHashMap<u32, BindingSlot>,
    pub writable: Vec<BindingSlot>,
    /// The bindings that are arrays of resources.
    pub arrays: Vec<BindingSlot>,
    types: FxHashMap<u32, (Op, &'a [u32])>,
    /// Each decoration's first operand, keyed by its target, its member if it has one, and its
    /// kind.
    decorations: FxHashMap<(u32, Option<u32>, Decoration), u32>,
}

impl<'a> Declarations<'a> {
    /// `None` unless the module is one compute shader, whose workgroups are one invocation deep.
    pub fn of(all: &'a [Instruction<'a>]) -> Option<Self> {
        let mut this = Self::default();
        let mut entries = all.iter().filter(|it| it.op == Op::EntryPoint);
        let (&[model, entry, ..], None) = (entries.next()?.operands, entries.next()) else {
            return None;
        };
        this.entry = (model == ExecutionModel::GLCompute as u32).then_some(entry)?;
        let (head, code) = all.split_at(all.iter().position(|it| it.op == Op::Function)?);
        head.iter().try_for_each(|it| this.declare(it))?;
        for function in code.split_inclusive(|it| it.op == Op::FunctionEnd) {
            this.functions.insert(*function[0].operands.get(1)?, function);
        }
        (this.workgroup_size != UVec2::ZERO).then_some(this)
    }

    fn declare(&mut self, &Instruction { op, operands, .. }: &Instruction<'a>) -> Option<()> {
        let value = match (op, operands) {
            (Op::ExecutionMode, &[_, mode, x, y, z]) if mode == ExecutionMode::LocalSize as u32 => {
                self.workgroup_size = UVec2::new(x, y);
                return (z == 1 && x > 0 && y > 0).then_some(());
            }
            (Op::ExtInstImport, &[id, name, ..]) if name.to_le_bytes() == *b"GLSL" => {
                self.glsl = Some(id);
                return Some(());
            }
            (Op::Decorate, &[id, ref rest @ ..]) => return self.decorate(id, None, rest),
            (Op::MemberDecorate, &[id, at, ref rest @ ..]) => {
                return self.decorate(id, Some(at), rest);
            }
            (Op::Constant, &[kind, _, bits]) if self.is_word(kind) => Term::Constant(bits).into(),
            (Op::ConstantTrue, _) => Value::Bool(Cases::MAX, 0),
            (Op::ConstantFalse, _) => Value::Bool(0, Cases::MAX),
            (Op::ConstantNull, &[kind, _]) => {
                self.filled(kind, 0, 0, &|_| Term::Constant(0).into())
            }
            (Op::ConstantComposite, [_, _, parts @ ..]) => {
                parts.iter().map(|id| self.globals.get(id).cloned().unwrap_or_default()).collect()
            }
            (Op::Variable, &[kind, id, class, ..]) => self.variable(kind, id, class).into(),
            (_, &[id, ref rest @ ..]) if is_type(op) => {
                self.types.insert(id, (op, rest));
                return Some(());
            }
            _ => return Some(()),
        };
        self.globals.insert(*operands.get(1)?, value);
        Some(())
    }

    fn decorate(&mut self, id: u32, member: Option<u32>, words: &[u32]) -> Option<()> {
        let decoration = Decoration::from_u32(*words.first()?)?;
        self.decorations.insert((id, member, decoration), words.get(1).copied().unwrap_or(0));
        // The `WorkgroupSize` built-in would override the size in `LocalSize`.
        (words != [Decoration::BuiltIn as u32, BuiltIn::WorkgroupSize as u32]).then_some(())
    }

    fn decoration(&self, id: u32, decoration: Decoration) -> Option<u32> {
        self.decorations.get(&(id, None, decoration)).copied()
    }

    fn variable(&mut self, pointer: u32, id: u32, class: u32) -> Pointer {
        let (kind, class) = (self.pointee(pointer), StorageClass::from_u32(class));
        if let Some(value) =
            self.decoration(id, Decoration::BuiltIn).and_then(|it| self.built_in(it))
        {
            self.inputs.push(value);
            return Pointer::Local(self.inputs.len() - 1, Vec::new());
        }
        let [set, binding] =
            [Decoration::DescriptorSet, Decoration::Binding].map(|it| self.decoration(id, it));
        let Some(slot) = set.zip(binding) else {
            let is_pushed = class == Some(StorageClass::PushConstant);
            return if is_pushed {
                Pointer::Uniform(Source::PushConstants, kind, 0)
            } else {
                Pointer::Untracked
            };
        };
        self.slots.insert(id, slot);
        let (op, operands) = self.kind(kind);
        let is_uniform = class == Some(StorageClass::Uniform)
            && self.decoration(kind, Decoration::Block).is_some();
        let is_sampled = op == Op::TypeImage && operands.get(5) == Some(&1);
        let is_memory = matches!(op, Op::TypeImage | Op::TypeStruct);
        if is_memory
            && !is_uniform
            && !is_sampled
            && self.decoration(id, Decoration::NonWritable).is_none()
        {
            self.writable.push(slot);
        }
        match op {
            Op::TypeImage => Pointer::Image(slot),
            Op::TypeStruct if is_uniform => Pointer::Uniform(Source::Uniform(slot), kind, 0),
            Op::TypeStruct => Pointer::Storage(slot, kind, 0),
            _ => {
                self.arrays.push(slot);
                Pointer::Untracked
            }
        }
    }

    /// The value of a built-in input. Each z is zero, because only a dispatch that is one workgroup
    /// deep is ever divided.
    fn built_in(&self, built_in: u32) -> Option<Value> {
        let ids = |workgroup: UVec2, local: UVec2| {
            let axes = [UVec2::X, UVec2::Y, UVec2::ZERO].into_iter();
            axes.map(|axis| Linear::of_ids(workgroup * axis, local * axis).into()).collect()
        };
        let count = |axis| Term::Input(Input::Workgroups(axis));
        Some(match BuiltIn::from_u32(built_in)? {
            BuiltIn::GlobalInvocationId => ids(self.workgroup_size, UVec2::ONE),
            BuiltIn::WorkgroupId => ids(UVec2::ONE, UVec2::ZERO),
            BuiltIn::LocalInvocationId => ids(UVec2::ZERO, UVec2::ONE),
            BuiltIn::LocalInvocationIndex => {
                Linear::of_ids(UVec2::ZERO, UVec2::new(1, self.workgroup_size.x)).into()
            }
            BuiltIn::NumWorkgroups => {
                [count(0), count(1), Term::Constant(1)].into_iter().map(Value::from).collect()
            }
            _ => return None,
        })
    }

    pub fn is_type(&self, id: u32) -> bool {
        self.types.contains_key(&id)
    }

    /// A type's opcode, and its operands after its id.
    pub fn kind(&self, id: u32) -> (Op, &'a [u32]) {
        self.types.get(&id).copied().unwrap_or((Op::Nop, &[]))
    }

    pub fn pointee(&self, pointer: u32) -> u32 {
        self.kind(pointer).1.get(1).copied().unwrap_or(0)
    }

    fn is_word(&self, kind: u32) -> bool {
        matches!(self.kind(kind), (Op::TypeInt | Op::TypeFloat, [32, ..]))
    }

    /// The number of components of a vector type. `None` for any other type.
    pub fn components(&self, kind: u32) -> Option<u32> {
        if let (Op::TypeVector, &[_, count]) = self.kind(kind) { Some(count) } else { None }
    }

    /// The type of an array's elements, and their stride.
    pub fn elements(&self, kind: u32) -> Option<(u32, u32)> {
        let (Op::TypeArray | Op::TypeRuntimeArray, &[element, ..]) = self.kind(kind) else {
            return None;
        };
        Some((element, self.decoration(kind, Decoration::ArrayStride).filter(|&it| it > 0)?))
    }

    /// The type of a structure's member or a vector's component, and its offset in bytes.
    pub fn member(&self, kind: u32, at: u32) -> Option<(u32, u32)> {
        match self.kind(kind) {
            (Op::TypeStruct, members) => {
                let offset = self.decorations.get(&(kind, Some(at), Decoration::Offset));
                Some((*members.get(at as usize)?, offset.copied().unwrap_or(0)))
            }
            (Op::TypeVector, &[part, count]) if at < count && self.is_word(part) => {
                Some((part, 4 * at))
            }
            _ => None,
        }
    }

    /// A value of a type, each of whose words is made from its offset. Arrays and matrices are unknown.
    pub fn filled(&self, kind: u32, offset: u32, depth: u32, word: &dyn Fn(u32) -> Value) -> Value {
        let part = |(kind, start): (u32, u32)| {
            self.filled(kind, offset.saturating_add(start), depth + 1, word)
        };
        match self.kind(kind).0 {
            _ if self.is_word(kind) => word(offset),
            Op::TypeStruct | Op::TypeVector
                if depth < MAX_DEPTH && self.member(kind, 0).is_some() =>
            {
                (0..).map_while(|at| self.member(kind, at)).map(part).collect()
            }
            _ => Value::Unknown,
        }
    }

    /// How many bytes a store of a type is sure to write.
    pub fn stored_bytes(&self, kind: u32) -> u32 {
        let words = std::cell::Cell::new(0);
        self.filled(kind, 0, 0, &|_| Term::Constant(words.replace(words.get() + 1)).into());
        4 * words.get()
    }

    /// The bindings that a function names, with all that it calls.
    pub fn bindings_of(&self, function: u32) -> FxHashSet<BindingSlot> {
        let (mut waiting, mut seen, mut found) =
            (vec![function], FxHashSet::default(), FxHashSet::default());
        while let Some(function) = waiting.pop() {
            let code = self.functions.get(&function).filter(|_| seen.insert(function));
            for instruction in code.into_iter().copied().flatten() {
                found.extend(ids(instruction).iter().filter_map(|id| self.slots.get(id)));
                waiting.extend(
                    instruction.operands.get(2).filter(|_| instruction.op == Op::FunctionCall),
                );
            }
        }
        found
    }
}

/// An instruction's operands, less the literals of the commonest. One that is left may pass for an id, which
/// errs on the safe side.
pub fn ids<'a>(&Instruction { op, operands, .. }: &Instruction<'a>) -> &'a [u32] {
    let range = match op {
        Op::ExtInst => 4..operands.len(),
        Op::CompositeExtract | Op::ArrayLength | Op::Load => 2..3,
        Op::CompositeInsert | Op::VectorShuffle => 2..4,
        Op::Store => 0..2,
        Op::Switch => 0..1,
        Op::Line => 0..0,
        _ => return operands,
    };
    operands.get(range).unwrap_or(operands)
}

fn is_type(op: Op) -> bool {
    (Op::TypeVoid..=Op::TypeFunction).contains(&op)
        || matches!(op, Op::TypeRayQueryKHR | Op::TypeAccelerationStructureKHR)
}
