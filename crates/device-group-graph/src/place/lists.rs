//! Building lists once for all devices, where the plan says that sending them costs less than building them again.
//!
//! Culling has a dispatch or two for each set of batches in each view, with a barrier after each. A split would
//! repeat them all on every device. Here one device runs them and sends the results. The others then run a little
//! behind it, and the balancer gives them more pixels:
//!
//! ```text
//! sender  | lists n | pack | draw n  | lists n+1 | pack | draw n+1 |
//! other        draw n-1    | unpack | draw n            | unpack | draw n+1
//! ```
//!
//! A device cannot run behind one that waits for it. So in a frame with gathers, only the lists that are not needed
//! before the first sure gather are built once. They cross while the passes up to that are drawn.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use crate::{
    families::Families,
    frame_plan::FramePlan,
    hazards::{Hazards, is_movable, touches},
    history::History,
    program::{Cause, ListJob, Placement},
    residency::Need,
    resource::ResourceId,
    step::{Access, Affinity, Graph, Kind, Repeatability, Step},
};

/// Lists with more bytes than this for each of their dispatches are a job of their own, so that they do not keep
/// the small ones from being sent.
const SMALL_BYTES_A_DISPATCH: u64 = 8 << 10;

/// The lists that one device sends to the others.
#[derive(Default)]
pub struct Shipment {
    pub lists: Vec<Need>,
    /// The index of the step before which they leave, unless they are needed at once.
    pub sent_before: Option<usize>,
}

#[derive(Default)]
struct Family {
    builders: Vec<usize>,
    lists: BTreeMap<ResourceId, Need>,
    /// A step that every device may run touches it before it could have arrived.
    is_needed_early: bool,
}

/// Finds the lists that could be sent, the small and the large. Moves the builders of those that the plan sends to one device.
pub fn build_once(
    graph: &Graph,
    plan: &FramePlan,
    history: &History,
    placements: &mut [Placement],
) -> (Shipment, [ListJob; 2]) {
    // The sender runs ahead of the others. If it presented too, their pixels would reach it late, and on a GPU
    // with one queue unevenly. In a wall all present, and none can be given fewer pixels in return.
    let senders = plan.drawing & !plan.showing;
    let is_possible = plan.is_divided() && !senders.is_empty();
    let Some((first_draw, arrival)) = is_possible.then(|| find_window(graph, history)).flatten()
    else {
        return Default::default();
    };
    let readers = graph[first_draw..].iter().filter(|step| step.affinity != Affinity::AtSource);
    let read_later: FxHashSet<_> =
        readers.flat_map(|step| step.uses_to(Access::Read)).map(|it| it.resource.id).collect();
    let (mut jobs, mut lists) = (<[ListJob; 2]>::default(), Vec::new());
    for mut family in sort_into_families(graph, plan, first_draw, arrival) {
        if family.is_needed_early {
            continue;
        }
        family.lists.retain(|id, _| read_later.contains(id));
        let bytes: u64 = family.lists.values().map(|list| list.span.end - list.span.start).sum();
        let job = usize::from(bytes > SMALL_BYTES_A_DISPATCH * family.builders.len() as u64);
        jobs[job].bytes += bytes;
        jobs[job].builders.append(&mut family.builders);
        lists.extend(family.lists.into_values().filter(|_| plan.sends_lists[job]));
    }
    let sent = jobs.iter().zip(plan.sends_lists).filter(|it| it.1);
    let sender = senders.lowest();
    for &builder in sent.flat_map(|(job, _)| &job.builders) {
        placements[builder].confine_to(sender);
        placements[builder].cause = Some(Cause::ListsBuiltOnce);
        // The others are spared its barriers too, unless those change a layout.
        let is_plain_barrier =
            |&at: &usize| graph[at].kind == Kind::Barrier && graph[at].uses.is_empty();
        (0..builder)
            .rev()
            .take_while(is_plain_barrier)
            .for_each(|at| placements[at].confine_to(sender));
    }
    let sent_before = (arrival > first_draw && !lists.is_empty()).then_some(first_draw);
    (Shipment { lists, sent_before }, jobs)
}

fn only_builds_lists(step: &Step) -> bool {
    (step.kind, step.repeatability) == (Kind::Dispatch, Repeatability::Equivalent)
        && !step.uses.iter().any(|usage| usage.resource.is_image())
}

/// The indices of the first step that draws from lists, and of the one by which sent lists would have arrived.
fn find_window(graph: &Graph, history: &History) -> Option<(usize, usize)> {
    let mut lists = FxHashSet::default();
    let first_draw = graph.iter().position(|step| {
        if step.repeatability == Repeatability::Equivalent {
            lists.extend(step.uses_to(Access::Write).map(|it| it.resource.id));
            return false;
        }
        step.kind == Kind::Pass && step.uses.iter().any(|it| lists.contains(&it.resource.id))
    })?;
    let gather = graph[first_draw..].iter().position(Step::always_gathers);
    Some((first_draw, first_draw + gather.or((!history.expects_gathers()).then_some(0))?))
}

fn sort_into_families(
    graph: &Graph,
    plan: &FramePlan,
    first_draw: usize,
    arrival: usize,
) -> Vec<Family> {
    // The steps that will be moved into the gather's wait, and so run after the lists are in.
    let (mut hazards, mut is_blocked) = (Hazards::default(), false);
    hazards.add(touches(&graph[arrival]));
    let waits = |&at: &usize| {
        is_blocked |= graph[at].kind == Kind::Query;
        !is_blocked && hazards.lets_pass(is_movable(&graph[at], true), touches(&graph[at]))
    };
    let waiting: FxHashSet<_> = (first_draw..arrival).rev().filter(waits).collect();
    let early = || (0..arrival).filter(|at| !waiting.contains(at));

    let (mut kinship, mut families) = (Families::default(), BTreeMap::<_, Family>::new());
    early().for_each(|at| kinship.add(&graph[at]));
    for (at, step) in early().map(|at| (at, &graph[at])) {
        let is_builder = at < first_draw && only_builds_lists(step);
        for usage in &step.uses {
            let Some(root) = kinship.of(usage.resource.id) else { continue };
            let family = families.entry(root).or_default();
            if is_builder && usage.access == Access::Write {
                family.builders.extend((family.builders.last() != Some(&at)).then_some(at));
                family.lists.insert(
                    usage.resource.id,
                    Need::whole(usage.resource, usage.span.clone(), plan.drawing),
                );
            }
            // What a transfer writes before the sending is in the parcels too.
            let is_harmless = is_builder
                || (at < first_draw && step.kind != Kind::Pass && usage.access != Access::Read);
            family.is_needed_early |= !is_harmless && step.affinity != Affinity::AtSource;
        }
    }
    families.into_values().collect()
}
