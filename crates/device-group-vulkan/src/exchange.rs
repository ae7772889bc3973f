//! Moving pixels between devices.
//!
//! Only COPY_DST is guaranteed on peer memory, so the sender pushes. It copies into a buffer in the
//! receiver's memory, which the receiver copies into its image. A buffer has no layout, so neither
//! device touches an image that the other owns, and the sender need not wait for the receiver.
//!
//! Pixels that are not needed at once leave by the copy queue, beside the next drawing. That queue
//! copies only from buffer to buffer, which every transfer family can do at any size.

use std::{ops::Range, sync::Arc};

use ash::vk::{self, ImageLayout as Layout};
use device_group_plan::{DeviceMask, layout::area, negotiate::Move, rect::URect};
use smallvec::SmallVec;

use super::{
    Result,
    commands::Commands,
    gpu::Gpu,
    image::{Subresource, aspects},
    memory::MemoryLocation,
    pool::{Pool, PooledBuffer},
    recorder::Recorder,
    timeline::SyncPoint,
    timing::Work,
};

/// A copy this small that its receiver waits for goes through host memory, which the receiver reads in the
/// batch that needs it. Linked GPUs take a batch more for a peer copy, and that is most of such a wait.
const MAX_THROUGH_THE_HOST: u64 = 1 << 20;

/// After this many dispatches in a frame, larger copies go through host memory too. Linked GPUs hold memory of their
/// own for each peer copy until that is done, which cannot be used again as a staged copy's can.
const MAX_PEER_DISPATCHES: u32 = 8;

/// A solver gathers in every round, and the CPU records them all before the first is done. So a buffer is used again
/// once this many batches have followed the one that unpacks it, by when its new sender seldom has to wait for that.
const BATCHES_BEFORE_REUSE: u64 = 6;

/// Pixels or bytes in a buffer, on their way to a device.
#[derive(Clone)]
pub struct StagedCopy {
    /// The pixels, their sender and their receiver.
    pub route: Move,
    buffer: Arc<PooledBuffer>,
    size: u64,
    /// The batch that fills the buffer.
    pub filled: SyncPoint,
    /// Where it must yet be copied to, while the buffer is still the sender's.
    outgoing: Option<MemoryLocation>,
}

/// A staged copy that stayed on its device, and the places of its rows in a buffer of the host's.
pub struct Delivery {
    /// The packed bytes.
    pub staged: StagedCopy,
    /// The buffer that the host reads.
    pub target: vk::Buffer,
    /// From offsets in `staged` to offsets in `target`.
    pub regions: Vec<vk::BufferCopy>,
    /// The target's earlier writers.
    pub after: SmallVec<[SyncPoint; 2]>,
}

/// When a staged copy is needed.
#[derive(Clone, Copy, PartialEq)]
pub enum Due {
    /// By the receiver's next drawing.
    Now,
    /// By the receiver's next frame. The draw queue puts it into host memory, before this frame's picture takes the link.
    Next,
    /// Nobody waits for it yet, so it crosses beside the drawing.
    Later,
    /// Later, by a receiver that may have no queue free to take it in. It waits in host memory.
    WhenFetched,
}

/// The draw queue's recorder, with what it takes to send pixels.
pub struct Exchange {
    /// The draw queue's recorder.
    pub draw: Recorder,
    copy: Option<Recorder>,
    pool: Pool,
    /// How often staged copies have been dispatched in this frame.
    dispatches: u32,
    /// The last batch that took pixels to the host.
    pub delivered: Option<SyncPoint>,
}

/// Where each aspect of a rectangle lies in a staged copy, and the size of them all.
pub fn regions(
    subresource: &Subresource,
    rect: URect,
) -> (SmallVec<[vk::BufferImageCopy; 2]>, u64) {
    let mut size = 0;
    let regions = aspects(subresource.format).map(|(aspect, bytes)| {
        let region = subresource.region(aspect, rect).buffer_offset(size);
        size += (area(rect) * u64::from(subresource.depth) * bytes).next_multiple_of(16);
        region
    });
    (regions.collect(), size)
}

fn size_of_all(sources: &[(vk::Buffer, Range<u64>)]) -> u64 {
    sources.iter().map(|(_, bytes)| bytes.end - bytes.start).sum()
}

/// # Safety
/// Each source must hold its bytes, and the target have room for them all from `start` on.
unsafe fn copy_in_a_row(
    commands: Commands,
    sources: &[(vk::Buffer, Range<u64>)],
    target: vk::Buffer,
    mut start: u64,
) {
    for parts in sources.chunk_by(|a, b| a.0 == b.0) {
        let region = |(_, bytes): &(_, Range<u64>)| {
            let size = bytes.end - bytes.start;
            start += size;
            vk::BufferCopy { src_offset: bytes.start, dst_offset: start - size, size }
        };
        let regions: SmallVec<[_; 2]> = parts.iter().map(region).collect();
        // SAFETY: the caller's sources hold their bytes, and its target has room for them.
        unsafe { commands.device.cmd_copy_buffer(commands.raw, parts[0].0, target, &regions) };
    }
}

impl Exchange {
    /// Makes the recorders of the draw queue and of any copy queue.
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let mut draw = Recorder::new(gpu, &gpu.draw)?;
        draw.timed = true;
        let copy = gpu.copy.as_ref().map(|queue| Recorder::new(gpu, queue)).transpose()?;
        Ok(Self { draw, copy, pool: Pool::default(), dispatches: 0, delivered: None })
    }

    /// Records the sender's half of a move. [`dispatch`](Self::dispatch) the staged copy next.
    ///
    /// # Safety
    /// The subresource must be alive, single-sampled, a transfer source, in its layout, and hold the
    /// rectangle. The two devices must exist.
    pub unsafe fn pack(
        &mut self,
        subresource: Subresource,
        route: Move,
        due: Due,
    ) -> Result<StagedCopy> {
        let (regions, size) = regions(&subresource, route.rect);
        let source = Layout::TRANSFER_SRC_OPTIMAL;
        // SAFETY: the caller's subresource can be copied and holds the rectangle. `load` lends a buffer of
        // `size` bytes, which the sender can copy to.
        self.load(route, size, due, |commands, buffer| unsafe {
            commands.in_layout(subresource, source, || {
                let (device, image) = (commands.device, subresource.image);
                device.cmd_copy_image_to_buffer(commands.raw, image, source, buffer, &regions)
            })
        })
    }

    /// As [`pack`](Self::pack), for bytes of buffers, one range after another. The move's rectangle is
    /// only carried along.
    ///
    /// # Safety
    /// Each buffer must be alive, a transfer source, and hold its bytes. The two devices must exist.
    pub unsafe fn pack_bytes(
        &mut self,
        sources: &[(vk::Buffer, Range<u64>)],
        route: Move,
        due: Due,
    ) -> Result<StagedCopy> {
        // SAFETY: the caller's sources hold their bytes, and `load` lends a buffer for all of them.
        self.load(route, size_of_all(sources), due, |commands, buffer| unsafe {
            commands.barrier();
            copy_in_a_row(commands, sources, buffer, 0);
            commands.barrier();
        })
    }

    /// Adds bytes to a staged copy that stays on its device. Gives their offset in it, or `None` if they do not fit.
    ///
    /// # Safety
    /// As for [`pack_bytes`](Self::pack_bytes). No batch may have read the staged copy yet. This records no barrier, so
    /// the caller's must order the copy with other uses of the sources, and with the staged copy's first reader.
    pub unsafe fn append_bytes(
        &mut self,
        staged: &mut StagedCopy,
        sources: &[(vk::Buffer, Range<u64>)],
    ) -> Result<Option<u64>> {
        let (start, end, device) =
            (staged.size, staged.size + size_of_all(sources), staged.route.from);
        if end > staged.buffer.size {
            return Ok(None);
        }
        let commands = self.draw.record_on(Work::Present, DeviceMask::only(device))?;
        // SAFETY: the caller's sources hold their bytes, and the room for them has just been checked.
        unsafe { copy_in_a_row(commands, sources, *staged.buffer.raw, start) };
        self.draw.keep(&staged.buffer);
        (staged.size, staged.filled) = (end, self.draw.pending(device));
        Ok(Some(start))
    }

    fn load(
        &mut self,
        route: Move,
        size: u64,
        due: Due,
        fill: impl FnOnce(Commands, vk::Buffer),
    ) -> Result<StagedCopy> {
        let (location, outgoing) = match (due, &self.copy) {
            _ if route.from == route.to => (MemoryLocation::Outbox(route.to), None),
            (Due::Now, _)
                if size <= MAX_THROUGH_THE_HOST || self.dispatches >= MAX_PEER_DISPATCHES =>
            {
                (MemoryLocation::Host, None)
            }
            (Due::Now, _) => (MemoryLocation::Inbox(route.to), None),
            (Due::Next, _) => (MemoryLocation::Host, None),
            (Due::Later, Some(_)) => {
                (MemoryLocation::Outbox(route.from), Some(MemoryLocation::Inbox(route.to)))
            }
            (Due::WhenFetched, Some(_)) => {
                (MemoryLocation::Outbox(route.from), Some(MemoryLocation::Host))
            }
            // Through peer memory the sender's queue could be held up by the receiver's.
            (Due::Later | Due::WhenFetched, None) => (MemoryLocation::Host, None),
        };
        let latest = self.draw.submitted().serial.saturating_sub(BATCHES_BEFORE_REUSE);
        let buffer =
            match (due == Due::Now).then(|| self.pool.lend_again(size, location, latest)).flatten()
            {
                Some((buffer, unpacked)) => {
                    self.draw.wait(route.from, &unpacked);
                    buffer
                }
                None => self.pool.lend(&self.draw.gpu, size, location)?,
            };
        let work = if route.from == route.to { Work::Present } else { Work::Gather };
        fill(self.draw.record_on(work, DeviceMask::only(route.from))?, *buffer.raw);
        self.draw.keep(&buffer);
        Ok(StagedCopy { route, buffer, size, filled: self.draw.pending(route.from), outgoing })
    }

    /// Takes back a staged copy that has just been unpacked for the last time.
    pub fn recycle(&mut self, staged: StagedCopy) {
        self.pool.retire_after(&staged.buffer, self.draw.pending(staged.route.to));
    }

    /// A storage buffer of at least this size on every device.
    pub fn scratch(&mut self, size: u64) -> Result<Arc<PooledBuffer>> {
        self.pool.lend(&self.draw.gpu, size, MemoryLocation::Replicated)
    }

    /// Submits the drawing so far, and after it the copies from staged copies to the host. Gives their batch.
    ///
    /// # Safety
    /// Each target must be shared with the copy queue, hold its regions, and live until that is done.
    pub unsafe fn deliver(&mut self, deliveries: &[Delivery]) -> Result<SyncPoint> {
        self.draw.submit()?;
        if let Some(copy) = &mut self.copy {
            copy.open(deliveries.iter().map(|it| it.staged.route.from).collect())?;
        }
        let recorder = self.copy.as_mut().unwrap_or(&mut self.draw);
        for Delivery { staged, target, regions, after } in deliveries {
            let commands = recorder.record_on(Work::Gather, DeviceMask::only(staged.route.from))?;
            // SAFETY: the caller's target is shared with this queue, holds the regions and outlives the batch.
            unsafe { commands.copy_bytes(*staged.buffer.raw, *target, regions) };
            after
                .iter()
                .chain([&staged.filled])
                .for_each(|it| recorder.wait(staged.route.from, it));
            recorder.keep(&staged.buffer);
        }
        Ok(self.delivered.insert(recorder.submit()?).clone())
    }

    /// Submits the drawing so far, and after it the copies that take staged copies to their receivers.
    pub fn dispatch<'a>(
        &mut self,
        staged_copies: impl IntoIterator<Item = &'a mut StagedCopy>,
    ) -> Result<()> {
        self.draw.submit()?;
        self.dispatches = self.dispatches.saturating_add(1);
        let outgoing: SmallVec<[_; 8]> =
            staged_copies.into_iter().filter_map(|it| Some((it.outgoing.take()?, it))).collect();
        let Some(copy) = self.copy.as_mut().filter(|_| !outgoing.is_empty()) else { return Ok(()) };
        copy.open(outgoing.iter().map(|(_, staged)| staged.route.from).collect())?;
        for (location, staged) in outgoing {
            let (from, inbox) =
                (staged.route.from, self.pool.lend(&copy.gpu, staged.size, location)?);
            let commands = copy.record_on(Work::Gather, DeviceMask::only(from))?;
            let region = vk::BufferCopy::default().size(staged.size);
            // SAFETY: both buffers are large enough and shared with this family, and are kept below.
            unsafe {
                commands.device.cmd_copy_buffer(
                    commands.raw,
                    *staged.buffer.raw,
                    *inbox.raw,
                    &[region],
                )
            };
            copy.wait(from, &staged.filled);
            copy.keep(&staged.buffer);
            copy.keep(&inbox);
            (staged.buffer, staged.filled) = (inbox, copy.pending(from));
        }
        copy.submit().map(drop)
    }

    /// How many batches the copy queue has been given.
    pub fn copy_batches(&self) -> u64 {
        self.copy.as_ref().map_or(0, |copy| copy.submitted().serial)
    }

    /// Frees what finished batches have used.
    pub fn end_frame(&mut self) -> Result<()> {
        self.copy.iter_mut().try_for_each(Recorder::retire)?;
        self.copy.iter_mut().chain([&mut self.draw]).for_each(Recorder::end_frame);
        self.pool.end_frame();
        self.dispatches = 0;
        Ok(())
    }
}

impl StagedCopy {
    /// The buffer of a staged copy that stayed on its device. A batch that reads it must [keep](Self::keep_for) it.
    pub fn buffer(&self) -> vk::Buffer {
        *self.buffer.raw
    }

    /// Keeps the buffer from being used again until the recorder's open batch is done.
    pub fn keep_for(&self, recorder: &mut Recorder) {
        recorder.keep(&self.buffer);
    }

    /// Records the receiver's half of a move that has been dispatched, after a wait for it.
    ///
    /// # Safety
    /// As for [`Exchange::pack`], for a transfer destination with texels of the same size.
    pub unsafe fn unpack(
        &self,
        recorder: &mut Recorder,
        subresource: Subresource,
        work: Work,
    ) -> Result<()> {
        let commands = recorder.record_on(work, DeviceMask::only(self.route.to))?;
        let (target, regions) =
            (Layout::TRANSFER_DST_OPTIMAL, regions(&subresource, self.route.rect).0);
        // SAFETY: the caller's subresource can be copied to, and `pack` laid out the same regions.
        unsafe {
            commands.in_layout(subresource, target, || {
                commands.device.cmd_copy_buffer_to_image(
                    commands.raw,
                    *self.buffer.raw,
                    subresource.image,
                    target,
                    &regions,
                )
            });
        }
        recorder.wait(self.route.to, &self.filled);
        recorder.keep(&self.buffer);
        Ok(())
    }

    /// As [`unpack`](Self::unpack), for regions of what [`Exchange::pack_bytes`] took, each with its target.
    ///
    /// # Safety
    /// The targets must be alive and transfer destinations, and both ends must hold the regions.
    pub unsafe fn unpack_bytes(
        &self,
        recorder: &mut Recorder,
        regions: &[(vk::Buffer, vk::BufferCopy)],
    ) -> Result<()> {
        let commands = recorder.record_on(Work::Gather, DeviceMask::only(self.route.to))?;
        commands.barrier();
        for parts in regions.chunk_by(|a, b| a.0 == b.0) {
            let regions: SmallVec<[_; 2]> = parts.iter().map(|part| part.1).collect();
            // SAFETY: the caller's target can be copied to, and both it and this buffer hold the regions.
            unsafe {
                commands.device.cmd_copy_buffer(
                    commands.raw,
                    *self.buffer.raw,
                    parts[0].0,
                    &regions,
                )
            };
        }
        commands.barrier();
        recorder.wait(self.route.to, &self.filled);
        recorder.keep(&self.buffer);
        Ok(())
    }
}
