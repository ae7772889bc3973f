//! Recording batches for every device, submitting them, and knowing when they are done.

use std::{collections::VecDeque, sync::Arc};

use ash::vk;
use smallvec::SmallVec;

use super::{
    During, Result,
    exchange::Inboxes,
    gpu::{Gpu, Owned},
    image::Plane,
    rect_2d,
    timing::{Span, Stopwatch, Work},
};
use crate::{DeviceMask, plan::rules::ValidPass};

/// A command buffer being recorded. The current device mask is whatever was last set.
#[derive(Clone, Copy)]
pub struct Commands<'a> {
    pub device: &'a ash::Device,
    pub raw: vk::CommandBuffer,
}

const ALL_STAGES: vk::PipelineStageFlags = vk::PipelineStageFlags::ALL_COMMANDS;
const ALL_ACCESS: vk::AccessFlags = vk::AccessFlags::from_raw(
    vk::AccessFlags::MEMORY_READ.as_raw() | vk::AccessFlags::MEMORY_WRITE.as_raw(),
);

impl Commands<'_> {
    /// `devices` must be some devices of the group, and within a render pass some of its own.
    pub fn on(self, devices: DeviceMask) -> Self {
        // SAFETY: the buffer is recording, and was begun for every device.
        unsafe { self.device.cmd_set_device_mask(self.raw, devices.0) };
        self
    }

    /// Orders all later commands, and the host, after all earlier ones.
    pub fn barrier(self) {
        let barrier = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(ALL_ACCESS | vk::AccessFlags::HOST_READ);
        // SAFETY: the buffer is recording, and the barrier names no resource.
        unsafe {
            self.device.cmd_pipeline_barrier(
                self.raw,
                ALL_STAGES,
                ALL_STAGES | vk::PipelineStageFlags::HOST,
                Default::default(),
                &[barrier],
                &[],
                &[],
            )
        }
    }

    /// # Safety
    /// The plane must be alive and in the layout that it names.
    pub unsafe fn transition(self, plane: Plane, layout: vk::ImageLayout) -> Plane {
        let barrier = vk::ImageMemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(ALL_ACCESS)
            .old_layout(plane.layout)
            .new_layout(layout)
            .image(plane.image)
            .subresource_range(plane.range());
        // SAFETY: the caller's promise.
        unsafe {
            self.device.cmd_pipeline_barrier(
                self.raw,
                ALL_STAGES,
                ALL_STAGES,
                Default::default(),
                &[],
                &[],
                &[barrier],
            )
        };
        Plane { layout, ..plane }
    }

    /// Begins a render pass with a mask and an area per device, in place of `info`'s area.
    ///
    /// # Safety
    /// `info` must be valid, and the areas must lie in its framebuffer.
    pub unsafe fn begin_pass(self, info: vk::RenderPassBeginInfo, pass: &ValidPass) {
        let areas: SmallVec<[vk::Rect2D; 8]> = pass.areas().iter().copied().map(rect_2d).collect();
        let bounds = pass.areas().iter().copied().reduce(|a, b| a.union(b)).unwrap_or_default();
        let mut group = vk::DeviceGroupRenderPassBeginInfo::default()
            .device_mask(pass.mask().0)
            .device_render_areas(&areas);
        let info = info.render_area(rect_2d(bounds)).push_next(&mut group);
        self.on(pass.mask());
        // SAFETY: the caller's promise, and `ValidPass` holds the group's rules.
        unsafe { self.device.cmd_begin_render_pass(self.raw, &info, vk::SubpassContents::INLINE) }
    }
}

struct Batch {
    buffers: Vec<vk::CommandBuffer>,
    /// How many of the buffers it holds commands in. The last of those is the one being recorded.
    used: usize,
    stopwatch: Stopwatch,
    serial: u64,
}

impl Batch {
    fn current<'a>(&self, gpu: &'a Gpu) -> Commands<'a> {
        Commands { device: &gpu.device, raw: self.buffers[self.used - 1] }
    }

    /// # Safety
    /// The caller must have the pool to itself, and the batch must not be pending.
    unsafe fn begin_buffer(&mut self, gpu: &Gpu, pool: vk::CommandPool) -> Result<()> {
        let allocation =
            vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let mut group = vk::DeviceGroupCommandBufferBeginInfo::default().device_mask(gpu.all().0);
        let info = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT)
            .push_next(&mut group);
        // SAFETY: the caller's promise.
        unsafe {
            if self.used == self.buffers.len() {
                self.buffers.extend(
                    gpu.device
                        .allocate_command_buffers(&allocation)
                        .during("vkAllocateCommandBuffers")?,
                );
            }
            gpu.device
                .begin_command_buffer(self.buffers[self.used], &info)
                .during("vkBeginCommandBuffer")?;
        }
        self.used += 1;
        Ok(())
    }

    fn end_buffer(&self, gpu: &Gpu) -> Result<()> {
        // SAFETY: the buffer is recording, outside a render pass.
        unsafe { gpu.device.end_command_buffer(self.current(gpu).raw) }.during("vkEndCommandBuffer")
    }
}

/// A semaphore operation, and the one device that performs it.
#[derive(Clone, Copy)]
struct Operation {
    semaphore: vk::Semaphore,
    value: u64,
    device: usize,
}

pub struct Recorder {
    pub(super) gpu: Arc<Gpu>,
    pub(super) inboxes: Inboxes,
    pool: Owned<vk::CommandPool>,
    open: Option<Batch>,
    in_flight: VecDeque<Batch>,
    spare: Vec<Batch>,
    waits: Vec<Operation>,
    signals: Vec<Operation>,
    work: Work,
    submitted: u64,
    /// Timings of finished batches, for the owner to take.
    pub spans: Vec<Span>,
}

impl Recorder {
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let info = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER)
            .queue_family_index(gpu.group.queue_family);
        Ok(Self {
            // SAFETY: the device was made with a queue of this family.
            pool: gpu.own("vkCreateCommandPool", unsafe {
                gpu.device.create_command_pool(&info, None)
            })?,
            gpu: gpu.clone(),
            inboxes: Inboxes::default(),
            open: None,
            in_flight: VecDeque::new(),
            spare: Vec::new(),
            waits: Vec::new(),
            signals: Vec::new(),
            work: Work::Render(None),
            submitted: 0,
            spans: Vec::new(),
        })
    }

    /// The serial of the last batch submitted.
    pub fn submitted(&self) -> u64 {
        self.submitted
    }

    /// The open batch, with all devices in its mask. What follows is timed as `work`.
    pub fn record(&mut self, work: Work) -> Result<Commands<'_>> {
        let fresh = self.open.is_none();
        let batch = match self.open.take() {
            Some(batch) => batch,
            None => self.begin()?,
        };
        let batch = self.open.insert(batch);
        let commands = batch.current(&self.gpu);
        if fresh {
            batch.stopwatch.reset(commands);
        }
        if fresh || work != self.work {
            batch.stopwatch.lap(commands, Some(work));
        }
        self.work = work;
        Ok(commands.on(self.gpu.all()))
    }

    fn begin(&mut self) -> Result<Batch> {
        self.retire()?;
        let mut batch = match self.spare.pop() {
            Some(batch) => Batch { used: 0, ..batch },
            None => Batch {
                buffers: Vec::new(),
                used: 0,
                stopwatch: Stopwatch::new(&self.gpu)?,
                serial: 0,
            },
        };
        // SAFETY: `&mut self` has the pool to itself, and a spare batch has finished on every device.
        unsafe { batch.begin_buffer(&self.gpu, *self.pool) }?;
        Ok(batch)
    }

    /// Goes on with the open batch in a new command buffer, in which no state is set.
    #[cfg(feature = "bevy_render")]
    pub fn cut(&mut self) -> Result<()> {
        let Some(mut batch) = self.open.take() else { return Ok(()) };
        batch.end_buffer(&self.gpu)?;
        // SAFETY: `&mut self` has the pool to itself, and an open batch is not pending.
        unsafe { batch.begin_buffer(&self.gpu, *self.pool) }?;
        self.open = Some(batch);
        Ok(())
    }

    /// Reads the timings of finished batches and frees them for reuse. Gives the last one's serial.
    pub fn retire(&mut self) -> Result<u64> {
        let finished = self.gpu.finished().during("vkGetSemaphoreCounterValue")?;
        while let Some(batch) = self.in_flight.pop_front_if(|batch| batch.serial <= finished) {
            batch.stopwatch.read(&self.gpu, batch.serial, &mut self.spans);
            self.spare.push(batch);
        }
        self.inboxes.retire(finished);
        Ok(finished)
    }

    /// Makes `device` wait, before the open batch, until `other` has finished a submitted one.
    pub(super) fn wait_for_device(&mut self, device: usize, other: usize, serial: u64) {
        let semaphore = self.gpu.timelines[other];
        match self
            .waits
            .iter_mut()
            .find(|wait| (wait.semaphore, wait.device) == (semaphore, device))
        {
            Some(wait) => wait.value = wait.value.max(serial),
            None if device != other => {
                self.waits.push(Operation { semaphore, value: serial, device })
            }
            None => {}
        }
    }

    pub(super) fn wait_for_semaphore(&mut self, device: usize, semaphore: vk::Semaphore) {
        self.waits.push(Operation { semaphore, value: 0, device });
    }

    pub(super) fn signal(&mut self, device: usize, semaphore: vk::Semaphore) {
        self.signals.push(Operation { semaphore, value: 0, device });
    }

    /// Submits the open batch to every device. Gives its serial.
    pub fn submit(&mut self) -> Result<u64> {
        if self.open.is_none() && self.waits.is_empty() && self.signals.is_empty() {
            return Ok(self.submitted);
        }
        let (gpu, serial) = (&self.gpu, self.submitted + 1);
        let mut batch = self.open.take();
        if let Some(batch) = &mut batch {
            batch.stopwatch.lap(batch.current(gpu), None);
            batch.serial = serial;
            batch.end_buffer(gpu)?;
        }
        self.signals.extend(
            gpu.timelines.iter().enumerate().map(|(device, &semaphore)| Operation {
                semaphore,
                value: serial,
                device,
            }),
        );

        type List<T> = SmallVec<[T; 16]>;
        let unzip =
            |operations: &mut Vec<Operation>| -> (List<vk::Semaphore>, List<u64>, List<u32>) {
                operations.drain(..).map(|op| (op.semaphore, op.value, op.device as u32)).collect()
            };
        let (waits, wait_values, waiters) = unzip(&mut self.waits);
        let (signals, signal_values, signallers) = unzip(&mut self.signals);
        let stages: List<_> = waits.iter().map(|_| ALL_STAGES).collect();
        let buffers = batch.as_ref().map_or(&[][..], |batch| &batch.buffers[..batch.used]);
        let masks: List<_> = buffers.iter().map(|_| gpu.all().0).collect();
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let mut group = vk::DeviceGroupSubmitInfo::default()
            .wait_semaphore_device_indices(&waiters)
            .command_buffer_device_masks(&masks)
            .signal_semaphore_device_indices(&signallers);
        let info = vk::SubmitInfo::default()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(buffers)
            .signal_semaphores(&signals)
            .push_next(&mut values)
            .push_next(&mut group);
        // SAFETY: `&mut self` has the queue to itself, and each wait's signal is already submitted.
        unsafe { gpu.device.queue_submit(gpu.queue, &[info], vk::Fence::null()) }
            .during("vkQueueSubmit")?;
        self.in_flight.extend(batch);
        self.submitted = serial;
        Ok(serial)
    }

    /// Waits for everything, presents included. After this, even after an error, nothing is in use.
    pub fn drain(&mut self) {
        // SAFETY: `&mut self` has the queue to itself.
        let _ = unsafe { self.gpu.device.queue_wait_idle(self.gpu.queue) };
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.drain();
    }
}
