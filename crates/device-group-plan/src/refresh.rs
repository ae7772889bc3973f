//! Learning the display's refresh interval under vsync, from the acquires that wait for it.
//!
//! A wait for a swapchain image does not show that the display is the limit: the image is as likely to be
//! held by frames that the devices have yet to finish. But an acquire that waits returns at a flip, and flips
//! fall on refreshes. Two facts then give the interval:
//!
//! - The time between two flips is a whole number of refreshes.
//! - A frame is flipped to within one refresh of being both ready and next in line.
//!
//! The monitors' own figures are only a bound. They are missing on some systems, and a compositor may show
//! a window at a rate of its own. Some bound is needed, because an image that crosses a slow link on its way to
//! the display comes back late too. An interval that is too short only has `auto` time candidates that cannot win,
//! but one that is too long would have it keep a slow one.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::pace::SLOWEST_REFRESH;

/// How many flips the estimate rests on, at least and at most.
const FLIPS: std::ops::Range<usize> = 8..32;
/// More frames than any swapchain has images.
const REMEMBERED_FRAMES: usize = 32;
/// Frames that wait this share of the time between flips show that it is one refresh, and not two.
const ONE_REFRESH: f32 = 0.7;
/// The display smooths frames that are early by up to this many refreshes. Then its queue is full.
const QUEUED_REFRESHES: f32 = 2.0;

/// The flip that ended an acquire's wait.
#[derive(Debug, Clone, Copy)]
pub struct AwaitedFlip {
    /// When the acquire returned.
    pub at: Instant,
    /// It was to the frame this many before the acquiring one.
    pub frames_back: usize,
}

/// A frame that has been presented, and whose swapchain image is filled.
#[derive(Debug, Clone, Copy)]
pub struct ReadyFrame {
    /// When its drawing was submitted.
    pub submitted: Instant,
    /// When its image was filled.
    pub ready: Instant,
    /// The flip that its acquire waited for, if it did wait.
    pub flip: Option<AwaitedFlip>,
}

/// The seconds from one frame to the next.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Intervals {
    /// Between their being ready. Unlike flips, these times are not rounded to refreshes.
    pub ready: f32,
    /// The same, but for bursts, which the display spreads out by showing each frame for a refresh.
    pub shown: f32,
}

/// Works out the display's refresh interval from the flips that acquires wait for.
#[derive(Debug, Default)]
pub struct Refresh {
    /// The refresh interval of the slowest monitor, if the system tells it.
    pub at_most: Option<f32>,
    ready: VecDeque<Instant>,
    last_shown: Option<Instant>,
    last_flip: Option<Instant>,
    /// For each recent flip, the seconds since the one before, and those that its frame was next in line.
    flips: VecDeque<(f32, f32)>,
    estimate: Option<f32>,
}

impl Refresh {
    /// The seconds between refreshes. While frames come more seldom, it may be unknown or too low.
    pub fn interval(&self) -> Option<f32> {
        self.estimate.map(|seconds| seconds.min(self.at_most.unwrap_or(SLOWEST_REFRESH)))
    }

    /// Drops what was learnt of the display, for when vsync is off.
    pub fn forget(&mut self) {
        self.flips.clear();
        self.estimate = None;
    }

    /// Learns of the next frame, and gives the time since the one before.
    pub fn observe(&mut self, ReadyFrame { ready, flip, .. }: ReadyFrame) -> Option<Intervals> {
        // A wait that ends before the last frame is ready may have been for the devices, and end at any time.
        let flip = flip.filter(|flip| self.ready.back().is_some_and(|&last| last <= flip.at));
        let last_flip = std::mem::replace(&mut self.last_flip, flip.map(|flip| flip.at));
        if let Some((AwaitedFlip { at, frames_back }, last_flip)) = flip.zip(last_flip)
            && let Some(&its_ready) = self.ready.iter().rev().nth(frames_back.saturating_sub(1))
        {
            let since = |earlier: Instant| (at - earlier).as_secs_f32();
            push_bounded(
                &mut self.flips,
                (since(last_flip), since(last_flip.max(its_ready))),
                FLIPS.end,
            );
            self.estimate = self.estimate();
        }
        let last_ready = self.ready.back().copied();
        push_bounded(&mut self.ready, ready, REMEMBERED_FRAMES);
        let refresh = Duration::from_secs_f32(self.interval().unwrap_or_default());
        let due = self.last_shown.map_or(ready, |last| last + refresh);
        let shown = due.clamp(ready, ready + refresh.mul_f32(QUEUED_REFRESHES));
        let last_shown = self.last_shown.replace(shown)?;
        let (ready, shown) =
            ((ready - last_ready?).as_secs_f32(), (shown - last_shown).as_secs_f32());
        Some(Intervals { ready, shown })
    }

    fn estimate(&self) -> Option<f32> {
        (self.flips.len() >= FLIPS.start).then_some(())?;
        let (mut gaps, mut waits): (Vec<f32>, Vec<f32>) = self.flips.iter().copied().unzip();
        gaps.sort_unstable_by(f32::total_cmp);
        waits.sort_unstable_by(f32::total_cmp);
        // A thread that wakes late makes one long time and one short one, so the extremes are left out.
        let outliers = gaps.len() / FLIPS.start;
        let shortest = gaps.partition_point(|&gap| gap <= 1.5 * gaps[outliers]);
        let (gap, wait) = (gaps[shortest / 2], waits[waits.len() - 1 - outliers]);
        Some(if wait > ONE_REFRESH * gap { gap } else { wait })
    }
}

fn push_bounded<T>(latest: &mut VecDeque<T>, item: T, most: usize) {
    if latest.len() == most {
        latest.pop_front();
    }
    latest.push_back(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a swapchain of three images whose acquires all wait. `cost` gives each frame's seconds on the
    /// devices, and images come back `lag` refreshes after the flip, as under a compositor.
    fn run(
        refresh: &mut Refresh,
        hertz: f64,
        lag: f64,
        cost: impl Fn(usize) -> f64,
    ) -> Vec<Intervals> {
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(5));
        let at = |seconds: f64| start + Duration::from_secs_f64(seconds);
        let (mut ready, mut flips) = (0.0_f64, vec![0.0_f64; 2]);
        let frame = |index: usize| {
            let released = (flips[index] + lag) / hertz;
            ready = (ready + cost(index)).max(released);
            flips.push((ready * hertz).ceil().max(flips[index + 1] + 1.0));
            let flip = AwaitedFlip { at: at(released + 4e-4 * random.f64()), frames_back: 2 };
            refresh.observe(ReadyFrame { submitted: start, ready: at(ready), flip: Some(flip) })
        };
        (0..100).filter_map(frame).skip(40).collect()
    }

    #[test]
    fn the_interval_is_found_at_the_displays_rate_and_never_overrated_below_it() {
        for hertz in [30.0, 60.0, 144.0] {
            for refreshes in [0.1, 0.9, 1.25, 1.45, 1.5, 2.0, 3.0, 3.6, 25.0] {
                let mut refresh = Refresh { at_most: Some(1.0), ..Refresh::default() };
                run(&mut refresh, hertz, 0.0, |_| refreshes / hertz);
                let found = f64::from(refresh.interval().unwrap_or(0.0)) * hertz;
                let least = if refreshes < 1.0 { 0.97 } else { 0.0 };
                assert!((least..1.07).contains(&found), "{hertz} Hz, {refreshes}: {found}");
            }
        }
    }

    #[test]
    fn under_a_compositor_the_monitor_tells_half_the_rate_from_the_whole() {
        let mut refresh = Refresh { at_most: Some(1.0 / 60.0), ..Refresh::default() };
        run(&mut refresh, 60.0, 1.0, |_| 2.0 / 60.0);
        assert_eq!(refresh.interval(), Some(1.0 / 60.0));
    }

    #[test]
    fn images_that_come_back_late_do_not_pass_for_a_slow_display() {
        let mut refresh = Refresh::default();
        run(&mut refresh, 60.0, 4.0, |_| 5.0 / 60.0);
        assert!(refresh.estimate.unwrap() > 0.05 && refresh.interval() == Some(1.0 / 60.0));
    }

    #[test]
    fn waits_for_the_devices_are_not_taken_for_flips() {
        let (mut refresh, start) = (Refresh::default(), Instant::now());
        for frame in 1..50_u64 {
            let at = |milliseconds: u64| start + Duration::from_millis(9 * frame + milliseconds);
            let flip = Some(AwaitedFlip { at: at(0), frames_back: 2 });
            refresh.observe(ReadyFrame { submitted: start, ready: at(11), flip });
        }
        assert_eq!(refresh.interval(), None);
    }

    #[test]
    fn steady_frames_are_even_though_their_flips_are_not() {
        let intervals = run(&mut Refresh::default(), 60.0, 0.0, |_| 0.025);
        assert!(intervals.iter().all(|it| (it.shown - 0.025).abs() < 1e-4), "{intervals:?}");
    }

    #[test]
    fn the_display_spreads_bursts_out_by_one_refresh_and_no_more() {
        for (pair, shortest) in [(0.036, 0.016..0.018), (0.1, 0.005..0.018)] {
            // The first frames are light, and show the interval.
            let cost = |at: usize| if at < 20 { 1e-3 } else { [pair, 1e-4][at % 2] };
            let intervals = run(&mut Refresh::default(), 60.0, 0.0, cost);
            let least = |of: fn(&Intervals) -> f32| intervals.iter().map(of).fold(1.0, f32::min);
            assert!(least(|it| it.ready) < 0.001 && shortest.contains(&least(|it| it.shown)));
        }
    }
}
