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
    Result,
    flips::Flips,
    frame_lock::{FrameLock, Images},
    gpu::Gpu,
    present::Picture,
    queue::Queue,
    recorder::Recorder,
    timeline::SyncPoint,
    timing::Span,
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
    /// If the last frame had several windows: their skew, and whether that was measured on the screens.
    pub skew: Option<(Duration, bool)>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Frame>,
    /// How many frames have yet to get their images, and how many have yet to be presented.
    unacquired: usize,
    unpresented: usize,
    /// The frame lock still has the last frame's swapchains.
    is_watching: bool,
    /// The thread's recorders have batches, which keep frames' buffers alive.
    has_batches: bool,
    /// The owner has presented a frame itself, which ages those batches as one of the thread's would.
    is_tidying_due: bool,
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
            lock: FrameLock::new(),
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
        if state.unpresented > 0 || state.is_watching {
            state.flushing = true;
            self.shared.work.notify_one();
        }
        drop(state);
        self.wait_while(|state| state.unpresented > 0 || state.is_watching)
    }

    /// Counts a frame that the owner has presented itself.
    pub fn note_present(&self, flip: Option<AwaitedFlip>, fill: Option<SyncPoint>) {
        self.shared.note_present(Instant::now(), flip, fill);
        let mut state = self.shared.state.lock();
        if state.has_batches {
            state.is_tidying_due = true;
            self.shared.work.notify_one();
        }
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
    lock: FrameLock,
    behind_drawing: Recorder,
    beside_drawing: Option<Recorder>,
}

impl Worker {
    fn run(&mut self) {
        let shared = self.shared.clone();
        let mut state = shared.state.lock();
        while !state.stopped {
            let Some(frame) = state.waiting.pop_front() else {
                if state.flushing && state.is_watching {
                    MutexGuard::unlocked(&mut state, || self.lock.wait_for_screens());
                    state.is_watching = false;
                    shared.progress.notify_all();
                } else if std::mem::take(&mut state.is_tidying_due) {
                    // An error here is the device's loss, which the owner meets in its own frame.
                    _ = MutexGuard::unlocked(&mut state, || self.end_frame());
                    state.has_batches = self.recorders().any(|it| it.has_batches());
                } else {
                    state.flushing = false;
                    shared.work.wait(&mut state);
                }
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
            (state.is_watching, state.has_batches) = (self.lock.is_watching(), true);
            shared.progress.notify_all();
        }
    }

    fn show(&mut self, frame: Frame) -> Result<()> {
        let acquired = match &frame.pictures[..] {
            [picture] => Images::from_iter(picture.acquire()?.map(|image| (picture, image))),
            several => FrameLock::acquire(several)?,
        };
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
        let is_locked = frame.pictures.len() > 1;
        if is_locked {
            frame.pictures.iter().try_for_each(Picture::wait_until_drawn)?;
        }
        let flip = (self.lock.wait_for_screens())
            .or_else(|| acquired.iter().rev().find_map(|(picture, it)| picture.awaited_flip(it)));
        let present = |at: usize, id| acquired[at].0.present(&queues[at], &acquired[at].1, id);
        if self.lock.present(&acquired, present)? {
            let skew = is_locked.then(|| (self.lock.skew(), self.lock.is_watching()));
            self.shared.state.lock().shown.skew = skew;
            self.shared.note_present(frame.submitted, flip, last_fill);
        }
        self.end_frame()
    }

    fn recorders(&mut self) -> impl Iterator<Item = &mut Recorder> {
        self.beside_drawing.iter_mut().chain([&mut self.behind_drawing])
    }

    fn end_frame(&mut self) -> Result<()> {
        self.recorders().try_for_each(|recorder| recorder.retire().map(|()| recorder.end_frame()))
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
