//! The windows' surfaces, and the frames that are drawn but not yet presented.
//!
//! Most frames are presented as soon as they are submitted. Alternate frames wait here, for a thread
//! that goes on with them when the time has come:
//!
//! - One that another device must show is received only once it is drawn. Queued earlier, the wait
//!   for it would hold up that device's own next frame.
//! - A paced one is presented once it is finished and its turn has come.

use std::{
    collections::VecDeque,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use bevy_ecs::entity::EntityHashMap;
use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::{
    During, Result,
    present::{Acquired, Picture, Refusal},
    recorder::Recorder,
    surface::Surface,
};
use crate::DeviceGroupError;

/// A window that gives no image for this long sits the frame out.
const ACQUIRE_PATIENCE: Duration = Duration::from_secs(2);
/// For each finished frame behind it, a frame is shown this much of its spacing sooner.
const HURRY: f32 = 0.07;
/// The longest that the thread goes without looking for newer frames.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub enum When {
    Now,
    /// The devices take turns. Presents are at least this far apart.
    InTurn(Duration),
}

enum Stage {
    Sent(Vec<Picture>),
    Filled(Vec<Acquired>),
}

struct Waiting {
    stage: Stage,
    /// The batch that ends its stage.
    serial: u64,
    spacing: Duration,
}

#[derive(Default)]
pub struct Screens {
    /// [`flush`](Self::flush) before changing a surface's swapchain, or removing one.
    pub surfaces: EntityHashMap<Surface>,
    /// When each frame was presented, for the owner to take.
    pub presented: Vec<Instant>,
    last_present: Option<Instant>,
    waiting: VecDeque<Waiting>,
    /// What went wrong on the thread.
    failure: Option<DeviceGroupError>,
}

impl Screens {
    /// # Safety
    /// As for [`Recorder::fill`].
    pub unsafe fn show(
        &mut self,
        recorder: &mut Recorder,
        mut pictures: Vec<Picture>,
        when: When,
    ) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let (in_turn, spacing) = match when {
            When::Now => (false, Duration::ZERO),
            When::InTurn(spacing) => (true, spacing),
        };
        let later = in_turn && pictures.iter().any(Picture::crosses_devices);
        for picture in &mut pictures {
            // SAFETY: the caller's promise.
            unsafe { recorder.send_picture(&self.surfaces, picture, later) }?;
        }
        // Drawing must not wait for a swapchain image.
        recorder.submit()?;
        if !in_turn {
            self.flush(recorder)?;
        }
        let stage = if later {
            Stage::Sent(pictures)
        } else {
            // SAFETY: the caller's promise.
            Stage::Filled(unsafe { self.fill(recorder, pictures) }?)
        };
        self.waiting.push_back(Waiting { stage, serial: recorder.submitted(), spacing });
        self.advance(recorder).map(drop)
    }

    /// Presents all that waits.
    pub fn flush(&mut self, recorder: &mut Recorder) -> Result<()> {
        self.waiting
            .iter_mut()
            .for_each(|frame| (frame.serial, frame.spacing) = (0, Duration::ZERO));
        self.advance(recorder).map(drop)
    }

    /// Does what is due. Gives the batch and the time to wait for, if anything is left.
    fn advance(&mut self, recorder: &mut Recorder) -> Result<Option<(Option<u64>, Duration)>> {
        let finished = recorder.retire()?;
        let is_drawn =
            |frame: &Waiting| matches!(frame.stage, Stage::Sent(_)) && frame.serial <= finished;
        while let Some(at) = self.waiting.iter().position(is_drawn) {
            // Filling may present frames from the front, so its place is counted from the back.
            let (from_back, frame) = (self.waiting.len() - at, &mut self.waiting[at]);
            let Stage::Sent(pictures) =
                std::mem::replace(&mut frame.stage, Stage::Sent(Vec::new()))
            else {
                continue;
            };
            // SAFETY: these pictures are all in inboxes, and their swapchains have not changed.
            let filled = Stage::Filled(unsafe { self.fill(recorder, pictures) }?);
            let at = self.waiting.len() - from_back;
            (self.waiting[at].stage, self.waiting[at].serial) = (filled, recorder.submitted());
        }
        while let Some(front) = self.waiting.front() {
            let early = self.time_until_turn(finished);
            let is_due = front.spacing.is_zero() || (front.serial <= finished && early.is_zero());
            if !is_due || !self.present_front(recorder)? {
                let next_batch = self
                    .waiting
                    .iter()
                    .map(|frame| frame.serial)
                    .filter(|&serial| serial > finished)
                    .min();
                return Ok(Some((
                    next_batch,
                    if early.is_zero() { LONGEST_WAIT } else { early.min(LONGEST_WAIT) },
                )));
            }
        }
        Ok(None)
    }

    /// How long the oldest frame has to wait, once it is finished.
    fn time_until_turn(&self, finished: u64) -> Duration {
        let Some((front, last)) = self.waiting.front().zip(self.last_present) else {
            return Duration::ZERO;
        };
        let backlog = self.waiting.iter().skip(1).filter(|frame| frame.serial <= finished).count();
        front.spacing.mul_f32(1.0 - HURRY * backlog.min(8) as f32).saturating_sub(last.elapsed())
    }

    /// Tells whether the oldest frame was ready for it.
    fn present_front(&mut self, recorder: &mut Recorder) -> Result<bool> {
        let front = self.waiting.pop_front_if(|frame| matches!(frame.stage, Stage::Filled(_)));
        let Some(Waiting { stage: Stage::Filled(images), .. }) = front else { return Ok(false) };
        if recorder.present(&mut self.surfaces, &images)? {
            self.presented.push(*self.last_present.insert(Instant::now()));
        }
        Ok(true)
    }

    unsafe fn fill(
        &mut self,
        recorder: &mut Recorder,
        pictures: Vec<Picture>,
    ) -> Result<Vec<Acquired>> {
        let mut filled = Vec::new();
        for picture in pictures {
            // While frames wait here they hold images, so a swapchain that has none left gets one back.
            let mut patience = Duration::ZERO;
            let acquired = loop {
                let holds_images = self
                    .waiting
                    .front()
                    .is_some_and(|frame| matches!(frame.stage, Stage::Filled(_)));
                match recorder.acquire(
                    &mut self.surfaces,
                    &picture,
                    if holds_images { patience } else { ACQUIRE_PATIENCE },
                )? {
                    Err(Refusal::Busy) if holds_images => {
                        thread::sleep(self.time_until_turn(recorder.retire()?));
                        self.present_front(recorder)?;
                    }
                    other => break other,
                }
                patience = LONGEST_WAIT;
            };
            match acquired {
                Ok(image) => {
                    // SAFETY: the caller's promise, and the image was acquired for this picture.
                    unsafe { recorder.fill(picture, &image) }?;
                    filled.push(image);
                }
                Err(_) => recorder.discard(picture.parcels),
            }
        }
        recorder.submit()?;
        Ok(filled)
    }
}

/// The thread that goes on with waiting frames. It locks the screens, and then the recorder.
pub struct Presenter {
    wake: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Presenter {
    pub fn start(screens: Arc<Mutex<Screens>>, recorder: Arc<Mutex<Recorder>>) -> Result<Self> {
        let (wake, woken) = crossbeam_channel::bounded(1);
        let gpu = recorder.lock().gpu.clone();
        let work = move || {
            let step = || {
                let next = screens.lock().advance(&mut recorder.lock())?;
                match next {
                    Some((Some(serial), time)) => {
                        match gpu.wait_for(serial, time.as_nanos() as u64) {
                            Err(ash::vk::Result::TIMEOUT) => {}
                            result => result.during("vkWaitSemaphores")?,
                        }
                    }
                    Some((None, time)) => thread::sleep(time),
                    None => {}
                }
                Ok(next.is_some())
            };
            let failure = woken
                .iter()
                .find_map(|()| std::iter::repeat_with(step).find(|busy| *busy != Ok(true))?.err());
            screens.lock().failure = failure;
        };
        let thread = thread::Builder::new().name("device group present".into()).spawn(work);
        Ok(Self {
            wake: Some(wake),
            thread: Some(thread.map_err(|_| {
                DeviceGroupError::Unsupported("the present thread could not be started")
            })?),
        })
    }

    pub fn wake_for(&self, screens: &Screens) {
        if let Some(wake) = self.wake.as_ref().filter(|_| !screens.waiting.is_empty()) {
            let _ = wake.try_send(());
        }
    }

    /// Lets the thread finish with the frames that wait.
    pub fn stop(&mut self) {
        self.wake = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
