//! Spacing alternate frames evenly.
//!
//! Left alone, N devices start their frames together and finish them together: N pictures in a
//! burst, then a gap. Two things even that out. Frames start at least nearly an interval apart, so
//! that the game's clock advances evenly. And a frame that finishes early is shown only when due,
//! which also hides the difference between one frame's cost and the next's.

use std::time::Duration;

/// Well under an even spacing, so that the devices set the frame rate and the pacer never does.
const START_SLACK: f32 = 0.8;
/// Just under it, so that a backlog of finished frames drains.
const SHOW_SLACK: f32 = 0.97;
/// No frame is held for longer than this many of the devices' own intervals, however slow the game.
const LONGEST_HOLD: f32 = 1.3;
/// Drawing and sending a frame takes up to this many times its usual GPU time.
const DRAW_SLACK: f32 = 1.25;
/// The longest that a frame's start is delayed, in seconds: most of a frame at 60 Hz.
const LONGEST_DISPLAY_HOLD: f32 = 0.014;
/// The time between refreshes, in seconds, that hardly any display exceeds.
pub(super) const SLOWEST_REFRESH: f32 = 1.0 / 60.0;
/// The game is held back for this many times as long as its frames still wait.
const HOLD_OVER_WAIT: f32 = 7.0;
const SMOOTHING: f32 = 0.08;
/// A hitch must not hold back the frames after it.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Spaces alternate frames evenly, so that they do not come in bursts.
#[derive(Debug, Default)]
pub struct Pacer {
    /// Recent times that one device took over a frame, divided by the number of devices.
    recent: [f32; 7],
    observed: usize,
    /// The mean time from one frame's start to the next's.
    interval: f32,
    intervals: f32,
}

fn pause(seconds: f32) -> Duration {
    Duration::try_from_secs_f32(seconds).unwrap_or_default().min(LONGEST_PAUSE)
}

impl Pacer {
    /// Takes the time that one device has spent on a whole frame, and how many take turns.
    pub fn observe_frame(&mut self, seconds: f32, devices: usize) {
        self.recent[self.observed % self.recent.len()] = seconds / devices as f32;
        self.observed += 1;
    }

    /// Takes the time from the last frame's start to this one's.
    pub fn observe_start(&mut self, since_last: Duration) {
        if self.typical() > 0.0 {
            self.intervals += 1.0;
            let seconds = since_last.as_secs_f32().min(3.0 * self.typical());
            self.interval += (seconds - self.interval) * SMOOTHING.max(1.0 / self.intervals);
        }
    }

    fn typical(&self) -> f32 {
        let mut recent = self.recent;
        recent.sort_unstable_by(f32::total_cmp);
        recent[recent.len() / 2]
    }

    /// The least time from the start of one frame to the start of the next.
    pub fn start_spacing(&self) -> Duration {
        pause(self.typical() * START_SLACK)
    }

    /// The least time from one present to the next.
    pub fn show_spacing(&self) -> Duration {
        pause((self.interval * SHOW_SLACK).min(self.typical() * LONGEST_HOLD))
    }

    /// With vsync, how many frames must be under way before they have swapchain images, for none of
    /// the devices to idle. Two more can be drawn meanwhile: one with an image, and the next.
    pub fn frames_before_images(&self, devices: usize) -> usize {
        // Too few frames would lengthen the interval, and so seem to be enough.
        let interval = self.interval.min(self.typical().max(SLOWEST_REFRESH));
        let frames_per_draw = self.typical() * devices as f32 / interval.max(1e-6);
        ((frames_per_draw * DRAW_SLACK + 0.5).ceil() as usize).saturating_sub(2)
    }
}

/// Starts frames later while the display is what holds them up.
///
/// A frame that waits for a swapchain image was begun too soon, and shows older input than it could.
/// Holding the game back takes seven eighths of that wait, and leaves the rest as a margin.
#[derive(Debug, Default)]
pub struct DisplayHold {
    seconds: f32,
}

impl DisplayHold {
    /// Takes how long the last frame waited for the display, and gives how long to hold the next back.
    pub fn after_waiting(&mut self, waited: Duration) -> Duration {
        let slack = (self.seconds + waited.as_secs_f32()).min(2.0 * LONGEST_DISPLAY_HOLD);
        let wanted = (slack * HOLD_OVER_WAIT / (HOLD_OVER_WAIT + 1.0)).min(LONGEST_DISPLAY_HOLD);
        // With no wait left, the hold itself may be what the frame was late by, so it gives way at once.
        self.seconds +=
            (wanted - self.seconds) * if wanted < self.seconds { 1.0 } else { 2.0 * SMOOTHING };
        pause(self.seconds)
    }
}

/// How much of each frame the render thread spends waiting for the devices.
#[derive(Debug, Default)]
pub struct Slack {
    share: f32,
    /// The render thread hardly waits, so the CPU is the limit. This stays set until the wait is
    /// longer than moving work to the worker thread could explain.
    pub is_tight: bool,
}

impl Slack {
    /// Takes how long the render thread has waited in a frame, and how long that frame took.
    pub fn observe(&mut self, waited: Duration, frame: Duration) {
        let share = waited.as_secs_f32() / frame.as_secs_f32().max(f32::MIN_POSITIVE);
        self.share += (share - self.share) * 0.1;
        self.is_tight = self.share < if self.is_tight { 0.25 } else { 0.03 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mean interval between shown frames, and its deviation as a fraction of the mean. Frames
    /// differ in cost by up to a tenth either way.
    fn simulate(devices: usize, paced: bool) -> (f32, f32) {
        let (mut pacer, mut random) = (Pacer::default(), fastrand::Rng::with_seed(3));
        let (mut started, mut finished, mut shown) = (0.0_f32, Vec::<f32>::new(), vec![0.0_f32]);
        for frame in 0..400_usize {
            let finish_of = |back| frame.checked_sub(back).map_or(0.0, |earlier| finished[earlier]);
            let start = finish_of(devices + 1).max(started + pacer.start_spacing().as_secs_f32());
            pacer.observe_start(Duration::from_secs_f32(start - started));
            let cost = 0.1 * (0.9 + 0.2 * random.f32());
            started = start;
            finished.push(start.max(finish_of(devices)) + cost);
            shown.push(finished[frame].max(shown[frame] + pacer.show_spacing().as_secs_f32()));
            if paced {
                // The first frame compiles shaders.
                pacer.observe_frame(if frame == 0 { 30.0 } else { cost }, devices);
            }
        }
        let gaps: Vec<f32> = shown[80..].windows(2).map(|pair| pair[1] - pair[0]).collect();
        let mean = gaps.iter().sum::<f32>() / gaps.len() as f32;
        (
            mean,
            (gaps.iter().map(|gap| (gap - mean).powi(2)).sum::<f32>() / gaps.len() as f32).sqrt()
                / mean,
        )
    }

    #[test]
    fn missed_refreshes_do_not_lower_the_frames_under_way() {
        let ahead = |interval_ms| {
            let mut pacer = Pacer::default();
            for _ in 0..50 {
                pacer.observe_frame(0.025, 2);
                pacer.observe_start(Duration::from_millis(interval_ms));
            }
            pacer.frames_before_images(2)
        };
        assert_eq!([17, 24, 33].map(ahead), [1; 3]);
    }

    #[test]
    fn pacing_evens_the_intervals_and_keeps_the_rate() {
        for devices in 2..=4 {
            let (raw, paced) = (simulate(devices, false), simulate(devices, true));
            assert!(
                raw.1 > 0.3 && paced.1 < 0.1 && paced.0 < raw.0 * 1.03,
                "{devices} devices: {raw:?} {paced:?}"
            );
        }
    }

    #[test]
    fn the_hold_takes_most_of_the_slack_and_never_costs_a_refresh() {
        for (work, wanted) in [(0.002, 0.0128), (0.012, 0.0041), (0.030, 0.0)] {
            let (mut hold, mut held) = (DisplayHold::default(), 0.0_f32);
            for _ in 0..200 {
                let slack = (1.0 / 60.0 - work - held).max(0.0);
                held = hold.after_waiting(Duration::from_secs_f32(slack)).as_secs_f32();
                assert!(held == 0.0 || work + held < 1.0 / 60.0);
            }
            assert!((held - wanted).abs() < 2e-4, "{work}: {held}");
        }
    }

    #[test]
    fn a_game_that_draws_seldom_is_not_held_back() {
        let mut pacer = Pacer::default();
        for _ in 0..20 {
            pacer.observe_frame(0.01, 2);
            pacer.observe_start(Duration::from_secs(1));
        }
        assert!(pacer.show_spacing() < Duration::from_millis(7));
    }

    #[test]
    fn slack_that_the_worker_has_made_does_not_send_it_away() {
        let mut slack = Slack::default();
        let mut after = |milliseconds| {
            (0..60).for_each(|_| {
                slack.observe(Duration::from_millis(milliseconds), Duration::from_millis(20))
            });
            slack.is_tight
        };
        assert_eq!([8, 3, 0, 3, 8].map(&mut after), [false, false, true, true, false]);
    }
}
