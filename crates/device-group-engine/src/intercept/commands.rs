//! The hooks for the commands that wgpu records, but for [transfers](super::transfers). Each adds a [`Command`] to its buffer's list.

use std::ffi::{CStr, c_void};

use ash::vk;
use device_group_vulkan::urect;
use glam::{UVec2, UVec3};
use smallvec::SmallVec;

use super::{
    command_list::{self, Recording, record},
    hook::slice,
    identify,
    interceptor::with_device,
    swapchain,
};
use crate::command::{Barrier, BeginPass, Command, Dispatch, Draw, Label, Query, State, slices};

hooks! {
    PFN_vkCmdBeginDebugUtilsLabelEXT(list, label: *const vk::DebugUtilsLabelEXT) {
        let name = keep_name(list, CStr::from_ptr((*label).p_label_name));
        list.push(Command::Label(Label::Begin(name)))
    }
    PFN_vkCmdInsertDebugUtilsLabelEXT(list, label: *const vk::DebugUtilsLabelEXT) {
        let name = keep_name(list, CStr::from_ptr((*label).p_label_name));
        list.push(Command::Label(Label::Insert(name)))
    }
    PFN_vkCmdEndDebugUtilsLabelEXT(list) {
        list.push(Command::Label(Label::End))
    }
    PFN_vkCmdPipelineBarrier(
        list,
        before: vk::PipelineStageFlags,
        after: vk::PipelineStageFlags,
        flags: vk::DependencyFlags,
        memory_count: u32,
        memory: *const vk::MemoryBarrier,
        buffer_count: u32,
        buffers: *const vk::BufferMemoryBarrier,
        image_count: u32,
        images: *const vk::ImageMemoryBarrier,
    ) {
        // The casts drop the lifetimes of their chains, which `keep_barrier` leaves out.
        let (memory, buffers) = (slice(memory.cast(), memory_count), slice(buffers.cast(), buffer_count));
        let barrier = keep_barrier(list, [before, after], flags, memory, buffers, slice(images.cast(), image_count));
        list.push(Command::Barrier(barrier))
    }
    PFN_vkCmdBeginRenderPass(list, info: *const vk::RenderPassBeginInfo, _contents: vk::SubpassContents) {
        begin_pass(list, &*info, list.keep((*info).p_clear_values, (*info).clear_value_count))
    }
    PFN_vkCmdBeginRenderPass2(list, info: *const vk::RenderPassBeginInfo, _contents: *const vk::SubpassBeginInfo) {
        begin_pass(list, &*info, list.keep((*info).p_clear_values, (*info).clear_value_count))
    }
    PFN_vkCmdEndRenderPass(list) {
        list.push(Command::EndPass)
    }
    PFN_vkCmdEndRenderPass2(list, _end: *const vk::SubpassEndInfo) {
        list.push(Command::EndPass)
    }
    // The primary buffer takes their commands, so every subpass is begun for inline ones.
    PFN_vkCmdExecuteCommands(list, count: u32, secondaries: *const vk::CommandBuffer) {
        slice(secondaries, count).iter().for_each(|&secondary| command_list::include(list, secondary))
    }
    // To the game, the group is one device.
    PFN_vkCmdSetDeviceMask(_list, _mask: u32) {}
    PFN_vkCmdSetViewport(list, first: u32, count: u32, viewports: *const vk::Viewport) {
        list.expect((first, count) == (0, 1), "vkCmdSetViewport for several viewports");
        slice(viewports, count).iter().for_each(|&it| list.push(Command::Viewport(it)))
    }
    PFN_vkCmdSetScissor(list, first: u32, count: u32, scissors: *const vk::Rect2D) {
        list.expect((first, count) == (0, 1), "vkCmdSetScissor for several viewports");
        slice(scissors, count).iter().for_each(|&it| list.push(Command::Scissor(urect(it))))
    }
    PFN_vkCmdSetStencilReference(list, faces: vk::StencilFaceFlags, value: u32) {
        list.push(Command::State(State::StencilReference(faces, value)))
    }
    PFN_vkCmdSetBlendConstants(list, colour: *const [f32; 4]) {
        list.push(Command::State(State::BlendConstants(*colour)))
    }
    PFN_vkCmdBindPipeline(list, point: vk::PipelineBindPoint, pipeline: vk::Pipeline) {
        identify::note(pipeline, c"");
        list.push(Command::State(State::Pipeline(point, pipeline)))
    }
    PFN_vkCmdBindDescriptorSets(
        list,
        point: vk::PipelineBindPoint,
        layout: vk::PipelineLayout,
        index: u32,
        set_count: u32,
        sets: *const vk::DescriptorSet,
        offset_count: u32,
        offsets: *const u32,
    ) {
        let mut rest = &*list.keep(offsets, offset_count);
        for (index, &set) in (index..).zip(slice(sets, set_count)) {
            let count = if set_count == 1 || rest.is_empty() { rest.len() } else { dynamic_offsets(list, set) };
            let offsets = rest.split_off(..count).unwrap_or_default();
            list.push(Command::State(State::Set { point, layout, index, set, offsets }))
        }
    }
    PFN_vkCmdBindIndexBuffer(list, from: vk::Buffer, at: u64, kind: vk::IndexType) {
        list.push(Command::State(State::Indices((from, at), kind)))
    }
    PFN_vkCmdBindVertexBuffers(list, first: u32, count: u32, from: *const vk::Buffer, at: *const u64) {
        for (slot, (&from, &at)) in (first..).zip(slice(from, count).iter().zip(slice(at, count))) {
            list.push(Command::State(State::Vertices(slot, (from, at))))
        }
    }
    PFN_vkCmdPushConstants(
        list,
        layout: vk::PipelineLayout,
        stages: vk::ShaderStageFlags,
        at: u32,
        size: u32,
        bytes: *const c_void,
    ) {
        let bytes = list.keep(bytes.cast::<u8>(), size);
        list.push(Command::State(State::PushConstants(layout, stages, at, bytes)))
    }
    PFN_vkCmdDraw(list, count: u32, instances: u32, first: u32, first_instance: u32) {
        list.push(Command::Draw(Draw::Direct { count, instances, first, base: None, first_instance }))
    }
    PFN_vkCmdDrawIndexed(list, count: u32, instances: u32, first: u32, base: i32, first_instance: u32) {
        let base = Some(base);
        list.push(Command::Draw(Draw::Direct { count, instances, first, base, first_instance }))
    }
    PFN_vkCmdDrawIndirect(list, draws: vk::Buffer, at: u64, most: u32, stride: u32) {
        let draw = Draw::Indirect { indexed: false, list: (draws, at), count: None, most, stride };
        list.push(Command::Draw(draw))
    }
    PFN_vkCmdDrawIndexedIndirect(list, draws: vk::Buffer, at: u64, most: u32, stride: u32) {
        let draw = Draw::Indirect { indexed: true, list: (draws, at), count: None, most, stride };
        list.push(Command::Draw(draw))
    }
    PFN_vkCmdDrawIndirectCount(
        list, draws: vk::Buffer, at: u64, counter: vk::Buffer, offset: u64, most: u32, stride: u32,
    ) {
        let count = Some((counter, offset));
        list.push(Command::Draw(Draw::Indirect { indexed: false, list: (draws, at), count, most, stride }))
    }
    PFN_vkCmdDrawIndexedIndirectCount(
        list, draws: vk::Buffer, at: u64, counter: vk::Buffer, offset: u64, most: u32, stride: u32,
    ) {
        let count = Some((counter, offset));
        list.push(Command::Draw(Draw::Indirect { indexed: true, list: (draws, at), count, most, stride }))
    }
    PFN_vkCmdDispatch(list, x: u32, y: u32, z: u32) {
        list.push(Command::Dispatch(Dispatch::Direct(UVec3::new(x, y, z))))
    }
    PFN_vkCmdDispatchIndirect(list, groups: vk::Buffer, at: u64) {
        list.push(Command::Dispatch(Dispatch::Indirect((groups, at))))
    }
    PFN_vkCmdBeginQuery(list, pool: vk::QueryPool, query: u32, flags: vk::QueryControlFlags) {
        list.push(Command::Query(Query::Begin(pool, query, flags)))
    }
    PFN_vkCmdEndQuery(list, pool: vk::QueryPool, query: u32) {
        list.push(Command::Query(Query::End(pool, query)))
    }
    PFN_vkCmdWriteTimestamp(list, stage: vk::PipelineStageFlags, pool: vk::QueryPool, query: u32) {
        list.push(Command::Query(Query::Timestamp(pool, query, stage)))
    }
    PFN_vkCmdResetQueryPool(list, pool: vk::QueryPool, first: u32, count: u32) {
        list.push(Command::Query(Query::Reset(pool, first..first + count)))
    }
}

fn keep_name(list: &Recording, name: &CStr) -> &'static CStr {
    let copy = list.arena().alloc_slice_copy(name.to_bytes_with_nul());
    CStr::from_bytes_with_nul(copy).unwrap_or_default()
}

fn dynamic_offsets(list: &Recording, set: vk::DescriptorSet) -> usize {
    let mut count = 0;
    let _ = with_device(list.device(), |interceptor| {
        count = interceptor.executor().dynamic_offsets(set);
        vk::Result::SUCCESS
    });
    count
}

fn begin_pass(
    list: &mut Recording,
    info: &vk::RenderPassBeginInfo,
    clear_values: &'static [vk::ClearValue],
) {
    let &vk::RenderPassBeginInfo { render_pass, framebuffer, render_area, .. } = info;
    let area = urect(render_area);
    if area.min != UVec2::ZERO {
        let info =
            vk::RenderPassBeginInfo::default().render_pass(render_pass).framebuffer(framebuffer);
        let info = info.render_area(render_area).clear_values(clear_values);
        // SAFETY: this is the game's valid call, which is made again in its place.
        return list.push_unfollowed("a render area with an offset", move |it| unsafe {
            it.device().cmd_begin_render_pass(it.raw(), &info, vk::SubpassContents::INLINE)
        });
    }
    let begin = BeginPass { render_pass, framebuffer, size: area.max, clear_values };
    // wgpu sets a pass's first viewport and scissor ahead of it.
    let is_clip = |command: &Command| matches!(command, Command::Viewport(_) | Command::Scissor(_));
    list.insert_before(Command::BeginPass(list.arena().alloc(begin)), is_clip)
}

/// A barrier as the group needs it. Only extensions that the device lacks can chain to one.
pub(super) fn keep_barrier(
    list: &Recording,
    mut stages: [vk::PipelineStageFlags; 2],
    flags: vk::DependencyFlags,
    memory: &[vk::MemoryBarrier<'static>],
    buffers: &[vk::BufferMemoryBarrier<'static>],
    images: &[vk::ImageMemoryBarrier<'static>],
) -> &'static Barrier<'static> {
    // wgpu leaves both families at 0, which need not be the one that draws here, and which a shared
    // buffer does not allow (VUID 03853).
    let (arena, any, p_next) = (list.arena(), vk::QUEUE_FAMILY_IGNORED, std::ptr::null());
    let memory =
        arena.alloc_slice_fill_iter(memory.iter().map(|&it| vk::MemoryBarrier { p_next, ..it }));
    let images = arena.alloc_slice_fill_iter(images.iter().map(|&it| {
        vk::ImageMemoryBarrier { p_next, ..it }
            .src_queue_family_index(any)
            .dst_queue_family_index(any)
    }));
    swapchain::for_canvases(&mut stages, images);
    // Only the host writes an upload slice, and a submit orders that.
    let real = buffers.iter().filter(|it| !slices::is_upload(it.buffer)).map(|&it| {
        vk::BufferMemoryBarrier { p_next, ..it }
            .src_queue_family_index(any)
            .dst_queue_family_index(any)
    });
    let buffers = arena.alloc_slice_copy(&real.collect::<SmallVec<[_; 4]>>());
    arena.alloc(Barrier { stages, flags, memory, buffers, images })
}
