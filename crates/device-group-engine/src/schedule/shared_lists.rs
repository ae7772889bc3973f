//! Building lists once for all devices, where that takes many dispatches and gives few bytes.
//!
//! Culling has a dispatch or two for each set of batches in each view, with a barrier after each. A split
//! would repeat them all on every device. Here one device runs them and sends the results. The others
//! then run a little behind it, and the balancer gives them more pixels:
//!
//! ```text
//! sender  | lists n | pack | draw n  | lists n+1 | pack | draw n+1 |
//! other        draw n-1    | unpack | draw n            | unpack | draw n+1
//! ```
//!
//! A device cannot run behind one that waits for it. So in a frame with gathers, only the lists that are not
//! needed before [a sure gather](Step::always_gathers) are shared. They cross while the passes up to it are drawn.
//!
//! The picture is the same for any game. Of each list that their later steps use, the receivers get a whole copy, and
//! no step of theirs touches it until that is in. A later submission has the lists levelled first, as always.

use ash::vk;
use rustc_hash::FxHashSet;

use super::step::{PlacementRule, Step};
use crate::{
    command::{Command, Transfer},
    track::Resources,
};

/// Fewer save less than the batch costs that the sending adds.
const LEAST_DISPATCHES: usize = 64;
/// Both ends of a link take less time for this many bytes than a GPU does for a dispatch and its barrier.
const MOST_BYTES_A_DISPATCH: u64 = 8 << 10;

/// The lists that one device sends to the others. The numbers are indices of steps.
#[derive(Debug, PartialEq)]
pub struct SharedLists {
    pub buffers: Vec<vk::Buffer>,
    pub sent_before: usize,
    pub received_before: usize,
}

/// Lists that may refer to each other's entries, and so must all come from one device.
#[derive(Default)]
struct Family {
    buffers: Vec<vk::Buffer>,
    builders: Vec<usize>,
    /// A step that every device may run touches one of them before the copies would be in.
    is_needed_early: bool,
}

/// Chooses the lists to share, and gives their builders the rule [`PlacementRule::SharesLists`].
pub fn share_lists(
    steps: &mut [Step],
    resources: &mut Resources,
    sender: usize,
    frame_has_gathers: bool,
) -> Option<SharedLists> {
    let sent_before = steps.iter().position(Step::draws_from_lists)?;
    let gather = steps[sent_before..].iter().position(Step::always_gathers);
    let received_before = sent_before + gather.or((!frame_has_gathers).then_some(0))?;
    // A levelling has already been told that the leader holds every list.
    if steps[..sent_before].iter().filter(|step| step.only_builds_lists()).count()
        < LEAST_DISPATCHES
        || steps.iter().any(|step| step.levels.is_some())
    {
        return None;
    }

    let mut families = families(&steps[..received_before], sent_before);
    let used_later = steps[sent_before..].iter().flat_map(|step| &step.lists);
    let used_later: FxHashSet<_> = used_later.map(|list| list.buffer).collect();
    // The leader reads these back from its own instances.
    let read_back = Vec::from_iter(steps.iter().filter_map(|step| match step.commands[0] {
        Command::Transfer(&Transfer::Buffers { from, .. })
            if step.rule == PlacementRule::AtSource =>
        {
            Some(from)
        }
        _ => None,
    }));
    families.retain(|family| !family.buffers.iter().any(|buffer| read_back.contains(buffer)));
    families.retain_mut(|family| {
        family.buffers.retain(|buffer| used_later.contains(buffer));
        let bytes: u64 = family.buffers.iter().map(|&it| resources.buffer_size(it)).sum();
        !family.is_needed_early && bytes <= MOST_BYTES_A_DISPATCH * family.builders.len() as u64
    });
    let builders = families.iter().flat_map(|family| &family.builders);
    if builders.clone().count() < LEAST_DISPATCHES {
        return None;
    }
    for &at in builders {
        steps[at].rule = PlacementRule::SharesLists;
        let built = steps[at].lists.iter().filter(|list| list.is_built);
        for unsent in built.filter(|list| !used_later.contains(&list.buffer)) {
            resources.local_lists().entry(unsent.buffer).and_modify(|list| list.holder = sender);
        }
    }
    share_barriers(&mut steps[..sent_before]);
    let buffers = families.into_iter().flat_map(|family| family.buffers).collect();
    Some(SharedLists { buffers, sent_before, received_before })
}

/// Spares the other devices the barriers that come before a shared builder, unless they change a layout.
fn share_barriers(steps: &mut [Step]) {
    let mut precedes_shared = false;
    for step in steps.iter_mut().rev().filter(|step| !step.only_sets_state()) {
        match step.commands[0] {
            Command::Barrier(barrier) if precedes_shared && barrier.images.is_empty() => {
                step.rule = PlacementRule::SharesLists
            }
            _ => precedes_shared = step.rule == PlacementRule::SharesLists,
        }
    }
}

/// Sorts the lists of the steps that run before the copies are in.
fn families(steps: &[Step], sent_before: usize) -> Vec<Family> {
    let mut families = Vec::<Family>::new();
    // A step that is put off runs after the copies are in.
    for (at, step) in steps.iter().enumerate().filter(|(_, step)| !step.is_put_off) {
        // What a transfer writes before the sending is in the copies too. Later, they would undo it.
        let overwritten = match step.commands[0] {
            Command::Transfer(transfer) if at >= sent_before => transfer.target(),
            _ => None,
        };
        let buffers = step.lists.iter().map(|list| list.buffer).chain(overwritten);
        let Some(family) = join(&mut families, buffers) else { continue };
        if at < sent_before && step.only_builds_lists() {
            family.builders.push(at);
        } else {
            family.is_needed_early = true;
        }
    }
    families
}

/// Makes one family of these buffers and of all that share a family with one of them.
fn join(
    families: &mut Vec<Family>,
    buffers: impl Iterator<Item = vk::Buffer>,
) -> Option<&mut Family> {
    let mut joined: Option<Family> = None;
    for buffer in buffers {
        if joined.as_ref().is_some_and(|it| it.buffers.contains(&buffer)) {
            continue;
        }
        let other = match families.iter().position(|it| it.buffers.contains(&buffer)) {
            Some(at) => families.swap_remove(at),
            None => Family { buffers: vec![buffer], ..Family::default() },
        };
        match &mut joined {
            Some(family) => {
                family.buffers.extend(other.buffers);
                family.builders.extend(other.builders);
                family.is_needed_early |= other.is_needed_early;
            }
            None => joined = Some(other),
        }
    }
    joined.map(|family| families.push_mut(family))
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;

    use super::*;
    use crate::{
        command::{BeginPass, Dispatch},
        schedule::{Footprint, Shape, step::ListUse},
        track::{BufferState, Change, LocalList, SubresourceId},
    };

    const SHADOWS: u64 = 1;
    const SHADOW_DRAWS: u64 = 2;
    const PREPASS: u64 = 3;
    const LARGE: u64 = 4;

    /// Each has the lists that it uses.
    #[derive(Clone, Copy)]
    enum Work {
        Build(&'static [u64]),
        /// As many builds as make sharing pay.
        BuildMany(&'static [u64]),
        BuildFromImage(&'static [u64]),
        Draw(&'static [u64]),
        DrawPutOff(&'static [u64]),
        Fill(u64),
        Level,
        Gather,
    }
    use Work::*;

    /// The lists that are shared, and the places in `work` before which they are sent and received.
    fn shared(work: &[Work], has_gathers: bool) -> Option<(Vec<u64>, usize, usize)> {
        let (mut resources, arena) = (Resources::default(), bumpalo::Bump::new());
        for (buffer, size) in [(SHADOWS, 64), (SHADOW_DRAWS, 64), (PREPASS, 64), (LARGE, 1 << 20)] {
            let state = BufferState::new(size, vk::BufferUsageFlags::STORAGE_BUFFER);
            resources.apply(Change::Buffer(Handle::from_raw(buffer), state));
            let list = LocalList { holder: 0, built: Default::default() };
            resources.local_lists().insert(Handle::from_raw(buffer), list);
        }
        let image = SubresourceId { image: Handle::from_raw(1), mip: 0, layer: 0 };
        let (render_pass, framebuffer, size) = Default::default();
        let begin = BeginPass { render_pass, framebuffer, size, clear_values: &[] };
        let step = |work: Work| {
            let command = match work {
                Draw(_) | DrawPutOff(_) => Command::BeginPass(&begin),
                Fill(to) => {
                    let (to, bytes) = (Handle::from_raw(to), 0..4);
                    Command::Transfer(arena.alloc(Transfer::Fill { to, bytes, value: 0 }))
                }
                _ => Command::Dispatch(Dispatch::Direct(Default::default())),
            };
            let mut step = Step { commands: arena.alloc([command]), ..Step::default() };
            let (lists, is_built) = match work {
                Build(lists) | BuildMany(lists) | BuildFromImage(lists) => (lists, true),
                Draw(lists) | DrawPutOff(lists) => (lists, false),
                _ => (&[][..], false),
            };
            step.lists = lists
                .iter()
                .map(|&it| ListUse { buffer: Handle::from_raw(it), is_built })
                .collect();
            step.rule = if is_built { PlacementRule::ForListReaders } else { step.rule };
            step.shape = step.is_pass().then(Shape::default);
            match work {
                BuildFromImage(_) => step.read(image, Footprint::Whole),
                DrawPutOff(_) => step.is_put_off = true,
                Level => step.levels = Some(Box::default()),
                Gather => step.read(image, Footprint::Gathered(None)),
                _ => {}
            }
            step
        };
        let times = |work| if matches!(work, BuildMany(_)) { LEAST_DISPATCHES } else { 1 };
        let places = Vec::from_iter((0..work.len()).flat_map(|at| vec![at; times(work[at])]));
        let mut steps = Vec::from_iter(places.iter().map(|&at| step(work[at])));

        let shared = share_lists(&mut steps, &mut resources, 1, has_gathers);
        let shares = |step: &Step| step.rule == PlacementRule::SharesLists;
        let skipped = steps.iter().filter(|step| shares(step)).flat_map(|step| &step.lists);
        let skipped: FxHashSet<_> = skipped.map(|list| list.buffer).collect();
        for (at, step) in steps.iter().enumerate().filter(|(_, step)| !shares(step)) {
            for list in step.lists.iter().filter(|list| skipped.contains(&list.buffer)) {
                let shared = shared.as_ref().unwrap();
                assert!(at >= shared.received_before || step.is_put_off, "step {at} is too early");
                assert!(shared.buffers.contains(&list.buffer), "step {at} lacks a list");
            }
        }
        for (buffer, list) in resources.local_lists().iter() {
            let is_sent = shared.as_ref().is_some_and(|shared| shared.buffers.contains(buffer));
            assert_eq!(list.holder == 1, skipped.contains(buffer) && !is_sent, "{buffer:?}");
        }
        let SharedLists { buffers, sent_before, received_before } = shared?;
        let mut buffers = Vec::from_iter(buffers.into_iter().map(Handle::as_raw));
        buffers.sort_unstable();
        Some((buffers, places[sent_before], places[received_before]))
    }

    #[test]
    fn many_builds_are_shared_and_only_the_lists_that_are_used_are_sent() {
        let work = [
            Fill(SHADOWS),
            BuildMany(&[SHADOWS]),
            Build(&[SHADOWS, SHADOW_DRAWS]),
            Build(&[SHADOWS, LARGE]),
            Draw(&[SHADOW_DRAWS]),
            Build(&[SHADOWS]),
        ];
        assert_eq!(shared(&work, false), Some((vec![SHADOWS, SHADOW_DRAWS], 4, 4)));
        assert_eq!(shared(&work, true), None, "the sender would wait for a device behind it");
    }

    #[test]
    fn few_builds_or_large_lists_are_repeated() {
        assert_eq!(shared(&[Build(&[SHADOWS]), Draw(&[SHADOWS])], false), None);
        assert_eq!(shared(&[BuildMany(&[LARGE]), Draw(&[LARGE])], false), None);
    }

    #[test]
    fn lists_cross_beside_the_passes_before_a_gather_unless_those_touch_them() {
        let with = |between| {
            let builds = [BuildMany(&[SHADOWS, SHADOW_DRAWS]), BuildMany(&[PREPASS])];
            let draws = [DrawPutOff(&[SHADOW_DRAWS]), Draw(&[PREPASS]), between, Gather];
            shared(&[&builds[..], &draws].concat(), true)
        };
        assert_eq!(with(Fill(LARGE)), Some((vec![SHADOW_DRAWS], 2, 5)));
        for between in [Fill(SHADOWS), Build(&[SHADOWS]), Draw(&[SHADOWS]), Level] {
            assert_eq!(with(between), None);
        }
    }

    #[test]
    fn a_build_that_each_device_runs_keeps_its_whole_family_local() {
        let (many, linked) = (BuildMany(&[SHADOWS]), Build(&[SHADOWS, SHADOW_DRAWS]));
        let own = BuildFromImage(&[SHADOW_DRAWS]);
        for builds in [[own, many, linked], [many, own, linked], [many, linked, own]] {
            assert_eq!(shared(&[&builds[..], &[Draw(&[SHADOWS])]].concat(), false), None);
        }
    }
}
