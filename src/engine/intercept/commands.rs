//! The `vkCmd*` hooks. Each adds a [`Command`] to its buffer's list.

use std::ffi::{CStr, c_void};

use ash::vk;
use bevy_math::{UVec2, UVec3};
use smallvec::SmallVec;

use super::{
    command_list::{Recording, record},
    hook::slice,
    identify, staging, swapchain,
};
use crate::{
    engine::command::{
        Barrier, BeginPass, Command, Dispatch, Draw, HostMemory, Label, Query, State, Transfer,
    },
    vulkan::urect,
};

/// Defines the hooks and their table. Each body has its buffer's [`Recording`] as its first argument.
macro_rules! hooks {
    ($($pfn:ident($list:ident $(, $argument:ident: $type:ty)* $(,)?) $body:block)*) => {
        table! {$(
            $pfn => {
                unsafe extern "system" fn hook(buffer: vk::CommandBuffer $(, $argument: $type)*) {
                    // SAFETY: Vulkan's callers record only into a buffer that they have begun, with its
                    // pool to themselves, and give as many values behind each pointer as its count says.
                    // The bodies read no more than that, and keep only copies, in this list.
                    unsafe { record(buffer, |$list| $body) }
                }
                hook
            },
        )*}
    };
}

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
        list.expect(flags.is_empty(), "vkCmdPipelineBarrier with dependency flags");
        // The casts drop the lifetimes of their chains, which `barrier` refuses.
        let memory = list.keep(memory.cast(), memory_count);
        let images = list.keep(images.cast(), image_count);
        barrier(list, [before, after], memory, slice(buffers.cast(), buffer_count), images)
    }
    PFN_vkCmdBeginRenderPass(list, info: *const vk::RenderPassBeginInfo, _inline: vk::SubpassContents) {
        let clear_values = list.keep((*info).p_clear_values, (*info).clear_value_count);
        begin_pass(list, &*info, clear_values)
    }
    PFN_vkCmdEndRenderPass(list) {
        list.push(Command::EndPass)
    }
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
        list.expect(set_count == 1, "vkCmdBindDescriptorSets for several sets");
        let offsets = &*list.keep(offsets, offset_count);
        for &set in slice(sets, set_count) {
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
    PFN_vkCmdCopyQueryPoolResults(
        list,
        pool: vk::QueryPool,
        first: u32,
        count: u32,
        to: vk::Buffer,
        at: u64,
        stride: u64,
        flags: vk::QueryResultFlags,
    ) {
        if let Some((_, size)) = list.measured().take_if(|it| it.0 == pool) {
            for (at, value) in [(at, size as u32), (at + 4, (size >> 32) as u32)] {
                transfer(list, Transfer::Fill { to, bytes: at..at + 4, value });
            }
            return;
        }
        let queries = first..first + count;
        transfer(list, Transfer::Results { pool, queries, to: (to, at), stride, flags })
    }
    PFN_vkCmdFillBuffer(list, to: vk::Buffer, at: u64, size: u64, value: u32) {
        identify::note(to, c"");
        transfer(list, Transfer::Fill { to, bytes: at..at.saturating_add(size), value })
    }
    PFN_vkCmdCopyBuffer(list, from: vk::Buffer, to: vk::Buffer, count: u32, regions: *const vk::BufferCopy) {
        let host = staging::mapped_segment(from).map(|address| HostMemory::new(address));
        let ((from, start), regions) = (staging::address(from), list.keep(regions, count));
        regions.iter_mut().for_each(|region| region.src_offset += start);
        transfer(list, Transfer::Buffers { from, to, regions, host })
    }
    PFN_vkCmdCopyBufferToImage(
        list,
        from: vk::Buffer,
        to: vk::Image,
        layout: vk::ImageLayout,
        count: u32,
        regions: *const vk::BufferImageCopy,
    ) {
        let ((from, start), regions) = (staging::address(from), list.keep(regions, count));
        regions.iter_mut().for_each(|region| region.buffer_offset += start);
        transfer(list, Transfer::Upload { from, to: (to, layout), regions })
    }
    PFN_vkCmdCopyImageToBuffer(
        list,
        from: vk::Image,
        layout: vk::ImageLayout,
        to: vk::Buffer,
        count: u32,
        regions: *const vk::BufferImageCopy,
    ) {
        let regions = list.keep(regions, count);
        transfer(list, Transfer::Download { from: (from, layout), to, regions })
    }
    PFN_vkCmdCopyImage(
        list,
        from: vk::Image,
        from_layout: vk::ImageLayout,
        to: vk::Image,
        to_layout: vk::ImageLayout,
        count: u32,
        regions: *const vk::ImageCopy,
    ) {
        let regions = list.keep(regions, count);
        transfer(list, Transfer::Images { from: (from, from_layout), to: (to, to_layout), regions })
    }
}

fn transfer(list: &mut Recording, transfer: Transfer<'static>) {
    list.push(Command::Transfer(list.arena().alloc(transfer)))
}

fn keep_name(list: &Recording, name: &CStr) -> &'static CStr {
    let copy = list.arena().alloc_slice_copy(name.to_bytes_with_nul());
    CStr::from_bytes_with_nul(copy).unwrap_or_default()
}

fn begin_pass(
    list: &mut Recording,
    info: &vk::RenderPassBeginInfo,
    clear_values: &'static [vk::ClearValue],
) {
    let (&vk::RenderPassBeginInfo { render_pass, framebuffer, .. }, area) =
        (info, urect(info.render_area));
    list.expect(info.p_next.is_null(), "vkCmdBeginRenderPass with a chained structure");
    list.expect(area.min == UVec2::ZERO, "vkCmdBeginRenderPass with an offset");
    let begin = BeginPass { render_pass, framebuffer, size: area.max, clear_values };
    // wgpu sets a pass's first viewport and scissor ahead of it.
    let is_clip = |command: &Command| matches!(command, Command::Viewport(_) | Command::Scissor(_));
    list.insert_before(Command::BeginPass(list.arena().alloc(begin)), is_clip)
}

fn barrier(
    list: &mut Recording,
    mut stages: [vk::PipelineStageFlags; 2],
    memory: &'static [vk::MemoryBarrier<'static>],
    buffers: &[vk::BufferMemoryBarrier<'static>],
    images: &'static mut [vk::ImageMemoryBarrier<'static>],
) {
    let is_plain = memory.iter().all(|it| it.p_next.is_null())
        && buffers.iter().all(|it| it.p_next.is_null())
        && images.iter().all(|it| it.p_next.is_null());
    list.expect(is_plain, "vkCmdPipelineBarrier with a chained structure");
    // wgpu leaves both families at 0, which need not be the one that draws here, and which a shared
    // buffer does not allow (VUID 03853).
    let any = vk::QUEUE_FAMILY_IGNORED;
    images
        .iter_mut()
        .for_each(|it| *it = it.src_queue_family_index(any).dst_queue_family_index(any));
    swapchain::for_canvases(&mut stages, images);
    // Only the host writes an upload slice, and a submit orders that.
    let real = buffers.iter().filter(|it| !staging::is_upload_slice(it.buffer));
    let buffers: SmallVec<[_; 4]> =
        real.map(|it| it.src_queue_family_index(any).dst_queue_family_index(any)).collect();
    let buffers = list.arena().alloc_slice_copy(&buffers);
    list.push(Command::Barrier(list.arena().alloc(Barrier { stages, memory, buffers, images })))
}
