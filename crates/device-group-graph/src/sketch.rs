//! Small graphs for tests, and a group that runs them through the passes and the checker.

use std::sync::Arc;

use device_group_plan::{
    DeviceMask,
    layout::{Cell, full},
    rect::URect,
};
use glam::UVec2;

use crate::*;

pub const SIZE: UVec2 = UVec2::new(64, 100);
pub const BOTH: DeviceMask = DeviceMask(0b11);
/// The image that is shown.
pub const SCREEN: Resource = image(0);

pub const fn image(handle: u64) -> Resource {
    Resource { id: ResourceId::Image(handle, 0), size: SIZE, mobility: Mobility::Copyable }
}

/// A render pass that clears and draws all of its target's first layer.
pub fn pass(label: &'static str, target: Resource) -> Step<'static> {
    let clips = [full(target.size)].into();
    let step = Step {
        label,
        kind: Kind::Pass,
        domain: Some(Domain { size: target.size, clips, ..Domain::default() }),
        affinity: Affinity::WhereNeeded,
        accepts_variants: true,
        ..Step::default()
    };
    step.with(target, Access::Write, Footprint::OWN_PIXEL)
}

/// A dispatch that adds to a list of this many bytes.
pub fn culling(list: u64, bytes: u64) -> Step<'static> {
    let mut step = Step {
        label: "culling",
        kind: Kind::Dispatch,
        repeatability: Repeatability::Equivalent,
        affinity: Affinity::WhereNeeded,
        accepts_variants: true,
        ..Step::default()
    };
    step.modify(Resource::buffer(list), 0..bytes, Footprint::Whole);
    step
}

/// Reads this many rows further down, as far as there are any. A buffer has four bytes for each pixel.
#[derive(Debug)]
pub struct Shift(pub i32, pub Resource);

impl Map for Shift {
    fn reach(&self, URect { min, max }: URect) -> Reached {
        let [top, bottom] = [min.y, max.y].map(|row| row.saturating_add_signed(self.0).min(SIZE.y));
        let rows = (top < bottom).then_some(top..bottom).into_iter();
        let byte = |row| u64::from(4 * SIZE.x * row);
        match self.1.is_image() {
            true => {
                Reached::Texels(rows.map(|it| URect::new(min.x, it.start, max.x, it.end)).collect())
            }
            false => Reached::Bytes(rows.map(|it| byte(it.start)..byte(it.end)).collect()),
        }
    }
}

impl Step<'_> {
    pub(crate) fn shifting(mut self, image: Resource, rows: i32) -> Self {
        let footprint = self.mapped(Some(Arc::new(Shift(rows, image))));
        self.reading(image, footprint)
    }

    /// Adds a use of the first plane.
    pub(crate) fn with(mut self, resource: Resource, access: Access, footprint: Footprint) -> Self {
        self.add(resource, 0..1, access, footprint);
        self
    }

    pub(crate) fn reading(self, resource: Resource, footprint: Footprint) -> Self {
        self.with(resource, Access::Read, footprint)
    }

    pub(crate) fn drawing_from(self, list: u64) -> Self {
        self.reading(Resource::buffer(list), Footprint::Whole)
    }

    /// Makes it costly enough to be split, whoever reads it.
    pub(crate) fn costly(mut self) -> Self {
        self.domain.iter_mut().for_each(|domain| domain.follows_target = true);
        self
    }
}

pub struct Group {
    pub plan: FramePlan,
    pub awake: DeviceMask,
    pub residency: Residency,
    pub history: History,
}

impl Group {
    pub fn new(devices: DeviceMask) -> Self {
        let (plan, history) = Default::default();
        Self { plan, awake: devices, residency: Residency::new(devices), history }
    }

    /// Two devices, with 50 rows of the screen each. The first presents.
    pub fn split() -> Self {
        let mut this = Self::new(BOTH);
        let half = |device: usize| Cell {
            rect: URect::new(0, 50 * device as u32, SIZE.x, 50 * (device as u32 + 1)),
            device,
        };
        this.show(0, Regions::of(&[0, 1].map(half)));
        (this.plan.is_split, this.plan.showing) = (true, DeviceMask::only(0));
        this
    }

    /// Makes an image the output of a camera, whose id is the image's handle.
    pub fn show(&mut self, image: u64, cells: Regions) {
        self.plan.drawing |= cells.devices();
        let cameras = vec![(image, full(SIZE))];
        self.plan.outputs.insert(image, Output { size: SIZE, cells, cameras });
        self.plan.find_largest();
    }

    /// Gives the program, and the residency that it starts from.
    pub fn compile(&mut self, graph: &Graph) -> (Program, Residency) {
        graph.iter().enumerate().for_each(|(at, step)| self.history.observe(at, step));
        let before = self.residency.clone();
        (compile(graph, &self.plan, self.awake, &mut self.residency, &mut self.history), before)
    }

    /// Gives the listing of a program that has passed the checker.
    #[track_caller]
    pub fn run(&mut self, graph: &Graph) -> String {
        let (program, before) = self.compile(graph);
        let text = listing(graph, &program);
        if let Err(fault) = check(graph, &program, self.awake, &before, &self.residency) {
            panic!("{fault}\n{text}");
        }
        text
    }
}
