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

use ash::vk::{self, Handle};
use device_group_graph::{Need, Resource};
use device_group_plan::DeviceMask;
use device_group_vulkan::{Result, commands::Commands, image::Subresource, timing::Work};

use super::{backlog::Backlog, parcels::Transfers};
use crate::{
    build::Submission,
    track::{Level, Object},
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
    pub fn admit(&mut self, transfers: &mut Transfers, submission: &Submission) -> Result<()> {
        let standby = on_standby(transfers);
        if standby.is_empty()
            || self.backlog.try_add(transfers.resources, transfers.residency, submission, standby)
        {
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
        transfers.submit_apart(|transfers| {
            let mut missed = Vec::from_iter(
                buffers
                    .into_iter()
                    .map(|(it, (bytes, is_owed))| (Resource::buffer(it.as_raw()), bytes, is_owed)),
            );
            for (image, is_owed) in images {
                for level in transfers.resources.levels(image) {
                    // SAFETY: the backlog drops what is destroyed, and `submit_apart` holds back any later destruction.
                    let defined = unsafe { adopt_layout(transfers, &level, woken) }?;
                    let resource = transfers.resources.resource(&level);
                    missed.extend(defined.into_iter().map(|layers| (resource, layers, is_owed)));
                }
            }
            missed.iter().for_each(|(resource, span, _)| {
                transfers.residency.patch(*resource, span.clone(), awake)
            });
            let owed = missed
                .into_iter()
                .filter(|it| it.2)
                .map(|(resource, span, _)| Need::whole(resource, span, woken));
            Ok(transfers.residency.gather(&Vec::from_iter(owed), awake | woken))
        })
    }
}

/// Puts all other devices on standby.
fn keep_awake(transfers: &mut Transfers, staying: DeviceMask) -> Result<()> {
    let awake = transfers.awake();
    transfers.submit_apart(|transfers| Ok(transfers.residency.evacuate(staying, awake)))?;
    transfers.exchange.draw.devices = staying;
    Ok(())
}

/// Brings the instances of an image on `devices`, which have missed barriers, into its layout. They lose their
/// contents. Gives the layers that have a layout at all.
///
/// # Safety
/// The image must live until the open batch is done.
pub unsafe fn adopt_layout(
    transfers: &mut Transfers,
    level: &Level,
    devices: DeviceMask,
) -> Result<Vec<Range<u64>>> {
    let mut defined = Vec::new();
    for current in
        transfers.resources.subresources(level).filter(|it| it.layout != vk::ImageLayout::UNDEFINED)
    {
        let stale = Subresource { layout: vk::ImageLayout::UNDEFINED, ..current };
        let commands = transfers.exchange.draw.record_on(Work::Gather, devices)?;
        // SAFETY: the caller keeps the image alive, and any layout can be reached from the undefined one.
        unsafe { commands.transition(stale, current.layout) };
        defined.push(current.layer.into()..u64::from(current.layer) + 1);
    }
    Ok(defined)
}
