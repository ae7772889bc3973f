//! The edges of the graph: which uses must keep their order.

use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use crate::{
    resource::ResourceId,
    spans::Span,
    step::{Access, Kind, Step},
};

/// A span of a resource, and whether it is only read.
pub type Touch = (ResourceId, Span, bool);

pub fn touches<'s>(step: &'s Step) -> impl Iterator<Item = Touch> + Clone + 's {
    step.uses.iter().map(|it| (it.resource.id, it.span.clone(), it.access == Access::Read))
}

/// Whether a step is worth moving, and can be recorded anywhere. Dispatches before the first render pass stay:
/// they are many and small, and each that moves needs a barrier of its own.
pub fn is_movable(step: &Step, follows_a_pass: bool) -> bool {
    let counts_samples = step.domain.as_ref().is_some_and(|domain| domain.counts_samples);
    (step.kind == Kind::Pass && !counts_samples) || (step.kind == Kind::Dispatch && follows_a_pass)
}

/// All that some steps touch. Another step may change places with them unless it conflicts with that.
#[derive(Default)]
pub struct Hazards(FxHashMap<ResourceId, Spans>);

#[derive(Default)]
struct Spans {
    read: RangeSet<u64>,
    changed: RangeSet<u64>,
}

impl Hazards {
    pub fn add(&mut self, touches: impl Iterator<Item = Touch>) {
        for (id, span, only_reads) in touches {
            let spans = self.0.entry(id).or_default();
            if only_reads { &mut spans.read } else { &mut spans.changed }.insert(span);
        }
    }

    /// Goes one step further back. Tells whether that step can move past all that have stayed, and if not,
    /// counts it among those.
    pub fn lets_pass(
        &mut self,
        is_movable: bool,
        touches: impl Iterator<Item = Touch> + Clone,
    ) -> bool {
        let conflicts = |(id, span, only_reads): Touch| {
            self.0.get(&id).is_some_and(|it| {
                it.changed.overlaps(&span) || (!only_reads && it.read.overlaps(&span))
            })
        };
        let passes = is_movable && !touches.clone().any(conflicts);
        if !passes {
            self.add(touches);
        }
        passes
    }
}
