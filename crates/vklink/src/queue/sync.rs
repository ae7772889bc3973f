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

use crate::objects::handle::Wrapped;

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
    pub timeline: bool,
    pub value: AtomicU64,
    pub signals: AtomicU64,
    pub waits: AtomicU64,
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

    pub(crate) fn reached(&self) -> bool {
        self.0.value.load(SeqCst) >= self.1
    }
}

pub(crate) struct Fence {
    /// How many devices have yet to finish. An unsubmitted fence holds 1.
    pub remaining: AtomicUsize,
}

/// What a poll returns in place of a timeout.
pub(crate) fn not_ready(error: vk::Result) -> vk::Result {
    if error == vk::Result::TIMEOUT { vk::Result::NOT_READY } else { error }
}

pub(crate) unsafe fn signalled(fence: vk::Fence) -> bool {
    fence.data().remaining.load(SeqCst) == 0
}

pub(crate) fn all_or_any(all: bool, count: usize, test: impl Fn(usize) -> bool) -> bool {
    if all { (0..count).all(test) } else { (0..count).any(test) }
}
