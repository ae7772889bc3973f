//! Declaring the uses of transparency's per-pixel lists of fragments.
//!
//! Their buffers are large, and are empty again once a pass has resolved them. So from one resolve to the next the
//! graph is told of an image, [`Resource::fragment_lists`], which cannot be sent and which starts out discarded:
//!
//! | the passes up to a resolve | are |
//! | --- | --- |
//! | add only to their own pixels, and could be split otherwise | uses of each pixel's own list |
//! | have a shader that is not known, other stores, or queries | the same, but all run on one device |
//! | are not wholly resolved in this submission | ordinary stores to the buffers, from then on |

use device_group_graph::{
    Access, Affinity, Domain, Footprint, Mobility, Repeatability, Resource, Step,
};
use device_group_plan::layout::overlap;

use super::{
    builder::{ALL_BYTES, GraphBuilder},
    shading::{BoundBytes, Uses},
    submission::FragmentUse,
};
use crate::{hints::Role, track::Writers};

impl GraphBuilder<'_, '_> {
    /// Takes a render pass's uses of the lists out of its others.
    pub(super) fn take_fragment_use(&self, uses: &mut Uses) -> Option<FragmentUse> {
        let is_list = |it: &mut BoundBytes| {
            self.hints.is_fragment_list(it.buffer)
                && self.resources.writers(it.buffer) == Writers::Transfers
        };
        let all = uses.buffers.extract_if(.., is_list).map(|it| match it.role {
            Some(Role::AddsFragments) => FragmentUse::Adds,
            Some(Role::ResolvesFragments) => FragmentUse::Resolves,
            _ => FragmentUse::Unknown,
        });
        all.reduce(|a, b| if a == b { a } else { FragmentUse::Unknown })
    }

    /// Makes ordinary buffers of the lists, for a use that is not a render pass's.
    pub(super) fn list_fragment_lists(&mut self, step: &mut Step) {
        self.hints
            .fragment_lists
            .iter()
            .for_each(|&it| _ = self.note_writer(step, it, Writers::Divergent));
    }

    /// Takes the indices of the passes that use the lists.
    pub(super) fn settle_fragment_lists(&mut self, users: &[(usize, FragmentUse)]) {
        let (mut graph, lists) =
            (std::mem::take(&mut self.submission.graph), &self.hints.fragment_lists);
        // A later step of the submission may have had to make them ordinary.
        let mut are_ordinary =
            lists.iter().any(|&it| self.resources.writers(it) != Writers::Transfers);
        for group in users.split_inclusive(|user| user.1 == FragmentUse::Resolves) {
            let resolved =
                resolved_domain(group, &graph).map(|domain| Resource::fragment_lists(domain.size));
            are_ordinary |= resolved.is_none();
            let is_free = |&(at, usage): &(usize, FragmentUse)| {
                usage != FragmentUse::Unknown
                    && graph[at].may_skip_draws()
                    && graph[at].domain.as_ref().is_some_and(|it| !it.counts_samples)
            };
            let can_be_split = !are_ordinary && group.iter().all(is_free);
            for &(at, usage) in group {
                let step = &mut graph[at];
                if !can_be_split {
                    (step.repeatability, step.affinity, step.accepts_variants) =
                        (Repeatability::Unique, Affinity::Leader, false);
                }
                let Some(image) = resolved.filter(|_| !are_ordinary) else {
                    for &buffer in lists {
                        self.write_bytes(
                            step,
                            buffer,
                            ALL_BYTES,
                            Footprint::Whole,
                            Writers::Divergent,
                        );
                        self.read_bytes(step, buffer, ALL_BYTES);
                    }
                    continue;
                };
                let accesses = [
                    (at == group[0].0, Access::Discard),
                    (true, Access::Read),
                    (usage != FragmentUse::Resolves, Access::Write),
                ];
                accesses
                    .into_iter()
                    .filter(|it| it.0)
                    .for_each(|it| step.add(image, 0..1, it.1, Footprint::OWN_PIXEL));
            }
        }
        self.submission.graph = graph;
    }
}

/// The last pass's domain, if that empties every list that the others may fill, and all of them can run on just
/// some devices.
fn resolved_domain<'g>(group: &[(usize, FragmentUse)], graph: &'g [Step]) -> Option<&'g Domain> {
    let resolve =
        graph[group.last().filter(|it| it.1 == FragmentUse::Resolves)?.0].domain.as_ref()?;
    let is_covered = |Domain { size, clips, .. }: &Domain| {
        let is_within = |&clip| resolve.clips.iter().any(|&it| overlap(it, clip) == Some(clip));
        *size == resolve.size && clips.iter().all(is_within)
    };
    let fits = |step: &Step| {
        step.domain.as_ref().is_some_and(is_covered)
            && step.uses_to(Access::Write).all(|it| it.resource.mobility != Mobility::Replicated)
    };
    group.iter().all(|user| fits(&graph[user.0])).then_some(resolve)
}
