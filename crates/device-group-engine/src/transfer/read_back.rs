//! Copies into memory that the host reads, and of the results of queries.
//!
//! Each is made by whichever devices have the data, with no gather. An image's pixels are packed on
//! their device and leave by its copy queue, beside the next frame's drawing. A few bytes wait on
//! their device until the submission ends: until then, the last frame's picture may fill the link. If a split's
//! submission has itself given the copy queue work, such as TAA's history, they follow that on the same queue.

use std::ops::Range;

use ash::vk;
use device_group_graph::Piece;
use device_group_plan::{
    DeviceMask,
    layout::{Cell, overlap},
    negotiate::Move,
    rect::URect,
};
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
use smallvec::smallvec;

use super::parcels::Transfers;
use crate::{
    command::{Command, Transfer},
    track::Level,
};

/// The largest copy from a buffer that waits on its device.
const MAX_HELD_BYTES: u64 = 1 << 16;
/// Each that waits is copied twice. Past this many, that costs more than one wait for the link.
const MAX_HELD_COPIES: usize = 256;

/// Small read-backs of one device that share a staged copy.
struct Held {
    staged: StagedCopy,
    copies: Vec<(vk::Buffer, vk::BufferCopy)>,
}

/// Some bytes of a buffer. Most targets are written once, which then needs no allocation.
#[derive(Default)]
struct Bytes {
    first: Range<u64>,
    others: RangeSet<u64>,
}

impl Bytes {
    fn extend(&mut self, runs: impl Iterator<Item = Range<u64>>) {
        runs.for_each(|run| {
            if self.first.is_empty() { self.first = run } else { self.others.insert(run) }
        });
    }

    fn overlaps(&self, run: &Range<u64>) -> bool {
        (self.first.start < run.end && run.start < self.first.end) || self.others.overlaps(run)
    }
}

/// One submission's read-backs. Each private `unsafe fn` has the contract of [`record`](Self::record).
pub struct ReadBacks {
    /// How many batches the copy queue had been given when the submission began. `None` unless the frame is split.
    copy_batches: Option<u64>,
    waiting: Vec<Delivery>,
    held: Vec<Held>,
    /// The bytes of each target whose writes no flush has ordered yet. No byte has two writers among those.
    unwritten: FxHashMap<vk::Buffer, Bytes>,
    /// The batches that make those which have left.
    sync_points: SyncPoints,
}

impl ReadBacks {
    pub fn new(is_split: bool, exchange: &Exchange) -> Self {
        Self {
            copy_batches: is_split.then(|| exchange.copy_batches()),
            waiting: Vec::new(),
            held: Vec::new(),
            unwritten: FxHashMap::default(),
            sync_points: SyncPoints::new(),
        }
    }

    /// Makes each piece of a step's copies on its device. The pieces name the regions of all those by their indices,
    /// in order.
    ///
    /// # Safety
    /// The transfers must be valid ones of a submission, whose resources are alive. An image must be flat and copyable.
    pub unsafe fn record(
        &mut self,
        transfers: &mut Transfers,
        commands: &[Command],
        mut pieces: &[Piece],
    ) -> Result<()> {
        let mut first = 0;
        for command in commands {
            let Command::Transfer(transfer) = command else { continue };
            // Only copies between buffers share a step.
            let end = if let Transfer::Buffers { regions, .. } = transfer {
                first + regions.len()
            } else {
                usize::MAX
            };
            let own;
            (own, pieces) = pieces.split_at(pieces.iter().take_while(|it| it.read < end).count());
            // SAFETY: the contract is the same.
            unsafe { self.record_pieces(transfers, transfer, own, first) }?;
            first = end;
        }
        Ok(())
    }

    /// `first` is the index by which the pieces name the transfer's first region.
    unsafe fn record_pieces(
        &mut self,
        transfers: &mut Transfers,
        transfer: &Transfer,
        pieces: &[Piece],
        first: usize,
    ) -> Result<()> {
        // SAFETY: the caller's transfer is valid, and so is each part of it.
        unsafe {
            let Some(target) = self.follow_earlier_writes(transfers, transfer)? else {
                return Ok(());
            };
            for &Piece { read, ref span, cell } in pieces {
                let part = match *transfer {
                    Transfer::Download { from, regions, .. } => {
                        self.pack(transfers, from.0, &regions[read], span, cell, target)?;
                        self.unwritten.entry(target).or_default().extend(written(transfer));
                        continue;
                    }
                    Transfer::Buffers { from, regions, .. } => {
                        let (whole, size) = (regions[read - first], span.end - span.start);
                        let dst_offset = whole.dst_offset + span.start - whole.src_offset;
                        let region = vk::BufferCopy { src_offset: span.start, dst_offset, size };
                        let held = self.held.iter().map(|it| it.copies.len()).sum::<usize>();
                        if whole.size <= MAX_HELD_BYTES && held < MAX_HELD_COPIES {
                            self.hold(transfers, cell.device, from, target, region)?;
                            continue;
                        }
                        Transfer::Buffers { from, to: target, regions: &[region], host: None }
                    }
                    Transfer::Results { pool, ref queries, to: (to, start), stride, flags } => {
                        let to = (to, start + (span.start - u64::from(queries.start)) * stride);
                        Transfer::Results {
                            pool,
                            queries: span.start as u32..span.end as u32,
                            to,
                            stride,
                            flags,
                        }
                    }
                    _ => continue,
                };
                write(transfers, target, cell.device, &part)?;
                self.unwritten.entry(target).or_default().extend(written(&part));
            }
        }
        Ok(())
    }

    /// Makes all of a transfer to a buffer that the host reads on one device, which must hold its source.
    ///
    /// # Safety
    /// The transfer must be a valid one of a submission, whose resources are alive.
    pub unsafe fn record_whole(
        &mut self,
        transfers: &mut Transfers,
        transfer: &Transfer,
        device: usize,
    ) -> Result<()> {
        // SAFETY: the contract is the same.
        unsafe {
            let target = self.follow_earlier_writes(transfers, transfer)?;
            let Some(target) = target else { return Ok(()) };
            self.unwritten.entry(target).or_default().extend(written(transfer));
            write(transfers, target, device, transfer)
        }
    }

    /// Flushes if the transfer writes bytes that an earlier one has yet to, so the order is wgpu's. Gives its target.
    unsafe fn follow_earlier_writes(
        &mut self,
        transfers: &mut Transfers,
        transfer: &Transfer,
    ) -> Result<Option<vk::Buffer>> {
        let unwritten = transfer.target().and_then(|target| self.unwritten.get(&target));
        if unwritten.is_some_and(|it| written(transfer).any(|bytes| it.overlaps(&bytes))) {
            // SAFETY: the earlier transfers are of the same submission.
            unsafe { self.flush(transfers) }?;
        }
        Ok(transfer.target())
    }

    unsafe fn hold(
        &mut self,
        transfers: &mut Transfers,
        device: usize,
        from: vk::Buffer,
        to: vk::Buffer,
        region: vk::BufferCopy,
    ) -> Result<()> {
        let source = [(from, region.src_offset..region.src_offset + region.size)];
        self.unwritten
            .entry(to)
            .or_default()
            .extend(std::iter::once(region.dst_offset..region.dst_offset + region.size));
        // SAFETY: the region is of a valid copy from this buffer, in whose place the game's barriers order it. Only a
        // flush reads what is held, after a barrier of its own.
        unsafe {
            if let Some(last) = self.held.iter_mut().rfind(|it| it.staged.route.from == device)
                && let Some(start) = transfers.exchange.append_bytes(&mut last.staged, &source)?
            {
                last.copies.push((to, region.src_offset(start)));
            } else {
                let staged = transfers.exchange.pack_bytes(
                    &source,
                    Move::between(device, device),
                    Due::Later,
                )?;
                self.held.push(Held { staged, copies: vec![(to, region.src_offset(0))] });
            }
        }
        Ok(())
    }

    /// Packs what a region has of some layers and a cell.
    unsafe fn pack(
        &mut self,
        transfers: &mut Transfers,
        image: vk::Image,
        region: &vk::BufferImageCopy,
        layers: &Range<u64>,
        cell: Cell,
        target: vk::Buffer,
    ) -> Result<()> {
        let after = transfers.resources.read_back_writers(target).cloned().unwrap_or_default();
        let corner = UVec2::new(region.image_offset.x as u32, region.image_offset.y as u32);
        let rect = URect {
            min: corner,
            max: corner + UVec2::new(region.image_extent.width, region.image_extent.height),
        };
        let Some((piece, all)) = overlap(rect, cell.rect)
            .zip(transfers.resources.copied(image, region.image_subresource))
        else {
            return Ok(());
        };
        for subresource in
            transfers.resources.subresources(&Level { layers: layers.clone(), ..all })
        {
            let mut aspects = aspects(subresource.format).enumerate();
            let Some((aspect, (_, texel))) =
                aspects.find(|(_, it)| it.0 == region.image_subresource.aspect_mask)
            else {
                continue;
            };
            let (layer, within) = (
                u64::from(subresource.layer) - all.layers.start,
                (piece.min - corner).as_u64vec2(),
            );
            let pitch = u64::from(region.buffer_row_length.max(rect.width())) * texel;
            let start = region.buffer_offset
                + layer * pitch * u64::from(region.buffer_image_height.max(rect.height()));
            let first = vk::BufferCopy {
                src_offset: regions(&subresource, piece).0[aspect].buffer_offset,
                dst_offset: start + within.y * pitch + within.x * texel,
                size: u64::from(piece.width()) * texel,
            };
            let route = Move { rect: piece, from: cell.device, to: cell.device };
            // SAFETY: the image can be copied, holds the piece, and every barrier is tracked.
            let staged = unsafe { transfers.exchange.pack(subresource, route, Due::Later) }?;
            let regions = rows(first, piece.height().into(), pitch);
            self.waiting.push(Delivery { staged, target, regions, after: after.clone() });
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
        if !self.held.is_empty() && !is_copy_queue_busy {
            transfers.exchange.draw.record(Work::Render(None))?.barrier();
        }
        for Held { staged, copies } in std::mem::take(&mut self.held) {
            let (device, mut kept_in) = (staged.route.from, None);
            for (target, region) in copies {
                if is_copy_queue_busy {
                    let after =
                        transfers.resources.read_back_writers(target).cloned().unwrap_or_default();
                    self.waiting.push(Delivery {
                        staged: staged.clone(),
                        target,
                        regions: vec![region],
                        after,
                    });
                    continue;
                }
                let copy = Transfer::Buffers {
                    from: staged.buffer(),
                    to: target,
                    regions: &[region],
                    host: None,
                };
                // SAFETY: the staged copy holds the region, which was that of a valid copy to the target.
                unsafe { write(transfers, target, device, &copy) }?;
                // The write may have begun another batch, which must keep the staged copy too.
                let batch = transfers.exchange.draw.position().0;
                if kept_in.replace(batch) != Some(batch) {
                    staged.keep_for(&mut transfers.exchange.draw);
                }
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

/// Records on the draw queue, behind the target's earlier writers on other devices and queues.
///
/// # Safety
/// The part must lie within a valid transfer to the target, and the device hold its source.
unsafe fn write(
    transfers: &mut Transfers,
    target: vk::Buffer,
    device: usize,
    part: &Transfer,
) -> Result<()> {
    let (draw, mut writers) =
        (&mut transfers.exchange.draw, transfers.resources.read_back_writers(target));
    for earlier in writers.as_deref_mut().map(std::mem::take).unwrap_or_default() {
        if !draw.precedes(&earlier, device) && !earlier.is_done()? {
            draw.submit()?;
            draw.wait(device, &earlier);
        }
    }
    // SAFETY: the caller's part is valid, and its device holds the source.
    unsafe { part.record(draw.record_on(Work::Render(None), DeviceMask::only(device))?) };
    writers.into_iter().for_each(|writers| writers.push(draw.pending(device)));
    Ok(())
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
