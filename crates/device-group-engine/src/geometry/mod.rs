//! Dividing geometry: each device draws only the parts of meshes that can touch its pixels.
//!
//! Before a split pass, compute shaders cut its indexed draws into *pieces*: instances, or runs of a large mesh's
//! triangles. Each piece's box comes from the very indices and vertices that it would draw, and goes through the
//! vertex shader's [projection](device_group_shader::projection). Each device lists the pieces that may reach its
//! area, in their order, and draws from that list. No game's claim is believed, and no buffer of the game's changes.
//!
//! | file | job |
//! | --- | --- |
//! | `survey` | finds a pass's draws that have a proof |
//! | `trees` | keeps the least and the greatest of each run of a buffer's indices or positions |
//! | `kernels`, `cull.wgsl` | the compute shaders |
//! | `lists` | records them |
//!
//! It costs time where meshes are small, so a [`Trial`] decides whether it is done.

mod kernels;
mod lists;
mod survey;
mod trees;

use std::sync::Arc;

use ash::vk::{self, BufferUsageFlags as Usage};
use device_group_graph::{Kind, Placement, Program};
use device_group_plan::trial::{Trial, Turn};
use device_group_vulkan::{Result, exchange::Exchange, gpu::Gpu};
use kernels::Library;
use lists::Lists;
use rustc_hash::FxHashMap;
pub use survey::Meshes;
use trees::Trees;

use crate::{build::Submission, track::Resources, transfer::CompileWgsl};

/// The buffers that the compute shaders read. They are given the usage for that.
pub const INPUTS: Usage = Usage::from_raw(
    Usage::VERTEX_BUFFER.as_raw() | Usage::INDEX_BUFFER.as_raw() | Usage::UNIFORM_BUFFER.as_raw(),
);

/// Whether a device's geometry can be divided. The added usage must not cost a buffer any type of memory.
pub fn is_possible(gpu: &Arc<Gpu>) -> bool {
    let types = |usage| {
        let info = vk::BufferCreateInfo::default().size(4).usage(usage);
        // SAFETY: the description is valid on any device, and the buffer lives while it is asked about.
        unsafe {
            let buffer = gpu.own("vkCreateBuffer", gpu.device.create_buffer(&info, None)).ok()?;
            Some(gpu.device.get_buffer_memory_requirements(*buffer).memory_type_bits)
        }
    };
    gpu.draws_lists && gpu.all().len() > 1 && types(INPUTS) == types(INPUTS | Usage::STORAGE_BUFFER)
}

pub struct Geometry {
    /// `None` unless dividing [is possible](is_possible).
    library: Option<Library>,
    trees: Trees,
    pub trial: Trial,
    turn: Turn,
    weighs_costs: bool,
}

impl Geometry {
    pub fn new(gpu: &Arc<Gpu>, compile: CompileWgsl) -> Self {
        let (trees, trial, turn, weighs_costs) = Default::default();
        let library = is_possible(gpu).then(|| Library::new(gpu.clone(), compile));
        Self { library, trees, trial, turn, weighs_costs }
    }

    /// Without `weighs_costs` the clock has no say, and a split frame's geometry is always divided.
    pub fn begin_frame(&mut self, is_split: bool, weighs_costs: bool) {
        self.trees.begin_frame();
        self.weighs_costs = weighs_costs;
        self.turn = match (is_split, weighs_costs) {
            (true, true) => self.trial.next_turn(),
            _ => Turn { is_on: is_split, is_timed: false },
        };
    }

    pub fn turn(&self) -> Turn {
        self.turn
    }

    /// The passes whose geometry this frame divides or times, by their steps' indices.
    pub fn survey(
        &mut self,
        submission: &Submission,
        program: &Program,
        resources: &Resources,
    ) -> FxHashMap<usize, Meshes> {
        let mut found = FxHashMap::default();
        let Some(library) = self.library.as_mut().filter(|_| self.turn != Turn::default()) else {
            return found;
        };
        // The game does not wait for a compiler, unless the clock is to have no say.
        let waits = !self.weighs_costs;
        for (at, (step, placement)) in submission.graph.iter().zip(&program.placements).enumerate()
        {
            let counts_samples = step.domain.as_ref().is_some_and(|it| it.counts_samples);
            if step.kind == Kind::Pass
                && step.may_skip_draws()
                && !counts_samples
                && placement.complete(step) != placement.devices
            {
                let commands = submission.sources[at].commands;
                let meshes = Meshes::of(commands, &placement.area, resources, library, waits);
                found.extend(meshes.map(|it| (at, it)));
            }
        }
        if library.is_compiling() {
            self.trial.restart();
        }
        found
    }

    /// Has each device make its lists for a pass.
    ///
    /// # Safety
    /// The meshes must be of the submission's next pass, whose resources are alive and resident as it is placed.
    pub unsafe fn list(
        &mut self,
        exchange: &mut Exchange,
        submission: &Submission,
        meshes: &Meshes,
        placement: &Placement,
    ) -> Result<Option<Lists>> {
        if !self.turn.is_on {
            return Ok(None);
        }
        // Any of the submission's uploads may lie between two of its passes.
        self.trees.outdate(&submission.buffer_writes);
        // SAFETY: the contract is the same.
        unsafe { lists::record(exchange, &mut self.trees, meshes, placement.camera) }
    }

    /// Ends a submission, whether or not it has had any geometry divided.
    pub fn follow(&mut self, submission: &Submission) {
        self.trees.outdate(&submission.buffer_writes);
    }

    pub fn forget(&mut self, buffer: vk::Buffer) {
        self.trees.forget(buffer);
    }
}
