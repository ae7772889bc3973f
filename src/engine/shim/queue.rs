//! Submitting, and wgpu's view of what has finished.
//!
//! wgpu follows its work by one timeline semaphore, which one device alone could signal. Here each of
//! its values stands for some of the backend's batches, and is reached when every device is past those.
//! Every function has the safety contract of the Vulkan call that it stands for.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use ash::vk;
use parking_lot::MutexGuard;

use super::{Shim, commands, slice, with_device, with_shim};
use crate::engine::{executor::Tickets, worker::Kind};

table! {
    PFN_vkQueueSubmit => submit,
    PFN_vkGetSemaphoreCounterValue => counter_value,
    PFN_vkWaitSemaphores => wait,
    PFN_vkDeviceWaitIdle => wait_idle,
}

/// The devices are not kept waiting by a game that submits without a pause.
const MOST_IN_A_BATCH: usize = 4;

#[derive(Default)]
pub struct Progress {
    /// wgpu's values, each with its last batches, or none if the device had failed.
    pending: VecDeque<(u64, Tickets)>,
    /// Those whose last batch is still open.
    unsubmitted: Vec<(u64, Tickets)>,
    /// The highest that the drivers have been given, and the highest that is done.
    recorded: u64,
    reached: u64,
}

impl Progress {
    /// Gives the highest value whose batch is done.
    fn advance(&mut self, failed: bool) -> crate::vulkan::Result<u64> {
        while let Some((value, tickets)) = self.pending.front()
            && (failed
                || tickets.iter().try_fold(true, |all, it| it.is_done().map(|done| all && done))?)
        {
            self.reached = self.reached.max(*value);
            self.pending.pop_front();
        }
        Ok(self.reached)
    }
}

impl Shim {
    fn check<T>(&self, result: crate::vulkan::Result<T>) -> Option<T> {
        result.map_err(|error| self.fail(error)).ok()
    }

    /// Submissions that come together share a batch, because each batch wakes several threads.
    ///
    /// # Safety
    /// The buffers must make a valid submission, which wgpu keeps as it is until `value` is reached.
    unsafe fn record(&self, buffers: &[vk::CommandBuffer], value: u64) {
        // SAFETY: the caller's promise.
        let read_backs = self.attempt(|| unsafe {
            let lists: Vec<&[_]> = buffers.iter().map(|&it| commands::recorded(it)).collect();
            self.executor().record(self.labels.as_ref(), &mut self.exchange.lock(), &lists)
        });
        let mut progress = self.progress.lock();
        progress.unsubmitted.push((value, read_backs.unwrap_or_default()));
        if progress.unsubmitted.len() < MOST_IN_A_BATCH
            && self.worker.next() == Some(Kind::Submission)
        {
            return;
        }
        let submit = || self.attempt(|| self.exchange.lock().draw.submit());
        let batch = MutexGuard::unlocked(&mut progress, submit);
        let Progress { pending, unsubmitted, recorded, .. } = &mut *progress;
        for (value, mut tickets) in unsubmitted.drain(..) {
            tickets.extend(batch.clone());
            pending.push_back((value, tickets));
            *recorded = value.max(*recorded);
        }
    }

    fn attempt<T>(&self, work: impl FnOnce() -> crate::vulkan::Result<T>) -> Option<T> {
        self.check(self.failure.get().is_none().then(|| self.guard(work))??)
    }
}

/// The highest timeline value that a submission signals.
unsafe fn signalled_value(submit: &vk::SubmitInfo) -> u64 {
    // SAFETY: wgpu chains this one structure or none, and its lists are valid.
    unsafe {
        let values = submit.p_next.cast::<vk::TimelineSemaphoreSubmitInfo>().as_ref();
        let values = values.map_or(&[][..], |values| {
            slice(values.p_signal_semaphore_values, values.signal_semaphore_value_count)
        });
        // A binary semaphore's entry is a filler.
        values.iter().copied().filter(|&value| value != u64::MAX).max().unwrap_or(0)
    }
}

unsafe extern "system" fn submit(
    queue: vk::Queue,
    count: u32,
    submits: *const vk::SubmitInfo,
    _: vk::Fence,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, and it has finished recording these buffers.
    let body = |shim: &Arc<Shim>| unsafe {
        for submit in slice(submits, count) {
            let buffers = slice(submit.p_command_buffers, submit.command_buffer_count).to_vec();
            let (own, value) = (shim.clone(), signalled_value(submit));
            shim.worker.run(Kind::Submission, move || own.record(&buffers, value));
        }
        vk::Result::SUCCESS
    };
    with_shim(|_, known| known == queue, body)
}

unsafe extern "system" fn counter_value(
    device: vk::Device,
    _: vk::Semaphore,
    out: *mut u64,
) -> vk::Result {
    with_device(device, |shim| {
        let reached = shim.progress.lock().advance(shim.failure.get().is_some());
        // After a failure nothing is in use, so everything counts as finished.
        let reached = shim.check(reached).or_else(|| shim.progress.lock().advance(true).ok());
        // SAFETY: the caller gives room for one value.
        unsafe { out.write(reached.unwrap_or(0)) };
        vk::Result::SUCCESS
    })
}

unsafe extern "system" fn wait(
    device: vk::Device,
    info: *const vk::SemaphoreWaitInfo,
    nanoseconds: u64,
) -> vk::Result {
    with_device(device, |shim| {
        // SAFETY: wgpu waits for one value.
        let wanted = unsafe { *(*info).p_values };
        if shim.progress.lock().recorded < wanted {
            shim.worker.flush();
        }
        let progress = shim.progress.lock();
        let earlier = progress.pending.iter().take_while(|(value, _)| *value <= wanted);
        let tickets: Tickets = earlier.flat_map(|(_, tickets)| tickets.iter().cloned()).collect();
        drop(progress);
        let (start, patience) = (Instant::now(), Duration::from_nanos(nanoseconds));
        for ticket in tickets.iter().rev().take_while(|_| shim.failure.get().is_none()) {
            let left = patience.saturating_sub(start.elapsed()).as_nanos() as u64;
            if shim.check(ticket.wait(if nanoseconds == u64::MAX { u64::MAX } else { left }))
                == Some(false)
            {
                return vk::Result::TIMEOUT;
            }
        }
        vk::Result::SUCCESS
    })
}

unsafe extern "system" fn wait_idle(device: vk::Device) -> vk::Result {
    with_device(device, |shim| {
        shim.worker.flush();
        shim.gpu.draw.drain();
        shim.gpu.copy.iter().for_each(|queue| queue.drain());
        vk::Result::SUCCESS
    })
}
