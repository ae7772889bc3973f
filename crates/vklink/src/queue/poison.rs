//! Filling new device memory, so that strict mode shows what nothing has written.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use super::{
    job::{Address, Job, Lane, Record},
    scheduler::Scheduler,
};
use crate::{hardware::memory_types::Kind, objects::memory::Memory, raw::indices, strict::POISON};

impl Scheduler {
    /// Fills each instance that a buffer can reach, if the group is strict.
    pub unsafe fn poison(self: &Arc<Self>, memory: &Memory) -> VkResult<()> {
        let (true, Kind::Local { below, .. }) = (self.device.strict().poisons(), memory.kind)
        else {
            return Ok(());
        };
        let info = vk::BufferCreateInfo::default()
            .size(memory.size)
            .usage(vk::BufferUsageFlags::TRANSFER_DST);
        indices(memory.instances & !memory.dedicated_on).try_for_each(|device| {
            let member = &self.device.members[device];
            let backing = memory.backing(&self.device, device)?;
            let buffer = member.device.create_buffer(&info, None)?;
            let needs = member.device.get_buffer_memory_requirements(buffer);
            let mut result = Ok(());
            if needs.size <= memory.size
                && needs.memory_type_bits >> below[member.physical] & 1 == 1
            {
                result = member.device.bind_buffer_memory(buffer, backing, 0);
                result.iter().for_each(|()| self.fill(device, buffer));
            }
            member.device.destroy_buffer(buffer, None);
            result
        })
    }

    unsafe fn fill(self: &Arc<Self>, device: usize, buffer: vk::Buffer) {
        let fill: Record = Box::new(move |commands| {
            commands.member.device.cmd_fill_buffer(commands.raw, buffer, 0, vk::WHOLE_SIZE, POISON)
        });
        let mut job = Job { record: Some(fill), ..Job::default() };
        let filled = job.done();
        self.run([(Address { device, queue: 0 }, Lane::Own, job)]);
        // An allocation has no way to say that the device is lost.
        let _ = self.wait(u64::MAX, || filled.reached());
    }
}
