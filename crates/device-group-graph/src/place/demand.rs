//! What the steps that have been placed want of earlier ones.

use device_group_plan::{
    DeviceMask,
    layout::{Cell, area, full},
};
use glam::UVec2;
use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use crate::{
    program::{Cause, Placement},
    regions::Regions,
    resource::{Mobility, ResourceId},
    spans::{self, Span},
    step::{Access, Domain, Footprint, Grain, Graph, Kind, Step},
};

/// The share of a domain that is always worth computing twice to save an exchange, and the most that ever is.
const CHEAP_OVERLAP: f32 = 1.0 / 32.0;
const MAX_OVERLAP: f32 = 1.0 / 4.0;
/// For each device. Reads that come in more pieces than this are left to be sent.
const MAX_PIECES: usize = 9;
/// Of a buffer that very many dispatches read, only this many reads are computed for.
const MAX_READS: usize = 1024;

/// The later rounds of a chain of stencils, back to the last exchange.
#[derive(Clone, Copy, PartialEq, Default)]
struct Chain {
    rounds: u32,
    /// What they compute twice, in shares of their domains.
    overlap: f32,
}

/// What later steps want of some layers of an image.
#[derive(Clone, PartialEq, Default)]
struct Demand {
    /// One camera's own pixels, and margins round them.
    near: Regions,
    /// Set if a [map](Footprint::Mapped) has led to `near`, which may so be far from a thin margin.
    chain: Option<Chain>,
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
    /// What later dispatches want of each buffer's elements.
    elements: FxHashMap<ResourceId, (Vec<(Span, DeviceMask)>, Option<Chain>)>,
    /// The chain that the area last [taken](Self::take) has extended, if it has.
    extended: Option<Chain>,
    /// Where each pinned resource is next read.
    pinned: FxHashMap<ResourceId, Regions>,
    /// The steps with a domain that have yet to be taken. No chain can grow by more rounds.
    rounds_left: usize,
}

impl Demands {
    pub fn of(graph: &Graph) -> Self {
        let rounds_left = graph.iter().filter(|step| step.domain.is_some()).count();
        Self { rounds_left, ..Self::default() }
    }

    /// Adds what a placed step reads. It has this index.
    pub fn add(&mut self, at: usize, step: &Step, placement: &Placement) {
        for read in step.uses_to(Access::Read) {
            let id = read.resource.id;
            if read.resource.mobility == Mobility::Pinned {
                self.pinned.insert(id, placement.area.clone());
            } else if step.accepts_variants && matches!(id, ResourceId::Buffer(_)) {
                *self.variant_readers.entry(id).or_default() |= placement.drawing;
            }
            let is_mapped = matches!(read.footprint, Footprint::Mapped(_));
            let chain = self.extended.or(is_mapped.then(Chain::default));
            if !read.resource.is_image() {
                let is_elements = matches!(read.footprint, Footprint::Elements(_));
                if step.kind == Kind::Dispatch && (is_mapped || is_elements) && chain.is_some() {
                    let (wanted, known) = self.elements.entry(id).or_default();
                    let parts = placement.parts(step, read).into_iter();
                    wanted.extend(parts.map(|(bytes, readers)| (bytes, readers.devices())));
                    *known = Chain::longer(*known, chain);
                }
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
                        demand.chain = Chain::longer(demand.chain, chain);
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
        let rounds_left = self.rounds_left;
        (self.extended, self.rounds_left) =
            (None, rounds_left - usize::from(step.domain.is_some()));
        for write in step.uses_to(Access::Write) {
            if let Some((wanted, Some(chain))) = self.elements.remove(&write.resource.id)
                && let (Footprint::Elements(elements), Some(domain)) =
                    (write.footprint, &step.domain)
                && let Some(devices) = widening.filter(|_| step.may_skip_draws())
            {
                let mut wider = area.clone();
                for (bytes, readers) in wanted.iter().take(MAX_READS) {
                    let Some(rect) = elements.around(bytes, size) else { continue };
                    (*readers & devices)
                        .iter()
                        .for_each(|device| wider.add_cell(Cell { rect, device }));
                }
                if let Some(chain) = chain.extended_to(&wider, domain, rounds_left) {
                    (area, self.extended) = (wider, Chain::longer(self.extended, Some(chain)));
                }
            }
            let Some(demands) = self.images.get_mut(&write.resource.id) else { continue };
            let is_costly = write.resource.mobility != Mobility::Copyable;
            for (_, demand) in spans::within(demands, &write.span) {
                match widening.zip(step.domain.as_ref()).filter(|_| !is_costly) {
                    Some((devices, domain)) if demand.camera == camera => {
                        let mut wider = area.clone();
                        wider.add(&demand.near.only(devices));
                        let saves_exchange = || wider.lacking(&demand.far).is_empty();
                        let chain =
                            demand.chain.and_then(|it| it.extended_to(&wider, domain, rounds_left));
                        if demand.chain.is_none() || (chain.is_some() && saves_exchange()) {
                            (area, self.extended) = (wider, Chain::longer(self.extended, chain));
                        }
                    }
                    Some(_) => {}
                    None => {
                        self.extended = Chain::longer(self.extended, demand.chain);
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

    /// Whether the area that was last [taken](Self::take) has come from a map.
    pub fn follows_map(&self) -> bool {
        self.extended.is_some()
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

impl Chain {
    fn longer(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        a.into_iter().chain(b).max_by_key(|chain| chain.rounds)
    }

    /// Along a chain of stencils, each adds its own halo to those of the later ones. A round joins the chain while its
    /// overlap costs less than a round has so far, counting the exchange that must start the chain. It also joins if that
    /// much in all the `rounds_left`, itself among them, costs less than one more exchange. Otherwise the halos are
    /// received, and start again from nothing.
    fn extended_to(self, wider: &Regions, domain: &Domain, rounds_left: usize) -> Option<Self> {
        let (size, pieces) = (domain.size, wider.cells().count());
        let run: u64 = match domain.grain {
            Grain::Workgroups(tile) if domain.has_loose_edges => {
                (pieces <= MAX_PIECES * wider.devices().len()).then_some(())?;
                wider.tiled(tile, size).disjoint().cells().map(|cell| area(cell.rect)).sum()
            }
            grain => {
                let tile = if let Grain::Workgroups(tile) = grain { tile } else { UVec2::ONE };
                let bounds = wider.tiled(tile, size).bounds(full(size), full(size));
                bounds.cells().map(|cell| area(cell.rect)).sum()
            }
        };
        let (overlap, rounds) = (run as f32 / area(full(size)) as f32 - 1.0, self.rounds + 1);
        let worth = (domain.exchange_cost + self.overlap) / rounds as f32;
        let worth = worth.max(domain.exchange_cost / rounds_left as f32);
        (overlap <= worth.clamp(CHEAP_OVERLAP, MAX_OVERLAP))
            .then_some(Self { rounds, overlap: self.overlap + overlap.max(0.0) })
    }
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
