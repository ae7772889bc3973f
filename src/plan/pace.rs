//! Spacing alternate frames evenly.
//!
//! Left alone, N devices start their frames together and finish them together: N pictures in a
//! burst, then a gap. Starting each frame one Nth of a frame time after the last spreads them out,
//! and once they are spread, nothing has to wait.

use std::time::Duration;

/// Slightly under an even spacing, so that the devices set the frame rate and the pacer never does.
const SLACK: f32 = 0.96;
/// A hitch must not hold back the frames after it.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Pacer {
    /// Recent times that one device took over a frame.
    recent: [f32; 5],
    observed: usize,
}

impl Pacer {
    pub fn observe(&mut self, seconds: f32) {
        self.recent[self.observed % self.recent.len()] = seconds;
        self.observed += 1;
    }

    /// The least time from the start of one frame to the start of the next.
    pub fn spacing(&self, devices: usize) -> Duration {
        let mut recent = self.recent;
        recent.sort_unstable_by(f32::total_cmp);
        let typical = recent[recent.len() / 2];
        Duration::try_from_secs_f32(typical * SLACK / devices as f32)
            .unwrap_or_default()
            .min(LONGEST_PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mean interval between finished frames, and its deviation as a fraction of the mean.
    fn simulate(devices: usize, paced: bool) -> (f32, f32) {
        let (mut pacer, mut random) = (Pacer::default(), fastrand::Rng::with_seed(3));
        let (mut started, mut finished) = (0.0_f32, Vec::<f32>::new());
        for frame in 0..400 {
            let free = if frame < devices { 0.0 } else { finished[frame - devices] };
            started =
                free.max(started + if paced { pacer.spacing(devices).as_secs_f32() } else { 0.0 });
            let cost = 0.1 * (1.0 + 0.01 * (random.f32() - 0.5));
            finished.push(started + cost);
            // The first frame compiles shaders.
            pacer.observe(if frame == 0 { 30.0 } else { cost });
        }
        let gaps: Vec<f32> = finished[80..].windows(2).map(|pair| pair[1] - pair[0]).collect();
        let mean = gaps.iter().sum::<f32>() / gaps.len() as f32;
        (
            mean,
            (gaps.iter().map(|gap| (gap - mean).powi(2)).sum::<f32>() / gaps.len() as f32).sqrt()
                / mean,
        )
    }

    #[test]
    fn pacing_evens_the_intervals_and_keeps_the_rate() {
        for devices in 2..=4 {
            let (raw, paced) = (simulate(devices, false), simulate(devices, true));
            assert!(
                raw.1 > 0.5 && paced.1 < 0.1 && paced.0 < raw.0 * 1.03,
                "{devices} devices: {raw:?} {paced:?}"
            );
        }
    }
}
