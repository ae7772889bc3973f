//! Command pools and buffers that are only lists.
//!
//! A handle is a pointer to its list. Vulkan makes the caller keep each pool to one thread at a time,
//! so recording takes no lock. Every function here has the safety contract of the Vulkan call that
//! it stands for, and each closure runs only while wgpu keeps the submission's resources alive.

use std::ffi::{CStr, c_void};

use ash::vk::{self, Handle};
use bevy_math::{URect, Vec2};
use smallvec::SmallVec;

use super::slice;
use crate::{
    engine::command::{Barrier, BeginPass, Command, Meaning, Texels},
    vulkan::{commands::Commands, urect},
};

type List = Vec<Command>;
type Pool = Vec<*mut List>;

table! {
    PFN_vkCreateCommandPool => create_pool,
    PFN_vkResetCommandPool => reset_pool,
    PFN_vkDestroyCommandPool => destroy_pool,
    PFN_vkAllocateCommandBuffers => allocate,
    PFN_vkBeginCommandBuffer => begin,
    PFN_vkEndCommandBuffer => end,
    PFN_vkCmdBeginDebugUtilsLabelEXT => begin_label,
    PFN_vkCmdEndDebugUtilsLabelEXT => end_label,
    PFN_vkCmdInsertDebugUtilsLabelEXT => ignore_label,
    PFN_vkCmdPipelineBarrier => barrier,
    PFN_vkCmdBeginRenderPass => begin_pass,
    PFN_vkCmdEndRenderPass => cmd_end_render_pass,
    PFN_vkCmdSetViewport => set_viewport,
    PFN_vkCmdSetScissor => set_scissor,
    PFN_vkCmdSetStencilReference => cmd_set_stencil_reference,
    PFN_vkCmdSetBlendConstants => set_blend_constants,
    PFN_vkCmdBindPipeline => cmd_bind_pipeline,
    PFN_vkCmdBindDescriptorSets => bind_sets,
    PFN_vkCmdBindIndexBuffer => cmd_bind_index_buffer,
    PFN_vkCmdBindVertexBuffers => bind_vertex_buffers,
    PFN_vkCmdPushConstants => push_constants,
    PFN_vkCmdDraw => cmd_draw,
    PFN_vkCmdDrawIndexed => cmd_draw_indexed,
    PFN_vkCmdDrawIndirect => cmd_draw_indirect,
    PFN_vkCmdDrawIndexedIndirect => cmd_draw_indexed_indirect,
    PFN_vkCmdDrawIndirectCount => cmd_draw_indirect_count,
    PFN_vkCmdDrawIndexedIndirectCount => cmd_draw_indexed_indirect_count,
    PFN_vkCmdDispatch => cmd_dispatch,
    PFN_vkCmdDispatchIndirect => cmd_dispatch_indirect,
    PFN_vkCmdBeginQuery => cmd_begin_query,
    PFN_vkCmdEndQuery => cmd_end_query,
    PFN_vkCmdResetQueryPool => cmd_reset_query_pool,
    PFN_vkCmdCopyQueryPoolResults => cmd_copy_query_pool_results,
    PFN_vkCmdFillBuffer => cmd_fill_buffer,
    PFN_vkCmdCopyBuffer => copy_buffer,
    PFN_vkCmdCopyBufferToImage => copy_buffer_to_image,
    PFN_vkCmdCopyImageToBuffer => copy_image_to_buffer,
    PFN_vkCmdCopyImage => copy_image,
}

/// # Safety
/// The handle must come from `allocate`, and nothing else may use its list meanwhile.
pub unsafe fn list<'a>(buffer: vk::CommandBuffer) -> &'a mut List {
    // SAFETY: the caller's promise.
    unsafe { &mut *(buffer.as_raw() as *mut List) }
}

unsafe fn push(buffer: vk::CommandBuffer, meaning: Meaning, record: impl Fn(Commands) + 'static) {
    // SAFETY: wgpu is recording this buffer.
    unsafe { list(buffer) }.push(Command { meaning, record: Box::new(record) });
}

unsafe fn copied<T: Copy>(start: *const T, count: u32) -> SmallVec<[T; 2]> {
    // SAFETY: the list is one that wgpu passed.
    unsafe { slice(start, count) }.into()
}

/// Defines hooks that do nothing but what their bodies say, which the module's contract makes safe.
macro_rules! hooks {
    ($(fn $name:ident($($argument:tt: $type:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        unsafe extern "system" fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the arguments are wgpu's, for this very call.
            unsafe { $body }
        }
    )*};
}

/// Defines hooks for commands whose arguments are plain values.
macro_rules! deferred {
    ($($api:ident.$name:ident($($argument:ident: $type:ty),*) => $meaning:expr;)*) => {hooks! {$(
        fn $name(buffer: vk::CommandBuffer $(, $argument: $type)*) {
            push(buffer, $meaning, move |real| (real.device.$api().$name)(real.raw $(, $argument)*))
        }
    )*}};
}

deferred! {
    fp_v1_0.cmd_end_render_pass() => Meaning::EndPass;
    fp_v1_0.cmd_set_stencil_reference(faces: vk::StencilFaceFlags, value: u32) => Meaning::State;
    fp_v1_0.cmd_bind_pipeline(point: vk::PipelineBindPoint, pipeline: vk::Pipeline) => Meaning::State;
    fp_v1_0.cmd_bind_index_buffer(indices: vk::Buffer, offset: u64, kind: vk::IndexType) => Meaning::State;
    fp_v1_0.cmd_draw(vertices: u32, instances: u32, first: u32, first_instance: u32) => Meaning::Draw;
    fp_v1_0.cmd_draw_indexed(indices: u32, instances: u32, first: u32, base: i32, first_instance: u32) => Meaning::Draw;
    fp_v1_0.cmd_draw_indirect(draws: vk::Buffer, offset: u64, count: u32, stride: u32) => Meaning::Draw;
    fp_v1_0.cmd_draw_indexed_indirect(draws: vk::Buffer, offset: u64, count: u32, stride: u32) => Meaning::Draw;
    fp_v1_2.cmd_draw_indirect_count(draws: vk::Buffer, offset: u64, count: vk::Buffer, at: u64, most: u32, stride: u32) => Meaning::Draw;
    fp_v1_2.cmd_draw_indexed_indirect_count(draws: vk::Buffer, offset: u64, count: vk::Buffer, at: u64, most: u32, stride: u32) => Meaning::Draw;
    fp_v1_0.cmd_dispatch(x: u32, y: u32, z: u32) => Meaning::Dispatch;
    fp_v1_0.cmd_dispatch_indirect(groups: vk::Buffer, offset: u64) => Meaning::Dispatch;
    fp_v1_0.cmd_begin_query(pool: vk::QueryPool, query: u32, flags: vk::QueryControlFlags) => Meaning::Query;
    fp_v1_0.cmd_end_query(pool: vk::QueryPool, query: u32) => Meaning::Query;
    fp_v1_0.cmd_reset_query_pool(pool: vk::QueryPool, first: u32, count: u32) => Meaning::Query;
    fp_v1_0.cmd_copy_query_pool_results(pool: vk::QueryPool, first: u32, count: u32, to: vk::Buffer, offset: u64, stride: u64, flags: vk::QueryResultFlags) => Meaning::Query;
    fp_v1_0.cmd_fill_buffer(to: vk::Buffer, offset: u64, size: u64, value: u32) => Meaning::Download(to, None);
}

unsafe extern "system" fn end(_: vk::CommandBuffer) -> vk::Result {
    vk::Result::SUCCESS
}

unsafe extern "system" fn ignore_label(_: vk::CommandBuffer, _: *const vk::DebugUtilsLabelEXT) {}

hooks! {
    fn create_pool(_: vk::Device, _: *const vk::CommandPoolCreateInfo, _: *const vk::AllocationCallbacks, out: *mut vk::CommandPool) -> vk::Result {
        out.write(Handle::from_raw(Box::into_raw(Box::new(Pool::new())) as u64));
        vk::Result::SUCCESS
    }

    fn reset_pool(_: vk::Device, pool: vk::CommandPool, _: vk::CommandPoolResetFlags) -> vk::Result {
        (*(pool.as_raw() as *mut Pool)).iter().for_each(|&list| *list = List::new());
        vk::Result::SUCCESS
    }

    fn destroy_pool(_: vk::Device, pool: vk::CommandPool, _: *const vk::AllocationCallbacks) {
        Box::from_raw(pool.as_raw() as *mut Pool).into_iter().for_each(|list| drop(Box::from_raw(list)))
    }

    fn allocate(_: vk::Device, info: *const vk::CommandBufferAllocateInfo, out: *mut vk::CommandBuffer) -> vk::Result {
        for at in 0..(*info).command_buffer_count as usize {
            let list = Box::into_raw(Box::new(List::new()));
            (*((*info).command_pool.as_raw() as *mut Pool)).push(list);
            out.add(at).write(Handle::from_raw(list as u64));
        }
        vk::Result::SUCCESS
    }

    fn begin(buffer: vk::CommandBuffer, _: *const vk::CommandBufferBeginInfo) -> vk::Result {
        list(buffer).clear();
        vk::Result::SUCCESS
    }

    fn begin_label(buffer: vk::CommandBuffer, label: *const vk::DebugUtilsLabelEXT) {
        push(buffer, Meaning::Label(CStr::from_ptr((*label).p_label_name).to_string_lossy().into()), |_| ())
    }

    fn end_label(buffer: vk::CommandBuffer) {
        push(buffer, Meaning::EndLabel, |_| ())
    }

    fn barrier(
        buffer: vk::CommandBuffer,
        source: vk::PipelineStageFlags,
        destination: vk::PipelineStageFlags,
        _: vk::DependencyFlags,
        memory_count: u32,
        memory: *const vk::MemoryBarrier,
        buffer_count: u32,
        buffers: *const vk::BufferMemoryBarrier,
        image_count: u32,
        images: *const vk::ImageMemoryBarrier
    ) {
        // wgpu chains nothing to a barrier, so one borrows nothing.
        let barrier = Barrier {
            stages: [source, destination],
            memory: slice(memory.cast(), memory_count).to_vec(),
            buffers: slice(buffers.cast(), buffer_count).to_vec(),
            images: slice(images.cast(), image_count).to_vec(),
        };
        push(buffer, Meaning::Barrier(Box::new(super::window::for_canvases(barrier))), |_| ())
    }

    fn begin_pass(buffer: vk::CommandBuffer, info: *const vk::RenderPassBeginInfo, _: vk::SubpassContents) {
        let (info, list) = (&*info, list(buffer));
        let clear_values = slice(info.p_clear_values, info.clear_value_count).to_vec();
        let begin = BeginPass { render_pass: info.render_pass, framebuffer: info.framebuffer, size: urect(info.render_area).max, clear_values };
        // wgpu sets a pass's first viewport and scissor ahead of it.
        let ahead = list.iter().rev().take_while(|command| matches!(command.meaning, Meaning::Viewport(_) | Meaning::Scissor(_))).count();
        list.insert(list.len() - ahead, Command { meaning: Meaning::BeginPass(Box::new(begin)), record: Box::new(|_| ()) })
    }

    fn set_viewport(buffer: vk::CommandBuffer, _: u32, _: u32, viewport: *const vk::Viewport) {
        let viewport = *viewport;
        let (a, b) = (Vec2::new(viewport.x, viewport.y), Vec2::new(viewport.x + viewport.width, viewport.y + viewport.height));
        let rect = URect { min: a.min(b).floor().as_uvec2(), max: a.max(b).ceil().as_uvec2() };
        push(buffer, Meaning::Viewport(rect), move |real| real.device.cmd_set_viewport(real.raw, 0, &[viewport]))
    }

    fn set_scissor(buffer: vk::CommandBuffer, _: u32, _: u32, scissor: *const vk::Rect2D) {
        push(buffer, Meaning::Scissor(urect(*scissor)), |_| ())
    }

    fn set_blend_constants(buffer: vk::CommandBuffer, constants: *const [f32; 4]) {
        let constants = *constants;
        push(buffer, Meaning::State, move |real| real.device.cmd_set_blend_constants(real.raw, &constants))
    }

    fn bind_sets(buffer: vk::CommandBuffer, point: vk::PipelineBindPoint, layout: vk::PipelineLayout, index: u32, _: u32, set: *const vk::DescriptorSet, count: u32, offsets: *const u32) {
        // wgpu binds one set at a time.
        let (set, offsets) = (*set, copied(offsets, count));
        push(buffer, Meaning::BindSet(index, set), move |real| real.device.cmd_bind_descriptor_sets(real.raw, point, layout, index, &[set], &offsets))
    }

    fn bind_vertex_buffers(buffer: vk::CommandBuffer, first: u32, count: u32, buffers: *const vk::Buffer, offsets: *const u64) {
        let (buffers, offsets) = (copied(buffers, count), copied(offsets, count));
        push(buffer, Meaning::State, move |real| real.device.cmd_bind_vertex_buffers(real.raw, first, &buffers, &offsets))
    }

    fn push_constants(buffer: vk::CommandBuffer, layout: vk::PipelineLayout, stages: vk::ShaderStageFlags, offset: u32, size: u32, values: *const c_void) {
        let values = copied(values.cast::<u8>(), size);
        push(buffer, Meaning::State, move |real| real.device.cmd_push_constants(real.raw, layout, stages, offset, &values))
    }

    fn copy_buffer(buffer: vk::CommandBuffer, from: vk::Buffer, to: vk::Buffer, count: u32, regions: *const vk::BufferCopy) {
        let regions = copied(regions, count);
        push(buffer, Meaning::Download(to, None), move |real| real.device.cmd_copy_buffer(real.raw, from, to, &regions))
    }

    fn copy_buffer_to_image(buffer: vk::CommandBuffer, from: vk::Buffer, to: vk::Image, layout: vk::ImageLayout, count: u32, regions: *const vk::BufferImageCopy) {
        let regions = copied(regions, count);
        push(buffer, Meaning::Upload, move |real| real.device.cmd_copy_buffer_to_image(real.raw, from, to, layout, &regions))
    }

    fn copy_image_to_buffer(buffer: vk::CommandBuffer, from: vk::Image, layout: vk::ImageLayout, to: vk::Buffer, count: u32, regions: *const vk::BufferImageCopy) {
        let regions = copied(regions, count);
        let source = Texels { image: from, regions: regions.iter().map(|region| (region.image_subresource, region.image_extent)).collect() };
        push(buffer, Meaning::Download(to, Some(Box::new(source))), move |real| real.device.cmd_copy_image_to_buffer(real.raw, from, layout, to, &regions))
    }

    fn copy_image(buffer: vk::CommandBuffer, from: vk::Image, from_layout: vk::ImageLayout, to: vk::Image, to_layout: vk::ImageLayout, count: u32, regions: *const vk::ImageCopy) {
        let regions = copied(regions, count);
        let source = Texels { image: from, regions: regions.iter().map(|region| (region.src_subresource, region.extent)).collect() };
        let destination = Texels { image: to, regions: regions.iter().map(|region| (region.dst_subresource, region.extent)).collect() };
        push(buffer, Meaning::CopyImage(Box::new([source, destination])), move |real| real.device.cmd_copy_image(real.raw, from, from_layout, to, to_layout, &regions))
    }
}
