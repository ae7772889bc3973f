//! The thread that shows packed frames, in order.
//!
//! For each it acquires an image, queues the copies behind waits for the frame's parcels, and presents.
//! On a queue of its own none of that holds up any drawing. On the draw queue a wait for another device
//! would, so there the thread itself waits for the parcels first.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{Result, gpu::Gpu, present::Picture, queue::Queue, recorder::Recorder, timing::Span};
use crate::DeviceGroupError;

/// For each finished frame behind it, a frame is shown this much of its spacing sooner.
const HURRY: f32 = 0.07;

pub struct Frame {
    pub pictures: Vec<Picture>,
    /// The least time since the last present.
    pub spacing: Duration,
    pub traced: bool,
}

/// What has happened since the owner last asked.
#[derive(Default)]
pub struct Shown {
    /// For each frame presented, the time since the one before.
    pub intervals: Vec<Option<Duration>>,
    pub spans: Vec<Span>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Frame>,
    /// How many frames have yet to get their images, and how many have yet to be presented.
    unacquired: usize,
    unpresented: usize,
    /// Someone waits for every frame, so none is held back.
    flushing: bool,
    stopped: bool,
    last_present: Option<Instant>,
    shown: Shown,
    failure: Option<DeviceGroupError>,
}

impl State {
    fn note_present(&mut self) {
        let now = Instant::now();
        self.shown.intervals.push(self.last_present.replace(now).map(|last| now - last));
    }
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    /// Wake the thread, and its owner.
    work: Condvar,
    progress: Condvar,
}

pub struct Presenter {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Presenter {
    pub fn start(gpu: &Arc<Gpu>) -> Result<Self> {
        let shared = Arc::<Shared>::default();
        let mut worker = Worker {
            shared: shared.clone(),
            behind_drawing: Recorder::new(gpu, &gpu.draw)?,
            beside_drawing: gpu.show.as_ref().map(|queue| Recorder::new(gpu, queue)).transpose()?,
        };
        let thread =
            thread::Builder::new().name("device group present".into()).spawn(move || worker.run());
        let thread = thread.map_err(|_| {
            DeviceGroupError::Unsupported("the present thread could not be started")
        })?;
        Ok(Self { shared, thread: Some(thread) })
    }

    pub fn push(&self, frame: Frame) {
        let mut state = self.shared.state.lock();
        state.waiting.push_back(frame);
        state.unacquired += 1;
        state.unpresented += 1;
        self.shared.work.notify_one();
    }

    fn wait_while(&self, busy: impl Fn(&State) -> bool) -> Result<()> {
        let mut state = self.shared.state.lock();
        self.shared.progress.wait_while(&mut state, |state| busy(state));
        state.failure.clone().map_or(Ok(()), Err)
    }

    /// Waits until at most `frames` lack their swapchain images.
    pub fn wait_for_images(&self, frames: usize) -> Result<()> {
        self.wait_while(|state| state.unacquired > frames)
    }

    /// Waits until at most `frames` are not yet presented.
    pub fn wait_for_presents(&self, frames: usize) -> Result<()> {
        self.wait_while(|state| state.unpresented > frames)
    }

    /// Presents all that waits. The thread then has no use of any swapchain.
    pub fn flush(&self) -> Result<()> {
        let mut state = self.shared.state.lock();
        if state.unpresented > 0 {
            state.flushing = true;
            self.shared.work.notify_one();
        }
        drop(state);
        self.wait_for_presents(0)
    }

    /// Counts a frame that the owner has presented itself.
    pub fn note_present(&self) {
        self.shared.state.lock().note_present();
    }

    pub fn take_shown(&self) -> Shown {
        std::mem::take(&mut self.shared.state.lock().shown)
    }
}

impl Drop for Presenter {
    fn drop(&mut self) {
        let _ = self.flush();
        self.shared.state.lock().stopped = true;
        self.shared.work.notify_one();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Worker {
    shared: Arc<Shared>,
    behind_drawing: Recorder,
    beside_drawing: Option<Recorder>,
}

impl Worker {
    fn run(&mut self) {
        let shared = self.shared.clone();
        let mut state = shared.state.lock();
        while !state.stopped {
            let Some(frame) = state.waiting.pop_front() else {
                state.flushing = false;
                shared.work.wait(&mut state);
                continue;
            };
            if state.failure.is_none() {
                let show = AssertUnwindSafe(|| self.show(frame));
                let panicked =
                    |_| Err(DeviceGroupError::Unsupported("the present thread panicked"));
                state.failure = MutexGuard::unlocked(&mut state, || catch_unwind(show))
                    .unwrap_or_else(panicked)
                    .err();
            }
            (state.unacquired, state.unpresented) = (state.waiting.len(), state.waiting.len());
            shared.progress.notify_all();
        }
    }

    fn show(&mut self, frame: Frame) -> Result<()> {
        let mut acquired: SmallVec<[(&Picture, u32); 1]> = SmallVec::new();
        for picture in &frame.pictures {
            acquired.extend(picture.acquire()?.map(|index| (picture, index)));
        }
        self.shared.state.lock().unacquired -= 1;
        self.shared.progress.notify_all();

        let mut queues: SmallVec<[Arc<Queue>; 1]> = SmallVec::new();
        for &(picture, index) in &acquired {
            let beside = self.beside_drawing.as_mut().filter(|_| picture.swapchain.has_own_queue);
            let is_behind = beside.is_none();
            let recorder = beside.unwrap_or(&mut self.behind_drawing);
            for parcel in
                picture.parcels.iter().filter(|it| is_behind && it.trip.from != it.trip.to)
            {
                parcel.filled.wait(u64::MAX)?;
            }
            recorder.timed = frame.traced;
            picture.fill(recorder, index)?;
            let filled = recorder.submit()?;
            queues.push(recorder.queue.clone());
            self.shared.state.lock().shown.spans.append(&mut recorder.spans);
            // On the draw queue, a present that was held back would land behind a later frame.
            if !frame.spacing.is_zero() && !is_behind {
                filled.wait(u64::MAX)?;
                self.await_turn(frame.spacing)?;
            }
        }
        let mut any = false;
        for (&(picture, index), queue) in acquired.iter().zip(&queues) {
            any |= picture.present(queue, index)?;
        }
        if any {
            self.shared.state.lock().note_present();
        }
        Ok(())
    }

    fn await_turn(&self, spacing: Duration) -> Result<()> {
        let mut state = self.shared.state.lock();
        let Some(last) = state.last_present else { return Ok(()) };
        let mut backlog = 0;
        for frame in state.waiting.iter().take(8) {
            let mut parcels = frame.pictures.iter().flat_map(|picture| &picture.parcels);
            let drawn: Result<bool> =
                parcels.try_fold(true, |all, it| Ok(all && it.filled.is_done()?));
            backlog += u8::from(drawn?);
        }
        let turn = last + spacing.mul_f32(1.0 - HURRY * f32::from(backlog));
        self.shared.work.wait_while_until(&mut state, |state| !state.flushing, turn);
        Ok(())
    }
}
