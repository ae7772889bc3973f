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
    recorder::Recorder,
    timeline::SyncPoints,
    timing::Work,
};
use glam::UVec2;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use smallvec::smallvec;

use super::parcels::Transfers;
use crate::{
    command::{Command, Transfer, slices},
    track::Level,
};

/// The largest copy from a buffer that waits on its device.
const MAX_HELD_BYTES: u64 = 1 << 16;
/// Each that waits is copied twice. Past this many, that costs more than one wait for the link.
const MAX_HELD_COPIES: usize = 256;

/// Regions of one source, each with its target.
type Copies = Vec<(vk::Buffer, vk::BufferCopy)>;

/// Small read-backs of one device that share a staged copy.
struct Held {
    staged: StagedCopy,
    copies: Copies,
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
    /// A device, a source, and the present step's copies from that which have yet to be recorded.
    run: (usize, vk::Buffer, Copies),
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
            run: Default::default(),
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
        // SAFETY: as above.
        unsafe { self.end_run(transfers) }
    }

    unsafe fn end_run(&mut self, transfers: &mut Transfers) -> Result<()> {
        let (device, from, copies) = std::mem::take(&mut self.run);
        // SAFETY: each is a part of a valid copy, whose source the device holds.
        unsafe { write_copies(transfers, device, from, &copies, |_| {}) }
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
                        let bytes = dst_offset..dst_offset + size;
                        self.unwritten.entry(target).or_default().extend(std::iter::once(bytes));
                        if whole.size <= MAX_HELD_BYTES && held < MAX_HELD_COPIES {
                            self.hold(transfers, cell.device, from, target, region)?;
                            continue;
                        }
                        if (self.run.0, self.run.1) != (cell.device, from) {
                            self.end_run(transfers)?;
                            (self.run.0, self.run.1) = (cell.device, from);
                        }
                        self.run.2.push((target, region));
                        continue;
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
                write(transfers, [target], cell.device, &part)?;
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
            write(transfers, [target], device, transfer)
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
        // SAFETY: the contract is the same.
        unsafe { self.end_run(transfers) }?;
        if !self.held.is_empty() && !is_copy_queue_busy {
            transfers.exchange.draw.record(Work::Render(None))?.barrier();
        }
        for Held { staged, copies } in std::mem::take(&mut self.held) {
            if is_copy_queue_busy {
                self.waiting.extend(copies.into_iter().map(|(target, region)| {
                    let after =
                        transfers.resources.read_back_writers(target).cloned().unwrap_or_default();
                    Delivery { staged: staged.clone(), target, regions: vec![region], after }
                }));
                continue;
            }
            // A write may begin another batch, which must keep the staged copy too.
            let keep = |draw: &mut _| staged.keep_for(draw);
            // SAFETY: the staged copy holds the regions, which were those of valid copies to the targets.
            unsafe { write_copies(transfers, staged.route.from, staged.buffer(), &copies, keep) }?;
        }
        // wgpu orders its submissions with semaphores, which only one device could wait on.
        transfers.exchange.draw.record(Work::Render(None))?.barrier();
        if self.waiting.is_empty() {
            return Ok(());
        }
        let targets = Vec::from_iter(self.waiting.iter().map(|it| it.target));
        // SAFETY: read-back buffers and their segments are made shared, and wgpu keeps them until these sync points
        // are done.
        let sync_point = unsafe {
            for Delivery { target, regions, .. } in &mut self.waiting {
                let start;
                (*target, start) = slices::locate((*target, 0));
                regions.iter_mut().for_each(|it| it.dst_offset += start);
            }
            transfers.exchange.deliver(&std::mem::take(&mut self.waiting))?
        };
        for target in targets {
            if let Some(writers) = transfers.resources.read_back_writers(target) {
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

/// Makes one command of the copies to neighbouring slices of a segment, and calls `then` after each command.
///
/// # Safety
/// Each must be a part of a valid copy, no two may write the same byte, and the device must hold their source.
unsafe fn write_copies(
    transfers: &mut Transfers,
    device: usize,
    from: vk::Buffer,
    copies: &[(vk::Buffer, vk::BufferCopy)],
    then: impl Fn(&mut Recorder),
) -> Result<()> {
    // SAFETY: the targets of valid copies are alive.
    let place = |it: &(_, vk::BufferCopy)| unsafe { slices::locate((it.0, it.1.dst_offset)) };
    for run in copies.chunk_by(|a, b| place(a).0 == place(b).0) {
        let regions = &Vec::from_iter(run.iter().map(|it| it.1.dst_offset(place(it).1)));
        let copy = Transfer::Buffers { from, to: place(&run[0]).0, regions, host: None };
        // SAFETY: these are the caller's copies, in the real buffer that holds their targets.
        unsafe { write(transfers, run.iter().map(|it| it.0), device, &copy) }?;
        then(&mut transfers.exchange.draw);
    }
    Ok(())
}

/// Records on the draw queue, behind the targets' earlier writers on other devices and queues.
///
/// # Safety
/// The part must lie within valid transfers to the targets, and the device hold its source.
unsafe fn write(
    transfers: &mut Transfers,
    targets: impl IntoIterator<Item = vk::Buffer> + Clone,
    device: usize,
    part: &Transfer,
) -> Result<()> {
    let (draw, resources) = (&mut transfers.exchange.draw, &mut *transfers.resources);
    for target in targets.clone() {
        for earlier in resources.read_back_writers(target).map(std::mem::take).unwrap_or_default() {
            if !draw.precedes(&earlier, device) && !earlier.is_done()? {
                draw.submit()?;
                draw.wait(device, &earlier);
            }
        }
    }
    // SAFETY: the caller's part is valid, and its device holds the source.
    unsafe { part.record(draw.record_on(Work::Render(None), DeviceMask::only(device))?) };
    for target in targets {
        resources
            .read_back_writers(target)
            .into_iter()
            .for_each(|it| *it = smallvec![draw.pending(device)]);
    }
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
