//! Finding the draws of a render pass that can be cut into pieces.

use std::{ops::Range, sync::Arc};

use ash::vk;
use device_group_graph::Regions;
use device_group_plan::{
    layout::{Areas, overlap},
    rect::URect,
};
use glam::UVec2;
use smallvec::SmallVec;

use super::{
    kernels::{Kernels, LARGEST_BINDING, Library},
    trees::Array,
};
use crate::{
    build::{Shading, VertexBuffers},
    command::{Address, Command, Draw, viewport_rect},
    hints::Hints,
    track::{Resources, Writers},
};

/// The words of an indexed indirect draw.
pub const DRAW_WORDS: u32 = 5;
/// A direct draw of fewer indices costs less to make than to test.
const FEWEST_INDICES: u64 = 768;
/// A pass's draws beyond these are made as they are.
const MAX_BATCHES: usize = 64;
const MAX_CALLS: usize = 4096;
const MAX_DRAWS: u32 = 1 << 18;
/// For one call. Every driver that has lists takes 65,535, which leaves room for more pieces than draws.
const MAX_DRAWS_OF_CALL: u32 = 60_000;

/// The draw calls of one pass that have a proof.
pub struct Meshes {
    pub batches: Vec<Batch>,
}

/// Calls that the same shader places from the same buffers.
pub struct Batch {
    pub inputs: Inputs,
    pub kernels: Arc<Kernels>,
    /// Each comes with its place among the pass's commands.
    pub calls: Vec<(usize, Draw)>,
}

#[derive(PartialEq)]
pub struct Inputs {
    /// The indices and the positions, each with the element at which it is bound.
    pub arrays: [(Array, u32); 2],
    /// The projection's buffers, and their bound bytes.
    pub buffers: SmallVec<[(vk::Buffer, Range<u64>); 3]>,
    /// Its x, y, width and height.
    pub viewport: [f32; 4],
    pub areas: Areas,
}

/// What a pass has set so far.
struct Bound<'c> {
    shading: Shading<'c>,
    buffers: VertexBuffers,
    viewport: vk::Viewport,
    scissor: URect,
}

/// The most draws that a call makes, if it is worth cutting.
pub fn draws_of(call: &Draw) -> Option<u32> {
    match *call {
        Draw::Direct { count, instances, base: Some(_), .. } => {
            (u64::from(count) * u64::from(instances) >= FEWEST_INDICES).then_some(1)
        }
        Draw::Indirect { indexed: true, most: most @ 1..=MAX_DRAWS_OF_CALL, stride, .. } => {
            (stride == 4 * DRAW_WORDS).then_some(most)
        }
        _ => None,
    }
}

impl Meshes {
    /// `None` if there are none, or their kernels have yet to be compiled and it `waits` for none.
    pub fn of(
        commands: &[Command],
        area: &Regions,
        resources: &Resources,
        library: &mut Library,
        waits: bool,
    ) -> Option<Self> {
        let (buffers, viewport, scissor) = Default::default();
        let shading = Shading::for_target(UVec2::ZERO);
        let mut bound = Bound { shading, buffers, viewport, scissor };
        let (mut batches, mut calls, mut draws) = (Vec::<Batch>::new(), 0, 0);
        // The batch of the last call, if nothing has been set since.
        let (hints, mut last) = (Hints::default(), None);
        for (at, command) in commands.iter().enumerate() {
            let Command::Draw(call) = command else {
                bound.follow(command, resources, &hints);
                last = None;
                continue;
            };
            let Some(count) = draws_of(call).filter(|it| draws + it <= MAX_DRAWS) else { continue };
            let batch = *last.get_or_insert_with(|| {
                let (inputs, source) = bound.inputs(area, resources)?;
                let kernels = library.get(source, waits)?;
                let is_same =
                    |it: &Batch| Arc::ptr_eq(&it.kernels, &kernels) && it.inputs == inputs;
                batches.iter().rposition(is_same).or_else(|| {
                    (batches.len() < MAX_BATCHES).then_some(())?;
                    batches.push(Batch { inputs, kernels, calls: Vec::new() });
                    Some(batches.len() - 1)
                })
            });
            if let Some(batch) = batch {
                batches[batch].calls.push((at, call.clone()));
                (calls, draws) = (calls + 1, draws + count);
            }
            if calls == MAX_CALLS {
                break;
            }
        }
        (calls > 0).then_some(Self { batches })
    }
}

impl<'c> Bound<'c> {
    fn follow(&mut self, command: &Command<'c>, resources: &Resources, hints: &Hints) {
        match *command {
            Command::Viewport(given) => self.viewport = given,
            Command::Scissor(given) => self.scissor = given,
            Command::State(ref state) => {
                self.buffers.bind(state);
                self.shading.bind(state, resources, hints)
            }
            _ => {}
        }
    }

    /// What a draw would be tested with, and its projection's source. `None` if it has no proof, or no device has
    /// only a part of its pixels.
    fn inputs(&self, area: &Regions, resources: &Resources) -> Option<(Inputs, &str)> {
        let (pipeline, shaders) = self.shading.pipeline();
        let projection = shaders.filter(|it| !it.depends_on_draws)?.projection.as_ref()?;
        let mut points = resources.attributes(pipeline).iter().filter(|it| it.floats >= 3);
        let points = points.find(|it| it.location == projection.location && !it.is_per_instance)?;
        let areas = area.bounds(viewport_rect(&self.viewport), self.scissor);
        let clip = overlap(viewport_rect(&self.viewport), self.scissor)?;
        areas.cells().find(|it| overlap(it.rect, clip) != Some(clip))?;

        // Only a transfer says which bytes it has changed, and so keeps a tree true.
        let array = |(buffer, start): Address, stride: u32, is_points| {
            let size = resources.buffer_size(buffer);
            let is_followed =
                resources.writers(buffer) == Writers::Transfers && !resources.is_shared(buffer);
            (is_followed && size <= LARGEST_BINDING && start < size)
                .then(|| Array::around(buffer, size as u32, start as u32, stride, is_points))?
        };
        // In an indirect draw, lavapipe 22.3 takes the indices to start at the start of their buffer.
        let indices = match self.buffers.indices? {
            (start @ (_, 0), vk::IndexType::UINT16) => array(start, 2, false)?,
            (start @ (_, 0), vk::IndexType::UINT32) => array(start, 4, false)?,
            _ => return None,
        };
        let positions = array(self.buffers.start_of(points)?, points.stride, true)?;
        let bytes = |&slot| {
            let (buffer, start, end) = self.shading.bytes(slot, resources)?;
            (start % 4 == 0 && start < end && end <= LARGEST_BINDING)
                .then_some((buffer, start..end))
        };
        let buffers = projection.buffers.iter().map(bytes).collect::<Option<_>>()?;
        let vk::Viewport { x, y, width, height, .. } = self.viewport;
        let viewport = [x, y, width, height];
        Some((Inputs { arrays: [indices, positions], buffers, viewport, areas }, &projection.wgsl))
    }
}
