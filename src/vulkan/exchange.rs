//! Moving pixels between devices.
//!
//! Only COPY_DST is guaranteed on peer memory, so the sender pushes. It copies into a buffer in the
//! receiver's memory, which the receiver copies into its image. A buffer has no layout, so neither
//! device touches an image that the other owns, and the sender need not wait for the receiver.
//!
//! Pixels that are not needed at once leave by the copy queue, beside the next drawing. That queue
//! copies only from buffer to buffer, which every transfer family can do at any size.

use std::sync::Arc;

use ash::vk::{self, ImageLayout as Layout};
use bevy_math::URect;
use smallvec::SmallVec;

use super::{
    Result,
    gpu::Gpu,
    image::{Plane, aspects},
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

/// Pixels in a buffer, on their way to a device.
pub struct Parcel {
    pub trip: Move,
    buffer: Arc<Loan>,
    size: u64,
    /// The batch that fills the buffer.
    pub filled: Ticket,
    /// The buffer is still the sender's.
    outgoing: bool,
}

/// When a parcel is needed.
#[derive(Clone, Copy, PartialEq)]
pub enum Due {
    /// By the receiver's next drawing.
    #[cfg_attr(
        not(feature = "bevy_render"),
        expect(dead_code, reason = "only Bevy's passes gather")
    )]
    Now,
    Later,
}

/// The draw queue's recorder, with what it takes to send pixels.
pub struct Exchange {
    pub draw: Recorder,
    copy: Option<Recorder>,
    pool: Pool,
}

/// Where each aspect of a rectangle lies in a parcel, and the size of them all.
fn regions(plane: &Plane, rect: URect) -> (SmallVec<[vk::BufferImageCopy; 2]>, u64) {
    let mut size = 0;
    let regions = aspects(plane.format).map(|(aspect, bytes)| {
        let region = plane.region(aspect, rect).buffer_offset(size);
        size += (area(rect) * u64::from(plane.depth) * bytes).next_multiple_of(16);
        region
    });
    (regions.collect(), size)
}

impl Exchange {
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let mut draw = Recorder::new(gpu, &gpu.draw)?;
        draw.timed = true;
        let copy = gpu.copy.as_ref().map(|queue| Recorder::new(gpu, queue)).transpose()?;
        Ok(Self { draw, copy, pool: Pool::default() })
    }

    /// Records the sender's half of a move. [`dispatch`](Self::dispatch) the parcel next.
    ///
    /// # Safety
    /// The subresource must be alive, single-sampled, a transfer source, in its layout, and hold the
    /// rectangle. The two devices must exist.
    pub unsafe fn pack(&mut self, plane: Plane, trip: Move, due: Due) -> Result<Parcel> {
        let place = match (due, &self.copy) {
            _ if trip.from == trip.to => Place::Outbox(trip.to),
            (Due::Now, _) => Place::Inbox(trip.to),
            (Due::Later, Some(_)) => Place::Outbox(trip.from),
            // Through peer memory the sender's queue could be held up by the receiver's.
            (Due::Later, None) => Place::Host,
        };
        let (regions, size) = regions(&plane, trip.rect);
        let buffer = self.pool.lend(&self.draw.gpu, size, place)?;
        let work = if trip.from == trip.to { Work::Present } else { Work::Gather };
        let commands = self.draw.record(work)?.on(DeviceMask::only(trip.from));
        let source = Layout::TRANSFER_SRC_OPTIMAL;
        // SAFETY: the caller's promise; the buffer is large enough, and the sender can copy to it.
        unsafe {
            commands.in_layout(plane, source, || {
                commands.device.cmd_copy_image_to_buffer(
                    commands.raw,
                    plane.image,
                    source,
                    *buffer.raw,
                    &regions,
                )
            });
        }
        self.draw.keep(&buffer);
        let outgoing = trip.from != trip.to && place == Place::Outbox(trip.from);
        Ok(Parcel { trip, buffer, size, filled: self.draw.pending(trip.from), outgoing })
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
    pub unsafe fn unpack(&self, recorder: &mut Recorder, plane: Plane, work: Work) -> Result<()> {
        let commands = recorder.record(work)?.on(DeviceMask::only(self.trip.to));
        let (target, regions) = (Layout::TRANSFER_DST_OPTIMAL, regions(&plane, self.trip.rect).0);
        // SAFETY: the caller's promise; `pack` laid out the same regions.
        unsafe {
            commands.in_layout(plane, target, || {
                commands.device.cmd_copy_buffer_to_image(
                    commands.raw,
                    *self.buffer.raw,
                    plane.image,
                    target,
                    &regions,
                )
            });
        }
        recorder.wait(self.trip.to, &self.filled);
        recorder.keep(&self.buffer);
        Ok(())
    }
}
