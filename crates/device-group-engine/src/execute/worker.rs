//! The thread that records wgpu's submissions for the group, and ends each frame.
//!
//! Handing work to another core costs CPU time in all, so it is used only while the CPU is the limit.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
};

use device_group_plan::DeviceGroupError;
use device_group_vulkan::Result;
use parking_lot::{Condvar, Mutex, MutexGuard};

/// A game that submits faster than this thread records is held back.
const MAX_WAITING: usize = 64;

/// What a task of the [`Worker`] is.
#[derive(Clone, Copy, PartialEq)]
pub enum TaskKind {
    /// The recording of one of wgpu's submissions.
    Submission,
    /// Whatever else has to keep its place among those.
    Other,
}

#[derive(Default)]
struct State {
    /// The queued tasks. A task must catch its own panics, or it would end the thread.
    waiting: VecDeque<(TaskKind, Box<dyn FnOnce() + Send>)>,
    is_busy: bool,
    is_stopped: bool,
}

/// Not a channel, whose receiver spins before it sleeps, on a core that the game could use.
#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
    room: Condvar,
}

/// A thread that runs tasks in order, beside the render thread.
pub struct Worker {
    is_in_use: AtomicBool,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Shared {
    fn serve(&self) {
        #[cfg(target_os = "linux")]
        yield_to_the_waker();
        let mut state = self.state.lock();
        loop {
            self.work.wait_while(&mut state, |it| it.waiting.is_empty() && !it.is_stopped);
            let Some((_, task)) = state.waiting.pop_front() else { return };
            self.room.notify_one();
            state.is_busy = true;
            MutexGuard::unlocked(&mut state, task);
            state.is_busy = false;
        }
    }
}

impl Worker {
    /// Starts the thread, which ends when this is dropped.
    pub fn start() -> Result<Self> {
        let shared = Arc::<Shared>::default();
        let own = shared.clone();
        let thread =
            thread::Builder::new().name("device group submit".into()).spawn(move || own.serve());
        let thread = thread
            .map_err(|_| DeviceGroupError::Unsupported("the submit thread could not be started"))?;
        Ok(Self { is_in_use: false.into(), shared, thread: Some(thread) })
    }

    /// While it is not in use, tasks run on the thread that gives them.
    pub fn set_in_use(&self, is_in_use: bool) {
        self.is_in_use.store(is_in_use, SeqCst);
    }

    /// Runs a task after all earlier ones: at once, if the thread is idle and not in use.
    pub fn run(&self, kind: TaskKind, task: impl FnOnce() + Send + 'static) {
        let mut state = self.shared.state.lock();
        if !self.is_in_use.load(SeqCst) && !state.is_busy && state.waiting.is_empty() {
            drop(state);
            return task();
        }
        self.shared.room.wait_while(&mut state, |state| state.waiting.len() >= MAX_WAITING);
        state.waiting.push_back((kind, Box::new(task)));
        drop(state);
        self.shared.work.notify_one();
    }

    /// The task that is sure to run next, if one waits.
    pub fn next(&self) -> Option<TaskKind> {
        self.shared.state.lock().waiting.front().map(|task| task.0)
    }

    /// Waits until every earlier task has run and been dropped. No task may call it.
    pub fn flush(&self) {
        let (done, wait) = crossbeam_channel::bounded::<()>(0);
        self.run(TaskKind::Other, move || drop(done));
        let _ = wait.recv();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.shared.state.lock().is_stopped = true;
        self.shared.work.notify_one();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// With no core to spare, Linux runs a thread that wakes in place of its waker, here the very thread that
/// sets the frame rate. A batch thread with long turns has the same share of the CPU, but goes last.
#[cfg(target_os = "linux")]
fn yield_to_the_waker() {
    const TURN_IN_NANOSECONDS: u64 = 20_000_000;
    // SAFETY: the calls concern only this thread, and stay within the structure. A refusal does no harm.
    unsafe {
        let mut own: libc::sched_attr = std::mem::zeroed();
        let is_known =
            libc::syscall(libc::SYS_sched_getattr, 0, &raw mut own, size_of_val(&own), 0) == 0;
        // Any other policy is the player's choice.
        if is_known && own.sched_policy == libc::SCHED_OTHER as u32 {
            own.sched_policy = libc::SCHED_BATCH as u32;
            own.sched_runtime = TURN_IN_NANOSECONDS;
            // Threads that start from this one get the usual turns. They still inherit the policy, which
            // `vklink` undoes for its own.
            own.sched_flags |= libc::SCHED_FLAG_RESET_ON_FORK as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const own, 0);
        }
    }
}
