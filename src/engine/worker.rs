//! The thread that records wgpu's submissions for the group, and ends each frame.

use std::thread::{self, JoinHandle};

use crossbeam_channel::Sender;

use crate::{DeviceGroupError, vulkan::Result};

/// A game that submits faster than this thread records is held back.
const MOST_WAITING: usize = 64;

/// It must catch its own panics.
type Task = Box<dyn FnOnce() + Send>;

pub struct Worker {
    tasks: Option<Sender<Task>>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub fn start() -> Result<Self> {
        let (tasks, waiting) = crossbeam_channel::bounded::<Task>(MOST_WAITING);
        let builder = thread::Builder::new().name("device group submit".into());
        let thread = builder.spawn(move || waiting.into_iter().for_each(|task| task()));
        let thread = thread
            .map_err(|_| DeviceGroupError::Unsupported("the submit thread could not be started"))?;
        Ok(Self { tasks: Some(tasks), thread: Some(thread) })
    }

    /// Runs a task after all earlier ones.
    pub fn push(&self, task: impl FnOnce() + Send + 'static) {
        let _ = self.tasks.as_ref().map(|tasks| tasks.send(Box::new(task)));
    }

    /// Waits until every earlier task has run and been dropped. No task may call it.
    pub fn flush(&self) {
        let (done, wait) = crossbeam_channel::bounded::<()>(0);
        self.push(move || drop(done));
        let _ = wait.recv();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.tasks = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
