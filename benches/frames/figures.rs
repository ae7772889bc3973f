//! What is measured of a run.

#[derive(Clone, Copy, Default)]
pub struct Figures {
    /// Of all the copies together.
    pub frame_ms: f64,
    pub peak_kb: f64,
    /// The CPU time of all its threads, for each timed frame.
    pub process_ms: f64,
    /// The deviation of the interval between shown frames over its mean, if they were followed.
    pub jitter: f64,
    // The rest come from `simgpu`. These are per frame, on the first GPU.
    pub cpu_ms: f64,
    pub busy_ms: f64,
    pub pixel_ms: f64,
    pub vertices: f64,
    pub bytes_up: f64,
    pub latency_ms: f64,
    /// Over the whole run, of all GPUs.
    pub bytes_down: f64,
    /// From all GPUs, in a frame after the warm-up.
    pub steady_bytes_down: f64,
    /// The most at any time, on any GPU.
    pub device_bytes: f64,
    pub pinned_bytes: f64,
}

/// Of the intervals between these times, over their mean.
pub fn deviation(times: &[f64]) -> f64 {
    let gaps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let mean = gaps.iter().sum::<f64>() / gaps.len() as f64;
    (gaps.iter().map(|gap| (gap - mean).powi(2)).sum::<f64>() / gaps.len() as f64).sqrt() / mean
}
