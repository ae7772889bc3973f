//! Per-device GPU time, from timestamps that are read once their batch is known to be done.

use std::sync::Arc;

use ash::vk;
use device_group_plan::DeviceMask;

use super::{
    Result,
    commands::Commands,
    gpu::{Gpu, Owned},
};

/// What a stretch of commands does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Work {
    /// Drawing, for this camera where that is known.
    Render(Option<u64>),
    /// Moving pixels between devices.
    Gather,
    /// Filling swapchain images.
    Present,
    /// A batch was ready while its device did something else: copies or presents that have no queue
    /// of their own there, or another program's work.
    Displaced,
}

/// The pass that a stretch of commands is a part of, or sends data for.
#[derive(Debug, Default)]
pub struct Task {
    /// Its name, in a frame whose passes are each timed.
    pub pass: Option<String>,
    /// The bytes that cross between devices for it.
    pub bytes_sent: u64,
    /// If the clock decides whether it is divided, the number of its job, and whether it is.
    pub job: Option<(u64, bool)>,
    /// If the clock decides whether its geometry is divided, whether it is.
    pub divides_geometry: Option<bool>,
}

/// A span that has a task.
pub type TaskSpan = (Span, Arc<Task>);

/// One device's time on one stretch of commands.
#[derive(Debug, Clone, Copy)]
pub struct Span {
    /// The number of its batch.
    pub serial: u64,
    /// The device's index.
    pub device: usize,
    /// What the commands were for.
    pub work: Work,
    /// In seconds, on the device's own clock.
    pub start: f64,
    /// How long they took.
    pub seconds: f32,
}

impl Span {
    /// When it ended, on the device's own clock.
    pub fn end(&self) -> f64 {
        self.start + f64::from(self.seconds)
    }
}

/// Timestamps per batch and device. Stretches beyond these count towards the last one.
const LAPS: usize = 256;

/// One batch's timestamps.
#[derive(Default)]
pub(crate) struct Stopwatch {
    pool: Option<Owned<vk::QueryPool>>,
    /// The devices that are timed in this batch. `valid` masks the bits of a timestamp that count.
    devices: DeviceMask,
    valid: u64,
    /// The work that follows each timestamp. `None` follows the last.
    laps: Vec<(Option<Work>, Option<Arc<Task>>)>,
}

impl Stopwatch {
    /// Starts a batch of this queue family, in which `devices` are timed if they can be.
    pub fn start(
        &mut self,
        gpu: &Arc<Gpu>,
        family: u32,
        commands: Commands,
        devices: DeviceMask,
    ) -> Result<()> {
        let bits = gpu.group.queue_families[family as usize].timestamp_valid_bits;
        self.valid = u64::MAX.checked_shr(64_u32.saturating_sub(bits)).unwrap_or(0);
        self.devices = if bits == 0 { DeviceMask::NONE } else { devices };
        self.laps.clear();
        if self.pool.is_none() && !self.devices.is_empty() {
            let info = vk::QueryPoolCreateInfo::default()
                .query_type(vk::QueryType::TIMESTAMP)
                .query_count((LAPS * gpu.all().len()) as u32);
            // SAFETY: the count is not zero.
            let pool = unsafe { gpu.device.create_query_pool(&info, None) };
            self.pool = Some(gpu.own("vkCreateQueryPool", pool)?);
        }
        // SAFETY: the buffer is recording outside a render pass, and the range is in the pool.
        self.each_device(commands, |pool, first| unsafe {
            commands.device.cmd_reset_query_pool(commands.raw, pool, first, LAPS as u32)
        });
        Ok(())
    }

    /// Runs `record` once per device with that device's first query: a query belongs to one device.
    fn each_device(&self, commands: Commands, record: impl Fn(vk::QueryPool, u32)) {
        let Some(pool) = &self.pool else { return };
        for device in self.devices.iter() {
            // SAFETY: the timed devices are the batch's, and timestamps are taken outside render passes.
            unsafe { commands.on(DeviceMask::only(device)) };
            record(**pool, (device * LAPS) as u32);
        }
    }

    /// Starts a stretch of `next`, unless one is under way. `None` ends the batch.
    pub fn switch(&mut self, commands: Commands, next: Option<Work>, task: Option<&Arc<Task>>) {
        let is_under_way = self.laps.last().is_some_and(|last| {
            last.0 == next && last.1.as_ref().map(Arc::as_ptr) == task.map(Arc::as_ptr)
        });
        if !is_under_way && (next.is_none() || self.laps.len() < LAPS - 1) {
            let (lap, stage) = (self.laps.len() as u32, vk::PipelineStageFlags::BOTTOM_OF_PIPE);
            // SAFETY: the query is in the pool, was reset in this batch, and is written once.
            self.each_device(commands, |pool, first| unsafe {
                commands.device.cmd_write_timestamp(commands.raw, stage, pool, first + lap)
            });
            self.laps.push((next, task.cloned()));
        }
    }

    /// Adds the stretches of a batch that has ended to `spans`, and those that have a task to `tasks` too.
    pub fn read(&self, gpu: &Gpu, serial: u64, spans: &mut Vec<Span>, tasks: &mut Vec<TaskSpan>) {
        let Some(pool) = &self.pool else { return };
        for device in self.devices.iter() {
            let tick = f64::from(gpu.group.timestamp_periods[device]) * 1e-9;
            let (ticks, first) = (&mut [0_u64; LAPS][..self.laps.len()], (device * LAPS) as u32);
            let wide = vk::QueryResultFlags::TYPE_64;
            // SAFETY: these queries were written by a batch that has finished.
            if unsafe { gpu.device.get_query_pool_results(**pool, first, ticks, wide) }.is_err() {
                continue;
            }
            for (pair, (work, task)) in ticks.windows(2).zip(&self.laps) {
                let Some(work) = *work else { continue };
                // A difference of over half the range is two stamps out of order, not a wrap.
                let elapsed = Some(pair[1].wrapping_sub(pair[0]) & self.valid)
                    .filter(|&elapsed| elapsed < self.valid / 2)
                    .unwrap_or(0);
                let (start, seconds) = (pair[0] as f64 * tick, (elapsed as f64 * tick) as f32);
                let span = Span { serial, device, work, start, seconds };
                spans.push(span);
                tasks.extend(task.clone().map(|task| (span, task)));
            }
        }
    }
}
