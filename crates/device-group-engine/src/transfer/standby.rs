//! Giving no work at all to the devices that the plan does not use.
//!
//! An idle device would otherwise make every upload and run every shader that writes a buffer, and a
//! slow one would hold the frame up. So it goes on *standby*, and what it misses goes on a [`Backlog`].
//!
//! | when | what happens |
//! | --- | --- |
//! | it goes on standby | what only it holds goes to a device that is awake |
//! | the plan needs it, or the backlog cannot take a submission | it is sent what it has missed |

use std::ops::Range;

use ash::vk;
use device_group_plan::DeviceMask;
use device_group_vulkan::{Result, commands::Commands, image::Subresource, timing::Work};
use rustc_hash::FxHashMap;

use super::{backlog::Backlog, gather::Transfers};
use crate::{
    schedule::{BufferWrite, Step},
    track::{Object, Regions},
};

/// The frames of one plan after which unused devices go on standby. They double each time that a
/// submission wakes one.
const PATIENCE: Range<u32> = 3..1024;

#[derive(Default)]
pub struct Standby {
    needed: DeviceMask,
    quiet_frames: u32,
    patience: u32,
    backlog: Backlog,
}

fn on_standby(transfers: &Transfers) -> DeviceMask {
    transfers.exchange.draw.gpu.all() & !transfers.awake()
}

impl Standby {
    pub fn end_frame(&mut self) {
        self.quiet_frames = self.quiet_frames.saturating_add(1);
    }

    pub fn forget(&mut self, object: &Object) {
        self.backlog.forget(object);
    }

    /// Wakes the devices that are `needed`, and in time puts the others on standby.
    pub fn follow(&mut self, transfers: &mut Transfers, needed: DeviceMask) -> Result<()> {
        if needed != self.needed {
            (self.needed, self.quiet_frames, self.patience) = (needed, 0, PATIENCE.start);
            return self.wake(transfers);
        }
        let is_due = self.quiet_frames >= self.patience && !needed.is_empty();
        if is_due && transfers.awake() != needed { keep_awake(transfers, needed) } else { Ok(()) }
    }

    /// Puts a submission on the backlog, or else wakes every device to run it.
    pub fn admit(
        &mut self,
        transfers: &mut Transfers,
        steps: &[Step],
        writes: &[BufferWrite],
    ) -> Result<()> {
        let standby = on_standby(transfers);
        if standby.is_empty() || self.backlog.try_add(transfers.resources, steps, writes, standby) {
            return Ok(());
        }
        (self.quiet_frames, self.patience) = (0, (2 * self.patience).min(PATIENCE.end));
        self.wake(transfers)
    }

    /// Gives one device the latest contents of everything, and has it wait for every read-back that is under way.
    /// Nothing may be tracked afterwards, since the others stay in the batches but hold nothing.
    pub fn hand_all_to(&mut self, transfers: &mut Transfers, device: usize) -> Result<()> {
        self.wake(transfers)?;
        keep_awake(transfers, DeviceMask::only(device))?;
        let draw = &mut transfers.exchange.draw;
        draw.devices = draw.gpu.all();
        transfers.resources.all_read_back_writers().for_each(|it| draw.wait(device, it));
        draw.record(Work::Gather).map(Commands::barrier)
    }

    fn wake(&mut self, transfers: &mut Transfers) -> Result<()> {
        let (awake, woken) = (transfers.awake(), on_standby(transfers));
        if woken.is_empty() {
            return Ok(());
        }
        transfers.exchange.draw.submit()?;
        transfers.exchange.draw.devices = awake | woken;
        let Backlog { buffers, images } = std::mem::take(&mut self.backlog);
        // SAFETY: the backlog drops what is destroyed and takes only what can be sent, and
        // `keeping_objects` holds back any later destruction.
        transfers.keeping_objects(|transfers| unsafe {
            catch_up_images(transfers, images, awake, woken)?;
            transfers.copy_bytes(&Vec::from_iter(buffers), awake.lowest(), woken)
        })
    }
}

/// Puts all other devices on standby.
fn keep_awake(transfers: &mut Transfers, awake: DeviceMask) -> Result<()> {
    // A list's holder may go on standby, and so may a device that a later levelling would have to reach.
    let lists = std::mem::take(transfers.resources.local_lists());
    transfers.level(&lists)?;
    let (keeper, resources) = (DeviceMask::only(awake.lowest()), &mut *transfers.resources);
    let is_on_others = |residency: &Regions| !(residency.devices() & !awake).is_empty();
    let needs: Vec<_> = (resources.all_subresources())
        .filter(|&id| resources.state(id).residency().is_some_and(is_on_others))
        .map(|id| (id, Regions::whole(keeper, resources.size(id))))
        .collect();
    let mut uses = Vec::new();
    for (buffer, residency) in resources.divergent() {
        let parts = residency.holders(0..u64::MAX).filter(|part| (part.1 & awake).is_empty());
        uses.extend(parts.map(|(bytes, _)| (buffer, bytes, keeper)));
    }
    // SAFETY: `resources` lists only live objects, each subresource once, and `keeping_objects` holds
    // back their destruction.
    transfers.keeping_objects(|it| unsafe { it.gather(&needs, &uses).map(drop) })?;
    transfers.exchange.draw.devices = awake;

    // No later gather may take a device on standby for its source.
    for (id, _) in needs {
        let state = transfers.resources.state_mut(id);
        state.set_residency(state.residency().map(|residency| residency.only(awake)));
    }
    transfers.resources.divergent().for_each(|(_, residency)| residency.restrict_to(awake));
    Ok(())
}

/// # Safety
/// The images must be transferable, and live until the batch is done.
unsafe fn catch_up_images(
    transfers: &mut Transfers,
    images: FxHashMap<vk::Image, bool>,
    awake: DeviceMask,
    woken: DeviceMask,
) -> Result<()> {
    let (resources, mut uploaded) = (&mut *transfers.resources, Vec::new());
    let ids: Vec<_> = images.keys().flat_map(|&image| resources.subresources(image)).collect();
    for id in ids {
        let (current, size) = (resources.subresource(id), resources.size(id));
        if current.layout == vk::ImageLayout::UNDEFINED {
            continue;
        }
        let stale = Subresource { layout: vk::ImageLayout::UNDEFINED, ..current };
        let commands = transfers.exchange.draw.record(Work::Gather)?.on(woken);
        // SAFETY: the caller keeps the image alive. A transition from the undefined layout is valid
        // whatever barriers the woken devices have missed.
        unsafe { commands.transition(stale, current.layout) };
        if resources.state(id).residency().is_none() {
            resources.state_mut(id).set_residency(Some(Regions::whole(awake, size)));
        }
        if !images[&id.image] {
            uploaded.push((id, Regions::whole(awake | woken, size)));
        }
    }
    // SAFETY: the caller keeps the images alive, and the loop has listed each subresource once.
    unsafe { transfers.gather(&uploaded, &[]) }?;
    uploaded.into_iter().for_each(|(id, _)| transfers.resources.state_mut(id).set_residency(None));
    Ok(())
}
