//! Barriers and events in command buffers.

use crate::command::record;
use crate::{api::export::slice, objects::handle::Wrapped};

commands! { commands:
    PFN_vkCmdPipelineBarrier(buffer, src, dst, flags, count, barriers, buffer_count, buffers, image_count, images) => {
        buffer.data_mut().watch(slice(images, image_count));
        record(buffer, buffer.data().current, |below, commands, to| {
            let (buffers, images) = (to.array(buffers, buffer_count), to.array(images, image_count));
            (below.fp_v1_0().cmd_pipeline_barrier)(commands, src, dst, flags, count, barriers, buffer_count, buffers, image_count, images)
        })
    };
    PFN_vkCmdWaitEvents(buffer, event_count, events, src, dst, count, barriers, buffer_count, buffers, image_count, images) => {
        buffer.data().require_one_device("VUID-vkCmdWaitEvents-commandBuffer-01167");
        buffer.data_mut().watch(slice(images, image_count));
        record(buffer, buffer.data().current, |below, commands, to| {
            let (events, buffers, images) = (to.array(events, event_count), to.array(buffers, buffer_count), to.array(images, image_count));
            (below.fp_v1_0().cmd_wait_events)(commands, event_count, events, src, dst, count, barriers, buffer_count, buffers, image_count, images)
        })
    };
    PFN_vkCmdPipelineBarrier2(buffer, info) => {
        buffer.data_mut().watch2(&*info);
        record(buffer, buffer.data().current, |below, commands, to| below.cmd_pipeline_barrier2(commands, &to.value(*info)))
    };
    PFN_vkCmdSetEvent2(buffer, event, info) => {
        buffer.data_mut().note_event(event, "VUID-vkCmdSetEvent2-commandBuffer-03826");
        record(buffer, buffer.data().current, |below, commands, to| below.cmd_set_event2(commands, to.value(event), &to.value(*info)))
    };
    PFN_vkCmdWaitEvents2(buffer, count, events, infos) => {
        buffer.data().require_one_device("VUID-vkCmdWaitEvents2-commandBuffer-03846");
        slice(infos, count).iter().for_each(|info| buffer.data_mut().watch2(info));
        record(buffer, buffer.data().current, |below, commands, to| {
            (below.fp_v1_3().cmd_wait_events2)(commands, count, to.array(events, count), to.array(infos, count))
        })
    };
}
