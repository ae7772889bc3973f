//! Recording a program's transfers between devices.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use ash::vk::{self, Handle};
use device_group_graph::{Due, Op, Parcel, Residency, ResourceId};
use device_group_plan::{DeviceMask, negotiate::Move};
use device_group_vulkan::{
    Result,
    exchange::{self, Exchange, StagedCopy},
    timing::Work,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::multisample::{CompileWgsl, SampleCopier};
use crate::track::{DeletionQueue, Level, Resources};

/// All that a transfer works on, borrowed for one submission.
pub struct Transfers<'a> {
    pub exchange: &'a mut Exchange,
    pub resources: &'a mut Resources,
    pub residency: &'a mut Residency,
    pub parcels: &'a mut Parcels,
    pub deletions: &'a mut DeletionQueue,
}

/// What a staged copy holds of a parcel.
#[derive(Clone, Copy)]
enum Contents {
    /// The buffer's byte at the first offset is at the second in the copy.
    Bytes(u64, u64),
    /// A layer's texels, or one aspect of its samples.
    Layer(u64, Option<vk::ImageAspectFlags>),
}

/// The staged copies behind the parcels that have been sent, by their ids.
pub struct Parcels {
    samples: SampleCopier,
    sent: FxHashMap<u64, (Due, Vec<(Contents, Arc<StagedCopy>)>)>,
}

impl Parcels {
    pub fn new(compile: CompileWgsl) -> Self {
        Self { samples: SampleCopier::new(compile), sent: FxHashMap::default() }
    }

    /// Lets go of those that no later program can receive.
    pub fn keep_those_in_transit(&mut self, residency: &Residency) {
        if !self.sent.is_empty() {
            let in_transit = FxHashSet::from_iter(residency.in_transit().map(|parcel| parcel.id));
            self.sent.retain(|id, _| in_transit.contains(id));
        }
    }
}

impl Transfers<'_> {
    /// The devices that are not on standby.
    pub fn awake(&self) -> DeviceMask {
        self.exchange.draw.devices
    }

    /// Records an op if it is a transfer.
    ///
    /// # Safety
    /// It must be the next that the residency has given, and its resources must live until the open batch is done.
    pub unsafe fn record(&mut self, op: &Op) -> Result<()> {
        // SAFETY: the caller keeps the resources alive, and the residency covers only parts that they have.
        unsafe {
            match op {
                Op::Send(due, parcels) => self.send(*due, parcels),
                Op::Receive(parcels) => self.receive(parcels),
                _ => Ok(()),
            }
        }
    }

    /// Records and submits the transfers that `plan` has the residency give, of resources that no submission of
    /// wgpu's keeps alive.
    pub(super) fn submit_apart(
        &mut self,
        plan: impl FnOnce(&mut Self) -> Result<Vec<Op>>,
    ) -> Result<()> {
        // SAFETY: the residency forgets what is destroyed, and any later destruction is held back below.
        let recorded =
            plan(self).and_then(|ops| ops.iter().try_for_each(|op| unsafe { self.record(op) }));
        let submitted = recorded.and_then(|()| self.exchange.draw.submit());
        let batch = submitted.inspect_err(|_| self.exchange.draw.gpu.drain())?;
        self.deletions.hold_until(batch);
        Ok(())
    }

    /// This ends the batch. All the bytes that go from one device to another share a staged copy.
    ///
    /// # Safety
    /// The resources must hold the parcels, and live until the open batch is done.
    unsafe fn send(&mut self, due: Due, parcels: &[Parcel]) -> Result<()> {
        let when = match due {
            Due::Now => exchange::Due::Now,
            // The last frame's pixels are still on the link, and the sender's drawing need not wait for them.
            Due::Soon => exchange::Due::WhenFetched,
            Due::Next => exchange::Due::Next,
            Due::Later => exchange::Due::Later,
        };
        // The staged copies, and for each part of a parcel the index of the one that holds it.
        let (mut copies, mut parts) = (Vec::new(), Vec::new());
        let mut bytes = BTreeMap::<_, Vec<(u64, vk::Buffer, Range<u64>)>>::new();
        for Parcel { id, resource, span, route } in parcels {
            let Some(level) = level(resource.id, span) else {
                bytes.entry((route.from, route.to)).or_default().push((
                    *id,
                    buffer(resource.id),
                    span.clone(),
                ));
                continue;
            };
            let samples = self.resources.image(&level).samples();
            for image in self.resources.subresources(&level) {
                // SAFETY: the caller keeps the image alive. The interceptor gave it the usage to be transferred, and
                // every barrier is followed, so its layout is the tracked one.
                let packed = unsafe {
                    match samples {
                        1 => vec![(None, self.exchange.pack(image, *route, when)?)],
                        _ => Vec::from_iter(
                            self.parcels
                                .samples
                                .pack(self.exchange, image, samples, *route)?
                                .into_iter()
                                .map(|it| (Some(it.0), it.1)),
                        ),
                    }
                };
                for (aspect, copy) in packed {
                    parts.push((*id, Contents::Layer(image.layer.into(), aspect), copies.len()));
                    copies.push(copy);
                }
            }
        }
        for ((from, to), runs) in bytes {
            let (sources, mut offset) =
                (Vec::from_iter(runs.iter().map(|it| (it.1, it.2.clone()))), 0);
            for (id, _, span) in runs {
                parts.push((id, Contents::Bytes(span.start, offset), copies.len()));
                offset += span.end - span.start;
            }
            // SAFETY: the caller keeps the buffers alive, and the interceptor lets every one be copied both ways.
            copies.push(unsafe {
                self.exchange.pack_bytes(&sources, Move::between(from, to), when)
            }?);
        }
        self.exchange.dispatch(&mut copies)?;
        let copies = Vec::from_iter(copies.into_iter().map(Arc::new));
        for (id, contents, at) in parts {
            self.parcels
                .sent
                .entry(id)
                .or_insert((due, Vec::new()))
                .1
                .push((contents, copies[at].clone()));
        }
        Ok(())
    }

    /// # Safety
    /// The parcels must have been sent, and their resources live until the open batch is done.
    unsafe fn receive(&mut self, parcels: &[Parcel]) -> Result<()> {
        // Only what follows is to wait.
        self.exchange.draw.submit()?;
        let Parcels { samples, sent } = &mut *self.parcels;
        let mut bytes = Vec::<(&Arc<StagedCopy>, Vec<(vk::Buffer, vk::BufferCopy)>)>::new();
        for Parcel { id, resource, span, .. } in parcels {
            for (contents, copy) in &sent[id].1 {
                match *contents {
                    Contents::Bytes(start, offset) => {
                        let region = vk::BufferCopy {
                            src_offset: offset + span.start - start,
                            dst_offset: span.start,
                            size: span.end - span.start,
                        };
                        let known = bytes.iter().position(|it| Arc::ptr_eq(it.0, copy));
                        let (_, regions) = match known {
                            Some(at) => &mut bytes[at],
                            None => bytes.push_mut((copy, Vec::new())),
                        };
                        regions.push((buffer(resource.id), region));
                    }
                    Contents::Layer(layer, aspect) => {
                        let Some(level) = level(resource.id, &(layer..layer + 1))
                            .filter(|_| span.contains(&layer))
                        else {
                            continue;
                        };
                        for image in self.resources.subresources(&level) {
                            // SAFETY: the caller keeps the image alive. The copy was packed from another instance of
                            // it, so it fits, and has been dispatched.
                            unsafe {
                                match aspect {
                                    None => {
                                        copy.unpack(&mut self.exchange.draw, image, Work::Gather)
                                    }
                                    Some(aspect) => samples.unpack(
                                        self.exchange,
                                        copy,
                                        image,
                                        self.resources.image(&level).samples(),
                                        aspect,
                                    ),
                                }
                            }?;
                        }
                    }
                }
            }
        }
        for (copy, regions) in bytes {
            // SAFETY: as above, for buffers.
            unsafe { copy.unpack_bytes(&mut self.exchange.draw, &regions) }?;
        }
        for Parcel { id, .. } in parcels {
            let spent = if sent[id].0 == Due::Now { sent.remove(id) } else { None };
            let copies =
                spent.into_iter().flat_map(|it| it.1).filter_map(|it| Arc::into_inner(it.1));
            copies.for_each(|copy| self.exchange.recycle(copy));
        }
        Ok(())
    }
}

/// `None` for a resource that is no image.
fn level(id: ResourceId, layers: &Range<u64>) -> Option<Level> {
    let ResourceId::Image(image, mip) = id else { return None };
    Some(Level { image: Handle::from_raw(image), mip, layers: layers.clone() })
}

/// What can be sent and is no image is a buffer.
fn buffer(id: ResourceId) -> vk::Buffer {
    if let ResourceId::Buffer(handle) = id { Handle::from_raw(handle) } else { vk::Buffer::null() }
}
