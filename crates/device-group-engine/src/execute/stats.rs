//! What a frame's steps were like, for the planner and for the game.

use ash::vk::Handle;
use device_group_graph::{Access, History, Program, ResourceId, Step};
use device_group_plan::{PassStatus, planner::Confinement, sharing::Divisible, strategy::Effects};

use super::pass_status::Passes;
use crate::{build::Submission, track::Resources};

/// What the engine has seen of one frame.
#[derive(Default)]
pub struct FrameStats {
    /// How its passes ran, one entry for each label.
    pub passes: Vec<PassStatus>,
    /// What they read of the cameras' pictures.
    pub effects: Effects,
    /// The shadow maps that it drew.
    pub shadow_maps: Divisible,
    /// Its dispatches that could be divided, but whose shaders are short.
    pub light_dispatches: Divisible,
    /// The ids of the cameras that read what an earlier frame left.
    pub cameras_with_history: Vec<u64>,
    /// Set once one device has had to take over.
    pub confinement: Option<Confinement>,
}

/// A frame's stats so far.
#[derive(Default)]
pub struct Tally {
    passes: Passes,
    stats: FrameStats,
}

impl Tally {
    pub fn add(
        &mut self,
        submission: &Submission,
        program: &Program,
        resources: &Resources,
        history: &History,
    ) {
        for (at, (step, placement)) in submission.graph.iter().zip(&program.placements).enumerate()
        {
            self.passes.note(&submission.graph, step, placement, submission.sources[at].obstacle);
            self.count_shadow_map(step, resources);
        }
        self.stats
            .cameras_with_history
            .extend(history.rereading_steps().filter_map(|at| program.placements[at].camera));
    }

    pub fn finish(self, effects: Effects, confinement: Option<Confinement>) -> FrameStats {
        FrameStats { passes: self.passes.into_list(), effects, confinement, ..self.stats }
    }

    fn count_shadow_map(&mut self, step: &Step, resources: &Resources) {
        let Some(domain) =
            step.domain.as_ref().filter(|it| step.is_shadow_map() && !it.clips.is_empty())
        else {
            return;
        };
        let images = step.uses_to(Access::Write).filter_map(|it| match it.resource.id {
            ResourceId::Image(image, _) => resources.find_image(Handle::from_raw(image)),
            _ => None,
        });
        (self.stats.shadow_maps.pieces, self.stats.shadow_maps.exchanges) =
            (self.stats.shadow_maps.pieces + 1, 1);
        self.stats.shadow_maps.bytes += domain.size.as_u64vec2().element_product()
            * images.map(|it| it.texel_bytes()).sum::<u64>();
    }
}
