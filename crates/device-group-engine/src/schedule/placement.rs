//! Deciding where each step runs, by walking back from what the plan wants on the screen.
//!
//! A step runs where later steps need its results. Any placement gives the right picture, because
//! the replay fetches whatever a device lacks; a good one leaves little to fetch. A thin margin is
//! drawn twice rather than fetched, because a fetch makes each device wait for the other.

use std::ops::Range;

use device_group_plan::{
    DeviceMask,
    layout::{Cell, full, overlap},
    rect::URect,
};
use glam::UVec2;
use rustc_hash::FxHashMap;

use super::{
    frame_plan::{FramePlan, Output},
    list_readers::ListReaders,
    step::{BufferUse, Footprint, FragmentUse, Kind, PlacementRule, Shape, Step},
};
use crate::track::{Regions, Resources, SubresourceId};

/// Derivatives are taken within these.
const QUAD: UVec2 = UVec2::splat(2);

/// Why a step does not keep to the plan's division.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause<'a> {
    /// It writes buffers, which are kept alike on every device.
    SharedState,
    /// It builds lists, which each device that reads them needs.
    Lists,
    /// It builds lists that cost less to send than to build again.
    SharedLists,
    /// It writes an image that cannot be sent between devices.
    Immovable,
    /// Its results would differ between devices.
    Divergence,
    /// It has occlusion queries.
    CountsSamples,
    /// The step with this label may read any pixel.
    ReadBy(&'a str),
    /// As `ReadBy`, where the image is multisampled and so costly to gather.
    MultisampledFor(&'a str),
    /// The next frame reads what it writes, which is costly to gather.
    MultisampledHistory,
    /// No later step of the submission reads what it writes.
    NoKnownReader,
}

/// Where one step runs.
#[derive(Debug, Default)]
pub struct Placement<'a> {
    pub devices: DeviceMask,
    /// The devices that run the step's shaders. The rest of `devices` only clear and resolve.
    pub drawing: DeviceMask,
    /// For a step with a shape, the pixels that each device must get right.
    pub area: Regions,
    /// What the devices must hold of each input.
    pub needs: Vec<(SubresourceId, Regions)>,
    pub camera: Option<u64>,
    pub cause: Option<Cause<'a>>,
}

impl Placement<'_> {
    /// The bytes of a buffer that each device uses. They may overlap.
    pub fn bytes(&self, step: &Step, usage: &BufferUse) -> Vec<(Range<u64>, DeviceMask)> {
        let Some((elements, shape)) = usage.elements.zip(step.shape.as_ref()) else {
            return vec![(usage.bytes.clone(), self.drawing)];
        };
        let of_cell = |Cell { rect, device }| {
            elements.within(rect, shape.size).map(move |bytes| (bytes, DeviceMask::only(device)))
        };
        self.area.cells().flat_map(of_cell).collect()
    }
}

/// What later steps want of a subresource.
#[derive(Default)]
struct Demand<'a> {
    /// One camera's own pixels, and margins round them.
    near: Regions,
    /// The camera that wants `near`.
    camera: Option<u64>,
    /// What other cameras want, and what is read anywhere. Gathering it is usually the cheaper way.
    far: Regions,
    /// Why `far` is wanted.
    cause: Option<Cause<'a>>,
}

/// Walks one submission's steps backward. So "later" steps are those that it has already placed.
pub struct Placer<'a, 'c> {
    resources: &'a Resources,
    plan: &'a FramePlan,
    /// The devices that are awake.
    all: DeviceMask,
    frame: u64,
    demands: FxHashMap<SubresourceId, Demand<'c>>,
    /// The output of the camera whose steps are being placed. A camera ends by writing its output,
    /// so the steps before that write are its own.
    output: Option<&'a Output>,
    camera: Option<u64>,
    list_readers: ListReaders,
    /// Where the fragment lists are next resolved.
    resolved: Regions,
}

impl<'a, 'c> Placer<'a, 'c> {
    pub fn new(resources: &'a Resources, plan: &'a FramePlan, all: DeviceMask, frame: u64) -> Self {
        Self {
            resources,
            plan,
            all,
            frame,
            demands: FxHashMap::default(),
            output: None,
            camera: None,
            list_readers: ListReaders::default(),
            resolved: Regions::default(),
        }
    }

    pub fn place(mut self, steps: &[Step<'c>]) -> Vec<Placement<'c>> {
        let mut placements: Vec<Placement> =
            steps.iter().rev().map(|step| self.step(step)).collect();
        placements.reverse();
        placements
    }

    fn step(&mut self, step: &Step<'c>) -> Placement<'c> {
        let mut placement =
            Placement { devices: self.all, drawing: self.all, ..Placement::default() };
        if step.shape.is_none() && step.reads.is_empty() && step.writes.is_empty() {
            let (devices, cause) = match step.rule {
                PlacementRule::OnLeader => {
                    (DeviceMask::only(self.plan.leader()), Cause::Divergence)
                }
                PlacementRule::ForListReaders => (self.list_builders(step), Cause::Lists),
                PlacementRule::SharesLists => {
                    (DeviceMask::only(self.plan.list_sender()), Cause::SharedLists)
                }
                _ => (self.all, Cause::SharedState),
            };
            placement = Placement {
                devices,
                drawing: devices,
                camera: self.camera,
                cause: Some(cause),
                ..placement
            };
            self.list_readers.note(step, devices);
            return placement;
        }
        (placement.area, placement.cause) = self.area(step);
        placement.devices = placement.area.devices();
        let shape = step.shape.as_ref().filter(|_| step.may_skip_draws());
        placement.drawing =
            shape.map_or(placement.devices, |shape| drawing(&placement.area, shape));
        placement.camera = self.camera;
        self.add_needs(step, &mut placement);
        self.list_readers.note(step, placement.drawing);
        placement
    }

    /// The leader builds every list that is not shared, so that it has them for any use that comes to light later.
    fn list_builders(&self, step: &Step) -> DeviceMask {
        self.list_readers.of(step) | DeviceMask::only(self.plan.leader())
    }

    /// The pixels that each device must make, and why if that is not the plan's division.
    fn area(&mut self, step: &Step<'c>) -> (Regions, Option<Cause<'c>>) {
        let size = step.shape.as_ref().map_or(UVec2::ONE, |shape| shape.size);
        let division = step.shape.as_ref().and_then(|shape| self.division(step, shape));
        let (mut area, mut cause) = self.take_demand(step, size, division);
        let on_leader = Regions::whole(DeviceMask::only(self.plan.leader()), size);
        match step.rule {
            _ if !step.results_can_move(self.resources) => {
                return (Regions::whole(self.all, size), Some(Cause::Immovable));
            }
            PlacementRule::OnLeader => return (on_leader, Some(Cause::Divergence)),
            PlacementRule::ForListReaders => {
                return (Regions::whole(self.list_builders(step), size), Some(Cause::Lists));
            }
            PlacementRule::WhereNeeded => {}
            _ => return (Regions::whole(self.all, size), Some(Cause::SharedState)),
        }
        if area.is_empty() {
            (area, cause) = match self.output.filter(|output| output.size == size) {
                Some(output) if !step.is_pass() => (output.cells.clone(), None),
                _ => (
                    Regions::whole(self.plan.drawing.or(self.all), size),
                    Some(Cause::NoKnownReader),
                ),
            };
        }
        let Some(shape) = &step.shape else { return (area, cause) };
        if shape.counts_samples {
            area.add(&on_leader);
            cause = cause.or(Some(Cause::CountsSamples));
        }
        if step.is_shadow_map() && self.plan.divides_shadows && !shape.counts_samples {
            let (devices, layer) = (area.devices(), step.writes.first().map_or(0, |id| id.layer));
            let owner = devices.iter().nth(layer as usize % devices.len()).unwrap_or(0);
            area = Regions::whole(DeviceMask::only(owner), size);
        }
        if let Kind::Tiles(tile) = shape.kind {
            area = area.tiled(UVec2::splat(tile), size);
        }
        area.cover(size);
        if let Kind::Invocations(grid) = shape.kind {
            // One rectangle a device, because a workgroup that ran twice would blend twice.
            let cells = area.tiled(grid.workgroup_size, size).bounds(full(size), full(size));
            area = Regions::of(&Vec::from_iter(cells.cells()));
        }
        match step.fragments {
            Some(FragmentUse::Resolves) => self.resolved = area.clone(),
            Some(_) => area = self.resolved.clone(),
            None => {}
        }
        (area, cause)
    }

    /// The plan's division, if the step keeps to it.
    fn division(&mut self, step: &Step, shape: &Shape) -> Option<Regions> {
        let written = step.writes.iter().find_map(|id| self.plan.outputs.get(&id.image));
        if let Some(output) = written {
            let camera =
                output.cameras.iter().find(|(_, viewport)| shape.clips.first() == Some(viewport));
            (self.output, self.camera) = (written, camera.map(|camera| camera.0));
        }
        if let Kind::Invocations(grid) = shape.kind {
            return self.shares(shape, grid.workgroup_size);
        }
        let output = self.output?;
        match shape.window {
            Some(window) => {
                let fits = overlap(window, full(output.size)) == Some(window);
                fits.then(|| output.cells.stretched(window, shape.size))
            }
            None => (output.size == shape.size && (written.is_some() || shape.follows_target))
                .then(|| output.cells.clone()),
        }
    }

    /// The part of a dispatch that each device runs under a split, whatever its size.
    fn shares(&self, shape: &Shape, tile: UVec2) -> Option<Regions> {
        let nearest = self.output.map(|output| (output.size, &output.cells));
        let (size, cells) = nearest.or(self.plan.largest.as_ref().map(|it| (it.0, &it.1)))?;
        let cells = (shape.follows_target && self.plan.is_split).then(|| cells.only(self.all))?;
        Some(match shape.size.y <= tile.y {
            true => cells.in_a_row(shape.size),
            false => cells.stretched(full(size), shape.size),
        })
    }

    /// What later steps want of this one's results, in an area of `size`.
    fn take_demand(
        &mut self,
        step: &Step,
        size: UVec2,
        division: Option<Regions>,
    ) -> (Regions, Option<Cause<'c>>) {
        // Only a device that already shades some of the step is given a margin to draw. Another would
        // need all of the camera's shadow maps for those few pixels, so it gathers them.
        let widens = division
            .as_ref()
            .zip(step.shape.as_ref())
            .map(|(cells, shape)| drawing(cells, shape).or(self.all));
        let (mut area, mut cause) = (division.unwrap_or_default(), None);
        for &id in &step.writes {
            let image = self.resources.image(id);
            let is_history = self.resources.state(id).history_readers(self.frame).is_some();
            if is_history && image.samples() > 1 && self.plan.next.is_some() {
                area.add(&Regions::whole(self.all, size));
                cause = cause.or(Some(Cause::MultisampledHistory));
            }
            let Some(mut demand) = self.demands.remove(&id) else { continue };
            match widens.filter(|_| image.is_copyable()) {
                Some(devices) if demand.camera == self.camera => {
                    area.add(&demand.near.only(devices))
                }
                Some(_) => {}
                None => {
                    demand.near.add(&demand.far);
                    area.add(&match step.shape.as_ref().map(|shape| shape.kind) {
                        Some(Kind::Tiles(_)) => demand.near.at_base(id.mip, size),
                        Some(_) => demand.near,
                        None => Regions::whole(demand.near.devices(), size),
                    });
                    cause = cause.or(demand.cause.map(|cause| match cause {
                        Cause::ReadBy(reader) if image.samples() > 1 => {
                            Cause::MultisampledFor(reader)
                        }
                        other => other,
                    }));
                }
            }
        }
        (area, cause)
    }

    /// Works out what the step's devices need of its inputs, and demands that of earlier steps.
    fn add_needs(&mut self, step: &Step<'c>, placement: &mut Placement<'c>) {
        for read in &step.reads {
            let source = self.resources.size(read.id);
            let (need, cause) = match (read.footprint, step.shape.as_ref()) {
                (Footprint::OWN_PIXEL, Some(_)) => (placement.area.clone(), placement.cause),
                (Footprint::Near(margin), Some(shape)) => {
                    let window = shape.window.unwrap_or(full(source));
                    let need = placement
                        .area
                        .only(placement.drawing)
                        .sampling(shape.size, window, margin, source);
                    (if step.is_pass() { need.tiled(QUAD, source) } else { need }, placement.cause)
                }
                (Footprint::Quads, Some(shape)) => {
                    let drawn = shape.clips.iter().copied().reduce(|a, b| a.union(b));
                    let quads = placement.area.only(placement.drawing).tiled(QUAD, source);
                    // The lanes of a quad that lie outside the viewport still run, and read.
                    let drawn = drawn.map(|it| URect {
                        min: it.min / QUAD * QUAD,
                        max: (it.max + 1) / QUAD * QUAD,
                    });
                    let mut need = placement.area.clone();
                    need.add(&quads.changed(source, |rect| overlap(rect, drawn?)));
                    (need, placement.cause)
                }
                (Footprint::Gathered(_), Some(_)) => {
                    (placement.area.at_level(read.id.mip, source), placement.cause)
                }
                _ => (Regions::whole(placement.drawing, source), Some(Cause::ReadBy(step.label))),
            };
            let demand = self.demands.entry(read.id).or_default();
            if cause.is_some() {
                demand.far.add(&need);
                demand.cause = demand.cause.or(cause);
            } else {
                if std::mem::replace(&mut demand.camera, self.camera) != self.camera {
                    demand.far.add(&std::mem::take(&mut demand.near));
                }
                demand.near.add(&need);
            }
            // Earlier steps have been asked only for the texels under each device's own pixels.
            let need = match (read.footprint, &step.shape) {
                (Footprint::Gathered(Some(margin)), Some(shape)) => {
                    placement.area.sampling(shape.size, full(source), UVec2::splat(margin), source)
                }
                (Footprint::Gathered(None), _) => Regions::whole(placement.drawing, source),
                _ => need,
            };
            placement.needs.push((read.id, need));
        }
        placement.needs.sort_unstable_by_key(|need| need.0);
        placement
            .needs
            .dedup_by(|next, need| (next.0 == need.0).then(|| need.1.add(&next.1)).is_some());
    }
}

/// The devices of `area` that have something to shade.
fn drawing(area: &Regions, shape: &Shape) -> DeviceMask {
    match shape.kind {
        Kind::Pass => shape
            .clips
            .iter()
            .fold(DeviceMask::NONE, |all, &clip| all | area.bounds(clip, clip).mask),
        _ => area.devices(),
    }
}
