//! Bringing each device the pixels and bytes that it lacks.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use ash::vk;
use device_group_plan::{DeviceMask, negotiate::Move};
use device_group_vulkan::{
    Result,
    exchange::{Due, Exchange, StagedCopy},
    timing::Work,
};

use super::multisample::SampleCopier;
use crate::{
    schedule::BufferWrite,
    track::{DeletionQueue, LocalLists, Regions, Resources, Source, SubresourceId, overlaid},
};

/// Bytes of a divergent buffer, and the devices that must hold them.
pub type ByteNeed = (vk::Buffer, Range<u64>, DeviceMask);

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
    Bytes(vk::Buffer, Vec<vk::BufferCopy>),
}

/// The copies of one gather.
#[derive(Default)]
pub struct Copies {
    packed: Vec<(Target, StagedCopy)>,
    /// Those that have been dispatched already, such as prefetches. One may fill several targets.
    under_way: Vec<(Target, Arc<StagedCopy>)>,
}

impl Transfers<'_> {
    /// The devices that are not on standby.
    pub fn awake(&self) -> DeviceMask {
        self.exchange.draw.devices
    }

    /// Brings each device the pixels and the bytes that it needs. Tells whether anything had to move.
    ///
    /// # Safety
    /// The resources must live until the open batch is done. No subresource may be listed twice.
    pub unsafe fn gather(
        &mut self,
        needs: &[(SubresourceId, Regions)],
        bytes: &[ByteNeed],
    ) -> Result<bool> {
        // SAFETY: the caller vouches for the resources, and nothing is recorded between the two halves.
        unsafe { self.send(needs, bytes).and_then(|copies| self.receive(copies)) }
    }

    /// The first half of a [`gather`](Self::gather). If anything has to move, this ends the batch.
    ///
    /// # Safety
    /// As for that. Nothing that is recorded before the second half may touch the same resources.
    pub unsafe fn send(
        &mut self,
        needs: &[(SubresourceId, Regions)],
        bytes: &[ByteNeed],
    ) -> Result<Copies> {
        let mut copies = Copies::default();
        for (id, need) in needs {
            // SAFETY: the caller keeps the image alive.
            unsafe { self.pack_pixels(*id, need, &mut copies) }?;
        }
        let mut buffers: Vec<_> = bytes.iter().map(|need| need.0).collect();
        buffers.sort_unstable();
        buffers.dedup();
        for buffer in buffers {
            let own =
                bytes.iter().filter(|need| need.0 == buffer).map(|need| (need.1.clone(), need.2));
            // SAFETY: the caller keeps the buffer alive.
            unsafe { self.pack_bytes(buffer, overlaid(own), &mut copies) }?;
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
    pub unsafe fn receive(&mut self, Copies { packed, under_way }: Copies) -> Result<bool> {
        if packed.is_empty() && under_way.is_empty() {
            return Ok(false);
        }
        // Only what follows is to wait.
        self.exchange.draw.submit()?;
        let under_way = under_way.iter().map(|(target, copy)| (target, &**copy));
        for (target, copy) in under_way.chain(packed.iter().map(|(target, copy)| (target, copy))) {
            let (draw, resources) = (&mut self.exchange.draw, &*self.resources);
            // SAFETY: the caller keeps the target alive. The copy was packed from another instance of
            // the same resource, so it fits, and it has been dispatched.
            unsafe {
                match *target {
                    Target::Pixels(id) => {
                        copy.unpack(draw, resources.subresource(id), Work::Gather)
                    }
                    Target::Bytes(buffer, ref regions) => copy.unpack_bytes(draw, buffer, regions),
                    Target::Samples(id, aspect) => {
                        let (image, samples) =
                            (resources.subresource(id), resources.image(id).samples());
                        self.samples.unpack(self.exchange, copy, image, samples, aspect)
                    }
                }
            }?;
        }
        packed.into_iter().for_each(|(_, copy)| self.exchange.recycle(copy));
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
        let (prefetched, routes) = self.resources.state_mut(id).supply(need);
        copies.under_way.extend(prefetched.into_iter().map(|it| (Target::Pixels(id), it.into())));
        for route in routes {
            // SAFETY: the caller keeps the image alive. The interceptor gave it the usage to be
            // transferred, and the replay follows every barrier, so its layout is the tracked one.
            unsafe {
                if samples == 1 {
                    let copy = self.exchange.pack(image, route, Due::Now)?;
                    copies.packed.push((Target::Pixels(id), copy));
                } else {
                    let all = self.samples.pack(self.exchange, image, samples, route)?.into_iter();
                    copies.packed.extend(all.map(|(aspect, it)| (Target::Samples(id, aspect), it)));
                }
            }
        }
        Ok(())
    }

    /// The needs must not overlap, or a device could be asked for bytes that it has yet to receive.
    ///
    /// # Safety
    /// The buffer must live until the open batch is done.
    unsafe fn pack_bytes(
        &mut self,
        buffer: vk::Buffer,
        needs: Vec<(Range<u64>, DeviceMask)>,
        copies: &mut Copies,
    ) -> Result<()> {
        let Some(residency) = self.resources.residency(buffer) else { return Ok(()) };
        let mut routes = BTreeMap::<_, Vec<BufferWrite>>::new();
        for (bytes, to, source) in needs.into_iter().flat_map(|it| residency.supply(it.0, it.1)) {
            match source {
                Source::Prefetched(copy, offset) => {
                    let region = unpacked(&[(buffer, bytes)])[0].src_offset(offset);
                    copies.under_way.push((Target::Bytes(buffer, vec![region]), copy))
                }
                Source::Device(from) => routes.entry((from, to)).or_default().push((buffer, bytes)),
            }
        }
        for ((from, to), parts) in routes {
            // SAFETY: the caller keeps the buffer alive, its residency covers only bytes that it has, and
            // the interceptor lets every buffer be copied both ways.
            let copy =
                unsafe { self.exchange.pack_bytes(&parts, Move::between(from, to), Due::Now) }?;
            copies.packed.push((Target::Bytes(buffer, unpacked(&parts)), copy));
        }
        Ok(())
    }

    /// Gives every device that is awake the holder's instance of each list.
    pub fn level(&mut self, lists: &LocalLists) -> Result<()> {
        for holder in lists.values().map(|list| list.holder).collect::<DeviceMask>().iter() {
            let held = lists.iter().filter(|(_, list)| list.holder == holder);
            let held = Vec::from_iter(held.map(|(&buffer, _)| buffer));
            // SAFETY: a buffer leaves the lists when it is destroyed, and nothing is recorded between the
            // two halves.
            self.keeping_objects(|it| unsafe {
                it.send_lists(&held, holder, Due::Now)
                    .and_then(|copies| it.receive(copies))
                    .map(drop)
            })?;
        }
        Ok(())
    }

    /// Starts the holder's instance of each list on its way to every other device that is awake.
    ///
    /// # Safety
    /// As for [`send`](Self::send).
    pub unsafe fn send_lists(
        &mut self,
        lists: &[vk::Buffer],
        holder: usize,
        due: Due,
    ) -> Result<Copies> {
        let all = Vec::from_iter(lists.iter().map(|&it| (it, 0..self.resources.buffer_size(it))));
        // SAFETY: the caller keeps the buffers alive, and the interceptor lets every storage buffer be
        // copied both ways.
        unsafe { self.send_bytes(&all, holder, self.awake() & !DeviceMask::only(holder), due) }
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
        // SAFETY: the caller vouches for the buffers, and nothing is recorded between the two halves.
        unsafe {
            self.send_bytes(parts, from, receivers, Due::Now)
                .and_then(|it| self.receive(it))
                .map(drop)
        }
    }

    /// The first half of [`copy_bytes`](Self::copy_bytes), with the same contract.
    unsafe fn send_bytes(
        &mut self,
        parts: &[BufferWrite],
        from: usize,
        receivers: DeviceMask,
        due: Due,
    ) -> Result<Copies> {
        // SAFETY: the caller vouches for the buffers.
        let pack = |to| unsafe { self.exchange.pack_bytes(parts, Move::between(from, to), due) };
        let receivers = receivers.iter().filter(|_| !parts.is_empty());
        let mut staged = receivers.map(pack).collect::<Result<Vec<_>>>()?;
        if !staged.is_empty() {
            self.exchange.dispatch(&mut staged)?;
        }
        let mut copies = Copies::default();
        for staged in staged.into_iter().map(Arc::new) {
            for ((buffer, _), region) in parts.iter().zip(unpacked(parts)) {
                copies.under_way.push((Target::Bytes(*buffer, vec![region]), staged.clone()));
            }
        }
        Ok(copies)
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
        let (routes, image) =
            (residency.clone().supply(&wanted, residency), self.resources.subresource(id));
        // SAFETY: the caller keeps the image alive. It is copyable, and in its tracked layout.
        let pack = |route| unsafe { self.exchange.pack(image, route, Due::Later) };
        let mut copies = routes.into_iter().map(pack).collect::<Result<Vec<_>>>()?;
        if !copies.is_empty() {
            self.exchange.dispatch(&mut copies)?;
        }
        self.resources.state_mut(id).set_prefetched(copies);
        Ok(())
    }

    /// As [`prefetch_pixels`](Self::prefetch_pixels), for a buffer that another device has needed
    /// before.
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

/// The copy that puts each part back, from a staged copy that has them one after another.
fn unpacked(parts: &[BufferWrite]) -> Vec<vk::BufferCopy> {
    let regions = parts.iter().scan(0, |end, (_, bytes)| {
        let size = bytes.end - bytes.start;
        *end += size;
        Some(vk::BufferCopy { src_offset: *end - size, dst_offset: bytes.start, size })
    });
    regions.collect()
}
