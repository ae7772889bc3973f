//! One device's share of a submission, or of what vklink does for itself.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};
use smallvec::SmallVec;

use super::sync::{Fence, Point};
use crate::{
    objects::query::Written,
    transport::{ownership::Commands, peer_copy::PeerCopy, pinned::Span},
};

/// Records commands of vklink's own. What it captures lives until they have run.
pub(crate) type Record = Box<dyn Fn(Commands) + Send>;
/// A call that may block. It has the driver's queue to itself, and no lock is held meanwhile.
pub(crate) type HostTask = Box<dyn FnOnce(vk::Queue) -> VkResult<()> + Send>;

#[derive(Default)]
pub(crate) struct Job {
    pub waits: SmallVec<[Point; 2]>,
    /// The program's command buffers, in the driver's handles.
    pub buffers: SmallVec<[vk::CommandBuffer; 2]>,
    pub record: Option<Record>,
    /// A job with a host task has no commands.
    pub host_task: Option<HostTask>,
    pub queries: Vec<Written>,
    /// What the commands leave in host memory. The job is done once their owners have unpacked them.
    pub peer_copies: Vec<Arc<PeerCopy>>,
    /// What the CPU must copy before the commands and after them, for a driver that cannot import.
    pub mirrors_read: Vec<Span>,
    pub mirrors_written: Vec<Span>,
    pub trace: Vec<Arc<str>>,
    pub signals: SmallVec<[Point; 2]>,
    /// A driver's semaphore to wait on, which its acquire signals. Such a job must have commands.
    pub acquired: Option<vk::Semaphore>,
    /// A driver's semaphore to signal, for its present to wait on.
    pub presentable: Option<vk::Semaphore>,
    pub fence: Option<Arc<Fence>>,
}

impl Job {
    /// Makes the job signal a new point, and gives that.
    pub fn done(&mut self) -> Point {
        let point = Point::fresh();
        self.signals.push(point.clone());
        point
    }

    pub(super) fn has_commands(&self) -> bool {
        !self.buffers.is_empty() || self.record.is_some()
    }
}

/// Jobs of one lane start and finish in order. The lanes of a queue do not hold each other up, and
/// the earlier one here goes first.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    /// vklink's own work, which waits for nothing.
    Own,
    Presents,
    Program,
}

/// One of the group's queues, on one device. Past the members come the GPUs that only show windows.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Address {
    pub device: usize,
    pub queue: usize,
}
