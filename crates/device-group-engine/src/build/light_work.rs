//! What it would take to divide a frame's *light* dispatches: those that can be divided, but whose shaders are short.
//!
//! The count is the same whether or not they are divided, so the planner's decision does not feed back into it.

use device_group_graph::{Access, Footprint, ResourceId, Step};
use device_group_plan::sharing::Divisible;
use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct LightWork {
    tally: Divisible,
    /// The size of each of their results that nothing has read whole yet, and whether it is from this frame.
    results: FxHashMap<ResourceId, (u64, bool)>,
}

impl LightWork {
    /// Counts one of them, which has this many workgroups. It may have to wait for a halo.
    pub(super) fn add(
        &mut self,
        workgroups: u64,
        results: impl Iterator<Item = (ResourceId, u64)>,
    ) {
        (self.tally.pieces, self.tally.exchanges) =
            (self.tally.pieces.max(workgroups), self.tally.exchanges + 1);
        self.results.extend(results.map(|(id, bytes)| (id, (bytes, true))));
    }

    /// Follows a read that may go anywhere.
    pub(super) fn read_whole(&mut self, id: ResourceId) {
        self.tally.bytes += self.results.remove(&id).map_or(0, |it| it.0);
    }

    /// Follows a step that is not one of them.
    pub(super) fn follow(&mut self, step: &Step) {
        if !self.results.is_empty() {
            let reads = step.uses_to(Access::Read).filter(|it| it.footprint == Footprint::Whole);
            reads.for_each(|it| self.read_whole(it.resource.id));
        }
    }

    pub fn end_frame(&mut self) -> Divisible {
        self.results.retain(|_, (_, is_new)| std::mem::take(is_new));
        std::mem::take(&mut self.tally)
    }
}
