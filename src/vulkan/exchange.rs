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
use bevy_math::URect;
use smallvec::SmallVec;

use super::{
    Result,
    commands::Commands,
    gpu::Gpu,
    image::{Subresource, aspects},
    memory::Place,
    pool::{Loan, Pool},
    recorder::Recorder,
    timeline::Ticket,
    timing::Work,
};
use crate::{
    DeviceMask,
    plan::{layout::area, negotiate::Move},
};

/// Pixels or bytes in a buffer, on their way to a device.
pub struct Parcel {
    pub trip: Move,
    buffer: Arc<Loan>,
    size: u64,
    /// The batch that fills the buffer.
    pub filled: Ticket,
    /// The buffer is still the sender's.
    outgoing: bool,
}

/// A parcel that stayed on its device, and the places of its rows in a buffer of the host's.
#[cfg(feature = "bevy_render")]
pub struct Delivery {
    pub parcel: Parcel,
    pub target: vk::Buffer,
    pub regions: Vec<vk::BufferCopy>,
    /// The target's earlier writers.
    pub after: SmallVec<[Ticket; 2]>,
}

/// When a parcel is needed.
#[derive(Clone, Copy, PartialEq)]
pub enum Due {
    /// By the receiver's next drawing.
    Now,
    Later,
}

/// The draw queue's recorder, with what it takes to send pixels.
pub struct Exchange {
    pub draw: Recorder,
    copy: Option<Recorder>,
    pool: Pool,
    /// The last batch that took pixels to the host.
    pub delivered: Option<Ticket>,
}

/// Where each aspect of a rectangle lies in a parcel, and the size of them all.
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

impl Exchange {
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let mut draw = Recorder::new(gpu, &gpu.draw)?;
        draw.timed = true;
        let copy = gpu.copy.as_ref().map(|queue| Recorder::new(gpu, queue)).transpose()?;
        Ok(Self { draw, copy, pool: Pool::default(), delivered: None })
    }

    /// Records the sender's half of a move. [`dispatch`](Self::dispatch) the parcel next.
    ///
    /// # Safety
    /// The subresource must be alive, single-sampled, a transfer source, in its layout, and hold the
    /// rectangle. The two devices must exist.
    pub unsafe fn pack(
        &mut self,
        subresource: Subresource,
        trip: Move,
        due: Due,
    ) -> Result<Parcel> {
        let (regions, size) = regions(&subresource, trip.rect);
        let source = Layout::TRANSFER_SRC_OPTIMAL;
        // SAFETY: the caller's promise; the buffer is large enough, and the sender can copy to it.
        self.load(trip, size, due, |commands, buffer| unsafe {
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
        trip: Move,
        due: Due,
    ) -> Result<Parcel> {
        let size = sources.iter().map(|(_, bytes)| bytes.end - bytes.start).sum();
        self.load(trip, size, due, |commands, buffer| {
            let mut at = 0;
            for (source, bytes) in sources {
                let size = bytes.end - bytes.start;
                let region = vk::BufferCopy { src_offset: bytes.start, dst_offset: at, size };
                // SAFETY: the caller's promise.
                unsafe { commands.copy_bytes(*source, buffer, &[region]) };
                at += size;
            }
        })
    }

    fn load(
        &mut self,
        trip: Move,
        size: u64,
        due: Due,
        fill: impl FnOnce(Commands, vk::Buffer),
    ) -> Result<Parcel> {
        let place = match (due, &self.copy) {
            _ if trip.from == trip.to => Place::Outbox(trip.to),
            (Due::Now, _) => Place::Inbox(trip.to),
            (Due::Later, Some(_)) => Place::Outbox(trip.from),
            // Through peer memory the sender's queue could be held up by the receiver's.
            (Due::Later, None) => Place::Host,
        };
        let buffer = self.pool.lend(&self.draw.gpu, size, place)?;
        let work = if trip.from == trip.to { Work::Present } else { Work::Gather };
        fill(self.draw.record(work)?.on(DeviceMask::only(trip.from)), *buffer.raw);
        self.draw.keep(&buffer);
        let outgoing = trip.from != trip.to && place == Place::Outbox(trip.from);
        Ok(Parcel { trip, buffer, size, filled: self.draw.pending(trip.from), outgoing })
    }

    /// A storage buffer of at least this size on every device.
    pub fn scratch(&mut self, size: u64) -> Result<Arc<Loan>> {
        self.pool.lend(&self.draw.gpu, size, Place::Replicated)
    }

    /// Submits the drawing so far, and after it the copies from parcels to the host. Gives their batch.
    ///
    /// # Safety
    /// Each target must be shared with the copy queue, hold its regions, and live until that is done.
    #[cfg(feature = "bevy_render")]
    pub unsafe fn deliver(&mut self, deliveries: &[Delivery]) -> Result<Ticket> {
        self.draw.submit()?;
        if let Some(copy) = &mut self.copy {
            copy.open(deliveries.iter().map(|it| it.parcel.trip.from).collect())?;
        }
        let recorder = self.copy.as_mut().unwrap_or(&mut self.draw);
        for Delivery { parcel, target, regions, after } in deliveries {
            let commands = recorder.record(Work::Gather)?.on(DeviceMask::only(parcel.trip.from));
            // SAFETY: the caller's promise.
            unsafe { commands.copy_bytes(*parcel.buffer.raw, *target, regions) };
            after.iter().chain([&parcel.filled]).for_each(|it| recorder.wait(parcel.trip.from, it));
            recorder.keep(&parcel.buffer);
        }
        Ok(self.delivered.insert(recorder.submit()?).clone())
    }

    /// Submits the drawing so far, and after it the copies that take parcels to their receivers.
    pub fn dispatch<'a>(
        &mut self,
        parcels: impl IntoIterator<Item = &'a mut Parcel>,
    ) -> Result<()> {
        self.draw.submit()?;
        let outgoing: SmallVec<[_; 8]> =
            parcels.into_iter().filter(|parcel| parcel.outgoing).collect();
        let Some(copy) = self.copy.as_mut().filter(|_| !outgoing.is_empty()) else { return Ok(()) };
        copy.open(outgoing.iter().map(|parcel| parcel.trip.from).collect())?;
        for parcel in outgoing {
            let Move { from, to, .. } = parcel.trip;
            let inbox = self.pool.lend(&copy.gpu, parcel.size, Place::Inbox(to))?;
            let commands = copy.record(Work::Gather)?.on(DeviceMask::only(from));
            let region = vk::BufferCopy::default().size(parcel.size);
            // SAFETY: both buffers are large enough and shared with this family, and are kept below.
            unsafe {
                commands.device.cmd_copy_buffer(
                    commands.raw,
                    *parcel.buffer.raw,
                    *inbox.raw,
                    &[region],
                )
            };
            copy.wait(from, &parcel.filled);
            copy.keep(&parcel.buffer);
            copy.keep(&inbox);
            (parcel.buffer, parcel.filled, parcel.outgoing) = (inbox, copy.pending(from), false);
        }
        copy.submit().map(drop)
    }

    /// Frees what finished batches have used.
    pub fn end_frame(&mut self) -> Result<()> {
        self.copy.iter_mut().try_for_each(Recorder::retire)?;
        self.pool.end_frame();
        Ok(())
    }
}

impl Parcel {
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
        let commands = recorder.record(work)?.on(DeviceMask::only(self.trip.to));
        let (target, regions) =
            (Layout::TRANSFER_DST_OPTIMAL, regions(&subresource, self.trip.rect).0);
        // SAFETY: the caller's promise; `pack` laid out the same regions.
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
        recorder.wait(self.trip.to, &self.filled);
        recorder.keep(&self.buffer);
        Ok(())
    }

    /// As [`unpack`](Self::unpack), for a region of what [`Exchange::pack_bytes`] took.
    ///
    /// # Safety
    /// The target must be alive and a transfer destination, and both must hold the region.
    #[cfg(feature = "bevy_render")]
    pub unsafe fn unpack_bytes(
        &self,
        recorder: &mut Recorder,
        target: vk::Buffer,
        region: vk::BufferCopy,
    ) -> Result<()> {
        let commands = recorder.record(Work::Gather)?.on(DeviceMask::only(self.trip.to));
        // SAFETY: the caller's promise.
        unsafe { commands.copy_bytes(*self.buffer.raw, target, &[region]) };
        recorder.wait(self.trip.to, &self.filled);
        recorder.keep(&self.buffer);
        Ok(())
    }
}
