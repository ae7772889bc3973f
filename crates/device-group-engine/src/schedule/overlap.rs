//! Putting passes off until a gather is under way, so that the devices draw while they wait.
//!
//! ```text
//! as submitted   | shadow maps | prepass | pack |    waits    | unpack | ambient occlusion |
//! as recorded    | prepass | pack | shadow maps | unpack | ambient occlusion |
//! ```
//!
//! Only the pass moves, and every barrier stays. wgpu puts a barrier between any two uses of a resource
//! that conflict, unless both are as an attachment. So a pass can move past all steps that have no such
//! barrier, and that do not touch what it draws to.
//!
//! A renderer may build its local lists again between two shadow maps. Those builders move with the passes, and
//! are given barriers of their own. Steps name the lists that they use, so a barrier on one stops nothing.

use ash::vk::{self, AccessFlags as Access};
use rustc_hash::FxHashMap;

use super::step::{PlacementRule, Step};
use crate::{
    command::{Barrier, Command, Transfer},
    track::{Resources, SubresourceId},
};

/// What lies between a step and the gather that it could be put off to.
#[derive(Default)]
struct Between {
    images: Vec<SubresourceId>,
    /// The buffers of the steps that stay.
    buffers: Vec<vk::Buffer>,
    /// A step before this one may read a list that is built in between, without naming it.
    first_movable: usize,
}

/// Sets [`Step::is_put_off`] for the steps that can wait for the next one that is sure to gather.
pub fn put_off_passes(steps: &mut [Step], resources: &Resources) {
    if !steps.iter().any(Step::always_gathers) {
        return;
    }
    let named_from = first_builders(steps);
    let first_draw = steps.iter().position(Step::draws_from_lists).unwrap_or(usize::MAX);
    // `None` once the steps in between may touch anything.
    let mut stretch: Option<Between> = None;
    for (at, step) in steps.iter_mut().enumerate().rev() {
        if step.always_gathers() {
            stretch = Some(Between::default());
        }
        let Some(between) = &mut stretch else { continue };
        // Earlier builders are in no pass's way, and may be shared.
        step.is_put_off = (is_movable_pass(step) || (step.only_builds_lists() && at > first_draw))
            && at >= between.first_movable
            && !step.writes.iter().any(|id| between.images.contains(id))
            && !step.lists.iter().any(|list| between.buffers.contains(&list.buffer));
        let is_passable = between.add(step, &named_from, resources);
        stretch.take_if(|_| !is_passable);
    }
}

/// A pass that reads nothing which any device has rendered, and writes only its attachments.
fn is_movable_pass(step: &Step) -> bool {
    step.is_pass()
        && step.rule == PlacementRule::WhereNeeded
        && step.reads.is_empty()
        && step.buffers.is_empty()
        && step.fragments.is_none()
        && step.levels.is_none()
        && step.shape.as_ref().is_some_and(|shape| !shape.counts_samples)
}

/// The step that first builds each list. Every later one that uses it names it.
fn first_builders(steps: &[Step]) -> FxHashMap<vk::Buffer, usize> {
    let mut builders = FxHashMap::default();
    for (at, step) in steps.iter().enumerate() {
        // Levelling makes them ordinary buffers.
        if step.levels.is_some() {
            return FxHashMap::default();
        }
        for list in step.lists.iter().filter(|list| list.is_built) {
            builders.entry(list.buffer).or_insert(at);
        }
    }
    builders
}

impl Between {
    /// Tells whether an earlier step could still move past this one.
    fn add(
        &mut self,
        step: &Step,
        named_from: &FxHashMap<vk::Buffer, usize>,
        resources: &Resources,
    ) -> bool {
        self.images
            .extend(step.reads.iter().map(|read| read.id).chain(step.writes.iter().copied()));
        if !step.is_put_off {
            self.buffers.extend(step.lists.iter().map(|list| list.buffer));
        }
        match step.commands[0] {
            Command::Barrier(barrier) => return self.add_barrier(barrier, named_from, resources),
            // A timestamp belongs at its pass's end.
            Command::Query(_) => return false,
            // A read-back does not name its list.
            Command::Transfer(&Transfer::Buffers { from, to, .. }) => {
                self.buffers.extend([from, to])
            }
            Command::Transfer(transfer) => self.buffers.extend(transfer.target()),
            _ => {}
        }
        step.levels.is_none()
    }

    /// Tells whether the barrier leaves alone all that a step may read without naming it: ordinary buffers,
    /// and images that have only been uploaded.
    fn add_barrier(
        &mut self,
        barrier: &Barrier,
        named_from: &FxHashMap<vk::Buffer, usize>,
        resources: &Resources,
    ) -> bool {
        let views =
            barrier.images.iter().filter_map(|it| resources.view(it.image, it.subresource_range));
        self.images.extend(views.flat_map(|view| view.subresources()));
        let reads = Access::INDIRECT_COMMAND_READ
            | Access::INDEX_READ
            | Access::VERTEX_ATTRIBUTE_READ
            | Access::UNIFORM_READ
            | Access::SHADER_READ
            | Access::TRANSFER_READ;
        for written in barrier.buffers.iter().filter(|it| !reads.contains(it.dst_access_mask)) {
            let Some(&builder) = named_from.get(&written.buffer) else { return false };
            self.first_movable = self.first_movable.max(builder);
        }
        let is_rendered = |image| resources.find_image(image).is_some_and(|it| it.is_rendered());
        barrier.memory.is_empty() && barrier.images.iter().all(|it| is_rendered(it.image))
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::{self, Handle};

    use super::*;
    use crate::{
        command::{BeginPass, Dispatch, Query},
        schedule::{Footprint, Shape, step::ListUse},
        track::{Change, ImageState},
    };

    const SHADOW_MAP: u64 = 1;
    const DEPTH: u64 = 2;
    const UPLOADED: u64 = 3;

    fn id(image: u64) -> SubresourceId {
        SubresourceId { image: Handle::from_raw(image), mip: 0, layer: 0 }
    }

    /// Whether a pass that draws the shadow map moves past a step, which reads these images.
    fn moves_past(command: Command, reads: &[u64]) -> bool {
        let mut resources = Resources::default();
        let info = vk::ImageCreateInfo::default().mip_levels(1).array_layers(1);
        for image in [SHADOW_MAP, DEPTH, UPLOADED] {
            resources.apply(Change::Image(id(image).image, ImageState::new(&info, true)));
        }
        [SHADOW_MAP, DEPTH].into_iter().for_each(|image| resources.mark_rendered(id(image).image));
        let (render_pass, framebuffer, size) = Default::default();
        let begin = BeginPass { render_pass, framebuffer, size, clear_values: &[] };
        let commands = [
            Command::BeginPass(&begin),
            command,
            Command::Dispatch(Dispatch::Direct(Default::default())),
        ];
        let mut steps =
            [0, 1, 2].map(|at| Step { commands: &commands[at..=at], ..Step::default() });
        (steps[0].rule, steps[0].shape) = (PlacementRule::WhereNeeded, Some(Shape::default()));
        steps[0].writes.push(id(SHADOW_MAP));
        reads.iter().for_each(|&image| steps[1].read(id(image), Footprint::Whole));
        steps[2].read(id(DEPTH), Footprint::Gathered(None));
        put_off_passes(&mut steps, &resources);
        steps[0].is_put_off
    }

    #[test]
    fn a_pass_moves_only_past_what_it_cannot_depend_on() {
        let dispatch = || Command::Dispatch(Dispatch::Direct(Default::default()));
        assert!(moves_past(dispatch(), &[DEPTH]) && !moves_past(dispatch(), &[SHADOW_MAP]));
        let timestamp = Query::Timestamp(Default::default(), 0, Default::default());
        assert!(!moves_past(Command::Query(timestamp), &[]));

        let range = vk::ImageSubresourceRange::default().level_count(1).layer_count(1);
        for (image, access, moves) in [
            (DEPTH, Access::INDIRECT_COMMAND_READ, true),
            (DEPTH, Access::SHADER_READ | Access::SHADER_WRITE, false),
            (DEPTH, Access::TRANSFER_WRITE, false),
            (SHADOW_MAP, Access::SHADER_READ, false),
            (UPLOADED, Access::SHADER_READ, false),
        ] {
            let barrier = Barrier {
                flags: Default::default(),
                stages: Default::default(),
                memory: &[],
                buffers: &[vk::BufferMemoryBarrier::default().dst_access_mask(access)],
                images: &[vk::ImageMemoryBarrier::default()
                    .image(id(image).image)
                    .subresource_range(range)],
            };
            assert_eq!(moves_past(Command::Barrier(&barrier), &[]), moves, "{image} {access:?}");
        }
    }

    #[test]
    fn builders_move_with_the_passes_unless_a_step_that_stays_uses_their_list() {
        let (list, other): (vk::Buffer, vk::Buffer) = (Handle::from_raw(1), Handle::from_raw(2));
        let (render_pass, framebuffer, size) = Default::default();
        let begin = BeginPass { render_pass, framebuffer, size, clear_values: &[] };
        let written = [list, other].map(|buffer| {
            [vk::BufferMemoryBarrier::default()
                .buffer(buffer)
                .dst_access_mask(Access::SHADER_WRITE)]
        });
        let barriers = written.each_ref().map(|buffers| Barrier {
            flags: Default::default(),
            stages: Default::default(),
            memory: &[],
            buffers,
            images: &[],
        });
        let fill = Transfer::Fill { to: list, bytes: 0..4, value: 0 };
        let [dispatch, pass, on_list, on_other, fill] = [
            Command::Dispatch(Dispatch::Direct(Default::default())),
            Command::BeginPass(&begin),
            Command::Barrier(&barriers[0]),
            Command::Barrier(&barriers[1]),
            Command::Transfer(&fill),
        ]
        .map(|command| [command]);
        // Each letter is a step, and is answered by `^` if that is put off.
        let put_off = |letters: &str| {
            let mut steps = Vec::from_iter(letters.chars().map(|letter| {
                let (commands, rule, buffer) = match letter {
                    'b' => (&dispatch, PlacementRule::ForListReaders, Some(list)),
                    'o' => (&dispatch, PlacementRule::ForListReaders, Some(other)),
                    'p' | 'r' => (&pass, PlacementRule::WhereNeeded, Some(list)),
                    '|' => (&on_list, PlacementRule::Everywhere, None),
                    '!' => (&on_other, PlacementRule::Everywhere, None),
                    'f' => (&fill, PlacementRule::Everywhere, None),
                    _ => (&dispatch, PlacementRule::WhereNeeded, None),
                };
                let is_built = rule == PlacementRule::ForListReaders;
                let lists = Vec::from_iter(buffer.map(|buffer| ListUse { buffer, is_built }));
                let mut step = Step { commands, rule, lists, ..Step::default() };
                step.shape = step.is_pass().then(Shape::default);
                match letter {
                    'r' => step.read(id(DEPTH), Footprint::Whole),
                    'g' => step.read(id(DEPTH), Footprint::Gathered(None)),
                    _ => {}
                }
                step
            }));
            put_off_passes(&mut steps, &Resources::default());
            String::from_iter(steps.iter().map(|step| if step.is_put_off { '^' } else { ' ' }))
        };
        assert_eq!(put_off("bp|bp|bg"), " ^ ^^ ^ ");
        assert_eq!(put_off("bp|br|bg"), "      ^ ", "a pass that stays reads the list");
        assert_eq!(put_off("bp|f|bpg"), "     ^^ ", "a transfer writes the list");
        assert_eq!(
            put_off("bp!obpg"),
            "   ^^^ ",
            "the first pass may read `other` as a plain buffer"
        );
    }
}
