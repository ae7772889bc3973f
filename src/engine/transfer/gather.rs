//! Bringing each device the pixels and bytes that it lacks.

use std::sync::Arc;

use ash::vk;

use super::multisample::SampleCopier;
use crate::{
    DeviceMask,
    engine::{
        schedule::{Access, BufferUse, BufferWrite},
        track::{DeletionQueue, LocalLists, Regions, Resources, Source, SubresourceId},
    },
    plan::negotiate::Move,
    vulkan::{
        Result,
        exchange::{Due, Exchange, StagedCopy},
        timing::Work,
    },
};

/// All that a transfer works on, borrowed for one submission.
pub struct Transfers<'a> {
    pub exchange: &'a mut Exchange,
    pub resources: &'a mut Resources,
    pub samples: &'a mut SampleCopier,
    pub deletions: &'a mut DeletionQueue,
}

/// What a staged copy is unpacked into.
enum Target {
    Pixels(SubresourceId),
    Samples(SubresourceId, vk::ImageAspectFlags),
    Bytes(vk::Buffer, vk::BufferCopy),
}

/// The copies of one gather.
#[derive(Default)]
pub struct Copies {
    packed: Vec<(Target, StagedCopy)>,
    prefetched: Vec<(Target, Arc<StagedCopy>)>,
}

impl Transfers<'_> {
    /// The devices that are not on standby.
    pub fn awake(&self) -> DeviceMask {
        self.exchange.draw.devices
    }

    /// Brings each device what it `needs`, and `devices` what they use of `buffers`. Tells whether
    /// anything had to move.
    ///
    /// # Safety
    /// The resources must live until the open batch is done. No subresource may be listed twice.
    pub unsafe fn gather(
        &mut self,
        needs: &[(SubresourceId, Regions)],
        buffers: &[BufferUse],
        devices: DeviceMask,
    ) -> Result<bool> {
        // SAFETY: the caller vouches for the resources, and nothing is recorded between the two halves.
        unsafe { self.send(needs, buffers, devices).and_then(|copies| self.receive(copies)) }
    }

    /// The first half of a [`gather`](Self::gather). If anything has to move, this ends the batch.
    ///
    /// # Safety
    /// As for that. Nothing that is recorded before the second half may touch the same resources.
    pub unsafe fn send(
        &mut self,
        needs: &[(SubresourceId, Regions)],
        buffers: &[BufferUse],
        devices: DeviceMask,
    ) -> Result<Copies> {
        let mut copies = Copies::default();
        for (id, need) in needs {
            // SAFETY: the caller keeps the image alive.
            unsafe { self.pack_pixels(*id, need, &mut copies) }?;
        }
        for usage in buffers.iter().filter(|usage| usage.access != Access::Replaces) {
            // SAFETY: the caller keeps the buffer alive.
            unsafe { self.pack_bytes(usage, devices, &mut copies) }?;
        }
        if !copies.packed.is_empty() {
            self.exchange.dispatch(copies.packed.iter_mut().map(|(_, copy)| copy))?;
        }
        Ok(copies)
    }

    /// The second half of a [`gather`](Self::gather).
    ///
    /// # Safety
    /// The resources must live until the open batch is done.
    pub unsafe fn receive(&mut self, Copies { packed, prefetched }: Copies) -> Result<bool> {
        if packed.is_empty() && prefetched.is_empty() {
            return Ok(false);
        }
        // Only what follows is to wait.
        self.exchange.draw.submit()?;
        let prefetched = prefetched.iter().map(|(target, copy)| (target, &**copy));
        for (target, copy) in prefetched.chain(packed.iter().map(|(target, copy)| (target, copy))) {
            let (draw, resources) = (&mut self.exchange.draw, &*self.resources);
            // SAFETY: the caller keeps the target alive. The copy was packed from another instance of
            // the same resource, so it fits, and it has been dispatched.
            unsafe {
                match *target {
                    Target::Pixels(id) => {
                        copy.unpack(draw, resources.subresource(id), Work::Gather)
                    }
                    Target::Bytes(buffer, region) => copy.unpack_bytes(draw, buffer, region),
                    Target::Samples(id, aspect) => {
                        let (image, samples) =
                            (resources.subresource(id), resources.image(id).samples());
                        self.samples.unpack(self.exchange, copy, image, samples, aspect)
                    }
                }
            }?;
        }
        Ok(true)
    }

    /// # Safety
    /// The image must live until the open batch is done.
    unsafe fn pack_pixels(
        &mut self,
        id: SubresourceId,
        need: &Regions,
        copies: &mut Copies,
    ) -> Result<()> {
        let state = self.resources.image(id);
        if !state.is_transferable() {
            return Ok(());
        }
        let (samples, image) = (state.samples(), self.resources.subresource(id));
        let (prefetched, trips) = self.resources.state_mut(id).supply(need);
        copies.prefetched.extend(prefetched.into_iter().map(|it| (Target::Pixels(id), it.into())));
        for trip in trips {
            // SAFETY: the caller keeps the image alive. The interceptor gave it the usage to be
            // transferred, and the replay follows every barrier, so its layout is the tracked one.
            unsafe {
                if samples == 1 {
                    let copy = self.exchange.pack(image, trip, Due::Now)?;
                    copies.packed.push((Target::Pixels(id), copy));
                } else {
                    let all = self.samples.pack(self.exchange, image, samples, trip)?.into_iter();
                    copies.packed.extend(all.map(|(aspect, it)| (Target::Samples(id, aspect), it)));
                }
            }
        }
        Ok(())
    }

    /// # Safety
    /// The buffer must live until the open batch is done.
    unsafe fn pack_bytes(
        &mut self,
        usage: &BufferUse,
        devices: DeviceMask,
        copies: &mut Copies,
    ) -> Result<()> {
        let buffer = usage.buffer;
        let Some(residency) = self.resources.residency(buffer) else { return Ok(()) };
        for (bytes, to, source) in residency.supply(usage.bytes.clone(), devices) {
            let region =
                vk::BufferCopy::default().dst_offset(bytes.start).size(bytes.end - bytes.start);
            match source {
                Source::Prefetched(copy, offset) => {
                    copies.prefetched.push((Target::Bytes(buffer, region.src_offset(offset)), copy))
                }
                Source::Device(from) => {
                    // SAFETY: the caller keeps the buffer alive, its residency covers only bytes that
                    // it has, and the interceptor lets every buffer be copied both ways.
                    let copy = unsafe {
                        self.exchange.pack_bytes(
                            &[(buffer, bytes)],
                            Move::between(from, to),
                            Due::Now,
                        )
                    }?;
                    copies.packed.push((Target::Bytes(buffer, region), copy));
                }
            }
        }
        Ok(())
    }

    /// Gives every device that is awake the holder's instance of each list.
    pub fn level(&mut self, lists: &LocalLists) -> Result<()> {
        for holder in lists.values().map(|list| list.holder).collect::<DeviceMask>().iter() {
            let held = lists.iter().filter(|(_, list)| list.holder == holder);
            let all: Vec<_> =
                held.map(|(&it, _)| (it, 0..self.resources.buffer_size(it))).collect();
            let others = self.awake() & !DeviceMask::only(holder);
            // SAFETY: a buffer leaves the lists when it is destroyed, and the interceptor lets every
            // storage buffer be copied both ways.
            self.keeping_objects(|it| unsafe { it.copy_bytes(&all, holder, others) })?;
        }
        Ok(())
    }

    /// Submits what `record` does with objects that no submission of wgpu's keeps alive.
    pub(super) fn keeping_objects(
        &mut self,
        record: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let submitted = record(self).and_then(|()| self.exchange.draw.submit());
        let batch = submitted.inspect_err(|_| self.exchange.draw.gpu.drain())?;
        self.deletions.hold_until(batch);
        Ok(())
    }

    /// Copies parts of buffers from one device's instances to those of others.
    ///
    /// # Safety
    /// The buffers must hold the bytes, allow copies both ways, and live until the batch is done.
    pub(super) unsafe fn copy_bytes(
        &mut self,
        parts: &[BufferWrite],
        from: usize,
        receivers: DeviceMask,
    ) -> Result<()> {
        for to in receivers.iter().filter(|_| !parts.is_empty()) {
            let mut at = 0;
            // SAFETY: the caller vouches for the buffers. `pack_bytes` lays the ranges one after another,
            // so each region lies within the staged copy.
            unsafe {
                let mut staged =
                    self.exchange.pack_bytes(parts, Move::between(from, to), Due::Now)?;
                self.exchange.dispatch([&mut staged])?;
                for (buffer, bytes) in parts {
                    let size = bytes.end - bytes.start;
                    let region = vk::BufferCopy { src_offset: at, dst_offset: bytes.start, size };
                    staged.unpack_bytes(&mut self.exchange.draw, *buffer, region)?;
                    at += size;
                }
            }
        }
        Ok(())
    }

    /// Starts all of a subresource on its way to `devices`, beside the drawing. They unpack it only
    /// when they need it.
    ///
    /// # Safety
    /// The image must live until the open batch is done.
    pub unsafe fn prefetch_pixels(&mut self, id: SubresourceId, devices: DeviceMask) -> Result<()> {
        let is_copyable = self.resources.image(id).is_copyable();
        let Some(residency) = self.resources.state(id).residency().filter(|_| is_copyable) else {
            return Ok(());
        };
        let wanted = Regions::whole(devices, self.resources.size(id));
        let (trips, image) =
            (residency.clone().supply(&wanted, residency), self.resources.subresource(id));
        // SAFETY: the caller keeps the image alive. It is copyable, and in its tracked layout.
        let pack = |trip| unsafe { self.exchange.pack(image, trip, Due::Later) };
        let mut copies = trips.into_iter().map(pack).collect::<Result<Vec<_>>>()?;
        if !copies.is_empty() {
            self.exchange.dispatch(&mut copies)?;
        }
        self.resources.state_mut(id).set_prefetched(copies);
        Ok(())
    }

    /// The same for a buffer, if another device has needed it before.
    ///
    /// # Safety
    /// The buffer must live until the open batch is done.
    pub unsafe fn prefetch_bytes(&mut self, buffer: vk::Buffer, devices: DeviceMask) -> Result<()> {
        let Some(residency) = self.resources.residency(buffer) else { return Ok(()) };
        let mut copies = Vec::new();
        for (bytes, from, to) in residency.to_prefetch(devices) {
            let source = [(buffer, bytes.clone())];
            // SAFETY: the caller keeps the buffer alive, and its residency covers only bytes that it has.
            let copy =
                unsafe { self.exchange.pack_bytes(&source, Move::between(from, to), Due::Later) }?;
            copies.push((bytes, copy));
        }
        if !copies.is_empty() {
            self.exchange.dispatch(copies.iter_mut().map(|(_, copy)| copy))?;
        }
        copies.into_iter().for_each(|(bytes, copy)| residency.add_prefetched(bytes, copy));
        Ok(())
    }
}
