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

use ash::vk::AccessFlags as Access;

use super::step::{PlacementRule, Step};
use crate::engine::{
    command::{Barrier, Command},
    track::{Resources, SubresourceId},
};

/// Sets [`Step::is_put_off`] for the passes that can wait for the next step that is sure to gather.
pub fn put_off_passes(steps: &mut [Step], resources: &Resources) {
    // What the steps between a pass and that gather touch. `None` once they may touch anything.
    let mut touched: Option<Vec<SubresourceId>> = None;
    for step in steps.iter_mut().rev() {
        if step.always_gathers() {
            touched = Some(Vec::new());
        }
        let Some(later) = &mut touched else { continue };
        step.is_put_off = can_move(step) && !step.writes.iter().any(|id| later.contains(id));
        later.extend(step.reads.iter().map(|read| read.id).chain(step.writes.iter().copied()));
        let is_passable = match step.commands[0] {
            Command::Barrier(barrier) => note_barrier(barrier, resources, later),
            // A timestamp belongs at its pass's end.
            Command::Query(_) => false,
            _ => step.levels.is_none(),
        };
        touched.take_if(|_| !is_passable);
    }
}

/// A pass that reads nothing which any device has rendered, and writes only its attachments.
fn can_move(step: &Step) -> bool {
    step.is_pass()
        && step.rule == PlacementRule::WhereNeeded
        && step.reads.is_empty()
        && step.buffers.is_empty()
        && step.fragments.is_none()
        && step.levels.is_none()
        && step.shape.as_ref().is_some_and(|shape| !shape.counts_samples)
}

/// Tells whether the barrier leaves alone all that a pass may read without listing it: buffers, and
/// images that have only been uploaded.
fn note_barrier(
    barrier: &Barrier,
    resources: &Resources,
    touched: &mut Vec<SubresourceId>,
) -> bool {
    let views =
        barrier.images.iter().filter_map(|it| resources.view(it.image, it.subresource_range));
    touched.extend(views.flat_map(|view| view.subresources()));
    let reads = Access::INDIRECT_COMMAND_READ
        | Access::INDEX_READ
        | Access::VERTEX_ATTRIBUTE_READ
        | Access::UNIFORM_READ
        | Access::SHADER_READ
        | Access::TRANSFER_READ;
    barrier.memory.is_empty()
        && barrier.buffers.iter().all(|it| reads.contains(it.dst_access_mask))
        && barrier
            .images
            .iter()
            .all(|it| resources.find_image(it.image).is_some_and(|it| it.is_rendered()))
}

#[cfg(test)]
mod tests {
    use ash::vk::{self, Handle};

    use super::*;
    use crate::engine::{
        command::{BeginPass, Dispatch, Query},
        schedule::{Footprint, Shape},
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
}
