//! When frames reach the screen, as nearly as a program can tell.
//!
//! A present call only queues a flip. The flip follows once the swapchain image is filled, and that may
//! wait for pixels from another device, or behind a later frame's drawing. So even presents can make
//! uneven flips, and a thread here waits for each fill.

use std::{
    sync::Arc,
    thread::{self, JoinHandle},
    time::Instant,
};

use crossbeam_channel::Sender;
use device_group_plan::{DeviceGroupError, refresh::ReadyFrame};
use parking_lot::Mutex;

use super::{Result, timeline::SyncPoint};

pub struct Flips {
    log: Arc<Mutex<Vec<ReadyFrame>>>,
    fills: Option<Sender<(ReadyFrame, SyncPoint)>>,
    thread: Option<JoinHandle<()>>,
}

impl Flips {
    pub fn start() -> Result<Self> {
        let (fills, queued) = crossbeam_channel::unbounded::<(ReadyFrame, SyncPoint)>();
        let log = Arc::<Mutex<Vec<_>>>::default();
        let own = log.clone();
        // Whoever submitted a batch hears of its failure.
        let watch = move || {
            for (frame, _) in queued.into_iter().filter(|(_, fill)| fill.wait(u64::MAX).is_ok()) {
                own.lock().push(ReadyFrame { ready: Instant::now(), ..frame });
            }
        };
        let thread = thread::Builder::new().name("device group flips".into()).spawn(watch);
        let thread = thread
            .map_err(|_| DeviceGroupError::Unsupported("the flip thread could not be started"))?;
        Ok(Self { log, fills: Some(fills), thread: Some(thread) })
    }

    /// Notes a frame that has just been presented. With a fill, it is ready only once that is done.
    pub fn note_present(&self, frame: ReadyFrame, fill: Option<SyncPoint>) {
        match fill.zip(self.fills.as_ref()) {
            Some((fill, fills)) => _ = fills.send((frame, fill)),
            None => self.log.lock().push(frame),
        }
    }

    /// The frames that have become ready since the last call.
    pub fn take_ready(&self) -> Vec<ReadyFrame> {
        std::mem::take(&mut self.log.lock())
    }
}

impl Drop for Flips {
    fn drop(&mut self) {
        self.fills = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
