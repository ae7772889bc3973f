//! Moving pixels between devices, and to the host.
//!
//! Only COPY_DST is guaranteed on peer memory, so the sender pushes. It copies into a buffer in the
//! receiver's memory, which the receiver copies into its image. A buffer has no layout, so neither
//! device touches an image that the other owns, and the sender need not wait for the receiver.

use ash::vk::{self, ImageLayout as Layout};
use bevy_math::{URect, UVec2};

use super::{
    During, Result,
    image::{Plane, aspects},
    memory::{Buffer, Place},
    recorder::{Commands, Recorder},
    timing::Work,
};
use crate::{
    DeviceMask,
    plan::{
        layout::{Cell, area},
        negotiate::Move,
    },
};

/// An inbox that stays unused for this many batches is freed.
const IDLE_BATCHES: u64 = 240;

struct Inbox {
    buffer: Buffer,
    owner: usize,
    /// The serial of the batch that empties it, or `u64::MAX` until that is known.
    busy_until: u64,
}

#[derive(Default)]
pub struct Inboxes {
    all: Vec<Inbox>,
    finished: u64,
}

impl Inboxes {
    pub fn retire(&mut self, finished: u64) {
        self.finished = finished;
        self.all.retain(|inbox| inbox.busy_until.saturating_add(IDLE_BATCHES) > finished);
    }
}

/// Pixels on their way to a device.
pub struct Parcel {
    trip: Move,
    inbox: vk::Buffer,
    /// The batch that fills the inbox.
    sent_in: u64,
}

/// Where each aspect of a rectangle lies in an inbox, and the size of them all.
fn pack(plane: &Plane, rect: URect) -> (smallvec::SmallVec<[vk::BufferImageCopy; 2]>, u64) {
    let mut size = 0;
    let regions = aspects(plane.format).map(|(aspect, bytes)| {
        let region = plane.region(aspect, rect).buffer_offset(size);
        size += (area(rect) * u64::from(plane.depth) * bytes).next_multiple_of(16);
        region
    });
    (regions.collect(), size)
}

/// Records `copy` with the plane in `layout`, and puts it back: every device's instance must stay in
/// the one layout that later barriers name.
unsafe fn in_layout(commands: Commands, plane: Plane, layout: Layout, copy: impl FnOnce()) {
    // SAFETY: the caller vouches for the plane and its layout.
    unsafe {
        let changed = commands.transition(plane, layout);
        copy();
        commands.transition(changed, plane.layout);
    }
}

impl Recorder {
    fn claim_inbox(&mut self, owner: usize, size: u64) -> Result<vk::Buffer> {
        let Inboxes { all, finished } = &mut self.inboxes;
        let fits = |inbox: &&mut Inbox| {
            inbox.owner == owner && inbox.busy_until <= *finished && inbox.buffer.size >= size
        };
        if let Some(inbox) = all.iter_mut().filter(fits).min_by_key(|inbox| inbox.buffer.size) {
            inbox.busy_until = u64::MAX;
            return Ok(*inbox.buffer.raw);
        }
        // With room to spare, because a moving split line changes the size a little every frame.
        let buffer = Buffer::new(&self.gpu, size + size / 4, Place::Inbox(owner))?;
        let raw = *buffer.raw;
        all.push(Inbox { buffer, owner, busy_until: u64::MAX });
        Ok(raw)
    }

    /// Records the sender's half of a move. Submit before receiving it.
    ///
    /// # Safety
    /// The plane must be alive, single-sampled, a transfer source, in its layout, and hold the
    /// rectangle. The two devices must exist.
    pub unsafe fn send(&mut self, plane: Plane, trip: Move) -> Result<Parcel> {
        let (regions, size) = pack(&plane, trip.rect);
        let inbox = self.claim_inbox(trip.to, size)?;
        let commands = self.record(Work::Gather)?.on(DeviceMask::only(trip.from));
        // SAFETY: the caller's promise; the inbox is large enough, and its heap has COPY_DST.
        unsafe {
            in_layout(commands, plane, Layout::TRANSFER_SRC_OPTIMAL, || {
                commands.device.cmd_copy_image_to_buffer(
                    commands.raw,
                    plane.image,
                    Layout::TRANSFER_SRC_OPTIMAL,
                    inbox,
                    &regions,
                );
            });
        }
        Ok(Parcel { trip, inbox, sent_in: self.submitted() + 1 })
    }

    /// Records the receiver's half of a move, after a wait for the sender.
    ///
    /// # Safety
    /// As for [`send`](Self::send), for a transfer destination with texels of the same size.
    pub unsafe fn receive(&mut self, plane: Plane, parcel: Parcel) -> Result<()> {
        let Parcel { trip, inbox, sent_in } = parcel;
        self.wait_for_device(trip.to, trip.from, sent_in);
        self.discard([parcel]);
        let commands = self.record(Work::Gather)?.on(DeviceMask::only(trip.to));
        // SAFETY: the caller's promise; `send` packed the same regions.
        unsafe {
            in_layout(commands, plane, Layout::TRANSFER_DST_OPTIMAL, || {
                commands.device.cmd_copy_buffer_to_image(
                    commands.raw,
                    inbox,
                    plane.image,
                    Layout::TRANSFER_DST_OPTIMAL,
                    &pack(&plane, trip.rect).0,
                );
            });
        }
        Ok(())
    }

    /// Frees the parcels' inboxes for when the open batch is done.
    pub(super) fn discard(&mut self, parcels: impl IntoIterator<Item = Parcel>) {
        let serial = self.submitted() + 1;
        for parcel in parcels {
            let inboxes = self.inboxes.all.iter_mut();
            inboxes
                .filter(|inbox| *inbox.buffer.raw == parcel.inbox)
                .for_each(|inbox| inbox.busy_until = serial);
        }
    }

    /// Waits for a canvas and gives its pixels as RGBA, each read from its owner.
    ///
    /// # Safety
    /// The canvas must be alive, in its layout and of this size, which the cells must tile.
    pub unsafe fn capture(
        &mut self,
        canvas: Plane,
        size: UVec2,
        cells: &[Cell],
    ) -> Result<Vec<u8>> {
        let (gpu, row) = (self.gpu.clone(), u64::from(size.x) * 4);
        let host = Buffer::new(&gpu, row * u64::from(size.y), Place::Host)?;
        let commands = self.record(Work::Gather)?;
        for &Cell { rect, device } in cells {
            let offset = u64::from(rect.min.y) * row + u64::from(rect.min.x) * 4;
            let region = canvas
                .region(vk::ImageAspectFlags::COLOR, rect)
                .buffer_offset(offset)
                .buffer_row_length(size.x);
            // SAFETY: the caller's promise; the buffer holds the whole canvas.
            unsafe {
                in_layout(
                    commands.on(DeviceMask::only(device)),
                    canvas,
                    Layout::TRANSFER_SRC_OPTIMAL,
                    || {
                        gpu.device.cmd_copy_image_to_buffer(
                            commands.raw,
                            canvas.image,
                            Layout::TRANSFER_SRC_OPTIMAL,
                            *host.raw,
                            &[region],
                        );
                    },
                );
            }
            commands.barrier();
        }
        let done = self
            .submit()
            .and_then(|serial| gpu.wait_for(serial, u64::MAX).during("vkWaitSemaphores"));
        done.inspect_err(|_| self.drain())?;
        // SAFETY: the memory is coherent, has one instance, and every byte has been written.
        let bgra = unsafe {
            let start = gpu
                .device
                .map_memory(*host.memory, 0, host.size, Default::default())
                .during("vkMapMemory")?;
            std::slice::from_raw_parts(start.cast::<[u8; 4]>(), host.size as usize / 4)
        };
        Ok(bgra.iter().flat_map(|&[b, g, r, a]| [r, g, b, a]).collect())
    }
}
