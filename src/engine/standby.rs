//! Giving no work at all to the devices that the plan does not use.
//!
//! An idle device would otherwise make every upload and run every shader that writes a buffer, and a
//! slow one would hold the frame up. So it *rests*, and what it misses goes on a [`Backlog`].
//!
//! | when | what happens |
//! | --- | --- |
//! | it is put to rest | what only it holds goes to a device that is awake |
//! | the plan needs it, or the backlog cannot take a submission | it is sent what it has missed |

use std::ops::Range;

use ash::vk;
use bevy_platform::collections::HashMap;

use super::{
    command::{Command, Transfer},
    gather::Mover,
    holdings::Holdings,
    resources::Resources,
    steps::{Access, BufferUse, Step},
};
use crate::{
    DeviceMask,
    plan::negotiate::Move,
    vulkan::{Result, exchange::Due, image::Subresource, timing::Work},
};

/// The frames of one plan after which devices rest. They double each time that a submission wakes one.
const PATIENCE: Range<u32> = 3..1024;
/// This bounds the hitch when a device wakes.
const MOST_BYTES: u64 = 128 << 20;
/// Each subresource is sent in an allocation of its own, so it counts as at least this.
const LEAST_BYTES: u64 = 256 << 10;

/// Bytes that a submission writes.
pub type Written = (vk::Buffer, Range<u64>);

/// What has changed since the devices were put to rest.
///
/// Rendered images and evolved buffers are gathered when they are read, so a device that wakes is not sent them.
/// Which those are is as of the last submission that it missed: the one that wakes it may read an upload
/// unnoted, and only then write to it.
#[derive(Default)]
pub struct Backlog {
    /// None that is evolved.
    pub buffers: HashMap<vk::Buffer, Range<u64>>,
    /// Changed in contents or in layout, and whether it is rendered.
    pub images: HashMap<vk::Image, bool>,
}

#[derive(Default)]
pub struct Standby {
    needed: DeviceMask,
    quiet_frames: u32,
    patience: u32,
}

fn awake(mover: &Mover) -> DeviceMask {
    mover.exchange.draw.devices
}

fn resting(mover: &Mover) -> DeviceMask {
    mover.exchange.draw.gpu.all() & !awake(mover)
}

impl Standby {
    pub fn end_frame(&mut self) {
        self.quiet_frames = self.quiet_frames.saturating_add(1);
    }

    /// Wakes the devices that are `needed`, and in time rests the others.
    pub fn follow(&mut self, mover: &mut Mover, needed: DeviceMask) -> Result<()> {
        if needed != self.needed {
            *self = Self { needed, quiet_frames: 0, patience: PATIENCE.start };
            return wake(mover);
        }
        let is_due = self.quiet_frames >= self.patience && !needed.is_empty();
        if is_due && awake(mover) != needed { rest_all_but(mover, needed) } else { Ok(()) }
    }

    /// Puts a submission on the backlog, or else wakes every device to run it.
    pub fn admit(&mut self, mover: &mut Mover, steps: &[Step], written: &[Written]) -> Result<()> {
        let resting = resting(mover);
        if resting.is_empty() || mover.resources.postpone(steps, written, resting) {
            return Ok(());
        }
        (self.quiet_frames, self.patience) = (0, (2 * self.patience).min(PATIENCE.end));
        wake(mover)
    }
}

fn hull(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.min(b.start)..a.end.max(b.end)
}

impl Backlog {
    fn add_bytes(&mut self, buffer: vk::Buffer, bytes: Range<u64>) {
        self.buffers
            .entry(buffer)
            .and_modify(|known| *known = hull(known, &bytes))
            .or_insert(bytes);
    }
}

impl Resources {
    /// Tells whether the `resting` devices can do without a submission. If so, notes what they miss.
    fn postpone(&mut self, steps: &[Step], written: &[Written], resting: DeviceMask) -> bool {
        let mut new = Backlog::default();
        let mut touch = |image| {
            if !self.backlog.images.contains_key(&image) {
                new.images.insert(image, false);
            }
        };
        for step in steps {
            step.writes.iter().for_each(|id| touch(id.image));
            match step.commands[0] {
                Command::Barrier(barrier) => barrier.images.iter().for_each(|it| touch(it.image)),
                Command::Transfer(Transfer::Upload { to, .. }) => touch(to.0),
                Command::Transfer(Transfer::Results { pool, queries, .. }) => {
                    let owners = self.query_owners.get(pool).into_iter().flatten();
                    let mut owners = owners.skip(queries.start as usize).take(queries.len());
                    if owners.any(|&owner| resting.contains(owner.into())) {
                        return false;
                    }
                }
                _ => {}
            }
        }
        for (buffer, bytes) in written.iter().filter(|it| !self.evolved.contains_key(&it.0)) {
            let size = self.buffers.get(buffer).map_or(0, |state| state.size);
            let (bytes, known) =
                (bytes.start..bytes.end.min(size), self.backlog.buffers.get(buffer));
            let wider = known.map_or(bytes.clone(), |known| hull(known, &bytes));
            if !bytes.is_empty() && known != Some(&wider) {
                new.add_bytes(*buffer, wider);
            }
        }
        let is_same = new.images.is_empty() && new.buffers.is_empty();
        if !is_same && self.bytes_to_send(&new).is_none_or(|bytes| bytes > MOST_BYTES) {
            return false;
        }
        self.backlog.images.extend(new.images);
        self.backlog.buffers.extend(new.buffers);
        self.backlog.buffers.retain(|buffer, _| !self.evolved.contains_key(buffer));
        for (image, is_rendered) in self.backlog.images.iter_mut().filter(|it| !*it.1) {
            *is_rendered = self.images.get(image).is_some_and(|state| state.rendered);
        }
        true
    }

    /// What waking would take with `new` on the backlog, if all of it can be sent.
    fn bytes_to_send(&self, new: &Backlog) -> Option<u64> {
        let kept = self.backlog.buffers.iter().filter(|it| !new.buffers.contains_key(it.0));
        let mut bytes: u64 = kept.chain(&new.buffers).map(|(_, it)| it.end - it.start).sum();
        for &image in self.backlog.images.keys().chain(new.images.keys()) {
            let state = self.images.get(&image).filter(|state| state.transferable)?;
            // A rendered image is gathered if it is read, and most are drawn afresh.
            for id in self.subresources(image).filter(|_| !state.rendered) {
                let texels = state.extent(id.mip).as_u64vec3().element_product();
                bytes += (texels * state.texel_bytes()).max(LEAST_BYTES);
            }
        }
        Some(bytes)
    }
}

/// Submits what `record` does with objects that no submission of wgpu's keeps alive.
fn keeping_objects(mover: &mut Mover, record: impl FnOnce(&mut Mover) -> Result<()>) -> Result<()> {
    let submitted = record(mover).and_then(|()| mover.exchange.draw.submit());
    mover.resources.used_until = Some(submitted.inspect_err(|_| mover.exchange.draw.gpu.drain())?);
    Ok(())
}

fn rest_all_but(mover: &mut Mover, awake: DeviceMask) -> Result<()> {
    let (keeper, resources) = (DeviceMask::only(awake.lowest()), &mut *mover.resources);
    let is_on_others = |held: &Holdings| !(held.devices() & !awake).is_empty();
    let needs: Vec<_> = (resources.images.keys().flat_map(|&image| resources.subresources(image)))
        .filter(|&id| resources.state(id).held.as_ref().is_some_and(is_on_others))
        .map(|id| (id, Holdings::whole(keeper, resources.size(id))))
        .collect();
    let mut uses = Vec::new();
    for (&buffer, evolved) in &mut resources.evolved {
        let parts = evolved.parts(&(0..u64::MAX)).iter().filter(|it| (it.held & awake).is_empty());
        uses.extend(parts.map(|it| BufferUse {
            buffer,
            bytes: it.bytes.clone(),
            access: Access::Reads,
        }));
    }
    // SAFETY: the objects are kept, and each subresource is listed once.
    keeping_objects(mover, |mover| unsafe { mover.gather(&needs, &uses, keeper).map(drop) })?;
    mover.exchange.draw.devices = awake;

    // No later gather may take a resting device for its source.
    for (id, _) in needs {
        mover.resources.state_mut(id).held.iter_mut().for_each(|held| *held = held.only(awake));
    }
    for evolved in mover.resources.evolved.values_mut() {
        evolved.parts(&(0..u64::MAX)).iter_mut().for_each(|part| part.held = part.held & awake);
    }
    Ok(())
}

fn wake(mover: &mut Mover) -> Result<()> {
    let (awake, resting) = (awake(mover), resting(mover));
    if resting.is_empty() {
        return Ok(());
    }
    mover.exchange.draw.submit()?;
    mover.exchange.draw.devices = awake | resting;
    let Backlog { buffers, images } = std::mem::take(&mut mover.resources.backlog);
    // SAFETY: the objects are kept, and the backlog takes only what can be sent.
    keeping_objects(mover, |mover| unsafe {
        catch_up_images(mover, images, awake, resting)?;
        catch_up_buffers(mover, &Vec::from_iter(buffers), awake.lowest(), resting)
    })
}

/// # Safety
/// The images must be alive and transferable.
unsafe fn catch_up_images(
    mover: &mut Mover,
    images: HashMap<vk::Image, bool>,
    awake: DeviceMask,
    woken: DeviceMask,
) -> Result<()> {
    let (resources, mut uploaded) = (&mut *mover.resources, Vec::new());
    let ids: Vec<_> = images.keys().flat_map(|&image| resources.subresources(image)).collect();
    for id in ids {
        let (current, size) = (resources.subresource(id), resources.size(id));
        if current.layout == vk::ImageLayout::UNDEFINED {
            continue;
        }
        let stale = Subresource { layout: vk::ImageLayout::UNDEFINED, ..current };
        let commands = mover.exchange.draw.record(Work::Gather)?.on(woken);
        // SAFETY: the caller's promise. The woken devices' contents are given up.
        unsafe { commands.transition(stale, current.layout) };
        resources.state_mut(id).held.get_or_insert_with(|| Holdings::whole(awake, size));
        if !images[&id.image] {
            uploaded.push((id, Holdings::whole(awake | woken, size)));
        }
    }
    // SAFETY: the caller's promise.
    unsafe { mover.gather(&uploaded, &[], DeviceMask::NONE) }?;
    uploaded.into_iter().for_each(|(id, _)| mover.resources.state_mut(id).held = None);
    Ok(())
}

/// # Safety
/// The buffers must be alive, hold the bytes, and allow copies both ways.
unsafe fn catch_up_buffers(
    mover: &mut Mover,
    missed: &[Written],
    from: usize,
    woken: DeviceMask,
) -> Result<()> {
    let exchange = &mut *mover.exchange;
    for to in woken.iter().filter(|_| !missed.is_empty()) {
        let (trip, mut at) = (Move { rect: Default::default(), from, to }, 0);
        // SAFETY: the caller's promise. The parcel holds the ranges one after another.
        unsafe {
            let mut parcel = exchange.pack_bytes(missed, trip, Due::Now)?;
            exchange.dispatch([&mut parcel])?;
            for (buffer, bytes) in missed {
                let size = bytes.end - bytes.start;
                let region = vk::BufferCopy { src_offset: at, dst_offset: bytes.start, size };
                parcel.unpack_bytes(&mut exchange.draw, *buffer, region)?;
                at += size;
            }
        }
    }
    Ok(())
}
