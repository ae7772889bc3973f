//! Measuring the way from one device to another.

use std::{sync::Arc, time::Instant};

use super::{
    Result,
    exchange::{Due, Exchange},
    gpu::Gpu,
};
use crate::plan::negotiate::Move;

const BYTES: u64 = 4 << 20;
const TRIES: usize = 3;

/// The best of a few copies, each from its submit to its arrival. It waits for the devices.
pub fn seconds_per_byte(gpu: &Arc<Gpu>, from: usize, to: usize) -> Result<f32> {
    let (mut exchange, mut best) = (Exchange::new(gpu)?, f32::INFINITY);
    let route = Move::between(from, to);
    for _ in 0..TRIES {
        let source = exchange.scratch(BYTES)?;
        // SAFETY: the buffer is this large, and the batch keeps it.
        let mut staged =
            unsafe { exchange.pack_bytes(&[(*source.raw, 0..BYTES)], route, Due::Now) }?;
        exchange.draw.keep(&source);
        let start = Instant::now();
        exchange.dispatch([&mut staged])?;
        staged.filled.wait(u64::MAX)?;
        best = best.min(start.elapsed().as_secs_f32());
    }
    Ok(best / BYTES as f32)
}
