//! Running a game on one device, once it has used Vulkan in a way that cannot be followed.
//!
//! Its command buffers are then recorded as they were given, so the result rests on no knowledge of them. The
//! other devices can still show the finished canvases.

use ash::vk;
use device_group_plan::{DeviceMask, rect::URect};
use device_group_vulkan::{Result, commands::Commands, image::Subresource, rect_2d, timing::Work};

use super::{
    descriptor_sets::DescriptorSets,
    labels::Labels,
    replay::{follow_layouts, note_owner},
};
use crate::{
    command::{Command, Transfer},
    track::{Regions, SubresourceId},
    transfer::{ReadBacks, Transfers},
};

/// The first device is the one whose properties the game was shown.
pub const DEVICE: usize = 0;

/// # Safety
/// The command buffers must make a valid submission, whose resources live until the open batch is done.
pub unsafe fn record<'a>(
    transfers: &mut Transfers,
    sets: &mut DescriptorSets,
    mut labels: Labels<'a>,
    buffers: &[&'a [Command<'a>]],
) -> Result<()> {
    let gpu = transfers.exchange.draw.gpu.clone();
    let (device, work) = (&gpu.device, Work::Render(None));
    let begin = |transfers: &mut Transfers| {
        let raw = transfers.exchange.draw.record_apart(work, DeviceMask::only(DEVICE))?.raw;
        Result::<_>::Ok(Commands { device, raw })
    };
    for buffer in buffers {
        let mut commands = begin(transfers)?;
        // SAFETY: these are the calls of the caller's valid submission, in their order, for a device that holds
        // everything. Each label is closed in the command buffer in which it is opened.
        unsafe {
            labels.open(commands);
            for command in *buffer {
                match command {
                    Command::Label(label) => labels.pass_on(label, commands),
                    Command::Barrier(barrier) => {
                        follow_layouts(transfers.resources, barrier);
                        barrier.record(commands)
                    }
                    Command::BeginPass(pass) => {
                        let info = vk::RenderPassBeginInfo::default()
                            .render_pass(pass.render_pass)
                            .framebuffer(pass.framebuffer)
                            .render_area(rect_2d(URect { max: pass.size, ..URect::default() }))
                            .clear_values(pass.clear_values);
                        device.cmd_begin_render_pass(
                            commands.raw,
                            &info,
                            vk::SubpassContents::INLINE,
                        )
                    }
                    Command::EndPass => device.cmd_end_render_pass(commands.raw),
                    Command::Viewport(it) => device.cmd_set_viewport(commands.raw, 0, &[*it]),
                    Command::Scissor(it) => {
                        device.cmd_set_scissor(commands.raw, 0, &[rect_2d(*it)])
                    }
                    Command::State(state) => {
                        sets.translate(transfers.resources, *state)?.record(commands)
                    }
                    Command::Draw(draw) => draw.record(commands),
                    Command::Dispatch(dispatch) => dispatch.record(commands),
                    Command::Query(query) => {
                        note_owner(transfers.resources, query, DEVICE);
                        query.record(commands)
                    }
                    Command::Transfer(transfer)
                        if copies_results_of_others(transfers, transfer) =>
                    {
                        labels.close(commands);
                        fetch_results(transfers, transfer)?;
                        commands = begin(transfers)?;
                        labels.open(commands);
                    }
                    Command::Transfer(transfer) => transfer.record(commands),
                    Command::Structure(structure) => structure.record(&gpu.structures, commands),
                    Command::Unfollowed(call) => call(commands),
                }
            }
            labels.close(commands);
        }
    }
    // It stands for the semaphores by which wgpu orders its submissions.
    transfers.exchange.draw.record(work).map(Commands::barrier)
}

/// Another device may have written a query before this one took over.
fn copies_results_of_others(transfers: &Transfers, transfer: &Transfer) -> bool {
    let Transfer::Results { pool, queries, .. } = transfer else { return false };
    transfers.resources.query_owners(*pool, queries.clone()).flatten().any(|owner| owner != DEVICE)
}

/// # Safety
/// As for [`record`], of whose submission the transfer must be.
unsafe fn fetch_results(transfers: &mut Transfers, transfer: &Transfer) -> Result<()> {
    let (Some(target), alone) = (transfer.target(), DeviceMask::only(DEVICE)) else {
        return Ok(());
    };
    transfers.resources.mark_divergent(target, alone);
    transfers.resources.residency(target).into_iter().for_each(|it| it.write(0..u64::MAX, alone));
    let mut read_backs = ReadBacks::new(DEVICE, false, transfers.exchange);
    // SAFETY: the caller's transfer is valid, and keeps its target alive.
    unsafe {
        read_backs.record(transfers, transfer)?;
        read_backs.finish(transfers)?;
        transfers.gather(&[], &[(target, 0..u64::MAX, alone)]).map(drop)
    }
}

/// Makes a canvas ready to be gathered to `devices`, which have run none of its barriers.
///
/// # Safety
/// The canvas must have been drawn, and live until the open batch is done.
pub unsafe fn share_canvas(
    transfers: &mut Transfers,
    id: SubresourceId,
    devices: DeviceMask,
) -> Result<()> {
    let (alone, resources) = (DeviceMask::only(DEVICE), &mut *transfers.resources);
    let (canvas, size, others) = (resources.subresource(id), resources.size(id), devices & !alone);
    resources.state_mut(id).set_residency(Some(Regions::whole(alone, size)));
    resources.state_mut(id).set_prefetched(Vec::new());
    if !others.is_empty() {
        let stale = Subresource { layout: vk::ImageLayout::UNDEFINED, ..canvas };
        let commands = transfers.exchange.draw.record(Work::Gather)?.on(others);
        // SAFETY: the caller keeps the canvas alive, and any layout can be reached from the undefined one.
        unsafe { commands.transition(stale, canvas.layout) };
    }
    Ok(())
}
