//! Handing imported memory from one driver to another.
//!
//! Memory that several instances import has one owner at a time, whatever its buffers' sharing mode.
//! What an owner wrote is defined for the next only after a release and an acquire. So between
//! commands such memory belongs to no member: each acquires what it reads, and releases what it writes.

use std::ops::Range;

use ash::vk::{self, AccessFlags as Access};
use smallvec::SmallVec;

use crate::hardware::member::Member;

/// A driver's command buffer that is being recorded.
#[derive(Clone, Copy)]
pub(crate) struct Commands<'a> {
    pub member: &'a Member,
    pub raw: vk::CommandBuffer,
    /// The driver's queue family that will run it.
    pub family: u32,
}

impl Commands<'_> {
    /// Takes bytes of exclusive buffers, for the copies that follow.
    ///
    /// # Safety
    /// The command buffer must be recording outside a render pass, and each buffer be its member's and hold its bytes.
    pub unsafe fn acquire(self, parts: impl IntoIterator<Item = (vk::Buffer, Range<u64>)>) {
        let barrier = vk::BufferMemoryBarrier::default()
            .src_queue_family_index(self.member.outside)
            .dst_queue_family_index(self.family)
            .dst_access_mask(Access::TRANSFER_READ | Access::TRANSFER_WRITE);
        self.transfer(barrier, parts);
    }

    /// Gives them up, after the copies so far.
    ///
    /// # Safety
    /// As for [`acquire`](Self::acquire).
    pub unsafe fn release(self, parts: impl IntoIterator<Item = (vk::Buffer, Range<u64>)>) {
        let barrier = vk::BufferMemoryBarrier::default()
            .src_queue_family_index(self.family)
            .dst_queue_family_index(self.member.outside)
            .src_access_mask(Access::TRANSFER_WRITE);
        self.transfer(barrier, parts);
    }

    unsafe fn transfer(
        self,
        barrier: vk::BufferMemoryBarrier,
        parts: impl IntoIterator<Item = (vk::Buffer, Range<u64>)>,
    ) {
        let on = |(it, Range { start, end })| barrier.buffer(it).offset(start).size(end - start);
        let all = SmallVec::<[_; 2]>::from_iter(parts.into_iter().map(on));
        let (stage, device) = (vk::PipelineStageFlags::TRANSFER, &self.member.device);
        if !all.is_empty() {
            device.cmd_pipeline_barrier(self.raw, stage, stage, Default::default(), &[], &all, &[]);
        }
    }
}
