//! Semaphores and fences, as counters on the host.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use ash::{prelude::VkResult, vk};
use parking_lot::{Condvar, Mutex};

use crate::{
    api::export::slice,
    objects::chain,
    objects::handle::{Below, Wrapped},
};

/// Where every thread of a logical device sleeps until some counter changes.
#[derive(Default)]
pub(crate) struct Monitor {
    lock: Mutex<()>,
    changed: Condvar,
    lost: AtomicBool,
    /// Jobs queued or running.
    pub pending: AtomicUsize,
}

impl Monitor {
    pub fn notify(&self) {
        let _sleepers_are_parked = self.lock.lock();
        self.changed.notify_all();
    }

    pub fn lose(&self) {
        self.lost.store(true, SeqCst);
        self.notify();
    }

    pub fn alive(&self) -> VkResult<()> {
        if self.lost.load(SeqCst) { Err(vk::Result::ERROR_DEVICE_LOST) } else { Ok(()) }
    }

    fn sleep_until(&self, deadline: Option<Instant>, done: impl Fn() -> bool) -> bool {
        let mut lock = self.lock.lock();
        while !done() {
            match deadline {
                Some(deadline) if self.changed.wait_until(&mut lock, deadline).timed_out() => {
                    return done();
                }
                Some(_) => {}
                None => self.changed.wait(&mut lock),
            }
        }
        true
    }

    /// A wait by one of the device's own threads.
    pub fn reach(&self, points: &[Point]) -> VkResult<()> {
        self.sleep_until(None, || self.alive().is_err() || points.iter().all(Point::reached));
        self.alive()
    }

    /// A wait by the program. It hears of a lost device only once no job runs, because it will
    /// then destroy what the jobs use.
    pub fn wait(&self, nanoseconds: u64, done: impl Fn() -> bool) -> VkResult<()> {
        let deadline = Instant::now()
            .checked_add(Duration::from_nanos(nanoseconds))
            .filter(|_| nanoseconds != u64::MAX);
        let in_time = self.sleep_until(deadline, || self.alive().is_err() || done());
        if self.alive().is_err() {
            self.sleep_until(None, || self.idle());
        }
        self.alive().and(if in_time { Ok(()) } else { Err(vk::Result::TIMEOUT) })
    }

    pub fn idle(&self) -> bool {
        self.pending.load(SeqCst) == 0
    }
}

/// A timeline. A binary semaphore is one too: its nth wait waits for its nth signal.
#[derive(Default)]
pub(crate) struct Semaphore {
    timeline: bool,
    value: AtomicU64,
    signals: AtomicU64,
    waits: AtomicU64,
}

/// A value on a semaphore's timeline.
pub(crate) struct Point(Arc<Semaphore>, u64);

impl Point {
    pub fn to_signal(semaphore: &Arc<Semaphore>, value: u64) -> Self {
        Self(
            semaphore.clone(),
            if semaphore.timeline { value } else { semaphore.signals.fetch_add(1, SeqCst) + 1 },
        )
    }

    /// `None` if the semaphore is binary and nothing has been submitted to signal it.
    pub fn to_await(semaphore: &Arc<Semaphore>, value: u64) -> Option<Self> {
        if semaphore.timeline {
            return Some(Self(semaphore.clone(), value));
        }
        let has_signal = semaphore.waits.load(SeqCst) < semaphore.signals.load(SeqCst);
        has_signal.then(|| Self(semaphore.clone(), semaphore.waits.fetch_add(1, SeqCst) + 1))
    }

    pub fn signal(&self) {
        self.0.value.fetch_max(self.1, SeqCst);
    }

    fn reached(&self) -> bool {
        self.0.value.load(SeqCst) >= self.1
    }
}

pub(crate) struct Fence {
    /// How many devices have yet to finish. An unsubmitted fence holds 1.
    pub remaining: AtomicUsize,
}

commands! { commands:
    PFN_vkCreateSemaphore(device, info, _alloc, out) => {
        let timeline = chain::find::<vk::SemaphoreTypeCreateInfo>((*info).p_next).filter(|t| t.semaphore_type == vk::SemaphoreType::TIMELINE);
        let value = timeline.map_or(0, |t| t.initial_value).into();
        *out = device.data().adopt(Below::default(), Arc::new(Semaphore { timeline: timeline.is_some(), value, ..Default::default() }));
        vk::Result::SUCCESS
    };
    PFN_vkDestroySemaphore(device, semaphore, _alloc) => drop(device.data().retire(semaphore));
    PFN_vkGetSemaphoreCounterValue(device, semaphore, out) => {
        *out = semaphore.data().value.load(SeqCst);
        device.data().monitor.wait(0, || true)
    };
    PFN_vkSignalSemaphore(device, info) => {
        Point::to_signal((*info).semaphore.data(), (*info).value).signal();
        device.data().monitor.notify();
        vk::Result::SUCCESS
    };
    PFN_vkWaitSemaphores(device, info, timeout) => {
        let (semaphores, values) = (slice((*info).p_semaphores, (*info).semaphore_count), slice((*info).p_values, (*info).semaphore_count));
        let reached = |index: usize| semaphores[index].data().value.load(SeqCst) >= values[index];
        let all = !(*info).flags.contains(vk::SemaphoreWaitFlags::ANY);
        device.data().monitor.wait(timeout, || all_or_any(all, semaphores.len(), reached))
    };

    PFN_vkCreateFence(device, info, _alloc, out) => {
        let remaining = usize::from(!(*info).flags.contains(vk::FenceCreateFlags::SIGNALED)).into();
        *out = device.data().adopt(Below::default(), Arc::new(Fence { remaining }));
        vk::Result::SUCCESS
    };
    PFN_vkDestroyFence(device, fence, _alloc) => drop(device.data().retire(fence));
    PFN_vkResetFences(_device, count, fences) => {
        slice(fences, count).iter().for_each(|fence| fence.data().remaining.store(1, SeqCst));
        vk::Result::SUCCESS
    };
    PFN_vkGetFenceStatus(device, fence) => device.data().monitor.wait(0, || signalled(fence)).map_err(not_ready);
    PFN_vkWaitForFences(device, count, fences, all, timeout) =>
        device.data().monitor.wait(timeout, || all_or_any(all != 0, count as usize, |index| signalled(*fences.add(index))));

    PFN_vkDeviceWaitIdle(device) => device.data().monitor.wait(u64::MAX, || device.data().monitor.idle());
    PFN_vkQueueWaitIdle(queue) => queue.data().monitor.wait(u64::MAX, || queue.data().monitor.idle());
}

/// What a poll returns in place of a timeout.
pub(crate) fn not_ready(error: vk::Result) -> vk::Result {
    if error == vk::Result::TIMEOUT { vk::Result::NOT_READY } else { error }
}

unsafe fn signalled(fence: vk::Fence) -> bool {
    fence.data().remaining.load(SeqCst) == 0
}

fn all_or_any(all: bool, count: usize, test: impl Fn(usize) -> bool) -> bool {
    if all { (0..count).all(test) } else { (0..count).any(test) }
}
