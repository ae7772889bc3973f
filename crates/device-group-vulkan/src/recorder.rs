//! Recording batches for one queue, submitting them, and reusing them once they are done.

use std::{any::Any, collections::VecDeque, sync::Arc};

use ash::vk;
use device_group_plan::{DeviceGroupError, DeviceMask, MAX_DEVICES};

use super::{
    During, Result,
    commands::Commands,
    gpu::{Gpu, Owned},
    queue::{Operation, Queue, Submission},
    timeline::{SyncPoint, Timeline},
    timing::{Span, Stopwatch, Task, TaskSpan, Work},
};

/// With this many batches unfinished, recording waits for half of them, though no longer than this.
const MAX_IN_FLIGHT: usize = 512;
const PATIENCE_NANOSECONDS: u64 = 200_000_000;
/// A spare batch that stays unused for this many frames is freed.
const IDLE_FRAMES: u64 = 60;

#[derive(Default)]
struct Batch {
    buffers: Vec<vk::CommandBuffer>,
    /// The devices of each buffer that it holds commands in. The last is the one being recorded.
    used: Vec<DeviceMask>,
    /// The buffer being recorded is for one render pass, and takes nothing else.
    is_reserved: bool,
    devices: DeviceMask,
    serial: u64,
    opened_in: u64,
    /// The devices on which nothing but the batch before it kept it from starting.
    queued_on: DeviceMask,
    stopwatch: Stopwatch,
    /// The objects that its commands use, kept alive until it is done.
    kept_alive: Vec<Arc<dyn Any + Send + Sync>>,
}

impl Batch {
    fn current<'a>(&self, gpu: &'a Gpu) -> Commands<'a> {
        Commands { device: &gpu.device, raw: self.buffers[self.used.len() - 1] }
    }

    /// # Safety
    /// The caller must have the pool to itself, and the batch must not be pending.
    unsafe fn begin_buffer(
        &mut self,
        gpu: &Gpu,
        pool: vk::CommandPool,
        devices: DeviceMask,
    ) -> Result<()> {
        let allocation =
            vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let mut group = vk::DeviceGroupCommandBufferBeginInfo::default().device_mask(devices.0);
        let info = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT)
            .push_next(&mut group);
        // SAFETY: the caller has the pool to itself, and none of this batch's buffers is pending.
        unsafe {
            if self.used.len() == self.buffers.len() {
                let made = gpu.device.allocate_command_buffers(&allocation);
                self.buffers.extend(made.during("vkAllocateCommandBuffers")?);
            }
            let begun = gpu.device.begin_command_buffer(self.buffers[self.used.len()], &info);
            begun.during("vkBeginCommandBuffer")?;
        }
        self.used.push(devices);
        self.is_reserved = false;
        Ok(())
    }

    fn end_buffer(&self, gpu: &Gpu) -> Result<()> {
        // SAFETY: the buffer is recording, outside a render pass.
        unsafe { gpu.device.end_command_buffer(self.current(gpu).raw) }.during("vkEndCommandBuffer")
    }
}

/// Records and submits one queue's batches, each of which signals a timeline semaphore on each of its devices.
pub struct Recorder {
    /// The device that it records for.
    pub gpu: Arc<Gpu>,
    pub(super) queue: Arc<Queue>,
    pool: Owned<vk::CommandPool>,
    /// The devices that a new batch runs on, unless it is [opened](Self::open) for others.
    pub devices: DeviceMask,
    /// The last batch submitted.
    submitted: SyncPoint,
    open: Option<Batch>,
    /// The open batch's waits and signals.
    next: Submission,
    /// The binary semaphores among those waits.
    next_loans: Vec<Arc<dyn Any + Send + Sync>>,
    in_flight: VecDeque<Batch>,
    /// The oldest batch in flight when there were last too many.
    awaited: u64,
    /// The most recently used last.
    spare: Vec<Batch>,
    frame: u64,
    /// Whether new batches take timestamps, which a transfer queue's cannot.
    pub timed: bool,
    /// Timings of finished batches, for the owner to take.
    pub spans: Vec<Span>,
    /// What the next commands are timed as a part of.
    pub task: Option<Arc<Task>>,
    /// Those timings that have a task, for whoever sets that to take.
    pub task_spans: Vec<TaskSpan>,
    /// Per device, the last batch that was timed on it, and when that ended on its clock.
    ends: [(u64, f64); MAX_DEVICES],
}

impl Recorder {
    /// Makes a command pool and the timelines for a queue.
    pub fn new(gpu: &Arc<Gpu>, queue: &Arc<Queue>) -> Result<Self> {
        let info = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER)
            .queue_family_index(queue.family);
        // SAFETY: the device was made with a queue of this family.
        let pool = unsafe { gpu.device.create_command_pool(&info, None) };
        Ok(Self {
            pool: gpu.own("vkCreateCommandPool", pool)?,
            submitted: SyncPoint { timeline: Timeline::new(gpu)?, serial: 0, devices: gpu.all() },
            devices: gpu.all(),
            gpu: gpu.clone(),
            queue: queue.clone(),
            open: None,
            next: Submission::default(),
            next_loans: Vec::new(),
            in_flight: VecDeque::new(),
            awaited: 0,
            spare: Vec::new(),
            frame: 0,
            timed: false,
            spans: Vec::new(),
            task: None,
            task_spans: Vec::new(),
            ends: Default::default(),
        })
    }

    /// The last batch submitted.
    pub fn submitted(&self) -> SyncPoint {
        self.submitted.clone()
    }

    /// The open batch, on one of its devices.
    pub fn pending(&self, device: usize) -> SyncPoint {
        SyncPoint { serial: self.submitted.serial + 1, ..self.submitted.on(device) }
    }

    /// Opens a batch for these devices alone, unless one is open.
    pub fn open(&mut self, devices: DeviceMask) -> Result<()> {
        self.take_open(devices).map(|batch| self.open = Some(batch))
    }

    /// The open batch, or a new one, with all its devices in the mask. What follows
    /// is timed as `work`.
    pub fn record(&mut self, work: Work) -> Result<Commands<'_>> {
        self.record_on(work, DeviceMask::ALL)
    }

    /// As [`record`](Self::record), with only these of the batch's devices in the mask.
    pub fn record_on(&mut self, work: Work, devices: DeviceMask) -> Result<Commands<'_>> {
        if self.open.as_ref().is_none_or(|batch| batch.is_reserved) {
            self.open(self.devices)?;
        }
        let batch = self.open.get_or_insert_default();
        let commands = batch.current(&self.gpu);
        batch.stopwatch.switch(commands, Some(work), self.task.as_ref());
        if (batch.devices & devices).is_empty() {
            return Err(DeviceGroupError::Unsupported(
                "work for a device that is not in its batch",
            ));
        }
        // SAFETY: these are some of the batch's devices, and a buffer that holds a render pass has been ended.
        Ok(unsafe { commands.on(batch.devices & devices) })
    }

    fn take_open(&mut self, devices: DeviceMask) -> Result<Batch> {
        if let Some(mut batch) = self.open.take() {
            if batch.is_reserved {
                let all = batch.devices;
                self.cut(&mut batch, all)?;
            }
            return Ok(batch);
        }
        self.keep_near_the_devices()?;
        self.retire()?;
        let mut batch =
            Batch { devices, opened_in: self.frame, ..self.spare.pop().unwrap_or_default() };
        batch.used.clear();
        // SAFETY: `&mut self` has the pool to itself, and a spare batch has finished on every device.
        unsafe { batch.begin_buffer(&self.gpu, *self.pool, devices) }?;
        let (timed, commands) =
            (if self.timed { devices } else { DeviceMask::NONE }, batch.current(&self.gpu));
        batch.stopwatch.start(&self.gpu, self.queue.family, commands, timed)?;
        Ok(batch)
    }

    /// A solver's frame can have thousands of batches, each with command buffers and timestamps of its own.
    fn keep_near_the_devices(&mut self) -> Result<()> {
        let Some(oldest) = self.in_flight.front().filter(|_| self.in_flight.len() >= MAX_IN_FLIGHT)
        else {
            return Ok(());
        };
        // It may be waiting for a semaphore that the game has yet to signal, so each is waited for only once.
        let batch =
            SyncPoint { serial: oldest.serial, devices: oldest.devices, ..self.submitted() };
        if std::mem::replace(&mut self.awaited, batch.serial) != batch.serial {
            let later = &self.in_flight[MAX_IN_FLIGHT / 2];
            SyncPoint { serial: later.serial, devices: later.devices, ..batch }
                .wait(PATIENCE_NANOSECONDS)?;
        }
        Ok(())
    }

    fn cut(&mut self, batch: &mut Batch, devices: DeviceMask) -> Result<()> {
        batch.end_buffer(&self.gpu)?;
        // SAFETY: `&mut self` has the pool to itself, and an open batch is not pending.
        unsafe { batch.begin_buffer(&self.gpu, *self.pool, devices) }
    }

    /// As [`record`](Self::record), in a command buffer that ends before whatever is recorded next.
    /// It is for these devices alone, so the others' drivers are spared its state commands.
    pub fn record_apart(&mut self, work: Work, devices: DeviceMask) -> Result<Commands<'_>> {
        let mut batch = self.take_open(self.devices)?;
        batch.stopwatch.switch(batch.current(&self.gpu), Some(work), self.task.as_ref());
        self.cut(&mut batch, devices)?;
        batch.is_reserved = true;
        Ok(self.open.insert(batch).current(&self.gpu))
    }

    /// Differs for each command buffer, in which no state of the last one's is set.
    pub fn position(&self) -> (u64, usize) {
        (self.submitted.serial, self.open.as_ref().map_or(0, |batch| batch.used.len()))
    }

    /// Reads the timings of finished batches, and frees the batches and their loans for reuse.
    pub fn retire(&mut self) -> Result<()> {
        while let Some(oldest) = self.in_flight.front_mut()
            && self.submitted.timeline.finished(oldest.devices)? >= oldest.serial
        {
            let (serial, first) = (oldest.serial, self.spans.len());
            oldest.stopwatch.read(&self.gpu, serial, &mut self.spans, &mut self.task_spans);
            for at in first..self.spans.len() {
                let (span @ Span { device, .. }, work) = (self.spans[at], Work::Displaced);
                let (before, start) =
                    std::mem::replace(&mut self.ends[device], (serial, span.end()));
                if before + 1 == serial && oldest.queued_on.contains(device) && span.start > start {
                    self.spans.push(Span {
                        work,
                        start,
                        seconds: (span.start - start) as f32,
                        ..span
                    });
                }
            }
            oldest.kept_alive.clear();
            self.spare.extend(self.in_flight.pop_front());
        }
        Ok(())
    }

    /// Frees the spare batches that have long been idle, so that one burst does not cost memory for ever.
    pub fn end_frame(&mut self) {
        self.frame += 1;
        let idle = self.spare.partition_point(|batch| self.frame - batch.opened_in > IDLE_FRAMES);
        for batch in self.spare.drain(..idle) {
            // SAFETY: `&mut self` has the pool to itself, and a spare batch has at least one buffer, none pending.
            unsafe { self.gpu.device.free_command_buffers(*self.pool, &batch.buffers) };
        }
    }

    /// Whether it has batches that [`retire`](Self::retire) and [`end_frame`](Self::end_frame) have yet to free.
    pub(super) fn has_batches(&self) -> bool {
        !(self.in_flight.is_empty() && self.spare.is_empty())
    }

    /// The last batch that [`retire`](Self::retire) has seen the end of.
    pub fn retired(&self) -> u64 {
        self.in_flight.front().map_or(self.submitted.serial, |oldest| oldest.serial - 1)
    }

    /// Keeps something alive until the open batch is done.
    pub fn keep<T: Any + Send + Sync>(&mut self, object: &Arc<T>) {
        self.open.iter_mut().for_each(|batch| batch.kept_alive.push(object.clone()));
    }

    /// Whether a batch is before `device`'s next commands in this queue anyway.
    pub fn precedes(&self, sync_point: &SyncPoint, device: usize) -> bool {
        Arc::ptr_eq(&sync_point.timeline, &self.submitted.timeline)
            && sync_point.devices == DeviceMask::only(device)
    }

    /// Makes `device` wait for a submitted batch, before the open one.
    pub fn wait(&mut self, device: usize, sync_point: &SyncPoint) {
        for signal in sync_point.signals() {
            if self.precedes(&sync_point.on(signal.device), device) {
                continue;
            }
            let same =
                |wait: &&mut Operation| (wait.semaphore, wait.device) == (signal.semaphore, device);
            match self.next.waits.iter_mut().find(same) {
                Some(wait) => wait.value = wait.value.max(signal.value),
                None => self.next.waits.push(Operation { device, ..signal }),
            }
        }
    }

    /// Makes `devices` wait for a binary semaphore, before what is recorded next. Such a semaphore can
    /// release only one wait, so the first device passes the news on to the others.
    pub(super) fn wait_for_binary(
        &mut self,
        devices: DeviceMask,
        semaphore: &Arc<Owned<vk::Semaphore>>,
    ) -> Result<()> {
        let wait = Operation { semaphore: ***semaphore, value: 0, device: devices.lowest() };
        if devices.len() > 1 {
            self.submit()?;
        }
        self.next_loans.push(semaphore.clone());
        self.pass_on([wait], devices)
    }

    /// Makes every device wait for a game's own semaphores, each with its value, before what is recorded next.
    pub fn wait_for_game(&mut self, semaphores: &[(vk::Semaphore, u64)]) -> Result<()> {
        let all = self.gpu.all();
        self.submit()?;
        self.pass_on(
            semaphores.iter().map(|&(semaphore, value)| Operation { semaphore, value, device: 0 }),
            all,
        )?;
        self.open(all)?;
        self.submit().map(drop)
    }

    /// Has the first of `devices` make the waits, in a batch of its own if there are others to wait for that.
    fn pass_on(
        &mut self,
        waits: impl IntoIterator<Item = Operation>,
        devices: DeviceMask,
    ) -> Result<()> {
        self.next.waits.extend(waits);
        if devices.len() > 1 {
            self.open(DeviceMask::only(devices.lowest()))?;
            let released = self.submit()?;
            devices.iter().for_each(|device| self.wait(device, &released));
        }
        Ok(())
    }

    /// Signals a game's own semaphores, and its fence unless that is null, once these batches and all that has
    /// been recorded are done. Gives the batch that does so.
    ///
    /// # Safety
    /// The semaphores and the fence must be fit for a submission.
    pub unsafe fn signal_game(
        &mut self,
        after: &[SyncPoint],
        semaphores: &[(vk::Semaphore, u64)],
        fence: vk::Fence,
    ) -> Result<SyncPoint> {
        self.open(self.devices)?;
        let recorded = self.submit()?;
        self.open(DeviceMask::only(0))?;
        after.iter().chain([&recorded]).for_each(|batch| self.wait(0, batch));
        self.next.signals.extend(semaphores.iter().map(|&(semaphore, value)| Operation {
            semaphore,
            value,
            device: 0,
        }));
        let batch = self.submit()?;
        if fence != vk::Fence::null() {
            // SAFETY: the queue is borrowed, and the caller's contract covers the fence.
            let signal = |queue| unsafe { self.gpu.device.queue_submit(queue, &[], fence) };
            self.queue.borrow(signal).flatten().during("vkQueueSubmit")?;
        }
        Ok(batch)
    }

    /// Makes `device` signal a binary semaphore, after the open batch.
    pub(super) fn signal(&mut self, device: usize, semaphore: vk::Semaphore) {
        self.next.signals.push(Operation { semaphore, value: 0, device });
    }

    /// Submits the open batch, if there is one. Gives the last batch submitted.
    pub fn submit(&mut self) -> Result<SyncPoint> {
        let Some(devices) = self.open.as_ref().map(|it| it.devices) else {
            return Ok(self.submitted());
        };
        let mut batch = self.take_open(devices)?;
        let sync_point = SyncPoint { devices: batch.devices, ..self.pending(0) };
        let mut submission = std::mem::take(&mut self.next);
        submission.buffers.extend(batch.buffers.iter().copied().zip(batch.used.iter().copied()));
        submission.signals.extend(sync_point.signals());
        batch.kept_alive.append(&mut self.next_loans);
        batch.serial = sync_point.serial;
        batch.queued_on = DeviceMask::NONE;
        for device in (batch.devices & self.submitted.devices).iter().filter(|_| self.timed) {
            let waits = submission.waits.iter().any(|wait| wait.device == device);
            if !waits && !self.submitted.on(device).is_done()? {
                batch.queued_on |= DeviceMask::only(device);
            }
        }
        batch.stopwatch.switch(batch.current(&self.gpu), None, None);
        batch.end_buffer(&self.gpu)?;
        // SAFETY: each wait's signal is submitted, and the batch is kept until it is done.
        unsafe { self.queue.submit(submission) }.during("vkQueueSubmit")?;
        self.in_flight.push_back(batch);
        self.submitted = sync_point;
        Ok(self.submitted())
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        // Other queues may be waiting on its timeline.
        self.gpu.drain();
    }
}
