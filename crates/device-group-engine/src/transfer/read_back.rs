//! Copies into memory that the host reads, and of the results of queries.
//!
//! Each is made by whichever devices have the data, with no gather. An image's pixels are packed on
//! their device and leave by its copy queue, beside the next frame's drawing. A few bytes wait on
//! their device until the submission ends: until then, the last frame's picture may fill the link. If a split's
//! submission has itself given the copy queue work, such as TAA's history, they follow that on the same queue.

use std::ops::Range;

use ash::vk;
use bumpalo::Bump;
use device_group_plan::{DeviceMask, layout::Cell, negotiate::Move, rect::URect};
use device_group_vulkan::{
    Result,
    exchange::{Delivery, Due, Exchange, StagedCopy, regions},
    image::aspects,
    timeline::SyncPoints,
    timing::Work,
};
use glam::UVec2;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::gather::Transfers;
use crate::{
    command::Transfer,
    track::{Regions, SubresourceId},
};

/// The largest copy from a buffer that is put off.
const FEW_BYTES: u64 = 1 << 16;

/// Small read-backs of one device that share a staged copy. A game may make thousands in a frame.
struct PutOff {
    staged: StagedCopy,
    copies: Vec<(vk::Buffer, Vec<vk::BufferCopy>)>,
}

/// One submission's read-backs. Each private `unsafe fn` has the contract of [`record`](Self::record).
pub struct ReadBacks {
    leader: usize,
    /// How many batches the copy queue had been given when the submission began. `None` unless the frame is split.
    copy_batches: Option<u64>,
    waiting: Vec<Delivery>,
    put_off: Vec<PutOff>,
    /// The bytes of each target that those two have yet to write. No byte has two writers among them.
    unwritten: FxHashMap<vk::Buffer, RangeSet<u64>>,
    /// The batches that make those which have left.
    sync_points: SyncPoints,
}

impl ReadBacks {
    pub fn new(leader: usize, is_split: bool, exchange: &Exchange) -> Self {
        Self {
            leader,
            copy_batches: is_split.then(|| exchange.copy_batches()),
            waiting: Vec::new(),
            put_off: Vec::new(),
            unwritten: FxHashMap::default(),
            sync_points: SyncPoints::new(),
        }
    }

    /// # Safety
    /// The transfer must be a valid one of a submission, whose resources are alive.
    pub unsafe fn record(&mut self, transfers: &mut Transfers, transfer: &Transfer) -> Result<()> {
        let Some(target) = transfer.target() else { return Ok(()) };
        // SAFETY: the caller's transfer is valid, and so is each part of it. Earlier writes to the same
        // target are flushed first, so the order is wgpu's.
        unsafe {
            let unwritten = self.unwritten.get(&target);
            if unwritten.is_some_and(|it| written(transfer).any(|bytes| it.overlaps(&bytes))) {
                self.flush(transfers)?;
            }
            let arena = Bump::new();
            let parts = match transfer {
                Transfer::Download { from, regions, .. } if is_flat(transfers, from.0, regions) => {
                    self.unwritten.entry(target).or_default().extend(written(transfer));
                    return regions
                        .iter()
                        .try_for_each(|region| self.pack(transfers, from.0, region, target));
                }
                _ => self.divide(transfers, transfer, &arena)?,
            };
            let is_direct = parts.is_empty();
            let parts = parts.iter().map(|(device, part)| (*device, part));
            let mut parts = parts.chain(is_direct.then_some((self.leader, transfer)));
            match transfer {
                Transfer::Buffers { regions, .. }
                    if regions.iter().map(|it| it.size).sum::<u64>() <= FEW_BYTES =>
                {
                    self.unwritten.entry(target).or_default().extend(written(transfer));
                    parts.try_for_each(|(device, part)| self.put_off(transfers, device, part))
                }
                _ => self.write(transfers, target, parts),
            }
        }
    }

    unsafe fn put_off(
        &mut self,
        transfers: &mut Transfers,
        device: usize,
        part: &Transfer,
    ) -> Result<()> {
        let &Transfer::Buffers { from, to, regions, .. } = part else { return Ok(()) };
        let sources: Vec<_> =
            regions.iter().map(|it| (from, it.src_offset..it.src_offset + it.size)).collect();
        let packed_from = |start| {
            let packed = regions.iter().scan(start, |end, region| {
                *end += region.size;
                Some(region.src_offset(*end - region.size))
            });
            (to, packed.collect())
        };
        // SAFETY: the regions are those of a valid copy from this buffer. Only a flush reads what is put off.
        unsafe {
            if let Some(last) = self.put_off.iter_mut().rfind(|it| it.staged.route.from == device)
                && let Some(start) = transfers.exchange.append_bytes(&mut last.staged, &sources)?
            {
                last.copies.push(packed_from(start));
            } else {
                let staged = transfers.exchange.pack_bytes(
                    &sources,
                    Move::between(device, device),
                    Due::Later,
                )?;
                self.put_off.push(PutOff { staged, copies: vec![packed_from(0)] });
            }
        }
        Ok(())
    }

    /// The transfer in parts, each with a device that has its data. Empty if the leader has it all.
    unsafe fn divide<'t>(
        &self,
        transfers: &mut Transfers,
        transfer: &Transfer,
        arena: &'t Bump,
    ) -> Result<Vec<(usize, Transfer<'t>)>> {
        let mut parts = Vec::new();
        match *transfer {
            Transfer::Buffers { from, to, regions, .. } => {
                let Some(residency) = transfers.resources.residency(from) else {
                    return Ok(parts);
                };
                for &vk::BufferCopy { src_offset, dst_offset, size } in regions {
                    for (bytes, holders) in residency.holders(src_offset..src_offset + size) {
                        let (start, size) = (bytes.start, bytes.end - bytes.start);
                        let region = vk::BufferCopy {
                            src_offset: start,
                            dst_offset: dst_offset + start - src_offset,
                            size,
                        };
                        let device = (holders & DeviceMask::only(self.leader)).or(holders).lowest();
                        parts.push((
                            device,
                            Transfer::Buffers {
                                from,
                                to,
                                regions: arena.alloc([region]),
                                host: None,
                            },
                        ));
                    }
                }
            }
            Transfer::Results { pool, ref queries, to: (to, start), stride, flags } => {
                let owners = transfers.resources.query_owners(pool, queries.clone());
                let all: Vec<_> =
                    queries.clone().zip(owners.map(|it| it.unwrap_or(self.leader))).collect();
                for run in all.chunk_by(|a, b| a.1 == b.1) {
                    let (first, owner) = run[0];
                    let to = (to, start + u64::from(first - queries.start) * stride);
                    let queries = first..first + run.len() as u32;
                    parts.push((owner, Transfer::Results { pool, queries, to, stride, flags }));
                }
            }
            Transfer::Download { from, regions, .. } => {
                let mut ids: Vec<_> = regions
                    .iter()
                    .flat_map(|it| transfers.resources.copied(from.0, it.image_subresource))
                    .collect();
                ids.sort_unstable();
                ids.dedup();
                let leader = DeviceMask::only(self.leader);
                let needs: Vec<_> = ids
                    .iter()
                    .map(|&id| (id, Regions::whole(leader, transfers.resources.size(id))))
                    .collect();
                // SAFETY: wgpu keeps the source of its copy alive, and the list has no duplicates.
                unsafe { transfers.gather(&needs, &[]) }?;
            }
            _ => {}
        }
        Ok(parts)
    }

    /// Records on the draw queue, behind the target's earlier writers on other devices and queues.
    unsafe fn write<'t>(
        &self,
        transfers: &mut Transfers,
        target: vk::Buffer,
        parts: impl Iterator<Item = (usize, &'t Transfer<'t>)>,
    ) -> Result<()> {
        let (draw, resources) = (&mut transfers.exchange.draw, &mut *transfers.resources);
        let earlier = resources.read_back_writers(target).map(std::mem::take).unwrap_or_default();
        for (device, part) in parts {
            for sync_point in &earlier {
                if !draw.precedes(sync_point, device) && !sync_point.is_done()? {
                    draw.submit()?;
                    draw.wait(device, sync_point);
                }
            }
            // SAFETY: the part is within wgpu's valid transfer, and its device holds the source.
            unsafe { part.record(draw.record(Work::Render(None))?.on(DeviceMask::only(device))) };
            if let Some(writers) = resources.read_back_writers(target) {
                writers.push(draw.pending(device));
            }
            if let Transfer::Results { queries, to: (_, start), stride, .. } = part
                && let Some(residency) = resources.residency(target)
            {
                let bytes = *start..start + queries.len() as u64 * stride;
                residency.write(bytes, DeviceMask::only(device));
            }
        }
        Ok(())
    }

    unsafe fn pack(
        &mut self,
        transfers: &mut Transfers,
        image: vk::Image,
        region: &vk::BufferImageCopy,
        target: vk::Buffer,
    ) -> Result<()> {
        let after = transfers.resources.read_back_writers(target).cloned().unwrap_or_default();
        let corner = UVec2::new(region.image_offset.x as u32, region.image_offset.y as u32);
        let rect = URect {
            min: corner,
            max: corner + UVec2::new(region.image_extent.width, region.image_extent.height),
        };
        let ids: SmallVec<[SubresourceId; 1]> =
            transfers.resources.copied(image, region.image_subresource).collect();
        for (layer, id) in (0..).zip(ids).filter(|_| !rect.is_empty()) {
            let subresource = transfers.resources.subresource(id);
            let pieces = match transfers.resources.state(id).residency() {
                Some(residency) => residency.sources(rect, self.leader),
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
                let route = Move { rect: piece, from: device, to: device };
                // SAFETY: the image can be copied, holds the piece, and every barrier is tracked.
                let staged = unsafe { transfers.exchange.pack(subresource, route, Due::Later) }?;
                let regions = rows(first, piece.height().into(), pitch);
                self.waiting.push(Delivery { staged, target, regions, after: after.clone() });
            }
        }
        Ok(())
    }

    /// Sends off what is left. Gives the batches, beside the open one, that make the read-backs.
    ///
    /// # Safety
    /// The resources of every recorded transfer must still be alive.
    pub unsafe fn finish(mut self, transfers: &mut Transfers) -> Result<SyncPoints> {
        // SAFETY: the caller keeps the resources alive.
        unsafe { self.flush(transfers) }.map(|()| self.sync_points)
    }

    /// Sends off what has been packed, and makes all that was written visible.
    unsafe fn flush(&mut self, transfers: &mut Transfers) -> Result<()> {
        let is_copy_queue_busy =
            self.copy_batches.is_some_and(|before| transfers.exchange.copy_batches() != before);
        self.unwritten.clear();
        for PutOff { staged, copies } in std::mem::take(&mut self.put_off) {
            for (target, regions) in copies {
                if is_copy_queue_busy {
                    let after =
                        transfers.resources.read_back_writers(target).cloned().unwrap_or_default();
                    self.waiting.push(Delivery { staged: staged.clone(), target, regions, after });
                    continue;
                }
                let from = staged.read_by(&mut transfers.exchange.draw)?;
                let copy = Transfer::Buffers { from, to: target, regions: &regions, host: None };
                // SAFETY: the staged copy holds the regions, which were those of a valid copy to the target.
                unsafe { self.write(transfers, target, [(staged.route.from, &copy)].into_iter()) }?;
                // The write may have begun another batch, which must keep the staged copy too.
                staged.read_by(&mut transfers.exchange.draw)?;
            }
        }
        // wgpu orders its submissions with semaphores, which only one device could wait on.
        transfers.exchange.draw.record(Work::Render(None))?.barrier();
        if self.waiting.is_empty() {
            return Ok(());
        }
        // SAFETY: read-back buffers are made shared, and wgpu keeps them until these sync points are done.
        let sync_point = unsafe { transfers.exchange.deliver(&self.waiting) }?;
        for delivery in self.waiting.drain(..) {
            if let Some(writers) = transfers.resources.read_back_writers(delivery.target) {
                *writers = smallvec![sync_point.clone()];
            }
        }
        self.sync_points.push(sync_point);
        Ok(())
    }
}

/// The bytes of its target that a transfer may write.
fn written<'t>(transfer: &Transfer<'t>) -> impl Iterator<Item = Range<u64>> + use<'t> {
    let (regions, anywhere) = match *transfer {
        Transfer::Buffers { regions, .. } => (regions, None),
        _ => (&[][..], Some(0..u64::MAX)),
    };
    let runs = regions.iter().map(|it| it.dst_offset..it.dst_offset + it.size);
    runs.filter(|bytes| !bytes.is_empty()).chain(anywhere)
}

/// Whether the regions are of 2D subresources that can be packed.
fn is_flat(transfers: &Transfers, image: vk::Image, regions: &[vk::BufferImageCopy]) -> bool {
    let is_flat = |region: &vk::BufferImageCopy| {
        let image = transfers.resources.find_image(image);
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
