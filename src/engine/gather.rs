//! Bringing each device the pixels and bytes that it lacks.

use std::sync::Arc;

use ash::vk;

use super::{
    holdings::Holdings,
    multisample::SampleMover,
    resources::{ImageState, Resources, SubresourceId},
    steps::{Access, BufferUse},
};
use crate::{
    DeviceMask,
    plan::{layout::Cell, negotiate::Move},
    vulkan::{
        Result,
        exchange::{Due, Exchange, Parcel},
        timing::Work,
    },
};

pub struct Mover<'a> {
    pub exchange: &'a mut Exchange,
    pub resources: &'a mut Resources,
    pub samples: &'a mut SampleMover,
}

/// What a parcel is unpacked into.
enum Target {
    Pixels(SubresourceId),
    Samples(SubresourceId, vk::ImageAspectFlags),
    Bytes(vk::Buffer, vk::BufferCopy),
}

fn trip(from: usize, to: usize) -> Move {
    Move { rect: Default::default(), from, to }
}

impl Mover<'_> {
    /// Brings each device what it `needs`, and `devices` what they use of `buffers`. Tells whether
    /// anything had to move.
    ///
    /// # Safety
    /// The resources must be alive. No subresource may be listed twice.
    pub unsafe fn gather(
        &mut self,
        needs: &[(SubresourceId, Holdings)],
        buffers: &[BufferUse],
        devices: DeviceMask,
    ) -> Result<bool> {
        let (mut sent, mut sent_ahead) = (Vec::new(), Vec::new());
        for (id, need) in needs {
            // SAFETY: the caller's promise.
            unsafe { self.pack_pixels(*id, need, &mut sent, &mut sent_ahead) }?;
        }
        for usage in buffers.iter().filter(|usage| usage.access != Access::Replaces) {
            // SAFETY: the caller's promise.
            unsafe { self.pack_bytes(usage, devices, &mut sent, &mut sent_ahead) }?;
        }
        if sent.is_empty() && sent_ahead.is_empty() {
            return Ok(false);
        }
        // This also ends the batch, so that only what follows waits.
        self.exchange.dispatch(sent.iter_mut().map(|(_, parcel)| parcel))?;
        let ahead = sent_ahead.iter().map(|(target, parcel)| (target, &**parcel));
        for (target, parcel) in ahead.chain(sent.iter().map(|(target, parcel)| (target, parcel))) {
            let (draw, resources) = (&mut self.exchange.draw, &*self.resources);
            // SAFETY: the caller's promise; each parcel was packed from its target's other instance.
            unsafe {
                match *target {
                    Target::Pixels(id) => {
                        parcel.unpack(draw, resources.subresource(id), Work::Gather)
                    }
                    Target::Bytes(buffer, region) => parcel.unpack_bytes(draw, buffer, region),
                    Target::Samples(id, aspect) => {
                        let (image, samples) =
                            (resources.subresource(id), resources.image(id).samples);
                        self.samples.unpack(self.exchange, parcel, image, samples, aspect)
                    }
                }
            }?;
        }
        Ok(true)
    }

    unsafe fn pack_pixels(
        &mut self,
        id: SubresourceId,
        need: &Holdings,
        sent: &mut Vec<(Target, Parcel)>,
        sent_ahead: &mut Vec<(Target, Arc<Parcel>)>,
    ) -> Result<()> {
        let &ImageState { transferable, samples, .. } = self.resources.image(id);
        let state = self.resources.state_mut(id);
        let Some(held) = state.held.as_mut().filter(|_| transferable) else { return Ok(()) };
        let lacking: DeviceMask =
            need.devices().iter().filter(|&it| held.lacks(need, it)).collect();
        if lacking.is_empty() {
            return Ok(());
        }
        let sources = held.clone();
        for parcel in state.inbound.extract_if(.., |parcel| lacking.contains(parcel.trip.to)) {
            held.add_cell(Cell { rect: parcel.trip.rect, device: parcel.trip.to });
            sent_ahead.push((Target::Pixels(id), Arc::new(parcel)));
        }
        let (trips, image) = (held.supply(need, &sources), self.resources.subresource(id));
        for trip in trips {
            // SAFETY: the image is transferable, and every barrier is tracked.
            unsafe {
                if samples == 1 {
                    sent.push((Target::Pixels(id), self.exchange.pack(image, trip, Due::Now)?));
                } else {
                    let parcels =
                        self.samples.pack(self.exchange, image, samples, trip)?.into_iter();
                    sent.extend(
                        parcels.map(|(aspect, parcel)| (Target::Samples(id, aspect), parcel)),
                    );
                }
            }
        }
        Ok(())
    }

    unsafe fn pack_bytes(
        &mut self,
        usage: &BufferUse,
        devices: DeviceMask,
        sent: &mut Vec<(Target, Parcel)>,
        sent_ahead: &mut Vec<(Target, Arc<Parcel>)>,
    ) -> Result<()> {
        let Some(evolved) = self.resources.evolved.get_mut(&usage.buffer) else { return Ok(()) };
        let mut travels = evolved.travels;
        for part in evolved.parts(&usage.bytes) {
            let region = vk::BufferCopy::default()
                .dst_offset(part.bytes.start)
                .size(part.bytes.end - part.bytes.start);
            for to in (devices & !part.held).iter() {
                travels = true;
                match part.inbound.extract_if(.., |(_, parcel)| parcel.trip.to == to).last() {
                    Some((start, parcel)) => {
                        let region = region.src_offset(part.bytes.start - start);
                        sent_ahead.push((Target::Bytes(usage.buffer, region), parcel));
                    }
                    None => {
                        let (bytes, trip) = (part.bytes.clone(), trip(part.held.lowest(), to));
                        // SAFETY: the part is of this buffer, which can be copied both ways.
                        let parcel = unsafe {
                            self.exchange.pack_bytes(&[(usage.buffer, bytes)], trip, Due::Now)
                        }?;
                        sent.push((Target::Bytes(usage.buffer, region), parcel));
                    }
                }
            }
            part.held |= devices;
        }
        evolved.travels = travels;
        Ok(())
    }

    /// Starts all of a subresource on its way to `devices`, beside the drawing. They unpack it only
    /// when they need it.
    ///
    /// # Safety
    /// It must be alive.
    pub unsafe fn send_pixels_ahead(
        &mut self,
        id: SubresourceId,
        devices: DeviceMask,
    ) -> Result<()> {
        let Some(held) = self
            .resources
            .state(id)
            .held
            .as_ref()
            .filter(|_| self.resources.image(id).is_copyable())
        else {
            return Ok(());
        };
        let trips = held.clone().supply(&Holdings::whole(devices, self.resources.size(id)), held);
        let image = self.resources.subresource(id);
        // SAFETY: the caller's promise; the image can be copied, and every barrier is tracked.
        let pack = |trip| unsafe { self.exchange.pack(image, trip, Due::Later) };
        let mut parcels = trips.into_iter().map(pack).collect::<Result<Vec<_>>>()?;
        if !parcels.is_empty() {
            self.exchange.dispatch(&mut parcels)?;
        }
        self.resources.state_mut(id).inbound = parcels;
        Ok(())
    }

    /// The same for a buffer, if another device has needed it before.
    ///
    /// # Safety
    /// It must be alive.
    pub unsafe fn send_bytes_ahead(
        &mut self,
        buffer: vk::Buffer,
        devices: DeviceMask,
    ) -> Result<()> {
        let Some(evolved) = self.resources.evolved.get_mut(&buffer).filter(|it| it.travels) else {
            return Ok(());
        };
        let (parts, mut parcels) = (evolved.parts(&(0..u64::MAX)), Vec::new());
        for (at, part) in parts.iter().enumerate() {
            let served: DeviceMask =
                part.inbound.iter().map(|(_, parcel)| parcel.trip.to).collect();
            for to in (devices & !part.held & !served).iter() {
                let (bytes, trip) = (part.bytes.clone(), trip(part.held.lowest(), to));
                // SAFETY: the caller's promise; the part is of this buffer.
                parcels.push((at, unsafe {
                    self.exchange.pack_bytes(&[(buffer, bytes)], trip, Due::Later)
                }?));
            }
        }
        if !parcels.is_empty() {
            self.exchange.dispatch(parcels.iter_mut().map(|(_, parcel)| parcel))?;
        }
        for (at, parcel) in parcels {
            let start = parts[at].bytes.start;
            parts[at].inbound.push((start, Arc::new(parcel)));
        }
        Ok(())
    }
}
