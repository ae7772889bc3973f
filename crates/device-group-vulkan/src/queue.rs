//! A queue that several threads use.
//!
//! Vulkan allows one call on a queue at a time, and a present or a wait for idleness can block for
//! long. So such a call borrows the queue and holds no lock, and what is submitted meanwhile follows it.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use ash::{prelude::VkResult, vk};
use device_group_plan::DeviceMask;
use parking_lot::{Condvar, Mutex, MutexGuard};
use smallvec::SmallVec;

use super::families::Slot;

/// A wait or a signal, and the one device that performs it.
#[derive(Clone, Copy)]
pub struct Operation {
    pub semaphore: vk::Semaphore,
    /// The timeline value, or zero for a binary semaphore.
    pub value: u64,
    pub device: usize,
}

type List<T> = SmallVec<[T; 8]>;

#[derive(Default)]
pub struct Submission {
    pub waits: List<Operation>,
    /// The command buffers, each with the devices that run it.
    pub buffers: Vec<(vk::CommandBuffer, DeviceMask)>,
    pub signals: List<Operation>,
}

pub struct Queue {
    pub family: u32,
    device: ash::Device,
    raw: vk::Queue,
    state: Mutex<State>,
    returned: Condvar,
}

#[derive(Default)]
struct State {
    borrowed: bool,
    backlog: Vec<Submission>,
    /// A submission of the backlog has failed, and the later ones build on it.
    failure: Option<vk::Result>,
}

impl Queue {
    /// # Safety
    /// The device must have been made with this queue, and nothing else may use the queue.
    pub unsafe fn new(device: &ash::Device, (family, index): Slot) -> Self {
        // SAFETY: the caller has made the device with this queue.
        let raw = unsafe { device.get_device_queue(family, index) };
        Self {
            family,
            device: device.clone(),
            raw,
            state: Mutex::default(),
            returned: Condvar::new(),
        }
    }

    /// # Safety
    /// The submission must be valid, and what it names must live until it has finished.
    pub unsafe fn submit(&self, submission: Submission) -> VkResult<()> {
        let mut state = self.state.lock();
        state.failure.map_or(Ok(()), Err)?;
        if state.borrowed {
            state.backlog.push(submission);
            return Ok(());
        }
        // SAFETY: the caller's submission is valid, and the lock keeps other threads off the queue.
        unsafe { self.hand_over(&submission) }
    }

    /// Gives `call` the queue to itself. Fails if something submitted meanwhile does.
    pub fn borrow<R>(&self, call: impl FnOnce(vk::Queue) -> R) -> VkResult<R> {
        let mut state = self.state.lock();
        self.returned.wait_while(&mut state, |state| state.borrowed);
        state.borrowed = true;
        let result =
            MutexGuard::unlocked(&mut state, || catch_unwind(AssertUnwindSafe(|| call(self.raw))));
        while !state.backlog.is_empty() {
            let submission = state.backlog.remove(0);
            // SAFETY: the submission was valid when `submit` took it, and the queue is still borrowed.
            state.failure = state.failure.or_else(|| unsafe { self.hand_over(&submission) }.err());
            if state.failure.is_some() {
                MutexGuard::unlocked(&mut state, || self.abandon(&submission));
            }
        }
        state.borrowed = false;
        self.returned.notify_one();
        let result = result.unwrap_or_else(|panic| resume_unwind(panic));
        state.failure.map_or(Ok(result), Err)
    }

    /// Waits for everything, presents included. After this, even after an error, nothing is in use.
    pub fn drain(&self) {
        // SAFETY: the queue is borrowed.
        let _ = self.borrow(|queue| unsafe { self.device.queue_wait_idle(queue) });
    }

    /// Signals a failed submission's timelines from the host. Its submitter was told of no error,
    /// and may be waiting for them.
    fn abandon(&self, submission: &Submission) {
        // SAFETY: the queue is borrowed, and once it is idle no lower value is pending.
        unsafe {
            let _ = self.device.queue_wait_idle(self.raw);
            for signal in submission.signals.iter().filter(|signal| signal.value > 0) {
                let info = vk::SemaphoreSignalInfo::default().semaphore(signal.semaphore);
                let _ = self.device.signal_semaphore(&info.value(signal.value));
            }
        }
    }

    unsafe fn hand_over(&self, submission: &Submission) -> VkResult<()> {
        let unzip = |all: &[Operation]| -> (List<vk::Semaphore>, List<u64>, List<u32>) {
            all.iter().map(|it| (it.semaphore, it.value, it.device as u32)).collect()
        };
        let (waits, wait_values, waiters) = unzip(&submission.waits);
        let (signals, signal_values, signallers) = unzip(&submission.signals);
        let stages: List<_> = waits.iter().map(|_| vk::PipelineStageFlags::ALL_COMMANDS).collect();
        let (buffers, masks): (List<_>, List<_>) =
            submission.buffers.iter().map(|&(buffer, devices)| (buffer, devices.0)).unzip();
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let mut group = vk::DeviceGroupSubmitInfo::default()
            .wait_semaphore_device_indices(&waiters)
            .command_buffer_device_masks(&masks)
            .signal_semaphore_device_indices(&signallers);
        let info = vk::SubmitInfo::default()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(&buffers)
            .signal_semaphores(&signals)
            .push_next(&mut values)
            .push_next(&mut group);
        // SAFETY: the caller has the queue to itself, and a valid submission.
        unsafe { self.device.queue_submit(self.raw, &[info], vk::Fence::null()) }
    }
}
