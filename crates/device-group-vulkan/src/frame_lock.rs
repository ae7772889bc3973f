//! Keeping several windows on the same frame.
//!
//! No window's frame is presented until all are drawn. Where the group has `VK_KHR_present_wait`, none is presented
//! until the frame before is on every screen, so no display is ever more than a refresh ahead of another:
//!
//! ```text
//! display 0        | n          | n+1        |
//! display 1              | n          | n+1        |
//! present thread          ^ n+1        ^ n+2
//! ```
//!
//! The refreshes themselves are not aligned, which would take genlock. A display that stops taking frames is
//! *stalled*: it is still offered each frame, but not waited for.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender};
use device_group_plan::{DeviceGroupError, refresh::AwaitedFlip};
use smallvec::SmallVec;

use super::{
    Result,
    present::Picture,
    swapchain::{Acquired, Swapchain},
};

/// A display that takes this long over a finished frame has stalled. That is two refreshes of the slowest ones, and
/// much less than the second that X11 gives a hidden window.
const PATIENCE: Duration = Duration::from_millis(100);
/// The skew is the largest of this many frames.
const SKEW_FRAMES: usize = 32;
/// A wait for the screens that takes longer than this has ended at a flip.
const BLOCKED: Duration = Duration::from_micros(300);

/// A frame's windows, and its number.
type Presented = (SmallVec<[Arc<Swapchain>; 8]>, u64);
/// When a frame was on the first screen that was watched, and on all.
type OnScreen = [Instant; 2];

/// The images that a frame's windows have given.
pub type Images<'a> = SmallVec<[(&'a Picture, Acquired); 1]>;

/// The present thread's side of the lock.
pub struct FrameLock {
    /// The number of the last frame, which is the id of its presents.
    frame: u64,
    /// To and from the thread that waits for the screens, which ends when these are dropped.
    watcher: Option<(Sender<Presented>, Receiver<OnScreen>)>,
    is_watching: bool,
    skews: VecDeque<Duration>,
}

impl FrameLock {
    pub fn new() -> Self {
        Self { frame: 0, watcher: None, is_watching: false, skews: VecDeque::new() }
    }

    /// Takes an image from each window that gives one in time.
    pub fn acquire(pictures: &[Picture]) -> Result<Images<'_>> {
        let mut images = Images::new();
        // With every window hidden, the game would otherwise run as fast as it can.
        let mut must_idle = pictures.iter().all(|picture| picture.swapchain.is_stalled());
        for picture in pictures {
            let is_stalled = picture.swapchain.is_stalled();
            let is_patient = !is_stalled || std::mem::take(&mut must_idle);
            let mut image =
                picture.acquire_within(if is_patient { PATIENCE } else { Duration::ZERO })?;
            if image.is_none() && !is_stalled {
                // Its images may only be waiting for slow frames.
                pictures.iter().try_for_each(Picture::wait_until_drawn)?;
                image = picture.acquire_within(PATIENCE)?;
            }
            let is_remade = picture.swapchain.invalidation.of_swapchain();
            picture.swapchain.note_progress(image.is_some() || is_remade);
            images.extend(image.map(|image| (picture, image)));
        }
        Ok(images)
    }

    /// Waits until the last frame is on every screen. Gives the flip that ended the wait, if there was one.
    pub fn wait_for_screens(&mut self) -> Option<AwaitedFlip> {
        let start = Instant::now();
        let (_, answers) =
            self.watcher.as_ref().filter(|_| std::mem::take(&mut self.is_watching))?;
        let [first, last] = answers.recv().ok()?;
        self.note_skew(last - first);
        (last > start + BLOCKED).then_some(AwaitedFlip { at: last, frames_back: 1 })
    }

    /// Presents each image by `present`, which is given the frame's number and tells whether the image was taken.
    /// Tells whether any was.
    pub fn present(
        &mut self,
        images: &Images,
        mut present: impl FnMut(usize, u64) -> Result<bool>,
    ) -> Result<bool> {
        self.frame += 1;
        let (start, mut any, mut watched) = (Instant::now(), false, SmallVec::<[_; 8]>::new());
        for (at, (picture, _)) in images.iter().enumerate() {
            let (is_taken, swapchain) = (present(at, self.frame)?, &picture.swapchain);
            if is_taken && swapchain.tells_flips() && !swapchain.is_stalled() {
                watched.push(swapchain.clone());
            }
            any |= is_taken;
        }
        if watched.len() > 1 {
            // Only the first wait ends at its own flip for certain, so the windows take turns at being first.
            let first = self.frame as usize % watched.len();
            watched.rotate_left(first);
            let frames = match &self.watcher {
                Some((frames, _)) => frames,
                None => &self.watcher.insert(start_watcher()?).0,
            };
            self.is_watching = frames.send((watched, self.frame)).is_ok();
        } else {
            self.note_skew(start.elapsed());
        }
        Ok(any)
    }

    /// Whether it is waiting for the last frame to reach the screens.
    pub fn is_watching(&self) -> bool {
        self.is_watching
    }

    /// The longest that a recent frame took from the first screen to the last. If the screens are not
    /// [watched](Self::is_watching), it is from the first present to the last.
    pub fn skew(&self) -> Duration {
        self.skews.iter().copied().max().unwrap_or_default()
    }

    fn note_skew(&mut self, skew: Duration) {
        self.skews.truncate(SKEW_FRAMES - 1);
        self.skews.push_front(skew);
    }
}

/// The present thread fills the next frame's images meanwhile, so that they are ready the moment that it may present.
fn start_watcher() -> Result<(Sender<Presented>, Receiver<OnScreen>)> {
    let (frames, presented) = crossbeam_channel::bounded::<Presented>(1);
    let (answer, answers) = crossbeam_channel::bounded(1);
    let watch = move || {
        for (swapchains, id) in presented {
            let mut times = SmallVec::<[Instant; 8]>::new();
            for swapchain in swapchains {
                match swapchain.wait_until_shown(id, PATIENCE) {
                    true => times.push(Instant::now()),
                    false => swapchain.note_progress(false),
                }
            }
            let ends = [times.first(), times.last()];
            let _ = answer.send(ends.map(|time| time.copied().unwrap_or_else(Instant::now)));
        }
    };
    let thread = std::thread::Builder::new().name("device group frame lock".into()).spawn(watch);
    thread.map_err(|_| {
        DeviceGroupError::Unsupported("the frame lock's thread could not be started")
    })?;
    Ok((frames, answers))
}
