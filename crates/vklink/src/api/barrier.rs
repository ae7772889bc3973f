//! Barriers and events in command buffers.

use crate::{
    command::{barrier::image_barriers, group_barrier, record},
    objects::handle::Wrapped,
    raw::slice,
};

commands! { commands:
    PFN_vkCmdPipelineBarrier(
        buffer, src, dst, flags, count, memory, buffer_count, buffers, image_count, images
    ) => {
        let (buffers, images) = (slice(buffers, buffer_count), slice(images, image_count));
        buffer.data_mut().check_transitions(images);
        let barrier = || record(buffer, buffer.data().current, |below, commands, to| {
            let (buffers, images) = (buffer.data().barriers(buffers, to), buffer.data().barriers(images, to));
            below.cmd_pipeline_barrier(commands, src, dst, flags, slice(memory, count), buffers, images)
        });
        group_barrier::around(buffer, flags, image_count > 0, barrier)
    };
    PFN_vkCmdWaitEvents(
        buffer, event_count, events, src, dst, count, memory, buffer_count, buffers, image_count, images
    ) => {
        let (buffers, images) = (slice(buffers, buffer_count), slice(images, image_count));
        buffer.data().require_one_device("VUID-vkCmdWaitEvents-commandBuffer-01167");
        buffer.data_mut().check_transitions(images);
        record(buffer, buffer.data().current, |below, commands, to| {
            let events = slice(to.array(events, event_count), event_count);
            let (buffers, images) = (buffer.data().barriers(buffers, to), buffer.data().barriers(images, to));
            below.cmd_wait_events(commands, events, src, dst, slice(memory, count), buffers, images)
        })
    };
    PFN_vkCmdPipelineBarrier2(buffer, info) => {
        buffer.data_mut().check_transitions(image_barriers(&*info));
        let barrier = || record(buffer, buffer.data().current, |below, commands, to| {
            below.cmd_pipeline_barrier2(commands, &buffer.data().dependency(&*info, to))
        });
        group_barrier::around(buffer, (*info).dependency_flags, (*info).image_memory_barrier_count > 0, barrier)
    };
    PFN_vkCmdSetEvent2(buffer, event, info) => {
        buffer.data_mut().note_event(event, "VUID-vkCmdSetEvent2-commandBuffer-03826");
        record(buffer, buffer.data().current, |below, commands, to| {
            below.cmd_set_event2(commands, to.value(event), &buffer.data().dependency(&*info, to))
        })
    };
    PFN_vkCmdWaitEvents2(buffer, count, events, infos) => {
        let infos = slice(infos, count);
        buffer.data().require_one_device("VUID-vkCmdWaitEvents2-commandBuffer-03846");
        infos.iter().for_each(|info| buffer.data_mut().check_transitions(image_barriers(info)));
        record(buffer, buffer.data().current, |below, commands, to| {
            let infos: Vec<_> = infos.iter().map(|info| buffer.data().dependency(info, to)).collect();
            below.cmd_wait_events2(commands, slice(to.array(events, count), count), &infos)
        })
    };
}
