//! What a module declares before and between its functions.

use glam::UVec3;
use rustc_hash::{FxHashMap, FxHashSet};
use spirv::{BuiltIn, Decoration, Dim, ExecutionMode, ExecutionModel, Op, StorageClass};
use vklink::spirv_reader::Instruction;

use super::{
    arithmetic::apply,
    expression::{BindingSlot, Coordinate, Expression, Input, Kind, Operator, Source, Term},
    pattern::Cases,
    value::{Pointer, Value},
};

/// Bounds the work on a type. WGSL allows no deeper one.
const MAX_DEPTH: u32 = 15;

#[derive(Default)]
pub struct Declarations<'a> {
    pub workgroup_size: UVec3,
    /// The function of its one shader. `None` if it has several, or declares what is not understood.
    pub entry: Option<u32>,
    pub stage: Option<ExecutionModel>,
    /// The id of `GLSL.std.450`.
    pub glsl: Option<u32>,
    /// Each function's instructions, from `OpFunction` to `OpFunctionEnd`.
    pub functions: FxHashMap<u32, &'a [Instruction<'a>]>,
    /// The constants and the global variables.
    pub globals: FxHashMap<u32, Value>,
    pub constant_kinds: FxHashMap<u32, u32>,
    /// What the shader's inputs and outputs hold at first. They are the first of the variables.
    pub interface: Vec<Value>,
    /// What a vertex shader hands on, each with its variable and any component of that.
    pub outputs: Vec<(Coordinate, usize, Option<u32>)>,
    /// The set and binding of each resource variable.
    pub slots: FxHashMap<u32, BindingSlot>,
    pub writable: Vec<BindingSlot>,
    /// The bindings whose accesses are not followed: arrays of resources, and images that are not 2D or 3D.
    pub unfollowed: Vec<BindingSlot>,
    types: FxHashMap<u32, (Op, &'a [u32])>,
    /// Each decoration's first operand, keyed by its target, its member if it has one, and its
    /// kind.
    decorations: FxHashMap<(u32, Option<u32>, Decoration), u32>,
}

impl<'a> Declarations<'a> {
    pub fn of(all: &'a [Instruction<'a>]) -> Self {
        let mut this = Self::default();
        let mut entries = all.iter().filter(|it| it.op == Op::EntryPoint);
        if let (Some(&[model, entry, ..]), None) =
            (entries.next().map(|it| it.operands), entries.next())
        {
            (this.stage, this.entry) = (ExecutionModel::from_u32(model), Some(entry));
        }
        let (head, code) =
            all.split_at(all.iter().position(|it| it.op == Op::Function).unwrap_or(all.len()));
        for instruction in head {
            this.entry = this.declare(instruction).and(this.entry);
        }
        for function in code.split_inclusive(|it| it.op == Op::FunctionEnd) {
            this.functions.extend(function[0].operands.get(1).map(|&id| (id, function)));
        }
        this
    }

    fn declare(&mut self, &Instruction { op, operands, .. }: &Instruction<'a>) -> Option<()> {
        let value = match (op, operands) {
            (Op::ExecutionMode, &[_, mode, x, y, z]) if mode == ExecutionMode::LocalSize as u32 => {
                self.workgroup_size = UVec3::new(x, y, z);
                return Some(());
            }
            (Op::ExtInstImport, &[id, name, ..]) if name.to_le_bytes() == *b"GLSL" => {
                self.glsl = Some(id);
                return Some(());
            }
            (Op::Decorate, &[id, ref rest @ ..]) => return self.decorate(id, None, rest),
            (Op::MemberDecorate, &[id, at, ref rest @ ..]) => {
                return self.decorate(id, Some(at), rest);
            }
            (Op::Constant, &[kind, _, bits]) if self.is_word(kind) => match self.is_integer(kind) {
                true => bits.into(),
                false => Expression::constant(f32::from_bits(bits)).into(),
            },
            (Op::ConstantTrue, _) => Value::Bool(Cases::MAX, 0, Some(Expression::constant(1))),
            (Op::ConstantFalse, _) => Value::Bool(0, Cases::MAX, Some(Expression::constant(0))),
            (Op::ConstantNull, &[kind, _]) => self.filled(kind, 0, 0, &|_, _| 0.into()),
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
        self.constant_kinds.insert(operands[1], operands[0]);
        Some(())
    }

    fn decorate(&mut self, id: u32, member: Option<u32>, words: &[u32]) -> Option<()> {
        let decoration = Decoration::from_u32(*words.first()?)?;
        self.decorations.insert((id, member, decoration), words.get(1).copied().unwrap_or(0));
        // The `WorkgroupSize` built-in would override the size in `LocalSize`.
        (words != [Decoration::BuiltIn as u32, BuiltIn::WorkgroupSize as u32]).then_some(())
    }

    pub fn decoration(&self, id: u32, decoration: Decoration) -> Option<u32> {
        self.decorations.get(&(id, None, decoration)).copied()
    }

    fn variable(&mut self, pointer: u32, id: u32, class: u32) -> Pointer {
        let (kind, class) = (self.pointee(pointer), StorageClass::from_u32(class));
        if let Some(value) = self.input(kind, id, class).or_else(|| self.output(kind, id, class)) {
            self.interface.push(value);
            return Pointer::Local(self.interface.len() - 1, Vec::new());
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
            Op::TypeImage
                if [Dim::Dim2D, Dim::Dim3D]
                    .iter()
                    .any(|&it| operands.get(1) == Some(&(it as u32))) =>
            {
                Pointer::Image(slot)
            }
            Op::TypeSampler => Pointer::Sampler(slot),
            Op::TypeStruct if is_uniform => Pointer::Uniform(Source::Uniform(slot), kind, 0),
            Op::TypeStruct => Pointer::Storage(slot, kind, 0),
            _ => {
                self.unfollowed.push(slot);
                Pointer::Untracked
            }
        }
    }

    /// The value of an input that tells one invocation from another.
    fn input(&self, kind: u32, id: u32, class: Option<StorageClass>) -> Option<Value> {
        (class == Some(StorageClass::Input)).then_some(())?;
        let of = |coordinate| Value::from(Term::Coordinate(coordinate));
        if let Some(location) = self.location(id) {
            let name = if self.is_vertex() { Coordinate::Attribute } else { Coordinate::Varying };
            let part = |at: u32, is_float| {
                if is_float { of(name(location, at / 4)) } else { Value::Unknown }
            };
            let is_smooth =
                self.decoration(id, Decoration::Flat).is_none() && self.is_word(self.scalar(kind));
            return is_smooth.then(|| self.filled(kind, 0, 0, &part));
        }
        let (group, local) =
            (|axis| of(Coordinate::Workgroup(axis)), |axis| of(Coordinate::Local(axis)));
        let carry = |high: Value, axis: usize, low: Value| {
            let whole =
                apply(Operator::Multiply(Kind::Signed), [&high, &self.workgroup_size[axis].into()]);
            apply(Operator::Add(Kind::Signed), [&whole, &low])
        };
        Some(match BuiltIn::from_u32(self.decoration(id, Decoration::BuiltIn)?)? {
            BuiltIn::GlobalInvocationId => {
                (0..3).map(|it| carry(group(it), it, local(it))).collect()
            }
            BuiltIn::WorkgroupId => (0..3).map(group).collect(),
            BuiltIn::LocalInvocationId => (0..3).map(local).collect(),
            BuiltIn::LocalInvocationIndex => carry(carry(local(2), 1, local(1)), 0, local(0)),
            BuiltIn::NumWorkgroups => {
                (0..3).map(|it| Term::Input(Input::Workgroups(it)).into()).collect()
            }
            BuiltIn::FragCoord => (0..4)
                .map(|it| if it < 2 { of(Coordinate::Position(it)) } else { Value::Unknown })
                .collect(),
            BuiltIn::VertexIndex => of(Coordinate::Vertex),
            _ => return None,
        })
    }

    /// What an output of a vertex shader's holds at first. It is to be the next variable.
    fn output(&mut self, kind: u32, id: u32, class: Option<StorageClass>) -> Option<Value> {
        (class == Some(StorageClass::Output) && self.is_vertex()).then_some(())?;
        let is_position =
            self.decoration(id, Decoration::BuiltIn) == Some(BuiltIn::Position as u32);
        let (location, count) = (self.location(id), self.components(kind).filter(|&it| it <= 4));
        for at in (0..count.unwrap_or(1)).filter(|_| is_position || location.is_some()) {
            let name = location
                .map_or(Coordinate::Position(at as usize), |it| Coordinate::Varying(it, at));
            self.outputs.push((name, self.interface.len(), count.map(|_| at)));
        }
        Some(self.filled(kind, 0, 0, &|_, _| Value::Unknown))
    }

    /// The location of an input or an output that starts at its first component.
    fn location(&self, id: u32) -> Option<u32> {
        self.decoration(id, Decoration::Location)
            .filter(|_| self.decoration(id, Decoration::Component).is_none())
    }

    pub fn is_vertex(&self) -> bool {
        self.stage == Some(ExecutionModel::Vertex)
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

    /// A vector's components' type, or any other type itself.
    fn scalar(&self, kind: u32) -> u32 {
        if let (Op::TypeVector, &[part, _]) = self.kind(kind) { part } else { kind }
    }

    /// Whether it is a 32-bit integer, or a vector of those.
    pub fn is_integer(&self, kind: u32) -> bool {
        matches!(self.kind(self.scalar(kind)), (Op::TypeInt, [32, ..]))
    }

    /// Whether arithmetic that gives this type is followed.
    pub fn is_followed(&self, kind: u32) -> bool {
        self.is_word(self.scalar(kind)) || self.kind(self.scalar(kind)).0 == Op::TypeBool
    }

    /// The number of components of a vector type. `None` for any other type.
    pub fn components(&self, kind: u32) -> Option<u32> {
        if let (Op::TypeVector, &[_, count @ 2..=4]) = self.kind(kind) { Some(count) } else { None }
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

    /// The bytes between the columns of a matrix that is a structure's member, unless its rows lie together.
    pub fn column_stride(&self, kind: u32, at: u32) -> Option<u32> {
        let decoration = |it| self.decorations.get(&(kind, Some(at), it)).copied();
        decoration(Decoration::MatrixStride).filter(|_| decoration(Decoration::RowMajor).is_none())
    }

    /// As [`member`](Self::member), and in a vertex shader a matrix's column. Other shaders' matrices seldom lead to
    /// bounds, and are many. One whose columns are not 16 bytes apart has a type of which nothing is known.
    pub fn part(&self, kind: u32, at: u32) -> Option<(u32, u32)> {
        if let (Op::TypeMatrix, &[column, count]) = self.kind(kind) {
            return (at < count.min(4) && self.is_vertex()).then(|| (column, 16 * at));
        }
        let (member, offset) = self.member(kind, at)?;
        let is_matrix = self.kind(member).0 == Op::TypeMatrix;
        Some((
            if is_matrix && self.column_stride(kind, at) != Some(16) { 0 } else { member },
            offset,
        ))
    }

    /// A value of a type, each of whose words is made from its offset, and whether it is a float. Arrays are unknown.
    pub fn filled(
        &self,
        kind: u32,
        offset: u32,
        depth: u32,
        word: &dyn Fn(u32, bool) -> Value,
    ) -> Value {
        let part = |(kind, start): (u32, u32)| {
            self.filled(kind, offset.saturating_add(start), depth + 1, word)
        };
        if self.is_word(kind) {
            word(offset, !self.is_integer(kind))
        } else if depth < MAX_DEPTH && self.part(kind, 0).is_some() {
            (0..).map_while(|at| self.part(kind, at)).map(part).collect()
        } else {
            Value::Unknown
        }
    }

    /// How many bytes a store of a type is sure to write.
    pub fn stored_bytes(&self, kind: u32) -> u32 {
        let words = std::cell::Cell::new(0);
        self.filled(kind, 0, 0, &|_, _| words.replace(words.get() + 1).into());
        4 * words.get()
    }

    /// The images and storage buffers that a function names, with all that it calls.
    pub fn bindings_of(&self, function: u32) -> FxHashSet<BindingSlot> {
        let (mut waiting, mut seen, mut found) =
            (vec![function], FxHashSet::default(), FxHashSet::default());
        while let Some(function) = waiting.pop() {
            let code = self.functions.get(&function).filter(|_| seen.insert(function));
            for instruction in code.into_iter().copied().flatten() {
                found.extend(ids(instruction).iter().filter_map(
                    |id| match self.globals.get(id)? {
                        Value::Pointer(it)
                            if let Pointer::Image(slot) | Pointer::Storage(slot, ..) = **it =>
                        {
                            Some(slot)
                        }
                        _ => None,
                    },
                ));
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
