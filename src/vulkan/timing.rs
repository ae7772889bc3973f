//! Per-device GPU time, from timestamps that are read once their batch is known to be done.

use std::sync::Arc;

use ash::vk;

use super::{
    Result,
    gpu::{Gpu, Owned},
    recorder::Commands,
};
use crate::DeviceMask;

/// What a stretch of commands does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Work {
    /// Drawing, for this camera where that is known.
    Render(Option<u64>),
    /// Moving pixels between devices.
    Gather,
    /// Filling swapchain images.
    Present,
}

/// One device's time on one stretch of commands.
#[derive(Debug, Clone, Copy)]
pub struct Span {
    pub serial: u64,
    pub device: usize,
    pub work: Work,
    /// In seconds, on the device's own clock.
    pub start: f64,
    pub seconds: f32,
}

/// Timestamps per batch and device. Stretches beyond these count towards the last one.
const LAPS: usize = 64;

pub struct Stopwatch {
    /// `None` where the queue has no timestamps.
    pool: Option<Owned<vk::QueryPool>>,
    devices: DeviceMask,
    /// What follows each timestamp.
    laps: Vec<Option<Work>>,
}

impl Stopwatch {
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let info = vk::QueryPoolCreateInfo::default()
            .query_type(vk::QueryType::TIMESTAMP)
            .query_count((LAPS * gpu.all().len()) as u32);
        // SAFETY: the count is not zero.
        let create =
            || gpu.own("vkCreateQueryPool", unsafe { gpu.device.create_query_pool(&info, None) });
        Ok(Self {
            pool: (gpu.group.timestamp_bits > 0).then(create).transpose()?,
            devices: gpu.all(),
            laps: Vec::new(),
        })
    }

    /// Runs `record` once per device with that device's first query: a query belongs to one device.
    fn each_device(&self, commands: Commands, record: impl Fn(vk::QueryPool, u32)) {
        let Some(pool) = &self.pool else { return };
        for device in self.devices.iter() {
            commands.on(DeviceMask::only(device));
            record(**pool, (device * LAPS) as u32);
        }
    }

    pub fn reset(&mut self, commands: Commands) {
        self.laps.clear();
        // SAFETY: the buffer is recording outside a render pass, and the range is in the pool.
        self.each_device(commands, |pool, first| unsafe {
            commands.device.cmd_reset_query_pool(commands.raw, pool, first, LAPS as u32)
        });
    }

    /// Ends the current stretch, and starts one of `next` unless the batch ends here.
    pub fn lap(&mut self, commands: Commands, next: Option<Work>) {
        if next.is_none() || self.laps.len() < LAPS - 1 {
            let (lap, stage) = (self.laps.len() as u32, vk::PipelineStageFlags::BOTTOM_OF_PIPE);
            // SAFETY: the query is in the pool, was reset in this batch, and is written once.
            self.each_device(commands, |pool, first| unsafe {
                commands.device.cmd_write_timestamp(commands.raw, stage, pool, first + lap)
            });
            self.laps.push(next);
        }
    }

    pub fn read(&self, gpu: &Gpu, serial: u64, spans: &mut Vec<Span>) {
        let Some(pool) = &self.pool else { return };
        let tick = f64::from(gpu.group.properties.limits.timestamp_period) * 1e-9;
        let valid = u64::MAX >> 64_u32.saturating_sub(gpu.group.timestamp_bits);
        for device in self.devices.iter() {
            let ticks = &mut [0_u64; LAPS][..self.laps.len()];
            // SAFETY: these queries were written by a batch that has finished.
            if unsafe {
                gpu.device.get_query_pool_results(
                    **pool,
                    (device * LAPS) as u32,
                    ticks,
                    vk::QueryResultFlags::TYPE_64,
                )
            }
            .is_err()
            {
                continue;
            }
            for (pair, work) in ticks.windows(2).zip(self.laps.iter().flatten()) {
                // A difference of over half the range is two stamps out of order, not a wrap.
                let elapsed = Some(pair[1].wrapping_sub(pair[0]) & valid)
                    .filter(|&elapsed| elapsed < valid / 2)
                    .unwrap_or(0);
                spans.push(Span {
                    serial,
                    device,
                    work: *work,
                    start: pair[0] as f64 * tick,
                    seconds: (elapsed as f64 * tick) as f32,
                });
            }
        }
    }
}
