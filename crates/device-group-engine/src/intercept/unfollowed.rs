//! The hooks for the core commands that wgpu never records, and whose effects the scheduler does not know.
//!
//! Each keeps its call to be made again, and leaves the game on one device.

use ash::vk;

use super::{command_list::record, commands::keep_barrier, hook::slice};

/// Defines the hooks and their table. The commands of the first list take only plain values, and each names the
/// version whose table in ash has it.
macro_rules! unfollowed {
    ({ $($pfn:ident = $version:ident.$function:ident($($argument:ident: $type:ty),*);)* } $($others:tt)*) => {
        hooks! {
            $($pfn(list $(, $argument: $type)*) {
                let name = &stringify!($pfn)["PFN_".len()..];
                list.push_unfollowed(name, move |it| (it.device().$version().$function)(it.raw() $(, $argument)*))
            })*
            $($others)*
        }
    };
}

unfollowed! {
    {
        PFN_vkCmdSetLineWidth = fp_v1_0.cmd_set_line_width(width: f32);
        PFN_vkCmdSetDepthBias = fp_v1_0.cmd_set_depth_bias(constant: f32, clamp: f32, slope: f32);
        PFN_vkCmdSetDepthBounds = fp_v1_0.cmd_set_depth_bounds(least: f32, most: f32);
        PFN_vkCmdSetStencilCompareMask = fp_v1_0.cmd_set_stencil_compare_mask(faces: vk::StencilFaceFlags, mask: u32);
        PFN_vkCmdSetStencilWriteMask = fp_v1_0.cmd_set_stencil_write_mask(faces: vk::StencilFaceFlags, mask: u32);
        PFN_vkCmdSetEvent = fp_v1_0.cmd_set_event(event: vk::Event, stages: vk::PipelineStageFlags);
        PFN_vkCmdResetEvent = fp_v1_0.cmd_reset_event(event: vk::Event, stages: vk::PipelineStageFlags);
        PFN_vkCmdDispatchBase = fp_v1_1.cmd_dispatch_base(left: u32, top: u32, front: u32, x: u32, y: u32, z: u32);
        PFN_vkCmdSetCullMode = fp_v1_3.cmd_set_cull_mode(mode: vk::CullModeFlags);
        PFN_vkCmdSetFrontFace = fp_v1_3.cmd_set_front_face(face: vk::FrontFace);
        PFN_vkCmdSetPrimitiveTopology = fp_v1_3.cmd_set_primitive_topology(topology: vk::PrimitiveTopology);
        PFN_vkCmdSetPrimitiveRestartEnable = fp_v1_3.cmd_set_primitive_restart_enable(is_on: vk::Bool32);
        PFN_vkCmdSetRasterizerDiscardEnable = fp_v1_3.cmd_set_rasterizer_discard_enable(is_on: vk::Bool32);
        PFN_vkCmdSetDepthBiasEnable = fp_v1_3.cmd_set_depth_bias_enable(is_on: vk::Bool32);
        PFN_vkCmdSetDepthBoundsTestEnable = fp_v1_3.cmd_set_depth_bounds_test_enable(is_on: vk::Bool32);
        PFN_vkCmdSetDepthTestEnable = fp_v1_3.cmd_set_depth_test_enable(is_on: vk::Bool32);
        PFN_vkCmdSetDepthWriteEnable = fp_v1_3.cmd_set_depth_write_enable(is_on: vk::Bool32);
        PFN_vkCmdSetDepthCompareOp = fp_v1_3.cmd_set_depth_compare_op(compare: vk::CompareOp);
        PFN_vkCmdSetStencilTestEnable = fp_v1_3.cmd_set_stencil_test_enable(is_on: vk::Bool32);
        PFN_vkCmdSetStencilOp = fp_v1_3.cmd_set_stencil_op(
            faces: vk::StencilFaceFlags,
            fail: vk::StencilOp,
            pass: vk::StencilOp,
            depth_fail: vk::StencilOp,
            compare: vk::CompareOp
        );
    }
    PFN_vkCmdNextSubpass(list, _contents: vk::SubpassContents) {
        list.push_unfollowed("vkCmdNextSubpass", |it| it.device().cmd_next_subpass(it.raw(), vk::SubpassContents::INLINE))
    }
    PFN_vkCmdNextSubpass2(list, _begin: *const vk::SubpassBeginInfo, _end: *const vk::SubpassEndInfo) {
        list.push_unfollowed("vkCmdNextSubpass2", |it| it.device().cmd_next_subpass(it.raw(), vk::SubpassContents::INLINE))
    }
    PFN_vkCmdClearAttachments(
        list,
        attachment_count: u32,
        attachments: *const vk::ClearAttachment,
        rect_count: u32,
        rects: *const vk::ClearRect,
    ) {
        let (attachments, rects) = (&*list.keep(attachments, attachment_count), &*list.keep(rects, rect_count));
        list.push_unfollowed("vkCmdClearAttachments", move |it| it.device().cmd_clear_attachments(it.raw(), attachments, rects))
    }
    PFN_vkCmdSetViewportWithCount(list, count: u32, viewports: *const vk::Viewport) {
        let all = &*list.keep(viewports, count);
        list.push_unfollowed("vkCmdSetViewportWithCount", move |it| it.device().cmd_set_viewport_with_count(it.raw(), all))
    }
    PFN_vkCmdSetScissorWithCount(list, count: u32, scissors: *const vk::Rect2D) {
        let all = &*list.keep(scissors, count);
        list.push_unfollowed("vkCmdSetScissorWithCount", move |it| it.device().cmd_set_scissor_with_count(it.raw(), all))
    }
    PFN_vkCmdBindVertexBuffers2(
        list,
        first: u32,
        count: u32,
        buffers: *const vk::Buffer,
        offsets: *const u64,
        sizes: *const u64,
        strides: *const u64,
    ) {
        let (buffers, offsets) = (&*list.keep(buffers, count), &*list.keep(offsets, count));
        let [sizes, strides] = [sizes, strides].map(|it| (!it.is_null()).then(|| &*list.keep(it, count)));
        list.push_unfollowed("vkCmdBindVertexBuffers2", move |it| {
            it.device().cmd_bind_vertex_buffers2(it.raw(), first, buffers, offsets, sizes, strides)
        })
    }
    PFN_vkCmdWaitEvents(
        list,
        event_count: u32,
        events: *const vk::Event,
        before: vk::PipelineStageFlags,
        after: vk::PipelineStageFlags,
        memory_count: u32,
        memory: *const vk::MemoryBarrier,
        buffer_count: u32,
        buffers: *const vk::BufferMemoryBarrier,
        image_count: u32,
        images: *const vk::ImageMemoryBarrier,
    ) {
        let (events, flags) = (&*list.keep(events, event_count), vk::DependencyFlags::empty());
        let (memory, buffers) = (slice(memory.cast(), memory_count), slice(buffers.cast(), buffer_count));
        let kept = keep_barrier(list, [before, after], flags, memory, buffers, slice(images.cast(), image_count));
        list.push_unfollowed("vkCmdWaitEvents", move |it| {
            it.device().cmd_wait_events(it.raw(), events, before, after, kept.memory, &kept.on_real_buffers(), kept.images)
        })
    }
}
