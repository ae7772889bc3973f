//! The shader that copies a top-level build's instances, with one member's addresses in place of the
//! group's.
//!
//! It runs on the device just before the build, so it serves instances that another shader has written too.
//! For instance `i` it does this, where `lower` is that of [`address`](super::address):
//!
//! ```text
//! from = source + 64 * i              or, for an array of pointers, lower(source[i])
//! target[i] = from[0 .. 56], lower(from[56 .. 64])
//! ```

use std::sync::Arc;

use ash::{prelude::VkResult, vk};
use parking_lot::Mutex;
use spirv::{
    AddressingModel, BuiltIn, Capability, Decoration, ExecutionMode, ExecutionModel, MemoryAccess,
    MemoryModel, Op, StorageClass,
};

use super::{
    address::{MAX_SLOTS, OFFSET_BITS},
    own_buffer::OwnBuffer,
};
use crate::{hardware::member::Member, spirv_reader::emit};

const INSTANCE_BYTES: u32 = 64;
const WORKGROUP: u32 = 64;
/// Every device can run this many workgroups in a row.
const MAX_IN_A_DISPATCH: u32 = 65535 * WORKGROUP;
/// The source, the target, the slots, and the last index.
const ARGUMENTS: usize = 4;

/// The shader on one member, and the buffers that it writes.
pub(crate) struct InstancePatcher {
    layout: vk::PipelineLayout,
    /// The first pipeline reads an array of instances, and the second an array of pointers to them.
    pipelines: [vk::Pipeline; 2],
    spare: Mutex<Vec<OwnBuffer>>,
    member: Arc<Member>,
}

/// A target, which goes back when its command buffer is reset.
pub(crate) struct PatchedInstances(Option<OwnBuffer>, Arc<InstancePatcher>);

impl Drop for PatchedInstances {
    fn drop(&mut self) {
        self.1.spare.lock().extend(self.0.take());
    }
}

impl InstancePatcher {
    pub unsafe fn new(member: &Arc<Member>) -> VkResult<Arc<Self>> {
        let (device, stage) = (&member.device, vk::ShaderStageFlags::COMPUTE);
        let ranges =
            [vk::PushConstantRange::default().stage_flags(stage).size(8 * ARGUMENTS as u32)];
        let info = vk::PipelineLayoutCreateInfo::default().push_constant_ranges(&ranges);
        let (layout, (pipelines, spare)) =
            (device.create_pipeline_layout(&info, None)?, Default::default());
        let mut this = Self { layout, pipelines, spare, member: member.clone() };
        for (pipeline, has_pointers) in this.pipelines.iter_mut().zip([false, true]) {
            let code = assemble(has_pointers);
            let info = vk::ShaderModuleCreateInfo::default().code(&code);
            let module = device.create_shader_module(&info, None)?;
            let stage = vk::PipelineShaderStageCreateInfo::default().stage(stage).module(module);
            let info = vk::ComputePipelineCreateInfo::default().stage(stage.name(c"main"));
            let made =
                device.create_compute_pipelines(Default::default(), &[info.layout(layout)], None);
            device.destroy_shader_module(module, None);
            *pipeline = made.map_err(|(_, error)| error)?[0];
        }
        Ok(Arc::new(this))
    }

    /// Records the copy of `count` instances, between full barriers, and gives its address. It takes the
    /// member's own addresses, and disturbs the compute pipeline and the push constants.
    pub unsafe fn record(
        self: &Arc<Self>,
        commands: vk::CommandBuffer,
        (source, count, has_pointers): (u64, u32, bool),
        slots: u64,
    ) -> VkResult<(u64, PatchedInstances)> {
        let size = (u64::from(count) * u64::from(INSTANCE_BYTES)).next_power_of_two().max(1 << 16);
        let spare = self.spare.lock().extract_if(.., |it| it.size == size).next();
        let target = spare.map_or_else(|| OwnBuffer::new(&self.member, size, false), Ok)?;
        let (device, all) = (&self.member.device, vk::PipelineStageFlags::ALL_COMMANDS);
        let barrier = || {
            let memory = vk::MemoryBarrier::default()
                .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
                .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE);
            device.cmd_pipeline_barrier(commands, all, all, Default::default(), &[memory], &[], &[])
        };
        barrier();
        let pipeline = self.pipelines[usize::from(has_pointers)];
        device.cmd_bind_pipeline(commands, vk::PipelineBindPoint::COMPUTE, pipeline);
        for first in (0..count).step_by(MAX_IN_A_DISPATCH as usize) {
            let length = (count - first).min(MAX_IN_A_DISPATCH);
            let (first, bytes) = (u64::from(first), u64::from(INSTANCE_BYTES));
            let source = source + first * if has_pointers { 8 } else { bytes };
            let arguments: [u64; ARGUMENTS] =
                [source, target.address + first * bytes, slots, u64::from(length - 1)];
            let (stage, arguments) =
                (vk::ShaderStageFlags::COMPUTE, arguments.map(u64::to_le_bytes));
            device.cmd_push_constants(commands, self.layout, stage, 0, arguments.as_flattened());
            device.cmd_dispatch(commands, length.div_ceil(WORKGROUP), 1, 1);
        }
        barrier();
        Ok((target.address, PatchedInstances(Some(target), self.clone())))
    }
}

impl Drop for InstancePatcher {
    fn drop(&mut self) {
        let device = &self.member.device;
        // SAFETY: each command buffer that runs the shader holds a `PatchedInstances`, and so this.
        unsafe {
            self.pipelines.iter().for_each(|&pipeline| device.destroy_pipeline(pipeline, None));
            device.destroy_pipeline_layout(self.layout, None);
        }
    }
}

// The ids of the module's types and globals. An address is a pair of words, which needs no 64-bit integers.
const VOID: u32 = 1;
const BOOL: u32 = 2;
const WORD: u32 = 3;
const PAIR: u32 = 4;
const TRIPLE: u32 = 5;
const POINTER: u32 = 6;
const MAIN: u32 = 7;
const INVOCATION: u32 = 8;
const PUSHED: u32 = 9;
const BLOCK: u32 = 10;

/// A module being written. WGSL has no pointers to device memory, so the shader is assembled here.
struct Assembler {
    globals: Vec<u32>,
    code: Vec<u32>,
    next_id: u32,
}

impl Assembler {
    fn id(&mut self) -> u32 {
        self.next_id += 1;
        self.next_id - 1
    }

    fn global(&mut self, op: Op, before: &[u32], after: &[u32]) -> u32 {
        let id = self.id();
        emit(&mut self.globals, op, &[before, &[id], after].concat());
        id
    }

    fn value(&mut self, op: Op, kind: u32, operands: &[u32]) -> u32 {
        let id = self.id();
        emit(&mut self.code, op, &[&[kind, id], operands].concat());
        id
    }

    fn constant(&mut self, value: u32) -> u32 {
        self.global(Op::Constant, &[WORD], &[value])
    }

    fn with_constant(&mut self, op: Op, word: u32, constant: u32) -> u32 {
        let constant = self.constant(constant);
        self.value(op, WORD, &[word, constant])
    }

    fn halves(&mut self, pair: u32) -> [u32; 2] {
        [0, 1].map(|half| self.value(Op::CompositeExtract, WORD, &[pair, half]))
    }

    fn least(&mut self, a: u32, b: u32) -> u32 {
        let is_less = self.value(Op::ULessThan, BOOL, &[a, b]);
        self.value(Op::Select, WORD, &[is_less, a, b])
    }

    fn add(&mut self, address: u32, [low, high]: [u32; 2]) -> u32 {
        let ([own_low, own_high], [zero, one]) =
            (self.halves(address), [0, 1].map(|it| self.constant(it)));
        let low = self.value(Op::IAdd, WORD, &[own_low, low]);
        let has_wrapped = self.value(Op::ULessThan, BOOL, &[low, own_low]);
        let carry = self.value(Op::Select, WORD, &[has_wrapped, one, zero]);
        let high = self.value(Op::IAdd, WORD, &[own_high, high]);
        let high = self.value(Op::IAdd, WORD, &[high, carry]);
        self.value(Op::CompositeConstruct, PAIR, &[low, high])
    }

    /// The address of an array's element.
    fn element(&mut self, array: u32, index: u32, stride: u32) -> u32 {
        let offset = [self.with_constant(Op::IMul, index, stride), self.constant(0)];
        self.add(array, offset)
    }

    fn load(&mut self, address: u32) -> u32 {
        let pointer = self.value(Op::Bitcast, POINTER, &[address]);
        self.value(Op::Load, PAIR, &[pointer, MemoryAccess::ALIGNED.bits(), 8])
    }

    fn store(&mut self, address: u32, pair: u32) {
        let pointer = self.value(Op::Bitcast, POINTER, &[address]);
        emit(&mut self.code, Op::Store, &[pointer, pair, MemoryAccess::ALIGNED.bits(), 8]);
    }

    fn lower(&mut self, address: u32, slots: u32) -> u32 {
        let [low, high] = self.halves(address);
        let slot = self.with_constant(Op::ShiftRightLogical, high, OFFSET_BITS - 32);
        let slot = self.with_constant(Op::BitwiseAnd, slot, MAX_SLOTS - 1);
        let high = self.with_constant(Op::BitwiseAnd, high, (1 << (OFFSET_BITS - 32)) - 1);
        let entry = self.element(slots, slot, 8);
        let base = self.load(entry);
        self.add(base, [low, high])
    }

    fn declare(&mut self) {
        let globals = &mut self.globals;
        emit(globals, Op::TypeVoid, &[VOID]);
        emit(globals, Op::TypeBool, &[BOOL]);
        emit(globals, Op::TypeInt, &[WORD, 32, 0]);
        emit(globals, Op::TypeVector, &[PAIR, WORD, 2]);
        emit(globals, Op::TypeVector, &[TRIPLE, WORD, 3]);
        emit(
            globals,
            Op::TypePointer,
            &[POINTER, StorageClass::PhysicalStorageBuffer as u32, PAIR],
        );
        emit(globals, Op::TypeStruct, &[&[BLOCK][..], &[PAIR; ARGUMENTS]].concat());
        for (variable, class, kind) in
            [(INVOCATION, StorageClass::Input, TRIPLE), (PUSHED, StorageClass::PushConstant, BLOCK)]
        {
            let pointer = self.global(Op::TypePointer, &[], &[class as u32, kind]);
            emit(&mut self.globals, Op::Variable, &[pointer, variable, class as u32]);
        }
    }

    fn write_main(&mut self, has_pointers: bool) {
        let (signature, label) = (self.global(Op::TypeFunction, &[], &[VOID]), self.id());
        emit(&mut self.code, Op::Function, &[VOID, MAIN, 0, signature]);
        emit(&mut self.code, Op::Label, &[label]);
        let pushed = self.value(Op::Load, BLOCK, &[PUSHED]);
        let [source, target, slots, last] =
            std::array::from_fn(|at| self.value(Op::CompositeExtract, PAIR, &[pushed, at as u32]));
        let invocation = self.value(Op::Load, TRIPLE, &[INVOCATION]);
        let [index, last] = [invocation, last].map(|it| self.halves(it)[0]);
        // The invocations that are left over write the last instance again.
        let index = self.least(index, last);
        let mut from = self.element(source, index, if has_pointers { 8 } else { INSTANCE_BYTES });
        if has_pointers {
            let pointer = self.load(from);
            from = self.lower(pointer, slots);
        }
        let to = self.element(target, index, INSTANCE_BYTES);
        let pairs = INSTANCE_BYTES / 8;
        for at in 0..pairs {
            let index = self.constant(at);
            let [from, to] = [from, to].map(|instance| self.element(instance, index, 8));
            let pair = self.load(from);
            let pair = if at + 1 == pairs { self.lower(pair, slots) } else { pair };
            self.store(to, pair);
        }
        emit(&mut self.code, Op::Return, &[]);
        emit(&mut self.code, Op::FunctionEnd, &[]);
    }
}

fn assemble(has_pointers: bool) -> Vec<u32> {
    const VERSION_1_5: u32 = 0x0001_0500;
    let mut body = Assembler { globals: Vec::new(), code: Vec::new(), next_id: BLOCK + 1 };
    body.declare();
    body.write_main(has_pointers);

    let mut module = vec![spirv::MAGIC_NUMBER, VERSION_1_5, 0, body.next_id, 0];
    let mut add = |op, operands: &[u32]| emit(&mut module, op, operands);
    add(Op::Capability, &[Capability::Shader as u32]);
    add(Op::Capability, &[Capability::PhysicalStorageBufferAddresses as u32]);
    add(
        Op::MemoryModel,
        &[AddressingModel::PhysicalStorageBuffer64 as u32, MemoryModel::GLSL450 as u32],
    );
    let name = u32::from_le_bytes(*b"main");
    add(Op::EntryPoint, &[ExecutionModel::GLCompute as u32, MAIN, name, 0, INVOCATION, PUSHED]);
    add(Op::ExecutionMode, &[MAIN, ExecutionMode::LocalSize as u32, WORKGROUP, 1, 1]);
    add(
        Op::Decorate,
        &[INVOCATION, Decoration::BuiltIn as u32, BuiltIn::GlobalInvocationId as u32],
    );
    add(Op::Decorate, &[BLOCK, Decoration::Block as u32]);
    for member in 0..ARGUMENTS as u32 {
        add(Op::MemberDecorate, &[BLOCK, member, Decoration::Offset as u32, 8 * member]);
    }
    [module, body.globals, body.code].concat()
}
