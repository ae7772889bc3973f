//! Command pools and buffers.

use ash::vk::Handle;

use crate::{
    command::{Pool, allocate, begin, group_barrier},
    objects::handle::Wrapped,
    raw::{indices, slice},
};

commands! { commands:
    PFN_vkCreateCommandPool(device, info, _alloc, out) => device.data().replicate(
        Pool { family: (*info).queue_family_index, buffers: Default::default() },
        |member, _| {
            let info = (*info).queue_family_index(member.queues.family((*info).queue_family_index));
            member.device.create_command_pool(&info, None)
        },
        |below, pool| below.destroy_command_pool(pool, None),
    ).map(|pool| *out = pool);
    PFN_vkDestroyCommandPool(device, pool, _alloc) => if !pool.is_null() {
        pool.data_mut().buffers.drain().for_each(|buffer| drop(buffer.release()));
        destroy!(device, pool, destroy_command_pool)
    };
    PFN_vkResetCommandPool(device, pool, flags) => {
        pool.data().buffers.iter().for_each(|buffer| buffer.data_mut().forget_notes());
        device.data().each(|below, to| below.reset_command_pool(to.value(pool), flags))
    };
    PFN_vkTrimCommandPool(_device, _pool, _flags) => ();
    PFN_vkAllocateCommandBuffers(device, info, out) => allocate(device.data(), &*info, out);
    PFN_vkFreeCommandBuffers(device, pool, count, buffers) => {
        let existing = slice(buffers, count).iter().filter(|buffer| !buffer.is_null());
        existing.for_each(|buffer| buffer.data_mut().forget_group_barriers());
        let _ = device.data().each(|below, to| {
            below.free_command_buffers(to.value(pool), slice(to.array(buffers, count), count));
            Ok(())
        });
        for buffer in slice(buffers, count) {
            pool.data_mut().buffers.remove(buffer);
            buffer.release();
        }
    };
    PFN_vkResetCommandBuffer(buffer, flags) => {
        buffer.data_mut().forget_notes();
        buffer.data().device.each(|below, to| below.reset_command_buffer(to.value(buffer), flags))
    };
    PFN_vkBeginCommandBuffer(buffer, info) => begin(buffer, &*info);
    PFN_vkEndCommandBuffer(buffer) => {
        let recording = buffer.data();
        indices(recording.initial)
            .try_for_each(|index| recording.device.members[index].device.end_command_buffer(buffer.on(index)))
            .and(recording.error.map_or(Ok(()), Err))
    };
    PFN_vkCmdSetDeviceMask(buffer, mask) => buffer.data_mut().set_mask(mask);
    PFN_vkCmdExecuteCommands(buffer, count, secondaries) =>
        slice(secondaries, count).iter().for_each(|&secondary| group_barrier::execute(buffer, secondary));
}
