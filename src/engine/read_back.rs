//! Copies into memory that the host reads, and of the results of queries.
//!
//! Each is made by whichever devices have the data, with no gather. An image's pixels are packed on
//! their device and leave by its copy queue, beside the next frame's drawing.

use ash::vk;
use bevy_math::{URect, UVec2};
use bumpalo::Bump;
use smallvec::{SmallVec, smallvec};

use super::{
    command::Transfer, executor::Tickets, gather::Mover, holdings::Holdings,
    resources::SubresourceId,
};
use crate::{
    DeviceMask,
    plan::{layout::Cell, negotiate::Move},
    vulkan::{
        Result,
        exchange::{Delivery, Due, regions},
        image::aspects,
        timing::Work,
    },
};

/// One submission's read-backs.
pub struct ReadBacks {
    leader: usize,
    waiting: Vec<Delivery>,
    /// The batches that make those which have left.
    pub tickets: Tickets,
}

impl ReadBacks {
    pub fn new(leader: usize) -> Self {
        Self { leader, waiting: Vec::new(), tickets: Tickets::new() }
    }

    /// # Safety
    /// The transfer must be a valid one of a submission, whose resources are alive.
    pub unsafe fn record(&mut self, mover: &mut Mover, transfer: &Transfer) -> Result<()> {
        let Some(target) = transfer.target() else { return Ok(()) };
        // SAFETY: the caller's promise.
        unsafe {
            if self.waiting.iter().any(|delivery| delivery.target == target) {
                self.flush(mover)?;
            }
            let arena = Bump::new();
            let parts = match transfer {
                Transfer::Download { from, regions, .. } if is_flat(mover, from.0, regions) => {
                    return regions
                        .iter()
                        .try_for_each(|region| self.pack(mover, from.0, region, target));
                }
                _ => self.divide(mover, transfer, &arena)?,
            };
            let is_direct = parts.is_empty();
            let parts = parts.iter().map(|(device, part)| (*device, part));
            self.write(mover, target, parts.chain(is_direct.then_some((self.leader, transfer))))
        }
    }

    /// The transfer in parts, each with a device that has its data. Empty if the leader has it all.
    unsafe fn divide<'t>(
        &self,
        mover: &mut Mover,
        transfer: &Transfer,
        arena: &'t Bump,
    ) -> Result<Vec<(usize, Transfer<'t>)>> {
        let mut parts = Vec::new();
        match *transfer {
            Transfer::Buffers { from, to, regions } => {
                let Some(evolved) = mover.resources.evolved.get_mut(&from) else {
                    return Ok(parts);
                };
                for &vk::BufferCopy { src_offset, dst_offset, size } in regions {
                    for part in evolved.parts(&(src_offset..src_offset + size)) {
                        let (start, size) = (part.bytes.start, part.bytes.end - part.bytes.start);
                        let region = vk::BufferCopy {
                            src_offset: start,
                            dst_offset: dst_offset + start - src_offset,
                            size,
                        };
                        let device =
                            (part.held & DeviceMask::only(self.leader)).or(part.held).lowest();
                        parts.push((
                            device,
                            Transfer::Buffers { from, to, regions: arena.alloc([region]) },
                        ));
                    }
                }
            }
            Transfer::Results { pool, ref queries, to: (to, start), stride, flags } => {
                let owners = mover.resources.query_owners.get(&pool).map_or(&[][..], Vec::as_slice);
                let owner =
                    |query: u32| owners.get(query as usize).map_or(self.leader, |&it| it.into());
                let all: Vec<u32> = queries.clone().collect();
                for run in all.chunk_by(|&a, &b| owner(a) == owner(b)) {
                    let to = (to, start + u64::from(run[0] - queries.start) * stride);
                    let queries = run[0]..run[0] + run.len() as u32;
                    parts.push((
                        owner(run[0]),
                        Transfer::Results { pool, queries, to, stride, flags },
                    ));
                }
            }
            Transfer::Download { from, regions, .. } => {
                let mut ids: Vec<_> = regions
                    .iter()
                    .flat_map(|it| mover.resources.copied(from.0, it.image_subresource))
                    .collect();
                ids.sort_unstable();
                ids.dedup();
                let leader = DeviceMask::only(self.leader);
                let needs: Vec<_> = ids
                    .iter()
                    .map(|&id| (id, Holdings::whole(leader, mover.resources.size(id))))
                    .collect();
                // SAFETY: the promise made to `record`.
                unsafe { mover.gather(&needs, &[], leader) }?;
            }
            _ => {}
        }
        Ok(parts)
    }

    /// Records on the draw queue, behind the target's earlier writers on other devices and queues.
    unsafe fn write<'t>(
        &self,
        mover: &mut Mover,
        target: vk::Buffer,
        parts: impl Iterator<Item = (usize, &'t Transfer<'t>)>,
    ) -> Result<()> {
        let (draw, resources) = (&mut mover.exchange.draw, &mut *mover.resources);
        let mut writers = resources.buffers.get_mut(&target).and_then(|it| it.read_back.as_mut());
        let earlier = writers.as_deref_mut().map(std::mem::take).unwrap_or_default();
        for (device, part) in parts {
            for ticket in &earlier {
                if !draw.precedes(ticket, device) && !ticket.is_done()? {
                    draw.submit()?;
                    draw.wait(device, ticket);
                }
            }
            // SAFETY: the part is within a valid transfer.
            unsafe { part.record(draw.record(Work::Render(None))?.on(DeviceMask::only(device))) };
            writers.iter_mut().for_each(|writers| writers.push(draw.pending(device)));
            if let (Transfer::Results { queries, to: (_, start), stride, .. }, Some(evolved)) =
                (part, resources.evolved.get_mut(&target))
            {
                evolved.write(
                    &(*start..start + queries.len() as u64 * stride),
                    DeviceMask::only(device),
                );
            }
        }
        Ok(())
    }

    unsafe fn pack(
        &mut self,
        mover: &mut Mover,
        image: vk::Image,
        region: &vk::BufferImageCopy,
        target: vk::Buffer,
    ) -> Result<()> {
        let after = mover
            .resources
            .buffers
            .get(&target)
            .and_then(|it| it.read_back.clone())
            .unwrap_or_default();
        let corner = UVec2::new(region.image_offset.x as u32, region.image_offset.y as u32);
        let rect = URect {
            min: corner,
            max: corner + UVec2::new(region.image_extent.width, region.image_extent.height),
        };
        let ids: SmallVec<[SubresourceId; 1]> =
            mover.resources.copied(image, region.image_subresource).collect();
        for (layer, id) in (0..).zip(ids).filter(|_| !rect.is_empty()) {
            let subresource = mover.resources.subresource(id);
            let pieces = match &mover.resources.state(id).held {
                Some(held) => held.sources(rect, self.leader),
                None => smallvec![Cell { rect, device: self.leader }],
            };
            let mut all = aspects(subresource.format).enumerate();
            let Some((aspect, (_, texel))) =
                all.find(|(_, it)| it.0 == region.image_subresource.aspect_mask)
            else {
                continue;
            };
            let pitch = u64::from(region.buffer_row_length.max(rect.width())) * texel;
            let start = region.buffer_offset
                + layer * pitch * u64::from(region.buffer_image_height.max(rect.height()));
            for Cell { rect: piece, device } in pieces {
                let (within, row) =
                    ((piece.min - corner).as_u64vec2(), u64::from(piece.width()) * texel);
                let first = vk::BufferCopy {
                    src_offset: regions(&subresource, piece).0[aspect].buffer_offset,
                    dst_offset: start + within.y * pitch + within.x * texel,
                    size: row,
                };
                let trip = Move { rect: piece, from: device, to: device };
                // SAFETY: the image can be copied, holds the piece, and every barrier is tracked.
                let parcel = unsafe { mover.exchange.pack(subresource, trip, Due::Later) }?;
                let regions = rows(first, piece.height().into(), pitch);
                self.waiting.push(Delivery { parcel, target, regions, after: after.clone() });
            }
        }
        Ok(())
    }

    /// Sends off what has been packed.
    ///
    /// # Safety
    /// As for [`record`](Self::record).
    pub unsafe fn flush(&mut self, mover: &mut Mover) -> Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        // SAFETY: read-back buffers are made shared, and wgpu keeps them until these tickets are done.
        let ticket = unsafe { mover.exchange.deliver(&self.waiting) }?;
        for delivery in self.waiting.drain(..) {
            let buffer = mover.resources.buffers.get_mut(&delivery.target);
            buffer
                .into_iter()
                .for_each(|buffer| buffer.read_back = Some(smallvec![ticket.clone()]));
        }
        self.tickets.push(ticket);
        Ok(())
    }
}

/// Whether the regions are of 2D subresources that can be packed.
fn is_flat(mover: &Mover, image: vk::Image, regions: &[vk::BufferImageCopy]) -> bool {
    let is_flat = |region: &vk::BufferImageCopy| {
        let image = mover.resources.images.get(&image);
        image.is_some_and(|it| {
            it.is_copyable() && it.extent(region.image_subresource.mip_level).z == 1
        })
    };
    regions.iter().all(is_flat)
}

/// The copies of `count` packed rows. The gaps between them in the target stay as they are.
fn rows(first: vk::BufferCopy, count: u64, pitch: u64) -> Vec<vk::BufferCopy> {
    if first.size == pitch {
        return vec![first.size(pitch * count)];
    }
    let row = |at| {
        first
            .src_offset(first.src_offset + at * first.size)
            .dst_offset(first.dst_offset + at * pitch)
    };
    (0..count).map(row).collect()
}
