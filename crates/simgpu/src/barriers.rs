//! Noting what each pipeline barrier releases, acquires and names, for the rules of [`ownership`](crate::ownership).

use ash::vk;

use crate::{
    commands::{Op, note_imported, recording},
    lavapipe::{LAVAPIPE, items},
    ownership::Use,
};

hooks! {
    PFN_vkCmdPipelineBarrier: barrier,
}

unsafe extern "system" fn barrier(
    it: vk::CommandBuffer,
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
    let (buffers, images) = (items(buffers, buffer_count), items(images, image_count));
    let outside = [vk::QUEUE_FAMILY_EXTERNAL, vk::QUEUE_FAMILY_FOREIGN_EXT];
    for barrier in buffers {
        let ends = [
            (barrier.src_queue_family_index, Use::Acquire),
            (barrier.dst_queue_family_index, Use::Release),
        ];
        for (_, how) in ends.into_iter().filter(|end| outside.contains(&end.0)) {
            note_imported(it, how, barrier.buffer, barrier.offset, barrier.size);
        }
    }
    for barrier in images {
        let family = barrier.src_queue_family_index;
        if family == barrier.dst_queue_family_index && family != vk::QUEUE_FAMILY_IGNORED {
            recording(it).ops.push(Op::NamesFamily(family));
        }
    }
    let memory = items(memory, memory_count);
    LAVAPIPE.device.cmd_pipeline_barrier(it, before, after, flags, memory, buffers, images)
}
