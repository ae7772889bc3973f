//! Keeping the passes that fill per-pixel lists of fragments with the pass that resolves them.
//!
//! Such lists are large, and empty again once they are resolved. So they need never cross between
//! devices, as long as each device resolves exactly the pixels that it has added to:
//!
//! | the passes up to a resolve | run |
//! | --- | --- |
//! | add only to their own pixels, and could be split otherwise | where the resolve does |
//! | have a shader that is not known, other stores, or queries | whole on the leader, as the resolve then does |
//! | are not wholly resolved in this submission | on the leader, and the lists are divergent from then on |

use ash::vk;
use device_group_plan::{DeviceMask, layout::overlap};

use super::step::{Access, BufferUse, FragmentUse, PlacementRule, Shape, Step};
use crate::track::Resources;

/// Settles the rules of the steps that use the `lists`.
pub fn settle(
    steps: &mut [Step],
    lists: &[vk::Buffer],
    resources: &mut Resources,
    awake: DeviceMask,
) {
    let mut users: Vec<_> = steps.iter_mut().filter(|step| step.fragments.is_some()).collect();
    // A later step of the submission may have had to make them divergent.
    let mut has_given_up = lists.iter().any(|&buffer| resources.is_divergent(buffer));
    for group in users.split_inclusive_mut(|step| step.fragments == Some(FragmentUse::Resolves)) {
        has_given_up |= !is_resolved(group, resources);
        let is_free = |step: &&mut Step| {
            step.fragments != Some(FragmentUse::Unknown)
                && step.rule == PlacementRule::WhereNeeded
                && step.shape.as_ref().is_some_and(|shape| !shape.counts_samples)
        };
        if !has_given_up && group.iter().all(is_free) {
            continue;
        }
        for step in group {
            (step.rule, step.fragments) = (PlacementRule::OnLeader, None);
            for &buffer in lists.iter().filter(|_| has_given_up) {
                resources.mark_divergent(buffer, awake);
                step.buffers.push(BufferUse {
                    elements: None,
                    buffer,
                    bytes: 0..u64::MAX,
                    access: Access::Modifies,
                });
            }
        }
    }
}

/// Whether the last step empties every list that the others may fill, and all of them can run on
/// just some devices.
fn is_resolved(group: &[&mut Step], resources: &Resources) -> bool {
    let Some(Step { fragments: Some(FragmentUse::Resolves), shape: Some(resolve), .. }) =
        group.last().map(|step| &**step)
    else {
        return false;
    };
    let is_covered = |Shape { size, clips, .. }: &Shape| {
        let is_within = |&clip| resolve.clips.iter().any(|&it| overlap(it, clip) == Some(clip));
        *size == resolve.size && clips.iter().all(is_within)
    };
    group
        .iter()
        .all(|step| step.shape.as_ref().is_some_and(is_covered) && step.results_can_move(resources))
}
