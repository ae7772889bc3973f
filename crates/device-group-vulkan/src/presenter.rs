//! The thread that shows packed frames, in order.
//!
//! For each it acquires an image, queues the copies behind waits for the frame's staged copies, and presents.
//! On a queue of its own none of that holds up any drawing. On the draw queue a wait for another device
//! would, so there the thread itself waits for the staged copies first.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use device_group_plan::{
    DeviceGroupError, DeviceMask,
    refresh::{AwaitedFlip, ReadyFrame},
};
use parking_lot::{Condvar, Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{
    Result, flips::Flips, gpu::Gpu, present::Picture, queue::Queue, recorder::Recorder,
    swapchain::Acquired, timeline::SyncPoint, timing::Span,
};

/// For each finished frame behind it, a frame is shown this much of its spacing sooner.
const HURRY: f32 = 0.07;

/// What is presented together.
pub struct Frame {
    /// One for each window.
    pub pictures: Vec<Picture>,
    /// The devices whose draw queues may hold later frames.
    pub drawing: DeviceMask,
    /// The least time since the last present.
    pub spacing: Duration,
    /// Its presents are timed on the GPU.
    pub traced: bool,
    /// When its drawing was submitted.
    pub submitted: Instant,
}

/// What has happened since the owner last asked.
#[derive(Default)]
pub struct Shown {
    /// How many frames have been presented.
    pub presented: u64,
    /// The frames that have become ready for the display. They come in a little after their presents.
    pub ready: Vec<ReadyFrame>,
    /// The GPU time of the presents that were traced.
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

struct Shared {
    state: Mutex<State>,
    /// `work` wakes the present thread, and `progress` whoever waits for it.
    work: Condvar,
    progress: Condvar,
    flips: Flips,
}

impl Shared {
    fn note_present(&self, submitted: Instant, flip: Option<AwaitedFlip>, fill: Option<SyncPoint>) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.last_present = Some(now);
        state.shown.presented += 1;
        drop(state);
        self.flips.note_present(ReadyFrame { submitted, ready: now, flip }, fill);
    }
}

/// The thread that fills swapchain images and presents them.
pub struct Presenter {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Presenter {
    /// Starts the thread, which ends when this is dropped.
    pub fn start(gpu: &Arc<Gpu>) -> Result<Self> {
        let (state, work, progress) = Default::default();
        let shared = Arc::new(Shared { state, work, progress, flips: Flips::start()? });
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

    /// Queues a frame, without waiting.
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
    pub fn note_present(&self, flip: Option<AwaitedFlip>, fill: Option<SyncPoint>) {
        self.shared.note_present(Instant::now(), flip, fill);
    }

    /// What has happened since the last call.
    pub fn take_shown(&self) -> Shown {
        let shown = std::mem::take(&mut self.shared.state.lock().shown);
        Shown { ready: self.shared.flips.take_ready(), ..shown }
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
        let mut acquired: SmallVec<[(&Picture, Acquired); 1]> = SmallVec::new();
        for picture in &frame.pictures {
            acquired.extend(picture.acquire()?.map(|image| (picture, image)));
        }
        self.shared.state.lock().unacquired -= 1;
        self.shared.progress.notify_all();

        let (mut queues, mut last_fill) = (SmallVec::<[Arc<Queue>; 1]>::new(), None);
        for (picture, image) in &acquired {
            let beside = self.beside_drawing.as_mut().filter(|_| picture.swapchain.has_own_queue);
            let is_behind = beside.is_none();
            let recorder = beside.unwrap_or(&mut self.behind_drawing);
            for staged in
                picture.staged_copies.iter().filter(|it| is_behind && it.route.from != it.route.to)
            {
                staged.filled.wait(u64::MAX)?;
            }
            recorder.timed = frame.traced;
            picture.fill(recorder, image)?;
            let filled = recorder.submit()?;
            queues.push(recorder.queue.clone());
            self.shared.state.lock().shown.spans.append(&mut recorder.spans);
            // Behind drawing, a present that was held back would land after a later frame.
            if !frame.spacing.is_zero() && !picture.queues_behind(frame.drawing) {
                filled.wait(u64::MAX)?;
                self.await_turn(frame.spacing)?;
            } else {
                last_fill = Some(filled);
            }
        }
        let mut any = false;
        for ((picture, image), queue) in acquired.iter().zip(&queues) {
            any |= picture.present(queue, image)?;
        }
        if any {
            let flip = acquired.iter().rev().find_map(|(picture, it)| picture.awaited_flip(it));
            self.shared.note_present(frame.submitted, flip, last_fill);
        }
        Ok(())
    }

    fn await_turn(&self, spacing: Duration) -> Result<()> {
        let mut state = self.shared.state.lock();
        let Some(last) = state.last_present else { return Ok(()) };
        let mut backlog = 0;
        for frame in state.waiting.iter().take(8) {
            let mut staged_copies =
                frame.pictures.iter().flat_map(|picture| &picture.staged_copies);
            let drawn: Result<bool> =
                staged_copies.try_fold(true, |all, it| Ok(all && it.filled.is_done()?));
            backlog += u8::from(drawn?);
        }
        let turn = last + spacing.mul_f32(1.0 - HURRY * f32::from(backlog));
        self.shared.work.wait_while_until(&mut state, |state| !state.flushing, turn);
        Ok(())
    }
}
