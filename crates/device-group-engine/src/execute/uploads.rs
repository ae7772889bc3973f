//! Taking a submission's uploads over the link together.
//!
//! Bevy writes hundreds of buffers a frame, most with a few bytes, and wgpu makes a barrier and a copy for each.
//! Every copy is a trip to host memory, which under a split queues behind the other devices' pixels. So all the
//! bytes are first fetched into a scratch buffer, and each of wgpu's copies reads from there, in its own place.
//!
//! The result is the same for any game: only the host can write an upload slice, and not while a submission uses it.

use std::{collections::BTreeMap, sync::Arc};

use ash::vk;
use device_group_graph::{Affinity, Kind};
use device_group_vulkan::{
    Result, commands::Commands, exchange::Exchange, pool::PooledBuffer, recorder::Recorder,
    timing::Work,
};
use smallvec::SmallVec;

use crate::{
    build::Submission,
    command::{Command, Transfer},
};

/// Fewer are not worth the barrier that the fetch adds.
const MIN_REGIONS: usize = 16;
/// A larger burst, as when a level loads, is bound by the link's speed and not by its trips.
const MAX_BYTES: u64 = 4 << 20;

/// A submission's uploads in device memory, one after another in the order of their commands.
pub struct FetchedUploads {
    scratch: Arc<PooledBuffer>,
    /// Where the next upload's bytes start.
    next: u64,
}

/// A copy from an upload slice that every device makes, and that leaves room in the fetch for others.
struct Upload<'c> {
    segment: vk::Buffer,
    target: vk::Buffer,
    regions: &'c [vk::BufferCopy],
}

fn upload<'c>(command: &Command<'c>) -> Option<Upload<'c>> {
    match *command {
        Command::Transfer(&Transfer::Buffers { from, to, regions, host: Some(_) })
            if regions.iter().map(|region| region.size).sum::<u64>() <= MAX_BYTES / 2 =>
        {
            Some(Upload { segment: from, target: to, regions })
        }
        _ => None,
    }
}

impl FetchedUploads {
    /// Records the fetch, if it is worth it.
    ///
    /// # Safety
    /// The submission must be valid, and its resources live until the open batch is done.
    pub unsafe fn fetch(exchange: &mut Exchange, submission: &Submission) -> Result<Option<Self>> {
        let (mut fetches, mut size) = (BTreeMap::<_, Vec<_>>::new(), 0);
        let steps = submission.graph.iter().zip(&submission.sources);
        let transfers = steps.filter(|(step, _)| {
            (step.kind, step.affinity) == (Kind::Transfer, Affinity::Everywhere)
        });
        for Upload { segment, regions, .. } in
            transfers.flat_map(|it| it.1.commands).filter_map(upload)
        {
            for region in regions {
                fetches.entry(segment).or_default().push(region.dst_offset(size));
                size += region.size;
            }
        }
        if fetches.values().map(Vec::len).sum::<usize>() < MIN_REGIONS || size > MAX_BYTES {
            return Ok(None);
        }
        let scratch = exchange.scratch(size)?;
        let commands = exchange.draw.record(Work::Render(None))?;
        for (segment, regions) in fetches {
            // SAFETY: wgpu has checked that the segment holds the regions, and the caller keeps it alive. The
            // scratch buffer holds them all without overlap, and no batch is using it.
            unsafe {
                commands.device().cmd_copy_buffer(commands.raw(), segment, *scratch.raw, &regions)
            };
        }
        commands.barrier();
        exchange.draw.keep(&scratch);
        Ok(Some(Self { scratch, next: 0 }))
    }

    /// Records a command if it is an upload, and tells whether it was.
    ///
    /// # Safety
    /// It must be given the commands of the fetch's transfers, each once and in their order. `commands` must be of the open batch.
    pub unsafe fn record(
        &mut self,
        command: &Command,
        draw: &mut Recorder,
        commands: Commands,
    ) -> bool {
        let Some(Upload { target, regions, .. }) = upload(command) else { return false };
        let fetched = |region: &vk::BufferCopy| {
            self.next += region.size;
            region.src_offset(self.next - region.size)
        };
        let regions: SmallVec<[_; 2]> = regions.iter().map(fetched).collect();
        // SAFETY: wgpu has checked the target, and the fetch has laid out the same regions in the same order.
        unsafe {
            commands.device().cmd_copy_buffer(commands.raw(), *self.scratch.raw, target, &regions)
        };
        draw.keep(&self.scratch);
        true
    }
}
