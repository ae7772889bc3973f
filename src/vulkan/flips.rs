//! When frames reach the screen, as nearly as a program can tell.
//!
//! A present call only queues a flip. The flip follows once the swapchain image is filled, and that may
//! wait for pixels from another device, or behind a later frame's drawing. So even presents can make
//! uneven flips, and a thread here waits for each fill.

use std::{
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::{Result, timeline::SyncPoint};
use crate::DeviceGroupError;

#[derive(Default)]
struct Log {
    last: Option<Instant>,
    intervals: Vec<Duration>,
}

impl Log {
    fn note_flip(&mut self) {
        let now = Instant::now();
        self.intervals.extend(self.last.replace(now).map(|last| now - last));
    }
}

pub struct Flips {
    log: Arc<Mutex<Log>>,
    fills: Option<Sender<SyncPoint>>,
    thread: Option<JoinHandle<()>>,
}

impl Flips {
    pub fn start() -> Result<Self> {
        let (log, (fills, queued)) = (Arc::<Mutex<Log>>::default(), crossbeam_channel::unbounded());
        let own = log.clone();
        // Whoever submitted a batch hears of its failure.
        let watch = move || {
            let done = queued.into_iter().filter(|fill: &SyncPoint| fill.wait(u64::MAX).is_ok());
            done.for_each(|_| own.lock().note_flip())
        };
        let thread = thread::Builder::new().name("device group flips".into()).spawn(watch);
        let thread = thread
            .map_err(|_| DeviceGroupError::Unsupported("the flip thread could not be started"))?;
        Ok(Self { log, fills: Some(fills), thread: Some(thread) })
    }

    /// Notes a frame that has just been presented, with its fill if that may be held up.
    pub fn note_present(&self, fill: Option<SyncPoint>) {
        match fill.zip(self.fills.as_ref()) {
            Some((fill, fills)) => _ = fills.send(fill),
            None => self.log.lock().note_flip(),
        }
    }

    /// The times between the flips since the last call.
    pub fn take_intervals(&self) -> Vec<Duration> {
        std::mem::take(&mut self.log.lock().intervals)
    }
}

impl Drop for Flips {
    fn drop(&mut self) {
        self.fills = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
