//! Deciding where each step runs, by walking back from what the plan wants on the screen.
//!
//! A step runs where later steps need its results. Any placement gives the right picture, because
//! the replay fetches whatever a device lacks; a good one leaves little to fetch. A thin margin is
//! drawn twice rather than fetched, because a fetch makes each device wait for the other.

use ash::vk;
use bevy_math::{URect, UVec2};
use bevy_platform::collections::HashMap;

use super::{
    command::Command,
    holdings::Holdings,
    known_passes,
    reaches::Reaches,
    resources::{Resources, SubresourceId},
    steps::{Kind, Reach, Runs, Shape, Step},
};
use crate::{
    DeviceMask,
    plan::layout::{Cell, full, overlap},
};

/// An image that cameras finish in, with the plan's division of it.
pub struct Sink {
    pub size: UVec2,
    pub cells: Holdings,
    /// Each camera's id and viewport, in drawing order.
    pub cameras: Vec<(u64, URect)>,
}

/// The frame's plan, as the engine needs it.
#[derive(Default)]
pub struct Division {
    pub sinks: HashMap<vk::Image, Sink>,
    /// The devices that own pixels. The lowest is the frame's *leader*.
    pub drawing: DeviceMask,
    /// The others may rest. Empty before the first plan.
    pub needed: DeviceMask,
    /// Under alternate, the device that draws the next frame.
    pub next: Option<usize>,
    pub is_split: bool,
    pub divides_shadows: bool,
}

impl Division {
    pub fn leader(&self) -> usize {
        self.drawing.lowest()
    }
}

/// Why a step does not keep to the plan's division.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause<'a> {
    SharedState,
    Divergence,
    CountsSamples,
    /// The step with this label may read any pixel.
    ReadBy(&'a str),
    /// The same, of an image that is costly to gather.
    MultisampledFor(&'a str),
    MultisampledHistory,
    NoKnownReader,
}

#[derive(Debug, Default)]
pub struct Place<'a> {
    pub devices: DeviceMask,
    /// Those that run its shaders. The others only clear and resolve.
    pub drawing: DeviceMask,
    /// For a step with a shape, the pixels that each device must get right.
    pub area: Holdings,
    /// What the devices must hold of each input.
    pub needs: Vec<(SubresourceId, Holdings)>,
    pub camera: Option<u64>,
    pub cause: Option<Cause<'a>>,
}

/// What later steps want of a subresource.
#[derive(Default)]
struct Demand<'a> {
    /// One camera's own pixels, and margins round them.
    near: Holdings,
    camera: Option<u64>,
    far: Holdings,
    cause: Option<Cause<'a>>,
}

pub struct Placer<'a, 'c> {
    resources: &'a Resources,
    plan: &'a Division,
    reaches: &'a Reaches,
    all: DeviceMask,
    frame: u64,
    demands: HashMap<SubresourceId, Demand<'c>>,
    /// Each camera ends by writing its sink, so the steps before that are its own.
    sink: Option<&'a Sink>,
    camera: Option<u64>,
    /// The devices that run shaders in the rest of the camera's steps.
    shading: DeviceMask,
    /// Those that draw the next render pass.
    next_pass: DeviceMask,
    /// Where the camera's fragment lists are emptied.
    resolved: Option<(UVec2, Holdings)>,
}

impl<'a, 'c> Placer<'a, 'c> {
    pub fn new(
        resources: &'a Resources,
        plan: &'a Division,
        reaches: &'a Reaches,
        all: DeviceMask,
        frame: u64,
    ) -> Self {
        Self {
            resources,
            plan,
            reaches,
            all,
            frame,
            demands: HashMap::new(),
            sink: None,
            camera: None,
            shading: DeviceMask::NONE,
            next_pass: DeviceMask::NONE,
            resolved: None,
        }
    }

    pub fn place(mut self, steps: &[Step<'c>]) -> Vec<Place<'c>> {
        let mut places: Vec<Place> = steps.iter().rev().map(|step| self.step(step)).collect();
        places.reverse();
        places
    }

    fn step(&mut self, step: &Step<'c>) -> Place<'c> {
        let mut place = Place { devices: self.all, drawing: self.all, ..Place::default() };
        if step.shape.is_none() && step.reads.is_empty() && step.writes.is_empty() {
            let (devices, cause) = match step.runs {
                Runs::OnLeader => (DeviceMask::only(self.plan.leader()), Cause::Divergence),
                Runs::ForItsCamera => (self.list_readers(step), Cause::SharedState),
                _ => (self.all, Cause::SharedState),
            };
            place = Place {
                devices,
                drawing: devices,
                camera: self.camera,
                cause: Some(cause),
                ..place
            };
            self.note_shading(step, &place);
            return place;
        }
        (place.area, place.cause) = self.area(step);
        place.devices = place.area.devices();
        place.drawing =
            step.shape.as_ref().map_or(place.devices, |shape| drawing(&place.area, shape));
        place.camera = self.camera;
        self.add_needs(step, &mut place);
        self.note_shading(step, &place);
        place
    }

    fn note_shading(&mut self, step: &Step, place: &Place) {
        if step.is_pass() {
            self.next_pass = place.drawing;
        }
        let is_clustering = known_passes::builds_clusters(step.label);
        self.shading |= match (&step.commands[0], &step.shape) {
            // Neither reads what culling has made, unless the next pass does.
            _ if step.runs == Runs::ForItsCamera
                && (is_clustering || known_passes::checks_draws(step.label)) =>
            {
                DeviceMask::NONE
            }
            _ if step.runs == Runs::ForItsCamera => place.drawing,
            // The replay may repeat it on every device.
            (Command::Dispatch(_), None) => self.all,
            (Command::Dispatch(_) | Command::BeginPass(_), _) => place.drawing,
            _ => DeviceMask::NONE,
        };
    }

    /// The devices that may read the lists which a step builds.
    fn list_readers(&self, step: &Step) -> DeviceMask {
        match self.camera {
            _ if known_passes::checks_draws(step.label) => {
                self.next_pass.or(self.shading).or(self.all)
            }
            None => self.all,
            // The leader reads back how large they have to be.
            Some(_) if known_passes::builds_clusters(step.label) => {
                self.shading | DeviceMask::only(self.plan.leader())
            }
            Some(_) => self.shading.or(self.all),
        }
    }

    fn area(&mut self, step: &Step<'c>) -> (Holdings, Option<Cause<'c>>) {
        let size = step.shape.as_ref().map_or(UVec2::ONE, |shape| shape.size);
        let division = step.shape.as_ref().and_then(|shape| self.division(step, shape));
        let (mut area, mut cause) = self.take_demand(step, size, division);
        let on_leader = Holdings::whole(DeviceMask::only(self.plan.leader()), size);
        let transferable = step.writes.iter().all(|&id| self.resources.image(id).transferable);
        match step.runs {
            Runs::OnLeader if transferable => return (on_leader, Some(Cause::Divergence)),
            Runs::ForItsCamera if transferable => {
                return (Holdings::whole(self.list_readers(step), size), Some(Cause::SharedState));
            }
            Runs::WhereNeeded => {}
            _ => return (Holdings::whole(self.all, size), Some(Cause::SharedState)),
        }
        if area.is_empty() {
            (area, cause) = match self.sink.filter(|sink| sink.size == size && transferable) {
                Some(sink) if !step.is_pass() => (sink.cells.clone(), None),
                _ => {
                    let devices =
                        if transferable { self.plan.drawing.or(self.all) } else { self.all };
                    (Holdings::whole(devices, size), Some(Cause::NoKnownReader))
                }
            };
        }
        let Some(shape) = &step.shape else { return (area, cause) };
        if shape.counts_samples {
            area.add(&on_leader);
            cause = cause.or(Some(Cause::CountsSamples));
        }
        if shape.is_shadow_map && self.plan.divides_shadows && transferable && !shape.counts_samples
        {
            let (devices, layer) = (area.devices(), step.writes.first().map_or(0, |id| id.layer));
            let owner = devices.iter().nth(layer as usize % devices.len()).unwrap_or(0);
            area = Holdings::whole(DeviceMask::only(owner), size);
        }
        if let Kind::Tiles(tile) = shape.kind {
            area = area.tiled(tile, size);
        }
        area.cover(size);
        match self.resolved.as_ref().filter(|resolved| resolved.0 == size && !shape.counts_samples)
        {
            _ if !shape.uses_fragment_lists => {}
            _ if step.label == known_passes::TRANSPARENCY_RESOLVE => {
                self.resolved = Some((size, area.clone()))
            }
            Some((_, resolved)) => area = resolved.clone(),
            None => return (Holdings::whole(self.all, size), Some(Cause::SharedState)),
        }
        (area, cause)
    }

    /// The plan's division, if the step keeps to it.
    fn division(&mut self, step: &Step, shape: &Shape) -> Option<Holdings> {
        let written = step.writes.iter().find_map(|id| self.plan.sinks.get(&id.image));
        if let Some(sink) = written {
            let camera =
                sink.cameras.iter().find(|(_, viewport)| shape.clips.first() == Some(viewport));
            let camera = camera.map(|camera| camera.0);
            if camera.is_some() && self.camera.is_some() && camera != self.camera {
                self.shading = DeviceMask::NONE;
            }
            (self.sink, self.camera, self.resolved) = (written, camera, None);
        }
        let sink = self.sink?;
        match shape.window {
            Some(window) => {
                let fits = overlap(window, full(sink.size)) == Some(window);
                fits.then(|| sink.cells.stretched(window, shape.size))
            }
            None => (sink.size == shape.size && (written.is_some() || shape.follows_target))
                .then(|| sink.cells.clone()),
        }
    }

    /// What later steps want of this one's results, in an area of `size`.
    fn take_demand(
        &mut self,
        step: &Step,
        size: UVec2,
        division: Option<Holdings>,
    ) -> (Holdings, Option<Cause<'c>>) {
        // A device that drew nothing would need the camera's shadow maps too, for one margin.
        let widens = division
            .as_ref()
            .zip(step.shape.as_ref())
            .map(|(cells, shape)| drawing(cells, shape).or(self.all));
        let (mut area, mut cause) = (division.unwrap_or_default(), None);
        for &id in &step.writes {
            let image = self.resources.image(id);
            let is_history = self.resources.state(id).history_readers(self.frame).is_some();
            if is_history
                && (!image.transferable || (image.samples > 1 && self.plan.next.is_some()))
            {
                area.add(&Holdings::whole(self.all, size));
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
                        None => Holdings::whole(demand.near.devices(), size),
                    });
                    cause = cause.or(demand.cause.map(|cause| match cause {
                        Cause::ReadBy(reader) if image.samples > 1 => {
                            Cause::MultisampledFor(reader)
                        }
                        other => other,
                    }));
                }
            }
        }
        (area, cause)
    }

    fn add_needs(&mut self, step: &Step<'c>, place: &mut Place<'c>) {
        for read in &step.reads {
            let source = self.resources.size(read.id);
            let (need, cause) = match (read.reach, step.shape.as_ref()) {
                (Reach::OWN_PIXEL, Some(_)) => (place.area.clone(), place.cause),
                (Reach::Near(margin), Some(shape)) => {
                    let window = shape.window.unwrap_or(full(source));
                    let need =
                        place.area.only(place.drawing).sampling(shape.size, window, margin, source);
                    // Derivatives are taken in 2x2 quads.
                    (if step.is_pass() { need.tiled(2, source) } else { need }, place.cause)
                }
                (Reach::Ambient, Some(&Shape { size, .. })) => {
                    // Filtering reaches half a texel of the level further.
                    let filter = (size / source / 2).max_element() as i32 + 1;
                    let around = |it| Some(self.reaches.around(it, size).inflate(filter));
                    let read = place.area.changed(size, around);
                    (read.sampling(size, full(source), UVec2::ZERO, source), place.cause)
                }
                (Reach::Cascade(cascade), Some(&Shape { size, .. })) => {
                    let samples = |cell: &Cell| self.reaches.may_sample(cascade, cell.rect, size);
                    let cells = place.area.cells().filter(samples);
                    let readers = cells.map(|cell| cell.device).collect::<DeviceMask>();
                    // Some device must hold it. The last has the ground, and so the fewest others.
                    let last = place.drawing.iter().last().into_iter().collect();
                    let devices = (readers & place.drawing).or(last);
                    (Holdings::whole(devices, source), Some(Cause::ReadBy(step.label)))
                }
                _ => (Holdings::whole(place.drawing, source), Some(Cause::ReadBy(step.label))),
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
            place.needs.push((read.id, need));
        }
        place.needs.sort_unstable_by_key(|need| need.0);
        place
            .needs
            .dedup_by(|next, need| (next.0 == need.0).then(|| need.1.add(&next.1)).is_some());
    }
}

/// The devices of `area` that have something to shade.
fn drawing(area: &Holdings, shape: &Shape) -> DeviceMask {
    match shape.kind {
        Kind::Pass => shape
            .clips
            .iter()
            .fold(DeviceMask::NONE, |all, &clip| all | area.bounds(clip, clip).mask),
        _ => area.devices(),
    }
}
