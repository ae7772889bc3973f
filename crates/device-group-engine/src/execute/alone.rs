//! Running a game on one device, once it has used Vulkan in a way that cannot be followed.
//!
//! Its command buffers are then recorded as they were given, so the result rests on no knowledge of them. The
//! other devices can still show the finished canvases.

use ash::vk::{self, Handle};
use device_group_graph::{Need, Piece, Regions, Resource};
use device_group_plan::{DeviceMask, rect::URect};
use device_group_vulkan::{Result, commands::Commands, rect_2d, timing::Work};

use super::{descriptor_sets::DescriptorSets, labels::Labels};
use crate::{
    command::{Command, Label, Query, Transfer},
    transfer::{ReadBacks, Transfers, copies_results_from},
};

/// The first device is the one whose properties the game was shown.
pub const DEVICE: usize = 0;

/// # Safety
/// The command buffers must make a valid submission, whose resources live until the open batch is done.
pub unsafe fn record(
    transfers: &mut Transfers,
    sets: &mut DescriptorSets,
    labels: Labels,
    buffers: &[&[Command]],
) -> Result<()> {
    let gpu = transfers.exchange.draw.gpu.clone();
    let (device, work) = (&gpu.device, Work::Render(None));
    let begin = |transfers: &mut Transfers| {
        let commands = transfers.exchange.draw.record_apart(work, DeviceMask::only(DEVICE))?;
        // SAFETY: it is replaced whenever anything else has used the recorder.
        Result::<_>::Ok(unsafe { commands.detach(&gpu) })
    };
    let (alone, mut open) = (DeviceMask::only(DEVICE), Vec::new());
    for buffer in buffers {
        let mut commands = begin(transfers)?;
        // SAFETY: these are the calls of the caller's valid submission, in their order, for a device that holds
        // everything. Each label is closed in the command buffer in which it is opened.
        unsafe {
            labels.open(&open, commands);
            for command in *buffer {
                match command {
                    // It may end one that was begun in an earlier submission.
                    Command::Label(Label::End) if open.pop().is_none() => {}
                    Command::Label(label) => {
                        open.extend(matches!(label, Label::Begin(_)).then_some(label));
                        labels.record(label, commands)
                    }
                    Command::Barrier(barrier) => {
                        transfers.resources.follow_layouts(barrier);
                        barrier.record(commands)
                    }
                    Command::BeginPass(pass) => {
                        let info = vk::RenderPassBeginInfo::default()
                            .render_pass(pass.render_pass)
                            .framebuffer(pass.framebuffer)
                            .render_area(rect_2d(URect { max: pass.size, ..URect::default() }))
                            .clear_values(pass.clear_values);
                        device.cmd_begin_render_pass(
                            commands.raw(),
                            &info,
                            vk::SubpassContents::INLINE,
                        )
                    }
                    Command::EndPass => device.cmd_end_render_pass(commands.raw()),
                    Command::Viewport(it) => device.cmd_set_viewport(commands.raw(), 0, &[*it]),
                    Command::Scissor(it) => {
                        device.cmd_set_scissor(commands.raw(), 0, &[rect_2d(*it)])
                    }
                    Command::State(state) => {
                        sets.translate(transfers.resources, *state)?.record(commands)
                    }
                    Command::Draw(draw) => draw.record(commands),
                    Command::Dispatch(dispatch) => dispatch.record(commands),
                    Command::Query(query) => {
                        if let Query::End(pool, index) | Query::Timestamp(pool, index, _) = *query {
                            let (pool, index) =
                                (Resource::queries(pool.as_raw()), u64::from(index));
                            transfers.residency.write(
                                pool,
                                index..index + 1,
                                Regions::whole(alone, pool.size),
                            );
                        }
                        query.record(commands)
                    }
                    // Another device may have written a query before this one took over.
                    Command::Transfer(transfer)
                        if copies_results_from(transfers.residency, transfer, !alone) =>
                    {
                        labels.close(&open, commands);
                        fetch_results(transfers, transfer)?;
                        commands = begin(transfers)?;
                        labels.open(&open, commands);
                    }
                    Command::Transfer(transfer) => transfer.record(commands),
                    Command::Structure(structure) => structure.record(&gpu.structures, commands),
                    Command::Unfollowed(call) => call(commands),
                }
            }
            labels.close(&open, commands);
        }
    }
    // It stands for the semaphores by which wgpu orders its submissions.
    transfers.exchange.draw.record(work).map(Commands::barrier)
}

/// # Safety
/// As for [`record`], of whose submission the transfer must be.
unsafe fn fetch_results(transfers: &mut Transfers, transfer: &Transfer) -> Result<()> {
    let &Transfer::Results { pool, ref queries, to: (to, start), stride, .. } = transfer else {
        return Ok(());
    };
    let (awake, queries) = (transfers.awake(), u64::from(queries.start)..u64::from(queries.end));
    let held =
        transfers.residency.pieces(Resource::queries(pool.as_raw()), &queries, awake, DEVICE);
    let pieces = Vec::from_iter(held.into_iter().map(|(span, cell)| Piece { read: 0, span, cell }));
    let (target, size, mut needs) =
        (Resource::buffer(to.as_raw()), transfers.resources.buffer_size(to), Vec::new());
    for Piece { span, cell, .. } in
        pieces.iter().filter(|_| transfers.resources.read_back_writers(to).is_none())
    {
        let [first, last] =
            [span.start, span.end].map(|query| size.min(start + (query - queries.start) * stride));
        transfers.residency.write(
            target,
            first..last,
            Regions::whole(DeviceMask::only(cell.device), target.size),
        );
        needs.push(Need::whole(target, first..last, DeviceMask::only(DEVICE)));
    }
    let mut read_backs = ReadBacks::new(false, transfers.exchange);
    // SAFETY: the caller's transfer is valid, and keeps its target alive.
    unsafe {
        read_backs.record(transfers, &[Command::Transfer(transfer)], &pieces)?;
        read_backs.finish(transfers)?;
        transfers.residency.gather(&needs, awake).iter().try_for_each(|op| transfers.record(op))
    }
}
