//! Command pools and buffers that are only lists.
//!
//! A handle is a pointer to its list. Vulkan makes the caller keep each pool to one thread at a time,
//! so recording takes no lock. Every function here has the safety contract of the Vulkan call that
//! it stands for.

use std::{
    ffi::{CStr, c_void},
    ops::Range,
};

use ash::vk::{self, CommandBuffer as Buffer, Handle};
use bevy_math::UVec3;
use bumpalo::Bump;
use smallvec::SmallVec;

use super::{Allocator, slice, staging, window};
use crate::{
    engine::command::{Barrier, BeginPass, Command, Dispatch, Draw, Label, Query, State, Transfer},
    vulkan::urect,
};

/// wgpu records one buffer of a pool at a time, so each is a stretch of the pool's commands.
struct List {
    pool: *mut Pool,
    stretch: Range<usize>,
}

#[derive(Default)]
struct Pool {
    lists: Vec<*mut List>,
    /// They borrow from the arena, until the pool is reset.
    commands: Vec<Command<'static>>,
    arena: Bump,
    /// The most commands that it has held of late.
    peak: usize,
}

table! {
    PFN_vkCreateCommandPool => create_pool,
    PFN_vkResetCommandPool => reset_pool,
    PFN_vkDestroyCommandPool => destroy_pool,
    PFN_vkAllocateCommandBuffers => allocate,
    PFN_vkBeginCommandBuffer => begin,
    PFN_vkEndCommandBuffer => end,
    PFN_vkCmdBeginDebugUtilsLabelEXT => begin_label,
    PFN_vkCmdEndDebugUtilsLabelEXT => end_label,
    PFN_vkCmdInsertDebugUtilsLabelEXT => insert_label,
    PFN_vkCmdPipelineBarrier => barrier,
    PFN_vkCmdBeginRenderPass => begin_pass,
    PFN_vkCmdEndRenderPass => end_pass,
    PFN_vkCmdSetViewport => set_viewport,
    PFN_vkCmdSetScissor => set_scissor,
    PFN_vkCmdSetStencilReference => set_stencil_reference,
    PFN_vkCmdSetBlendConstants => set_blend_constants,
    PFN_vkCmdBindPipeline => bind_pipeline,
    PFN_vkCmdBindDescriptorSets => bind_set,
    PFN_vkCmdBindIndexBuffer => bind_indices,
    PFN_vkCmdBindVertexBuffers => bind_vertices,
    PFN_vkCmdPushConstants => push_constants,
    PFN_vkCmdDraw => draw,
    PFN_vkCmdDrawIndexed => draw_indexed,
    PFN_vkCmdDrawIndirect => draw_indirect::<false>,
    PFN_vkCmdDrawIndexedIndirect => draw_indirect::<true>,
    PFN_vkCmdDrawIndirectCount => draw_counted::<false>,
    PFN_vkCmdDrawIndexedIndirectCount => draw_counted::<true>,
    PFN_vkCmdDispatch => dispatch,
    PFN_vkCmdDispatchIndirect => dispatch_indirect,
    PFN_vkCmdBeginQuery => begin_query,
    PFN_vkCmdEndQuery => end_query,
    PFN_vkCmdWriteTimestamp => write_timestamp,
    PFN_vkCmdResetQueryPool => reset_queries,
    PFN_vkCmdCopyQueryPoolResults => copy_results,
    PFN_vkCmdFillBuffer => fill,
    PFN_vkCmdCopyBuffer => copy_buffer,
    PFN_vkCmdCopyBufferToImage => upload,
    PFN_vkCmdCopyImageToBuffer => download,
    PFN_vkCmdCopyImage => copy_image,
}

/// # Safety
/// The handle must come from `allocate`, and its pool must not be reset or recorded into meanwhile.
pub unsafe fn recorded<'a>(buffer: Buffer) -> &'a [Command<'a>] {
    // SAFETY: the caller's promise.
    unsafe {
        let List { pool, stretch } = &*own(buffer);
        &(&(**pool).commands)[stretch.clone()]
    }
}

fn own(buffer: Buffer) -> *mut List {
    buffer.as_raw() as *mut List
}

/// The pool's commands, of which this buffer's are the last.
unsafe fn list<'a>(buffer: Buffer) -> &'a mut Vec<Command<'static>> {
    // SAFETY: wgpu is recording this buffer.
    unsafe { &mut (*(*own(buffer)).pool).commands }
}

unsafe fn arena(buffer: Buffer) -> &'static Bump {
    // SAFETY: wgpu is recording this buffer, and only the pool's commands keep what is borrowed.
    unsafe { &(*(*own(buffer)).pool).arena }
}

unsafe fn keep<T: Copy>(buffer: Buffer, start: *const T, count: u32) -> &'static mut [T] {
    // SAFETY: wgpu is recording this buffer, and gives `count` values.
    unsafe { arena(buffer).alloc_slice_copy(slice(start, count)) }
}

unsafe extern "system" fn create_pool(
    _: vk::Device,
    _: *const vk::CommandPoolCreateInfo,
    _: Allocator,
    out: *mut vk::CommandPool,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        out.write(Handle::from_raw(Box::into_raw(Box::new(Pool::default())) as u64));
        vk::Result::SUCCESS
    }
}

unsafe extern "system" fn reset_pool(
    _: vk::Device,
    pool: vk::CommandPool,
    _: vk::CommandPoolResetFlags,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        let Pool { commands, arena, peak, .. } = &mut *(pool.as_raw() as *mut Pool);
        // wgpu hands its pools round, so each would keep room for the longest pass that ever was.
        *peak = commands.len().max(*peak - *peak / 32);
        commands.clear();
        if commands.capacity() > 4 * *peak {
            commands.shrink_to(2 * *peak);
        }
        arena.reset();
        vk::Result::SUCCESS
    }
}

unsafe extern "system" fn destroy_pool(_: vk::Device, pool: vk::CommandPool, _: Allocator) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        let pool = Box::from_raw(pool.as_raw() as *mut Pool);
        pool.lists.iter().for_each(|&list| drop(Box::from_raw(list)))
    }
}

unsafe extern "system" fn allocate(
    _: vk::Device,
    info: *const vk::CommandBufferAllocateInfo,
    out: *mut Buffer,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        let pool = (*info).command_pool.as_raw() as *mut Pool;
        for at in 0..(*info).command_buffer_count as usize {
            let list = Box::into_raw(Box::new(List { pool, stretch: 0..0 }));
            (*pool).lists.push(list);
            out.add(at).write(Handle::from_raw(list as u64));
        }
        vk::Result::SUCCESS
    }
}

unsafe extern "system" fn begin(it: Buffer, _: *const vk::CommandBufferBeginInfo) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        (*own(it)).stretch = list(it).len()..list(it).len();
        vk::Result::SUCCESS
    }
}

unsafe extern "system" fn begin_label(it: Buffer, label: *const vk::DebugUtilsLabelEXT) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Label(Label::Begin(name(it, label)))) }
}

unsafe extern "system" fn insert_label(it: Buffer, label: *const vk::DebugUtilsLabelEXT) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Label(Label::Insert(name(it, label)))) }
}

unsafe extern "system" fn end_label(it: Buffer) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Label(Label::End)) }
}

/// Only the host writes a stand-in, and a submit orders that. wgpu names family 0 on both sides,
/// which a shared buffer does not allow (VUID 03853).
fn for_the_driver<'a>(
    barrier: &vk::BufferMemoryBarrier<'a>,
) -> Option<vk::BufferMemoryBarrier<'a>> {
    let any = vk::QUEUE_FAMILY_IGNORED;
    let is_real = !staging::is_stand_in(barrier.buffer);
    is_real.then(|| barrier.src_queue_family_index(any).dst_queue_family_index(any))
}

unsafe extern "system" fn barrier(
    it: Buffer,
    before: vk::PipelineStageFlags,
    after: vk::PipelineStageFlags,
    _: vk::DependencyFlags,
    memory_count: u32,
    memory: *const vk::MemoryBarrier,
    buffer_count: u32,
    buffers: *const vk::BufferMemoryBarrier,
    image_count: u32,
    images: *const vk::ImageMemoryBarrier,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        // wgpu chains nothing to a barrier, so one borrows nothing.
        let buffers: &[vk::BufferMemoryBarrier<'static>] = slice(buffers.cast(), buffer_count);
        let buffers: SmallVec<[_; 4]> = buffers.iter().filter_map(for_the_driver).collect();
        let (mut stages, images) = ([before, after], keep(it, images.cast(), image_count));
        window::for_canvases(&mut stages, images);
        let barrier = Barrier {
            stages,
            memory: keep(it, memory.cast(), memory_count),
            buffers: arena(it).alloc_slice_copy(&buffers),
            images,
        };
        list(it).push(Command::Barrier(arena(it).alloc(barrier)))
    }
}

unsafe extern "system" fn begin_pass(
    it: Buffer,
    info: *const vk::RenderPassBeginInfo,
    _: vk::SubpassContents,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        let info = &*info;
        let begin = BeginPass {
            render_pass: info.render_pass,
            framebuffer: info.framebuffer,
            size: urect(info.render_area).max,
            clear_values: keep(it, info.p_clear_values, info.clear_value_count),
        };
        let (begin, list) = (arena(it).alloc(begin), list(it));
        // wgpu sets a pass's first viewport and scissor ahead of it.
        let is_clip =
            |command: &&Command| matches!(command, Command::Viewport(_) | Command::Scissor(_));
        let ahead = list[(*own(it)).stretch.start..].iter().rev().take_while(is_clip).count();
        list.insert(list.len() - ahead, Command::BeginPass(begin))
    }
}

unsafe extern "system" fn end_pass(it: Buffer) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::EndPass) }
}

unsafe extern "system" fn set_viewport(it: Buffer, _: u32, _: u32, one: *const vk::Viewport) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Viewport(*one)) }
}

unsafe extern "system" fn set_scissor(it: Buffer, _: u32, _: u32, one: *const vk::Rect2D) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Scissor(urect(*one))) }
}

unsafe extern "system" fn set_stencil_reference(
    it: Buffer,
    faces: vk::StencilFaceFlags,
    value: u32,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::State(State::StencilReference(faces, value))) }
}

unsafe extern "system" fn set_blend_constants(it: Buffer, colour: *const [f32; 4]) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::State(State::BlendConstants(*colour))) }
}

unsafe extern "system" fn bind_pipeline(
    it: Buffer,
    point: vk::PipelineBindPoint,
    one: vk::Pipeline,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::State(State::Pipeline(point, one))) }
}

unsafe extern "system" fn bind_set(
    it: Buffer,
    point: vk::PipelineBindPoint,
    layout: vk::PipelineLayout,
    index: u32,
    _: u32,
    one: *const vk::DescriptorSet,
    count: u32,
    offsets: *const u32,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        let offsets = keep(it, offsets, count);
        list(it).push(Command::State(State::Set { point, layout, index, set: *one, offsets }))
    }
}

unsafe extern "system" fn bind_indices(it: Buffer, from: vk::Buffer, at: u64, kind: vk::IndexType) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::State(State::Indices((from, at), kind))) }
}

unsafe extern "system" fn bind_vertices(
    it: Buffer,
    slot: u32,
    _: u32,
    one: *const vk::Buffer,
    at: *const u64,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::State(State::Vertices(slot, (*one, *at)))) }
}

unsafe extern "system" fn push_constants(
    it: Buffer,
    layout: vk::PipelineLayout,
    stages: vk::ShaderStageFlags,
    at: u32,
    size: u32,
    bytes: *const c_void,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        let bytes = keep(it, bytes.cast::<u8>(), size);
        list(it).push(Command::State(State::PushConstants(layout, stages, at, bytes)))
    }
}

unsafe extern "system" fn draw(
    it: Buffer,
    count: u32,
    instances: u32,
    first: u32,
    first_instance: u32,
) {
    let draw = Draw::Direct { count, instances, first, base: None, first_instance };
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Draw(draw)) }
}

unsafe extern "system" fn draw_indexed(
    it: Buffer,
    count: u32,
    instances: u32,
    first: u32,
    base: i32,
    first_instance: u32,
) {
    let draw = Draw::Direct { count, instances, first, base: Some(base), first_instance };
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Draw(draw)) }
}

unsafe extern "system" fn draw_indirect<const INDEXED: bool>(
    it: Buffer,
    draws: vk::Buffer,
    at: u64,
    most: u32,
    stride: u32,
) {
    let draw = Draw::Indirect { indexed: INDEXED, list: (draws, at), count: None, most, stride };
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Draw(draw)) }
}

unsafe extern "system" fn draw_counted<const INDEXED: bool>(
    it: Buffer,
    draws: vk::Buffer,
    at: u64,
    count: vk::Buffer,
    offset: u64,
    most: u32,
    stride: u32,
) {
    let count = Some((count, offset));
    let draw = Draw::Indirect { indexed: INDEXED, list: (draws, at), count, most, stride };
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Draw(draw)) }
}

unsafe extern "system" fn dispatch(it: Buffer, x: u32, y: u32, z: u32) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Dispatch(Dispatch::Direct(UVec3::new(x, y, z)))) }
}

unsafe extern "system" fn dispatch_indirect(it: Buffer, groups: vk::Buffer, at: u64) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Dispatch(Dispatch::Indirect((groups, at)))) }
}

unsafe extern "system" fn begin_query(
    it: Buffer,
    pool: vk::QueryPool,
    query: u32,
    flags: vk::QueryControlFlags,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Query(Query::Begin(pool, query, flags))) }
}

unsafe extern "system" fn end_query(it: Buffer, pool: vk::QueryPool, query: u32) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Query(Query::End(pool, query))) }
}

unsafe extern "system" fn write_timestamp(
    it: Buffer,
    stage: vk::PipelineStageFlags,
    pool: vk::QueryPool,
    query: u32,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Query(Query::Timestamp(pool, query, stage))) }
}

unsafe extern "system" fn reset_queries(it: Buffer, pool: vk::QueryPool, first: u32, count: u32) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { list(it).push(Command::Query(Query::Reset(pool, first..first + count))) }
}

unsafe extern "system" fn copy_results(
    it: Buffer,
    pool: vk::QueryPool,
    first: u32,
    count: u32,
    to: vk::Buffer,
    at: u64,
    stride: u64,
    flags: vk::QueryResultFlags,
) {
    let queries = first..first + count;
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { push(it, Transfer::Results { pool, queries, to: (to, at), stride, flags }) }
}

unsafe extern "system" fn fill(it: Buffer, to: vk::Buffer, at: u64, size: u64, value: u32) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { push(it, Transfer::Fill { to, bytes: at..at.saturating_add(size), value }) }
}

unsafe extern "system" fn copy_buffer(
    it: Buffer,
    from: vk::Buffer,
    to: vk::Buffer,
    count: u32,
    regions: *const vk::BufferCopy,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        let (from, start) = staging::place(from);
        let regions = slice(regions, count).iter().map(|it| it.src_offset(start + it.src_offset));
        push(it, Transfer::Buffers { from, to, regions: arena(it).alloc_slice_fill_iter(regions) })
    }
}

unsafe extern "system" fn upload(
    it: Buffer,
    from: vk::Buffer,
    to: vk::Image,
    layout: vk::ImageLayout,
    count: u32,
    regions: *const vk::BufferImageCopy,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        let (from, start) = staging::place(from);
        let regions =
            slice(regions, count).iter().map(|it| it.buffer_offset(start + it.buffer_offset));
        push(
            it,
            Transfer::Upload {
                from,
                to: (to, layout),
                regions: arena(it).alloc_slice_fill_iter(regions),
            },
        )
    }
}

unsafe extern "system" fn download(
    it: Buffer,
    from: vk::Image,
    layout: vk::ImageLayout,
    to: vk::Buffer,
    count: u32,
    regions: *const vk::BufferImageCopy,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        push(it, Transfer::Download { from: (from, layout), to, regions: keep(it, regions, count) })
    }
}

unsafe extern "system" fn copy_image(
    it: Buffer,
    from: vk::Image,
    from_layout: vk::ImageLayout,
    to: vk::Image,
    to_layout: vk::ImageLayout,
    count: u32,
    regions: *const vk::ImageCopy,
) {
    let (from, to) = ((from, from_layout), (to, to_layout));
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { push(it, Transfer::Images { from, to, regions: keep(it, regions, count) }) }
}

unsafe extern "system" fn end(it: Buffer) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe { (*own(it)).stretch.end = list(it).len() };
    vk::Result::SUCCESS
}

unsafe fn push(it: Buffer, transfer: Transfer<'static>) {
    // SAFETY: wgpu is recording this buffer.
    unsafe { list(it).push(Command::Transfer(arena(it).alloc(transfer))) }
}

unsafe fn name(it: Buffer, label: *const vk::DebugUtilsLabelEXT) -> &'static CStr {
    // SAFETY: a label has a name, which is copied with its one nul.
    unsafe {
        let name = CStr::from_ptr((*label).p_label_name).to_bytes_with_nul();
        CStr::from_bytes_with_nul_unchecked(arena(it).alloc_slice_copy(name))
    }
}
