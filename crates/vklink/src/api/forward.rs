//! Commands that need only their handles lowered.
//!
//! In a row, `a[]` is a handle and `a[n]` an array of `n` things that hold handles. State is
//! kept for [group barriers](crate::command::group_barrier), so there `a{n}` marks a plain array. The word before the
//! name says where the command goes:
//!
//! - `shared`: state, which every device of the command buffer gets whatever the current mask.
//! - `own`: the viewport and the scissor, which are state that goes to the current mask.
//! - `masked`: actions, which go to the current mask.
//! - `draw`: as `masked`, and counted for the trace.

use ash::vk;

use crate::{
    command::{Note, copy::NOT_A_COPY, record},
    objects::handle::Wrapped,
};

macro_rules! forward {
    ($(
        $scope:ident $pfn:ident
        $table:ident.$function:ident($($arg:ident $([$($len:tt)?])? $({$count:tt})?),*)
        $(=> |$state:ident| $also:expr)?;
    )*) => {
        commands! { commands: $(
            $pfn(buffer $(, $arg)*) => {
                $({ let $state = buffer.data_mut(); $also; })?
                let mask = forward!(@mask $scope buffer);
                forward!(@if_state $scope if buffer.data().keeps_state() {
                    $($($(let $arg = buffer.data().keep($arg, $len);)?)?)*
                    $($(let $arg = buffer.data().keep($arg, $count);)?)*
                    buffer.data_mut().remember(mask, move |below, commands, _to| {
                        (below.$table().$function)(commands $(, forward!(@arg _to $arg $([$($len)?])?))*)
                    })
                });
                record(buffer, mask, move |below, commands, _to| {
                    (below.$table().$function)(commands $(, forward!(@arg _to $arg $([$($len)?])?))*)
                })
            };
        )* }
    };
    (@if_state shared $code:expr) => { $code };
    (@if_state own $code:expr) => { $code };
    (@if_state $other:ident $code:expr) => {};
    (@mask shared $buffer:ident) => { $buffer.data().initial };
    (@mask own $buffer:ident) => { $buffer.data().current };
    (@mask masked $buffer:ident) => { $buffer.data().current };
    (@mask draw $buffer:ident) => { $buffer.data_mut().count_draw() };
    (@arg $to:ident $arg:ident) => { $arg };
    (@arg $to:ident $arg:ident []) => { $to.value($arg) };
    (@arg $to:ident $arg:ident [$len:tt]) => { $to.array($arg, $len) };
}

unsafe fn remote(image: vk::Image) -> u32 {
    image.data().binding.remote
}

forward! {
    shared PFN_vkCmdBindPipeline fp_v1_0.cmd_bind_pipeline(point, pipeline[]);
    shared PFN_vkCmdBindDescriptorSets
        fp_v1_0.cmd_bind_descriptor_sets(point, layout[], first, count, sets[count], offset_count, offsets{offset_count});
    shared PFN_vkCmdBindIndexBuffer fp_v1_0.cmd_bind_index_buffer(indices[], offset, kind);
    shared PFN_vkCmdBindVertexBuffers fp_v1_0.cmd_bind_vertex_buffers(first, count, buffers[count], offsets{count});
    shared PFN_vkCmdBindVertexBuffers2
        fp_v1_3.cmd_bind_vertex_buffers2(first, count, buffers[count], offsets{count}, sizes{count}, strides{count});
    shared PFN_vkCmdPushConstants fp_v1_0.cmd_push_constants(layout[], stages, offset, size, values{size});
    shared PFN_vkCmdSetBlendConstants fp_v1_0.cmd_set_blend_constants(constants{1});
    shared PFN_vkCmdSetCullMode fp_v1_3.cmd_set_cull_mode(mode);
    shared PFN_vkCmdSetDepthBias fp_v1_0.cmd_set_depth_bias(constant, clamp, slope);
    shared PFN_vkCmdSetDepthBiasEnable fp_v1_3.cmd_set_depth_bias_enable(on);
    shared PFN_vkCmdSetDepthBounds fp_v1_0.cmd_set_depth_bounds(min, max);
    shared PFN_vkCmdSetDepthBoundsTestEnable fp_v1_3.cmd_set_depth_bounds_test_enable(on);
    shared PFN_vkCmdSetDepthCompareOp fp_v1_3.cmd_set_depth_compare_op(op);
    shared PFN_vkCmdSetDepthTestEnable fp_v1_3.cmd_set_depth_test_enable(on);
    shared PFN_vkCmdSetDepthWriteEnable fp_v1_3.cmd_set_depth_write_enable(on);
    shared PFN_vkCmdSetFrontFace fp_v1_3.cmd_set_front_face(face);
    shared PFN_vkCmdSetLineWidth fp_v1_0.cmd_set_line_width(width);
    shared PFN_vkCmdSetPrimitiveRestartEnable fp_v1_3.cmd_set_primitive_restart_enable(on);
    shared PFN_vkCmdSetPrimitiveTopology fp_v1_3.cmd_set_primitive_topology(topology);
    shared PFN_vkCmdSetRasterizerDiscardEnable fp_v1_3.cmd_set_rasterizer_discard_enable(on);
    shared PFN_vkCmdSetStencilCompareMask fp_v1_0.cmd_set_stencil_compare_mask(faces, mask);
    shared PFN_vkCmdSetStencilOp fp_v1_3.cmd_set_stencil_op(faces, fail, pass, depth_fail, compare);
    shared PFN_vkCmdSetStencilReference fp_v1_0.cmd_set_stencil_reference(faces, reference);
    shared PFN_vkCmdSetStencilTestEnable fp_v1_3.cmd_set_stencil_test_enable(on);
    shared PFN_vkCmdSetStencilWriteMask fp_v1_0.cmd_set_stencil_write_mask(faces, mask);

    own PFN_vkCmdSetScissor fp_v1_0.cmd_set_scissor(first, count, scissors{count});
    own PFN_vkCmdSetScissorWithCount fp_v1_3.cmd_set_scissor_with_count(count, scissors{count});
    own PFN_vkCmdSetViewport fp_v1_0.cmd_set_viewport(first, count, viewports{count});
    own PFN_vkCmdSetViewportWithCount fp_v1_3.cmd_set_viewport_with_count(count, viewports{count});

    draw PFN_vkCmdDraw fp_v1_0.cmd_draw(vertices, instances, first_vertex, first_instance);
    draw PFN_vkCmdDrawIndexed fp_v1_0.cmd_draw_indexed(indices, instances, first_index, offset, first_instance);
    draw PFN_vkCmdDrawIndirect fp_v1_0.cmd_draw_indirect(draws[], offset, count, stride);
    draw PFN_vkCmdDrawIndexedIndirect fp_v1_0.cmd_draw_indexed_indirect(draws[], offset, count, stride);
    draw PFN_vkCmdDrawIndirectCount
        fp_v1_2.cmd_draw_indirect_count(draws[], offset, count[], count_offset, max, stride);
    draw PFN_vkCmdDrawIndexedIndirectCount
        fp_v1_2.cmd_draw_indexed_indirect_count(draws[], offset, count[], count_offset, max, stride);

    masked PFN_vkCmdDispatch fp_v1_0.cmd_dispatch(x, y, z);
    masked PFN_vkCmdDispatchBase fp_v1_1.cmd_dispatch_base(base_x, base_y, base_z, x, y, z);
    masked PFN_vkCmdDispatchIndirect fp_v1_0.cmd_dispatch_indirect(sizes[], offset);
    masked PFN_vkCmdClearAttachments fp_v1_0.cmd_clear_attachments(count, attachments, rect_count, rects);

    masked PFN_vkCmdBlitImage fp_v1_0.cmd_blit_image(src[], src_layout, dst[], dst_layout, count, regions, filter)
        => |state| state.forbid_peer(remote(src) | remote(dst), NOT_A_COPY);
    masked PFN_vkCmdBlitImage2 fp_v1_3.cmd_blit_image2(info[1])
        => |state| state.forbid_peer(remote((*info).src_image) | remote((*info).dst_image), NOT_A_COPY);
    masked PFN_vkCmdResolveImage fp_v1_0.cmd_resolve_image(src[], src_layout, dst[], dst_layout, count, regions)
        => |state| state.forbid_peer(remote(src) | remote(dst), NOT_A_COPY);
    masked PFN_vkCmdResolveImage2 fp_v1_3.cmd_resolve_image2(info[1])
        => |state| state.forbid_peer(remote((*info).src_image) | remote((*info).dst_image), NOT_A_COPY);
    masked PFN_vkCmdClearColorImage fp_v1_0.cmd_clear_color_image(image[], layout, colour, count, ranges)
        => |state| state.forbid_peer(remote(image), NOT_A_COPY);
    masked PFN_vkCmdClearDepthStencilImage fp_v1_0.cmd_clear_depth_stencil_image(image[], layout, value, count, ranges)
        => |state| state.forbid_peer(remote(image), NOT_A_COPY);

    masked PFN_vkCmdBeginQuery fp_v1_0.cmd_begin_query(pool[], query, flags) => |state| state.carried.open_queries += 1;
    masked PFN_vkCmdEndQuery fp_v1_0.cmd_end_query(pool[], query)
        => |state| {
            state.carried.open_queries = state.carried.open_queries.saturating_sub(1);
            state.note(Note::QueryWritten(pool, query))
        };
    masked PFN_vkCmdWriteTimestamp
        fp_v1_0.cmd_write_timestamp(stage, pool[], query) => |state| state.note(Note::QueryWritten(pool, query));
    masked PFN_vkCmdWriteTimestamp2
        fp_v1_3.cmd_write_timestamp2(stage, pool[], query) => |state| state.note(Note::QueryWritten(pool, query));
    masked PFN_vkCmdResetQueryPool fp_v1_0.cmd_reset_query_pool(pool[], first, count)
        => |state| state.note(Note::QueriesReset(pool, first..first + count));

    masked PFN_vkCmdSetEvent fp_v1_0.cmd_set_event(event[], stages)
        => |state| state.note_event(event, "VUID-vkCmdSetEvent-commandBuffer-01152");
    masked PFN_vkCmdResetEvent fp_v1_0.cmd_reset_event(event[], stages)
        => |state| state.note_event(event, "VUID-vkCmdResetEvent-commandBuffer-01157");
    masked PFN_vkCmdResetEvent2 fp_v1_3.cmd_reset_event2(event[], stages)
        => |state| state.note_event(event, "VUID-vkCmdResetEvent2-commandBuffer-03833");
}
