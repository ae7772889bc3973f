//! Deciding where each step runs, by walking back from what the plan wants on the screen.
//!
//! A step runs where later steps need its results. Any placement gives the right picture, because
//! the replay fetches whatever a device lacks; a good one leaves little to fetch. The exception is
//! multisampled images, which cannot be fetched and so are always drawn where they are needed.

use std::collections::HashMap;

use ash::vk;
use bevy_math::{URect, UVec2};

use super::{
    holdings::Holdings,
    resources::{PlaneId, Resources},
    steps::{Pass, Runs, Step},
};
use crate::DeviceMask;

/// A multisampled image is kept on every device for this many frames after one last needed its past.
const REMEMBERED_FRAMES: u64 = 8;

/// An image that cameras finish in, with the plan's division of it.
pub struct Sink {
    pub image: vk::Image,
    pub size: UVec2,
    pub cells: Holdings,
    /// Each camera's id and viewport, in drawing order.
    pub cameras: Vec<(u64, URect)>,
}

/// Why a step covers more than the plan's division.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause<'a> {
    SharedState,
    /// The step with this label may read any pixel.
    ReadBy(&'a str),
    /// The same, of an image that cannot be gathered.
    MultisampledFor(&'a str),
    MultisampledHistory,
    NoKnownReader,
}

#[derive(Debug, Default)]
pub struct Place<'a> {
    pub devices: DeviceMask,
    /// Those that run its shaders. The others only clear and resolve.
    pub drawing: DeviceMask,
    /// For a render pass, the pixels that each device must get right.
    pub area: Holdings,
    pub camera: Option<u64>,
    pub cause: Option<Cause<'a>>,
}

#[derive(Default)]
struct Demand<'a> {
    pixels: Holdings,
    cause: Option<Cause<'a>>,
}

impl<'a> Demand<'a> {
    fn add(&mut self, pixels: &Holdings, cause: Option<Cause<'a>>) {
        self.pixels.add(pixels);
        self.cause = self.cause.or(cause);
    }
}

pub struct Placer<'a, 'c> {
    resources: &'a Resources,
    sinks: &'a [Sink],
    all: DeviceMask,
    frame: u64,
    demands: HashMap<PlaneId, Demand<'c>>,
    /// Each camera ends by writing its sink, so the steps before that are its own.
    sink: Option<&'a Sink>,
    camera: Option<u64>,
}

impl<'a, 'c> Placer<'a, 'c> {
    pub fn new(resources: &'a Resources, sinks: &'a [Sink], all: DeviceMask, frame: u64) -> Self {
        Self { resources, sinks, all, frame, demands: HashMap::new(), sink: None, camera: None }
    }

    pub fn place(mut self, steps: &[Step<'c>]) -> Vec<Place<'c>> {
        let mut places: Vec<Place> = steps.iter().rev().map(|step| self.step(step)).collect();
        places.reverse();
        places
    }

    fn step(&mut self, step: &Step<'c>) -> Place<'c> {
        let size = step.pass.as_ref().map_or(UVec2::ONE, |pass| pass.size);
        let division = step.pass.as_ref().and_then(|pass| self.division(step, pass));
        let mut demand = self.take_demand(step, size, division);
        match step.runs {
            Runs::Everywhere => {
                demand = Demand {
                    pixels: Holdings::whole(self.all, size),
                    cause: Some(Cause::SharedState),
                }
            }
            Runs::OnFirstDevice => {
                demand = Demand { pixels: Holdings::whole(DeviceMask::only(0), size), cause: None }
            }
            Runs::WhereNeeded if demand.pixels.is_empty() => {
                let portable =
                    step.writes.iter().all(|&plane| self.resources.image(plane).portable);
                let drawing = self
                    .sinks
                    .iter()
                    .fold(DeviceMask::NONE, |mask, sink| mask | sink.cells.devices());
                demand.add(
                    &Holdings::whole(if portable { drawing.or(self.all) } else { self.all }, size),
                    Some(Cause::NoKnownReader),
                );
            }
            Runs::WhereNeeded => {}
        }
        let Demand { pixels: area, cause } = demand;
        let devices = area.devices();
        let drawing = step.pass.as_ref().map_or(devices, |pass| {
            pass.clips
                .iter()
                .fold(DeviceMask::NONE, |mask, &clip| mask | area.bounds(clip, clip).mask)
        });
        let place = Place { devices, drawing, area, camera: self.camera, cause };
        for read in &step.reads {
            let cause = if read.own_pixels { cause } else { Some(Cause::ReadBy(step.label)) };
            self.demands
                .entry(read.plane)
                .or_default()
                .add(&place.needs(read.own_pixels, self.resources.size(read.plane)), cause);
        }
        place
    }

    /// The plan's division, if the pass keeps to it.
    fn division(&mut self, step: &Step, pass: &Pass) -> Option<&'a Holdings> {
        let written = self
            .sinks
            .iter()
            .find(|sink| step.writes.iter().any(|plane| plane.image == sink.image));
        if let Some(sink) = written {
            let camera =
                sink.cameras.iter().find(|(_, viewport)| pass.clips.first() == Some(viewport));
            (self.sink, self.camera) = (written, camera.map(|camera| camera.0));
        }
        self.sink
            .filter(|sink| sink.size == pass.size && (written.is_some() || pass.follows_target))
            .map(|sink| &sink.cells)
    }

    /// What later steps want of this one's results, in an area of `size`.
    fn take_demand(&mut self, step: &Step, size: UVec2, division: Option<&Holdings>) -> Demand<'c> {
        let mut total = Demand { pixels: division.cloned().unwrap_or_default(), cause: None };
        for &plane in &step.writes {
            let image = self.resources.image(plane);
            if image.remembered_in.is_some_and(|frame| self.frame - frame < REMEMBERED_FRAMES) {
                total.add(&Holdings::whole(self.all, size), Some(Cause::MultisampledHistory));
            }
            let Some(Demand { pixels, cause }) =
                self.demands.remove(&plane).filter(|_| division.is_none() || !image.portable)
            else {
                continue;
            };
            let cause = match cause {
                Some(Cause::ReadBy(reader)) if image.multisampled => {
                    Some(Cause::MultisampledFor(reader))
                }
                other => other,
            };
            total.add(
                &if step.pass.is_some() { pixels } else { Holdings::whole(pixels.devices(), size) },
                cause,
            );
        }
        total
    }
}

impl Place<'_> {
    /// What the devices must hold of an input.
    pub fn needs(&self, own_pixels: bool, size: UVec2) -> Holdings {
        if own_pixels { self.area.clone() } else { Holdings::whole(self.drawing, size) }
    }
}
