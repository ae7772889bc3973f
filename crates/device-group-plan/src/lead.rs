//! How far the game runs ahead of the display, under vsync.
//!
//! At the display's rate, each frame that is under way only adds latency, so there are as few as can be. Below
//! that rate so few can leave the devices idle, because swapchain images come back only at refreshes. The game
//! then gets one frame more.

use std::ops::Range;

/// Frames are judged this many at a time.
const ROUND: u32 = 12;
/// A round that misses more refreshes than this is below the display's rate. One hitch counts as one at most.
const MISSED_REFRESHES: f32 = 1.5;
/// The rounds at the display's rate after which the frame is taken back. They double if that was too soon.
const PATIENCE: Range<u32> = 2..512;

/// Decides how many frames the CPU may be ahead of the display.
#[derive(Debug)]
pub struct Lead {
    has_extra_frame: bool,
    frames: u32,
    missed: f32,
    steady_rounds: u32,
    patience: u32,
}

impl Default for Lead {
    fn default() -> Self {
        Self {
            has_extra_frame: true,
            frames: 0,
            missed: 0.0,
            steady_rounds: 0,
            patience: PATIENCE.start,
        }
    }
}

impl Lead {
    /// The frames that may be under way, beyond the usual number.
    pub fn extra_frames(&self) -> usize {
        self.has_extra_frame.into()
    }

    /// Learns the seconds from one frame's being ready to the next's. The refresh interval is not known until
    /// frames have had to wait for the display.
    pub fn observe(&mut self, seconds: f32, refresh: Option<f32>) {
        self.missed += refresh.map_or(1.0, |refresh| (seconds / refresh - 1.0).min(1.0));
        self.frames += 1;
        if self.frames < ROUND {
            return;
        }
        if self.missed > MISSED_REFRESHES {
            if !self.has_extra_frame && self.steady_rounds < self.patience + PATIENCE.start {
                self.patience = (2 * self.patience).min(PATIENCE.end);
            }
            self.steady_rounds = 0;
        } else {
            self.steady_rounds = self.steady_rounds.saturating_add(1);
        }
        (self.has_extra_frame, self.frames, self.missed) =
            (self.steady_rounds < self.patience, 0, 0.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 10,000 frames that have the extra one. `refreshes` gives a frame's time by its number and that.
    fn share_with_extra(refreshes: impl Fn(usize, usize) -> f32) -> f32 {
        let mut lead = Lead::default();
        let frame = |at| {
            lead.observe(refreshes(at, lead.extra_frames()), Some(1.0));
            lead.extra_frames()
        };
        (0..10_000).map(frame).sum::<usize>() as f32 / 1e4
    }

    #[test]
    fn only_a_game_that_would_miss_refreshes_keeps_the_extra_frame() {
        assert!(share_with_extra(|at, _| if at % 100 == 0 { 9.0 } else { 1.0 }) < 0.01);
        assert_eq!(share_with_extra(|_, _| 1.2), 1.0);
        assert!(share_with_extra(|_, extra| [1.5, 1.0][extra]) > 0.98);
        assert!(share_with_extra(|at, _| if at < 500 { 2.0 } else { 1.0 }) < 0.06);
    }
}
