//! A queue of a member's driver, followed by a timeline that counts its batches.

use std::{collections::VecDeque, sync::Arc};

use ash::{prelude::VkResult, vk};
use smallvec::{SmallVec, smallvec};

use super::job::Job;
use crate::{
    hardware::{families::Slot, member::Member},
    objects::query::Written,
    transport::ownership::Commands,
};

/// A batch of a driver's queue, by the timeline value that it signals.
pub(super) type SyncPoint = (vk::Semaphore, u64);

/// Jobs that go to one driver's queue in a single call.
#[derive(Default)]
pub(super) struct Submission(Vec<Batch>);

/// What a `VkSubmitInfo` points to.
struct Batch {
    buffers: SmallVec<[vk::CommandBuffer; 8]>,
    waits: SmallVec<[vk::Semaphore; 4]>,
    wait_values: SmallVec<[u64; 4]>,
    wait_stages: SmallVec<[vk::PipelineStageFlags; 4]>,
    signals: SmallVec<[vk::Semaphore; 2]>,
    signal_values: SmallVec<[u64; 2]>,
}

pub(super) struct DriverQueue {
    pub member: Arc<Member>,
    pub raw: vk::Queue,
    family: u32,
    pub timeline: vk::Semaphore,
    /// How many batches the driver has been given, and how many are known to have finished.
    handed: u64,
    pub finished: u64,
    /// On a driver that is slow to wait for a timeline: a fence for each unfinished batch, and used ones.
    fences: VecDeque<vk::Fence>,
    spare_fences: Vec<vk::Fence>,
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
            fences: VecDeque::new(),
            spare_fences: Vec::new(),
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

    /// A call that blocks until the oldest unfinished batch has ended, and needs no lock meanwhile.
    pub fn wait_for_oldest(&self) -> Option<impl FnOnce() -> VkResult<()> + use<>> {
        let (member, fence) = (self.member.clone(), self.fences.front().copied());
        let (timeline, batch) = ([self.timeline], [self.finished + 1]);
        let wait = move || {
            let info = vk::SemaphoreWaitInfo::default().semaphores(&timeline).values(&batch);
            // SAFETY: the timeline and the fence live as long as the scheduler, and the fence is reset
            // only after `retire_oldest`.
            unsafe {
                match fence {
                    Some(fence) => member.device.wait_for_fences(&[fence], true, u64::MAX),
                    None => member.device.wait_semaphores(&info, u64::MAX),
                }
            }
        };
        (!self.is_idle()).then_some(wait)
    }

    pub fn retire_oldest(&mut self) {
        self.finished += 1;
        self.spare_fences.extend(self.fences.pop_front());
    }

    /// Adds the job to the submission, to run after these batches of the same member. Gives the batch that
    /// will end it.
    ///
    /// # Safety
    /// The job's command buffers and semaphores must be this member's, and live until that batch has ended.
    pub unsafe fn add(
        &mut self,
        Submission(batches): &mut Submission,
        job: &Job,
        after: &[SyncPoint],
    ) -> VkResult<u64> {
        let last = self.handed + batches.len() as u64;
        if !job.has_commands() && after.is_empty() && job.presentable.is_none() {
            return Ok(last);
        }
        let mut buffers = SmallVec::from_slice(&job.buffers);
        if job.has_commands() {
            buffers.push(self.record_ending(job, last + 1)?);
        }
        let acquired = job.acquired.map(|semaphore| (semaphore, 0));
        let (waits, wait_values): (SmallVec<_>, _) = after.iter().copied().chain(acquired).unzip();
        let wait_stages = smallvec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()];
        let binary = job.presentable.map(|semaphore| (semaphore, 0));
        let (signals, signal_values) =
            [(self.timeline, last + 1)].into_iter().chain(binary).unzip();
        batches.push(Batch { buffers, waits, wait_values, wait_stages, signals, signal_values });
        Ok(last + 1)
    }

    /// Gives the driver the submission, which must be the only one that has been [added](Self::add) to.
    ///
    /// # Safety
    /// The signal for each of its waits must have been given to the same driver already.
    pub unsafe fn submit(&mut self, Submission(batches): Submission) -> VkResult<()> {
        if batches.is_empty() {
            return Ok(());
        }
        let mut values = SmallVec::<[_; 8]>::from_iter(batches.iter().map(|batch| {
            vk::TimelineSemaphoreSubmitInfo::default()
                .wait_semaphore_values(&batch.wait_values)
                .signal_semaphore_values(&batch.signal_values)
        }));
        let infos = batches.iter().zip(&mut values).map(|(batch, values)| {
            vk::SubmitInfo::default()
                .wait_semaphores(&batch.waits)
                .wait_dst_stage_mask(&batch.wait_stages)
                .command_buffers(&batch.buffers)
                .signal_semaphores(&batch.signals)
                .push_next(values)
        });
        let infos = SmallVec::<[_; 8]>::from_iter(infos);
        if self.member.gpu.quirks.slow_timeline_waits {
            return infos.into_iter().try_for_each(|info| self.submit_with_fence(info));
        }
        self.member.device.queue_submit(self.raw, &infos, vk::Fence::null())?;
        self.handed += infos.len() as u64;
        Ok(())
    }

    /// A call has only one fence, so each batch takes a call of its own.
    unsafe fn submit_with_fence(&mut self, info: vk::SubmitInfo) -> VkResult<()> {
        let device = &self.member.device;
        let fence = match self.spare_fences.last() {
            Some(&used) => device.reset_fences(&[used]).map(|()| used)?,
            None => *self.spare_fences.push_mut(device.create_fence(&Default::default(), None)?),
        };
        device.queue_submit(self.raw, &[info], fence)?;
        self.fences.extend(self.spare_fences.pop());
        self.handed += 1;
        Ok(())
    }

    /// Records vklink's part of a batch, which follows the program's.
    unsafe fn record_ending(&mut self, job: &Job, batch: u64) -> VkResult<vk::CommandBuffer> {
        let device = &self.member.device;
        let spare = self.scratch.iter().position(|&(_, last_use)| last_use <= self.finished);
        let at = spare.unwrap_or(self.scratch.len());
        if spare.is_none() {
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(self.pool)
                .command_buffer_count(1);
            self.scratch.push((device.allocate_command_buffers(&info)?[0], 0));
        }
        self.scratch[at].1 = batch;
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
            let fences = self.fences.iter().chain(&self.spare_fences);
            fences.for_each(|&fence| device.destroy_fence(fence, None));
        }
    }
}
