//! A route's speed against one GPU's, from turns that alternate between the two.

use crate::findings::Timing;

/// Frames come evenly if the time between them deviates by less than this part of its mean.
const EVEN: f64 = 0.2;
/// A group is recommended only if it is this many times as fast as one GPU.
const WORTH_HAVING: f64 = 1.05;

/// A route's turn, and stock Bevy's time for a frame: the mean of its turns before and after.
#[derive(Clone, Copy)]
pub struct Sample {
    pub timing: Timing,
    pub baseline: f64,
}

/// Medians over a route's turns.
pub struct Speed {
    pub seconds: f64,
    pub times_one_gpu: f64,
    /// From the lowest of those ratios to the highest.
    pub spread: f64,
    pub unevenness: f64,
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let values = sorted(values);
    values.get(values.len() / 2).copied()
}

/// The deviation of these times over their mean.
pub fn unevenness(intervals: &[f64]) -> f64 {
    let count = intervals.len().max(1) as f64;
    let mean = intervals.iter().sum::<f64>() / count;
    let variance = intervals.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / count;
    variance.sqrt() / mean.max(f64::MIN_POSITIVE)
}

impl Speed {
    pub fn of(route: usize, samples: &[Sample]) -> Option<Self> {
        let own = || samples.iter().filter(|sample| sample.timing.route == route);
        // This is the mean age of the frame on the screen, so two frames in a burst count as one.
        let seen = |timing: Timing| timing.seconds * (1.0 + timing.unevenness.powi(2));
        let ratios = sorted(own().map(|sample| sample.baseline / seen(sample.timing)));
        Some(Self {
            seconds: median(own().map(|sample| sample.timing.seconds))?,
            spread: ratios.last()? - ratios.first()?,
            times_one_gpu: median(ratios.into_iter())?,
            unevenness: median(own().map(|sample| sample.timing.unevenness))?,
        })
    }

    pub fn is_even(&self) -> bool {
        self.unevenness < EVEN
    }

    /// Whether it beats one GPU by more than its own timings disagree.
    pub fn wins(&self) -> bool {
        self.is_even()
            && self.times_one_gpu >= WORTH_HAVING
            && self.times_one_gpu - 1.0 > self.spread
    }
}
