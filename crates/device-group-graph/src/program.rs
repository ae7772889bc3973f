//! What the passes make of a graph: where each step runs, and what crosses between the devices.

use std::ops::Range;

use device_group_plan::{
    DeviceMask,
    layout::{Cell, full, overlap},
    negotiate::Move,
    rect::URect,
};
use glam::UVec2;
use smallvec::{SmallVec, smallvec};

use crate::{
    regions::Regions,
    resource::Resource,
    spans::Span,
    step::{Access, Domain, Footprint, Grain, Map, Reached, Step, Use},
};

/// Derivatives are taken within these.
const QUAD: UVec2 = UVec2::splat(2);

/// A submission, ready to be recorded for a group of devices.
#[derive(Debug, Clone, Default)]
pub struct Program {
    /// In the order in which they are recorded.
    pub ops: Vec<Op>,
    /// One for each step of the graph.
    pub placements: Vec<Placement>,
    /// The small lists and the large ones that [could be sent](crate::FramePlan::sends_lists), whether or not they are.
    pub list_jobs: [ListJob; 2],
}

/// Lists that one device could build for all.
#[derive(Debug, Clone, Default)]
pub struct ListJob {
    /// The indices of the dispatches that build them.
    pub builders: Vec<usize>,
    /// The size of what the other devices would be sent.
    pub bytes: u64,
}

/// One thing to record.
#[derive(Debug, Clone, PartialEq)]
pub enum Op {
    /// Runs the step with this index, as its placement says.
    Run(usize),
    /// Runs these of each device's [workgroups](Placement::workgroups) of the dispatch with this index. Another such op
    /// runs the rest.
    RunPart(usize, Box<Regions>),
    /// Makes the copy that is the step with this index, each piece on the device that holds it.
    Forward(usize, SmallVec<[Piece; 1]>),
    /// Each parcel's sender packs it and starts it on its way.
    Send(Due, Vec<Parcel>),
    /// Each parcel's receiver waits for it and unpacks it. Its span may be narrower than when it was sent.
    Receive(Vec<Parcel>),
    /// Orders all later commands after all earlier ones, on each device by itself. It stands in for barriers
    /// that a device has skipped, or that a step has been moved away from.
    Barrier,
}

/// When a parcel is needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Due {
    /// Its receiver is about to wait for it, and receives all of it.
    Now,
    /// Later in this submission.
    Soon,
    /// Probably by the first thing that its receiver does in the next frame.
    Next,
    /// In a later frame, if at all.
    Later,
}

/// A part of a resource on its way from one device to another.
#[derive(Debug, Clone, PartialEq)]
pub struct Parcel {
    /// Tells it from every other. It may be received in a later program than the one that sends it.
    pub id: u64,
    /// What it is a part of.
    pub resource: Resource,
    /// Its layers or bytes.
    pub span: Range<u64>,
    /// Its rectangle in each of those, its sender and its receiver.
    pub route: Move,
}

/// A part of a copy's source, and a device that holds it.
#[derive(Debug, Clone, PartialEq)]
pub struct Piece {
    /// The index, among the step's uses, of the read that it is a part of.
    pub read: usize,
    /// Its layers, bytes or queries.
    pub span: Range<u64>,
    /// Its rectangle in each of those, and the device.
    pub cell: Cell,
}

impl Piece {
    /// The bytes that this piece of `source` fills in a `target` whose footprint is [`Footprint::Strided`].
    pub(crate) fn lands_in(&self, source: &Use, target: &Use) -> Span {
        let Footprint::Strided(stride) = target.footprint else { return target.span.clone() };
        let byte = |plane: u64| {
            (target.span.start + (plane - source.span.start) * stride).min(target.span.end)
        };
        byte(self.span.start)..byte(self.span.end)
    }
}

/// Why a step does not keep to the plan's division.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// It writes buffers, which are kept alike on every device.
    SharedState,
    /// It builds lists, which each device that reads them needs.
    Lists,
    /// It builds lists that cost less to send than to build again.
    ListsBuiltOnce,
    /// It writes an image that cannot be sent between devices.
    Immovable,
    /// Its results would differ between devices.
    Divergence,
    /// It has occlusion queries.
    CountsSamples,
    /// The step with this index may read any pixel.
    ReadBy(usize),
    /// As `ReadBy`, where the image is multisampled and so costly to gather.
    MultisampledFor(usize),
    /// The next frame reads what it writes, which is costly to gather.
    MultisampledHistory,
    /// No later step of the submission reads what it writes.
    NoKnownReader,
}

/// Where one step runs.
#[derive(Debug, Clone, Default)]
pub struct Placement {
    /// The devices that run it.
    pub devices: DeviceMask,
    /// Those of them that run its shaders. The rest only clear and resolve.
    pub drawing: DeviceMask,
    /// The one of them that writes its queries, and whose results count if they differ between devices.
    pub lead: usize,
    /// For a step with a domain, the part that each device must get right.
    pub area: Regions,
    /// The camera that it is for, if that is known.
    pub camera: Option<u64>,
    /// Why it does not keep to the plan's division, if it does not.
    pub cause: Option<Cause>,
    /// Some of its inputs had to be received first.
    pub has_gathered: bool,
}

impl Placement {
    /// The devices that run all of the step.
    pub fn complete(&self, step: &Step) -> DeviceMask {
        step.domain.as_ref().map_or(self.devices, |domain| self.area.complete(domain.size))
    }

    /// The rectangles of workgroups that each device runs of a dispatch. Those of one device do not overlap, because a
    /// workgroup that ran twice would blend twice.
    pub fn workgroups(&self, domain: &Domain) -> Regions {
        match domain.grain {
            Grain::Workgroups(tile) if domain.has_loose_edges => {
                self.area.tiled(tile, domain.size).disjoint()
            }
            _ => self.area.bounds(full(domain.size), full(domain.size)).cells().collect(),
        }
    }

    /// The same, with each device's area cut down to its own `workgroups`.
    pub(crate) fn within(&self, workgroups: &Regions) -> Self {
        let cut = |own: Cell| {
            let same_device = workgroups.cells().filter(move |it| it.device == own.device);
            same_device
                .filter_map(move |it| Some(Cell { rect: overlap(it.rect, own.rect)?, ..own }))
        };
        Self { area: self.area.cells().flat_map(cut).collect(), ..self.clone() }
    }

    /// What each device touches by one use of the step. This is the meaning of a [`Footprint`].
    pub fn parts(&self, step: &Step, usage: &Use) -> SmallVec<[(Range<u64>, Regions); 1]> {
        let whole = |devices| Regions::whole(devices, usage.resource.size);
        let regions = match (usage.footprint, &step.domain) {
            (Footprint::OnLead, _) => whole(DeviceMask::only(self.lead)),
            (Footprint::Mapped(map), Some(domain)) => {
                return self.reached(&*step.maps[map], domain, usage);
            }
            (Footprint::Elements(elements), Some(domain)) => {
                return elements
                    .of_devices(&self.area, domain.size)
                    .map(|(bytes, devices)| (bytes, whole(devices)))
                    .collect();
            }
            (footprint, Some(domain))
                if let Some(texels) = self.texels(domain, footprint, usage.resource.size) =>
            {
                texels
            }
            _ if usage.access == Access::Read => whole(self.drawing),
            _ => whole(self.complete(step)),
        };
        smallvec![(usage.span.clone(), regions)]
    }

    fn reached(
        &self,
        map: &dyn Map,
        domain: &Domain,
        usage: &Use,
    ) -> SmallVec<[(Span, Regions); 1]> {
        let drawn = domain.clips.iter().copied().reduce(URect::union).unwrap_or(full(domain.size));
        // With several samples, lavapipe 22.3 also draws the column and the row before a scissor.
        let drawn = URect { min: drawn.min.saturating_sub(UVec2::ONE), ..drawn };
        let (mut texels, mut parts) = (Regions::default(), SmallVec::new());
        for Cell { rect, device } in self.area.only(self.drawing).cells() {
            match overlap(rect, drawn).map(|part| map.reach(part)) {
                Some(Reached::Texels(rects)) => {
                    rects.into_iter().for_each(|rect| texels.add_cell(Cell { rect, device }))
                }
                Some(Reached::Bytes(spans)) => {
                    let needs = Regions::whole(DeviceMask::only(device), usage.resource.size);
                    parts.extend(spans.into_iter().map(|span| (span, needs.clone())));
                }
                None => {}
            }
        }
        parts.extend(usage.resource.is_image().then(|| (usage.span.clone(), texels)));
        parts
    }

    /// `None` if the footprint has all of a plane, which is of this size.
    fn texels(&self, domain: &Domain, footprint: Footprint, size: UVec2) -> Option<Regions> {
        Some(match footprint {
            Footprint::OWN_PIXEL => self.area.clone(),
            Footprint::Near(margin) => {
                let window = domain.window.unwrap_or(full(size));
                let near = self.area.only(self.drawing).sampling(domain.size, window, margin, size);
                if domain.grain == Grain::Pixels { near.tiled(QUAD, size) } else { near }
            }
            Footprint::Quads => {
                // The lanes of a quad that lie outside the viewport still run, and read.
                let drawn = domain.clips.iter().copied().reduce(URect::union);
                let drawn = drawn
                    .map(|it| URect { min: it.min / QUAD * QUAD, max: (it.max + 1) / QUAD * QUAD });
                let (mut all, quads) =
                    (self.area.clone(), self.area.only(self.drawing).tiled(QUAD, size));
                all.add(&quads.changed(size, |rect| overlap(rect, drawn?)));
                all
            }
            Footprint::Level(mip) => self.area.at_level(mip, size),
            Footprint::Gathered(_, margin) => {
                self.area.sampling(domain.size, full(size), UVec2::splat(margin?), size)
            }
            _ => return None,
        })
    }
}
