//! The thread that records wgpu's submissions for the group, and ends each frame.
//!
//! Handing work to another core costs CPU time in all, so it is used only while the CPU is the limit.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
};

use crossbeam_channel::Sender;

use crate::{DeviceGroupError, vulkan::Result};

/// A game that submits faster than this thread records is held back.
const MOST_WAITING: usize = 64;

/// It must catch its own panics.
type Task = Box<dyn FnOnce() + Send>;

pub struct Worker {
    pub is_in_use: AtomicBool,
    unfinished: Arc<AtomicUsize>,
    tasks: Option<Sender<Task>>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub fn start() -> Result<Self> {
        let (tasks, waiting) = crossbeam_channel::bounded::<Task>(MOST_WAITING);
        let unfinished = Arc::<AtomicUsize>::default();
        let count = unfinished.clone();
        let serve = move || {
            for task in waiting {
                task();
                count.fetch_sub(1, SeqCst);
            }
        };
        let thread = thread::Builder::new().name("device group submit".into()).spawn(serve);
        let thread = thread
            .map_err(|_| DeviceGroupError::Unsupported("the submit thread could not be started"))?;
        Ok(Self { is_in_use: false.into(), unfinished, tasks: Some(tasks), thread: Some(thread) })
    }

    /// Runs a task after all earlier ones: at once, if the thread is idle and not in use.
    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        if !self.is_in_use.load(SeqCst) && self.unfinished.load(SeqCst) == 0 {
            return task();
        }
        self.unfinished.fetch_add(1, SeqCst);
        let _ = self.tasks.as_ref().map(|tasks| tasks.send(Box::new(task)));
    }

    /// Waits until every earlier task has run and been dropped. No task may call it.
    pub fn flush(&self) {
        let (done, wait) = crossbeam_channel::bounded::<()>(0);
        self.run(move || drop(done));
        let _ = wait.recv();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.tasks = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
