//! Measuring the way from one device to another. Each function waits for the devices.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use device_group_plan::{DeviceMask, negotiate::Move, sharing::Link};

use super::{
    Result,
    exchange::{Due, Exchange},
    gpu::Gpu,
    recorder::Recorder,
};

const BYTES: u64 = 4 << 20;
const TRIES: usize = 3;
/// Times of some microseconds are noisy, and so get more tries.
const SHORT_TRIES: usize = 15;

/// The worst figures of the ways to the first device. Each is the best of its tries, because it is measured once, and
/// the machine may be busy just then.
pub fn slowest(gpu: &Arc<Gpu>) -> Result<Link> {
    gpu.all().iter().skip(1).try_fold(Link::default(), |worst, from| {
        let latency =
            short_copies(gpu, from, 0)?.into_iter().min().unwrap_or_default().as_secs_f32();
        let whole_copy = seconds_per_byte(gpu, from, 0)?;
        let beyond_latency = (whole_copy - latency / BYTES as f32).max(whole_copy / 2.0);
        Ok(Link {
            latency: worst.latency.max(latency),
            seconds_per_byte: worst.seconds_per_byte.max(beyond_latency),
        })
    })
}

/// The best of a few copies, each from its submit to its arrival.
pub fn seconds_per_byte(gpu: &Arc<Gpu>, from: usize, to: usize) -> Result<f32> {
    let times = time_copies(gpu, Move::between(from, to), BYTES, TRIES)?;
    Ok(times.into_iter().min().unwrap_or_default().as_secs_f32() / BYTES as f32)
}

/// The median time of a copy of a few bytes.
pub fn latency(gpu: &Arc<Gpu>, from: usize, to: usize) -> Result<Duration> {
    short_copies(gpu, from, to).map(median)
}

fn short_copies(gpu: &Arc<Gpu>, from: usize, to: usize) -> Result<Vec<Duration>> {
    time_copies(gpu, Move::between(from, to), 256, SHORT_TRIES)
}

fn time_copies(gpu: &Arc<Gpu>, route: Move, bytes: u64, tries: usize) -> Result<Vec<Duration>> {
    let mut exchange = Exchange::new(gpu)?;
    let copy = |_| {
        let source = exchange.scratch(bytes)?;
        // SAFETY: the buffer is this large, and the batch keeps it.
        let mut staged =
            unsafe { exchange.pack_bytes(&[(*source.raw, 0..bytes)], route, Due::Now) }?;
        exchange.draw.keep(&source);
        let start = Instant::now();
        exchange.dispatch([&mut staged])?;
        staged.filled.wait(u64::MAX)?;
        Ok(start.elapsed())
    };
    (0..tries).map(copy).collect()
}

/// The median time of submitting an empty batch for `from`, and what it costs `to` to wait for one.
pub fn submit_and_wait(gpu: &Arc<Gpu>, from: usize, to: usize) -> Result<(Duration, Duration)> {
    let mut recorder = Recorder::new(gpu, &gpu.draw)?;
    let mut two_batches = |first: usize| -> Result<(Duration, Duration)> {
        recorder.open(DeviceMask::only(first))?;
        let start = Instant::now();
        let (earlier, submit) = (recorder.submit()?, start.elapsed());
        recorder.open(DeviceMask::only(to))?;
        recorder.wait(to, &earlier);
        recorder.submit()?.wait(u64::MAX)?;
        Ok((submit, start.elapsed()))
    };
    let (mut submits, mut across, mut within) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..SHORT_TRIES {
        let (submit, whole) = two_batches(from)?;
        submits.push(submit);
        across.push(whole);
        within.push(two_batches(to)?.1);
    }
    Ok((median(submits), median(across).saturating_sub(median(within))))
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort_unstable();
    times.get(times.len() / 2).copied().unwrap_or_default()
}
