//! What the steps that have been placed want of earlier ones.

use device_group_plan::{
    DeviceMask,
    layout::{area, full},
};
use glam::UVec2;
use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use crate::{
    program::{Cause, Placement},
    regions::Regions,
    resource::{Mobility, ResourceId},
    spans,
    step::{Access, Domain, Footprint, Grain, Step},
};

/// The share of an image that may be computed twice to save an exchange.
const MAX_OVERLAP: f32 = 1.0 / 32.0;

/// What later steps want of some layers of an image.
#[derive(Clone, PartialEq, Default)]
struct Demand {
    /// One camera's own pixels, and margins round them.
    near: Regions,
    /// A [map](Footprint::Mapped) has led to `near`, which may so be far from a thin margin.
    is_mapped: bool,
    /// The camera that wants `near`.
    camera: Option<u64>,
    /// What other cameras want, and what is read anywhere. Gathering it is usually the cheaper way.
    far: Regions,
    /// Why `far` is wanted.
    cause: Option<Cause>,
}

#[derive(Default)]
pub struct Demands {
    images: FxHashMap<ResourceId, RangeMap<u64, Demand>>,
    /// The devices that could do with a variant of each buffer. Cameras share buffers, in which each builds a part
    /// of its own. Nothing shows which part a pass reads, so it needs every earlier builder.
    variant_readers: FxHashMap<ResourceId, DeviceMask>,
    /// The area that was last [taken](Self::take) has come from a map.
    follows_map: bool,
    /// Where each pinned resource is next read.
    pinned: FxHashMap<ResourceId, Regions>,
}

impl Demands {
    /// Adds what a placed step reads. It has this index.
    pub fn add(&mut self, at: usize, step: &Step, placement: &Placement) {
        for read in step.uses_to(Access::Read) {
            let id = read.resource.id;
            if read.resource.mobility == Mobility::Pinned {
                self.pinned.insert(id, placement.area.clone());
            } else if step.accepts_variants && matches!(id, ResourceId::Buffer(_)) {
                *self.variant_readers.entry(id).or_default() |= placement.drawing;
            }
            if !read.resource.is_image() {
                continue;
            }
            let (wanted, cause) = match read.footprint {
                // Earlier steps are asked only for the texels under each device's own pixels.
                Footprint::Gathered(mip, _) => {
                    (placement.area.at_level(mip, read.resource.size), placement.cause)
                }
                Footprint::Whole => {
                    (Regions::whole(placement.drawing, read.resource.size), Some(Cause::ReadBy(at)))
                }
                _ => (placement.parts(step, read).remove(0).1, placement.cause),
            };
            let is_mapped = matches!(read.footprint, Footprint::Mapped(_));
            let is_everywhere = is_mapped && wanted.complete(read.resource.size).len() > 1;
            let cause = cause.or(is_everywhere.then_some(Cause::ReadBy(at)));
            spans::update(
                self.images.entry(id).or_default(),
                &read.span,
                &Demand::default(),
                |_, demand| {
                    if cause.is_some() {
                        demand.far.add(&wanted);
                        demand.cause = demand.cause.or(cause);
                    } else {
                        if std::mem::replace(&mut demand.camera, placement.camera)
                            != placement.camera
                        {
                            demand.far.add(&std::mem::take(&mut demand.near));
                        }
                        demand.near.add(&wanted);
                        demand.is_mapped |= is_mapped || self.follows_map;
                    }
                },
            );
        }
        step.uses_to(Access::Discard).for_each(|it| _ = self.pinned.remove(&it.resource.id));
    }

    /// The part of its domain that each device should make, for the images that a step writes. It starts from
    /// the plan's `division`, if the step keeps to that.
    pub fn take(
        &mut self,
        step: &Step,
        camera: Option<u64>,
        division: Option<Regions>,
        awake: DeviceMask,
    ) -> (Regions, Option<Cause>) {
        let size = step.domain.as_ref().map_or(UVec2::ONE, |domain| domain.size);
        // Only a device that already shades some of the step is given a margin to draw. Another would need all of
        // the camera's shadow maps for those few pixels, so it gathers them.
        let widening = division
            .as_ref()
            .zip(step.domain.as_ref())
            .map(|(cells, domain)| drawing(cells, domain).or(awake));
        let (mut area, mut cause) = (division.unwrap_or_default(), None);
        let tile = match step.domain.as_ref().map(|domain| domain.grain) {
            Some(Grain::Workgroups(tile)) => tile,
            _ => UVec2::ONE,
        };
        self.follows_map = false;
        for write in step.uses_to(Access::Write) {
            let Some(demands) = self.images.get_mut(&write.resource.id) else { continue };
            let is_costly = write.resource.mobility != Mobility::Copyable;
            for (_, demand) in spans::within(demands, &write.span) {
                match widening.filter(|_| !is_costly) {
                    Some(devices) if demand.camera == camera => {
                        let mut wider = area.clone();
                        wider.add(&demand.near.only(devices));
                        if !demand.is_mapped
                            || saves_exchange(&wider.tiled(tile, size), demand, size)
                        {
                            area = wider;
                            self.follows_map |= demand.is_mapped;
                        }
                    }
                    Some(_) => {}
                    None => {
                        self.follows_map |= demand.is_mapped;
                        let mut all = demand.near.clone();
                        all.add(&demand.far);
                        area.add(&match write.footprint {
                            Footprint::Level(mip) => all.at_base(mip, size),
                            Footprint::OWN_PIXEL => all,
                            _ => Regions::whole(all.devices(), size),
                        });
                        cause = cause.or(demand.cause.map(|cause| match cause {
                            Cause::ReadBy(reader) if is_costly => Cause::MultisampledFor(reader),
                            other => other,
                        }));
                    }
                }
            }
            demands.remove(write.span.clone());
        }
        (area, cause)
    }

    /// The devices on which later steps read the buffers that this one builds.
    pub fn readers_of(&self, builder: &Step) -> DeviceMask {
        let readers = builder
            .uses_to(Access::Write)
            .filter_map(|it| self.variant_readers.get(&it.resource.id));
        readers.fold(DeviceMask::NONE, |all, &readers| all | readers)
    }

    /// What cannot be sent must be written exactly where it is read, so that no device is left with a part that
    /// it does not use up.
    pub fn pinned_area(&self, step: &Step) -> Option<Regions> {
        step.uses_to(Access::Write).find_map(|it| self.pinned.get(&it.resource.id)).cloned()
    }
}

/// Along a chain of filters, each adds its own margin to those of the later ones. Once the margins have grown too
/// wide, they are received instead, and so start again from nothing.
fn saves_exchange(wider: &Regions, demand: &Demand, size: UVec2) -> bool {
    let texels: u64 =
        wider.bounds(full(size), full(size)).cells().map(|cell| area(cell.rect)).sum();
    texels as f32 <= (1.0 + MAX_OVERLAP) * area(full(size)) as f32
        && wider.lacking(&demand.far).is_empty()
}

/// The devices of `area` that have something to shade.
pub fn drawing(area: &Regions, domain: &Domain) -> DeviceMask {
    match domain.grain {
        Grain::Pixels => domain
            .clips
            .iter()
            .fold(DeviceMask::NONE, |all, &clip| all | area.bounds(clip, clip).mask),
        _ => area.devices(),
    }
}
