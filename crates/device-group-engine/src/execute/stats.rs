//! What a frame's steps were like, for the planner and for the game.

use device_group_plan::{planner::Confinement, shadows::ShadowMaps, strategy::Effects};

use super::pass_status::Passes;
use crate::{
    schedule::{Placement, Step},
    track::Resources,
};

#[derive(Default)]
pub struct FrameStats {
    pub passes: Passes,
    pub effects: Effects,
    pub shadow_maps: ShadowMaps,
    pub cameras_with_history: Vec<u64>,
    pub confinement: Option<Confinement>,
    pub(super) has_gathers: bool,
}

impl FrameStats {
    pub(super) fn count_shadow_map(&mut self, step: &Step, resources: &Resources) {
        let drawn = step.shape.as_ref().filter(|it| step.is_shadow_map() && !it.clips.is_empty());
        let Some(shape) = drawn else { return };
        let texel_bytes: u64 =
            step.writes.iter().map(|&id| resources.image(id).texel_bytes()).sum();
        self.shadow_maps.count += 1;
        self.shadow_maps.bytes += shape.size.as_u64vec2().element_product() * texel_bytes;
    }

    pub(super) fn note(&mut self, step: &Step, placement: &Placement, gathered: bool) {
        self.passes.note(step, placement, gathered);
        self.has_gathers |= gathered;
        let has_history = step.reads.iter().any(|read| read.is_history);
        self.cameras_with_history.extend(placement.camera.filter(|_| has_history));
    }
}
