//! Semaphores and fences, as counters on the host. They change only under the scheduler's lock.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
};

use ash::vk;

use crate::objects::lower::wrapped;

wrapped! {
    Fence: Arc<Fence>,
    Semaphore: Arc<Semaphore>,
}

/// A timeline. A binary semaphore is one too: its nth wait waits for its nth signal.
#[derive(Default)]
pub(crate) struct Semaphore {
    timeline: bool,
    value: AtomicU64,
    signals: AtomicU64,
    waits: AtomicU64,
}

impl Semaphore {
    /// A timeline semaphore with this initial value, or with `None` a binary one.
    pub fn new(initial: Option<u64>) -> Arc<Self> {
        let value = initial.unwrap_or(0).into();
        Arc::new(Self { timeline: initial.is_some(), value, ..Self::default() })
    }

    pub fn value(&self) -> u64 {
        self.value.load(SeqCst)
    }
}

/// A value on a semaphore's timeline.
#[derive(Clone)]
pub(crate) struct Point(Arc<Semaphore>, u64);

impl Point {
    /// One that belongs to no semaphore of the program's.
    pub fn fresh() -> Self {
        Self(Semaphore::new(Some(0)), 1)
    }

    /// One that has been reached.
    pub fn past() -> Self {
        Self(Semaphore::new(Some(0)), 0)
    }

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

    pub fn reached(&self) -> bool {
        self.0.value() >= self.1
    }

    /// Whether signalling this reaches `other`.
    pub fn covers(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) && self.1 >= other.1
    }
}

pub(crate) struct Fence {
    /// How many devices have yet to finish. An unsubmitted fence holds 1.
    pub remaining: AtomicUsize,
}

impl Fence {
    pub fn is_signalled(&self) -> bool {
        self.remaining.load(SeqCst) == 0
    }
}

/// What a poll returns in place of a timeout.
pub(crate) fn not_ready(error: vk::Result) -> vk::Result {
    if error == vk::Result::TIMEOUT { vk::Result::NOT_READY } else { error }
}
