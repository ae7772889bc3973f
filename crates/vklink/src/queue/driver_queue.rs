//! A queue of a member's driver, followed by a timeline that counts its batches.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};
use smallvec::SmallVec;

use super::job::Job;
use crate::{
    hardware::{families::Slot, member::Member},
    objects::query::Written,
    transport::ownership::Commands,
};

/// A batch of a driver's queue, by the timeline value that it signals.
pub(super) type SyncPoint = (vk::Semaphore, u64);

pub(super) struct DriverQueue {
    pub member: Arc<Member>,
    pub raw: vk::Queue,
    family: u32,
    pub timeline: vk::Semaphore,
    /// How many batches the driver has been given, and how many are known to have finished.
    pub handed: u64,
    pub finished: u64,
    pool: vk::CommandPool,
    /// vklink's own command buffers, each with the last batch that used it.
    scratch: Vec<(vk::CommandBuffer, u64)>,
}

impl DriverQueue {
    pub unsafe fn new(member: &Arc<Member>, (family, index): Slot) -> VkResult<Self> {
        let device = &member.device;
        let mut queue = Self {
            member: member.clone(),
            raw: device.get_device_queue(family, index),
            family,
            timeline: vk::Semaphore::null(),
            handed: 0,
            finished: 0,
            pool: vk::CommandPool::null(),
            scratch: Vec::new(),
        };
        let mut timeline =
            vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let semaphore = vk::SemaphoreCreateInfo::default().push_next(&mut timeline);
        queue.timeline = device.create_semaphore(&semaphore, None)?;
        let pool = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER)
            .queue_family_index(family);
        queue.pool = device.create_command_pool(&pool, None)?;
        Ok(queue)
    }

    pub fn is_idle(&self) -> bool {
        self.finished == self.handed
    }

    /// Gives the job to the driver, to run after these batches of the same member.
    pub unsafe fn hand(&mut self, job: &Job, after: &[SyncPoint]) -> VkResult<()> {
        if !job.has_commands() && after.is_empty() && job.presentable.is_none() {
            return Ok(());
        }
        let mut buffers: SmallVec<[_; 8]> = job.buffers[..].into();
        if job.has_commands() {
            buffers.push(self.record_ending(job)?);
        }
        let (waits, wait_values): (SmallVec<[_; 4]>, SmallVec<[_; 4]>) =
            after.iter().copied().unzip();
        let stages: SmallVec<[_; 4]> =
            after.iter().map(|_| vk::PipelineStageFlags::ALL_COMMANDS).collect();
        let signals = [self.timeline, job.presentable.unwrap_or_default()];
        let (signal_values, count) =
            ([self.handed + 1, 0], 1 + usize::from(job.presentable.is_some()));
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values[..count]);
        let info = vk::SubmitInfo::default()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(&buffers)
            .signal_semaphores(&signals[..count])
            .push_next(&mut values);
        self.member.device.queue_submit(self.raw, &[info], vk::Fence::null())?;
        self.handed += 1;
        Ok(())
    }

    /// Records vklink's part of the next batch, which follows the program's.
    unsafe fn record_ending(&mut self, job: &Job) -> VkResult<vk::CommandBuffer> {
        let device = &self.member.device;
        let spare = self.scratch.iter().position(|&(_, batch)| batch <= self.finished);
        let at = spare.unwrap_or(self.scratch.len());
        if spare.is_none() {
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(self.pool)
                .command_buffer_count(1);
            self.scratch.push((device.allocate_command_buffers(&info)?[0], 0));
        }
        self.scratch[at].1 = self.handed + 1;
        let commands = self.scratch[at].0;
        let once = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        device.begin_command_buffer(commands, &once)?;
        let own = Commands { member: &self.member, raw: commands, family: self.family };
        job.record.iter().for_each(|record| record(own));
        Written::fetch(&job.queries, &self.member, commands)?;
        // Other devices see this one's writes through host memory, as the host would.
        let barrier = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(vk::AccessFlags::HOST_READ);
        let (all, host) = (vk::PipelineStageFlags::ALL_COMMANDS, vk::PipelineStageFlags::HOST);
        device.cmd_pipeline_barrier(commands, all, host, Default::default(), &[barrier], &[], &[]);
        device.end_command_buffer(commands).map(|()| commands)
    }
}

impl Drop for DriverQueue {
    fn drop(&mut self) {
        let device = &self.member.device;
        // SAFETY: the scheduler has stopped, so nothing else uses the device's queues.
        unsafe {
            // The others may have waited on this one's timeline.
            let _ = device.device_wait_idle();
            device.destroy_command_pool(self.pool, None);
            device.destroy_semaphore(self.timeline, None);
        }
    }
}
