//! Making a step of a render pass.

use ash::vk;
use device_group_graph::{Access, Affinity, Domain, Footprint, Mobility, Step};
use device_group_plan::{
    layout::{full, overlap},
    rect::URect,
};
use glam::{UVec2, Vec2};
use rustc_hash::FxHashSet;

use super::{
    builder::{ALL_BYTES, GraphBuilder, write_query},
    jobs::{self, JobId, SHADOW_MAPS},
    reach::{Launch, Target},
    shading::{BoundBytes, Sampled, Shading, Uses},
    submission::FragmentUse,
    vertices::VertexBuffers,
};
use crate::{
    command::{BeginPass, Command, Draw, Query, State, viewport_rect, whole_pixels},
    hints::{Margin, Role},
    track::{Level, Writers},
};

/// Each draw's reads are bounded by themselves, which is worth its time only in a pass such as a full-screen one.
const MAX_BOUNDED_DRAWS: usize = 8;

impl GraphBuilder<'_, '_> {
    /// Gives what the pass does with the fragment lists, whose uses are settled later.
    pub(super) fn render_pass(
        &mut self,
        step: &mut Step,
        begin: &BeginPass,
        commands: &[Command],
    ) -> Option<FragmentUse> {
        let mut domain = Domain { size: begin.size, ..Domain::default() };
        let (mut uses, fills_target) = self.follow_draws(step, &mut domain, commands);
        let fragments = self.take_fragment_use(&mut uses);
        let is_shaders = |it: &mut BoundBytes| {
            matches!(
                self.resources.writers(it.buffer),
                Writers::RepeatedShaders | Writers::Divergent
            )
        };
        let only_reads =
            uses.stored_images.is_empty() && !uses.buffers.iter().any(|it| it.is_stored_to);
        let computed =
            Vec::from_iter(uses.buffers.extract_if(.., |it| only_reads && is_shaders(it)));
        self.classify_stores(step, &uses, true);
        step.accepts_variants |= step.may_skip_draws();
        let loads = self.attach(step, begin);
        if step.hints.is_internal && !loads && domain.clips.is_empty() && step.may_skip_draws() {
            // wgpu's zeroes cost less to make than to fetch, and may be all that the texture ever holds.
            step.affinity = Affinity::Everywhere;
        }
        // These two roles assume that the viewport is exactly the target.
        let role = uses
            .role
            .filter(|it| fills_target || !matches!(it, Role::Filter(_) | Role::Resample { .. }));
        let is_marked = self.hints.split_safe.iter().any(|label| label == step.label);
        domain.follows_target = step.hints.shades_scene
            || is_marked
            || matches!(role, Some(Role::Filter(_) | Role::ResolvesFragments));
        let resampled = match (&uses.sampled[..], role.and(uses.resampling)) {
            ([input], Some(floats)) => resampled(floats, self.resources.size(&input.level)),
            _ => None,
        };
        domain.window = resampled.map(|it| it.0);
        let mut unbounded = Vec::new();
        for sampled in &uses.sampled {
            let footprint = match role.and_then(|role| role.margin(sampled.slot)) {
                _ if let Some((_, margin)) = resampled => Footprint::Near(margin),
                _ if self.resources.size(&sampled.level) != domain.size => Footprint::Whole,
                _ if is_marked => Footprint::OWN_PIXEL,
                _ if sampled.own_pixel && uses.has_derivatives => Footprint::Quads,
                _ if sampled.own_pixel => Footprint::OWN_PIXEL,
                Some(Margin::Texels(margin)) => Footprint::Near(UVec2::splat(margin)),
                _ => Footprint::Whole,
            };
            match footprint {
                Footprint::Whole => unbounded.push(sampled),
                _ => self.use_texels(step, &sampled.level, Access::Read, footprint),
            }
        }
        if uses.may_be_bounded
            && !(unbounded.is_empty() && computed.is_empty())
            && has_few_draws(commands)
        {
            self.read_by_draw(step, begin, commands, &unbounded, &computed);
        } else {
            unbounded
                .iter()
                .for_each(|it| self.use_texels(step, &it.level, Access::Read, Footprint::Whole));
            computed.iter().for_each(|it| self.read_bytes(step, it.buffer, it.bytes.clone()));
        }
        self.modify_stored_images(step, &uses);
        step.domain = Some(domain);
        fragments
    }

    /// Gives the job that a pass would belong to if every device had to repeat it, and has it split if that job is.
    pub(super) fn weigh_pass(&self, step: &mut Step) -> Option<JobId> {
        let (size, _) = self.plan.largest.as_ref().filter(|_| self.plan.is_split)?;
        let domain = step.domain.as_ref().filter(|it| !it.clips.is_empty())?;
        if step.is_shadow_map() {
            return Some(SHADOW_MAPS);
        }
        let can_be_split = domain.size == *size
            && !(domain.follows_target || domain.counts_samples)
            && step.may_skip_draws()
            && step.uses_to(Access::Write).all(|it| it.resource.mobility == Mobility::Copyable);
        let (job, is_divided) =
            self.jobs.decision(can_be_split.then(|| jobs::of_passes(step.label, *size))?);
        step.domain.as_mut()?.follows_target = is_divided;
        Some(job)
    }

    /// Gives what the shaders use, and whether every draw's viewport is exactly the target.
    fn follow_draws(
        &mut self,
        step: &mut Step,
        domain: &mut Domain,
        commands: &[Command],
    ) -> (Uses, bool) {
        let (mut shading, mut fills_target) = (Shading::for_target(domain.size), true);
        let (mut viewport, mut scissor) = <(vk::Viewport, URect)>::default();
        let mut listed = FxHashSet::default();
        let mut read = |this: &mut Self, step: &mut Step, buffer| {
            if this.resources.writers(buffer) != Writers::Transfers && listed.insert(buffer) {
                this.read_bytes(step, buffer, ALL_BYTES);
            }
        };
        // Direct draws with no other command between them touch the same resources, so one is enough.
        let is_direct = |command: &Command| matches!(command, Command::Draw(Draw::Direct { .. }));
        for run in commands.chunk_by(|a, b| is_direct(a) && is_direct(b)) {
            match run[0] {
                Command::Viewport(given) => viewport = given,
                Command::Scissor(given) => scissor = given,
                Command::State(
                    State::Indices((buffer, _), _) | State::Vertices(_, (buffer, _)),
                ) => read(self, step, buffer),
                Command::State(ref state) => shading.bind(state, self.resources, self.hints),
                Command::Query(Query::Begin(..)) => domain.counts_samples = true,
                Command::Query(ref query) => _ = write_query(step, query),
                Command::Draw(ref draw) => {
                    let clip = overlap(viewport_rect(&viewport), scissor);
                    domain.clips.extend(clip.filter(|it| domain.clips.last() != Some(it)));
                    fills_target =
                        fills_target && whole_pixels(&viewport) == Some(full(domain.size));
                    if let &Draw::Indirect { list, count, .. } = draw {
                        [list].into_iter().chain(count).for_each(|it| read(self, step, it.0));
                    }
                    shading.run(self.resources);
                }
                _ => {}
            }
        }
        (shading.take_uses(), fills_target)
    }

    /// Declares some of a pass's reads for each draw by itself, with the bounds that they have there.
    fn read_by_draw(
        &mut self,
        step: &mut Step,
        begin: &BeginPass,
        commands: &[Command],
        images: &[&Sampled],
        buffers: &[BoundBytes],
    ) {
        let (mut shading, mut viewport) = (Shading::for_target(begin.size), [0; 4]);
        let mut attached = self.resources.attached(begin.render_pass, begin.framebuffer).peekable();
        // With no attachments, only the pipeline tells the number of samples.
        let is_multisampled = attached.peek().is_none()
            || attached.any(|it| self.resources.image(&it.0).samples() > 1);
        drop(attached);
        let mut vertex_buffers = VertexBuffers::default();
        for command in commands {
            let draw = match *command {
                Command::Draw(ref draw) => draw,
                Command::Viewport(it) => {
                    viewport = [it.x, it.y, it.width, it.height].map(f32::to_bits);
                    continue;
                }
                Command::State(ref state) => {
                    shading.bind(state, self.resources, self.hints);
                    vertex_buffers.bind(state);
                    continue;
                }
                _ => continue,
            };
            shading.run(self.resources);
            let (own, (pipeline, shaders)) = (shading.take_uses(), shading.pipeline());
            let is_wanted = own.may_be_bounded && shaders.is_some_and(|it| it.vertices.is_some());
            let vertices = is_wanted.then(|| vertex_buffers.fetch(draw, pipeline, self.resources));
            let vertices = vertices.flatten().unwrap_or_default();
            let launch = (begin.size, Launch::Draw { is_multisampled, vertices, viewport });
            for Sampled { level, slot, .. } in &own.sampled {
                if images.iter().any(|it| (&it.level, &it.slot) == (level, slot)) {
                    let target = Target::Texels(self.resources.size(level));
                    let footprint = step.mapped(self.maps.get(
                        &shading,
                        self.resources,
                        (*slot, target),
                        launch.clone(),
                    ));
                    self.use_texels(step, level, Access::Read, footprint);
                }
            }
            for read in
                own.buffers.iter().filter(|read| buffers.iter().any(|it| it.buffer == read.buffer))
            {
                let target = shading
                    .bytes(read.slot, self.resources)
                    .map(|it| (read.slot, Target::Bytes(it.1..it.2)));
                let footprint = step
                    .mapped(target.and_then(|it| {
                        self.maps.get(&shading, self.resources, it, launch.clone())
                    }));
                self.read_bytes_by(step, read.buffer, read.bytes.clone(), footprint);
            }
        }
    }

    /// Tells whether the pass keeps anything that was in its attachments.
    fn attach(&mut self, step: &mut Step, begin: &BeginPass) -> bool {
        let attached: smallvec::SmallVec<[(Level, _); 4]> =
            self.resources.attached(begin.render_pass, begin.framebuffer).collect();
        let mut keeps_any = false;
        for (level, attachment) in attached {
            if !attachment.read_only {
                self.use_texels(step, &level, Access::Write, Footprint::OWN_PIXEL);
            }
            // A pass draws one slice of a 3D image, and the others must survive.
            if attachment.loads || self.resources.image(&level).extent(level.mip).z > 1 {
                self.use_texels(step, &level, Access::Read, Footprint::OWN_PIXEL);
                keeps_any = true;
            }
        }
        keeps_any
    }
}

fn has_few_draws(commands: &[Command]) -> bool {
    commands.iter().filter(|it| matches!(it, Command::Draw(_))).nth(MAX_BOUNDED_DRAWS).is_none()
}

/// The window and the margin of a [`Role::Resample`] with these uniforms, in an input of this size. `None` unless
/// the window is of whole texels inside it.
fn resampled(floats: [u32; 6], size: UVec2) -> Option<(URect, UVec2)> {
    let [x, y, width, height, scale_x, scale_y] = floats.map(f32::from_bits);
    let corners = [Vec2::new(x, y), Vec2::new(x + width, y + height)].map(|it| it * size.as_vec2());
    let [min, max] = corners.map(|it| it.round().as_uvec2());
    let window = URect { min, max };
    let is_exact =
        corners[0].abs_diff_eq(min.as_vec2(), 0.1) && corners[1].abs_diff_eq(max.as_vec2(), 0.1);
    // Each tap is filtered, and a variant of the shader ignores the scale.
    let reach = 2.0 * scale_x.abs().max(scale_y.abs()).max(1.0) + 2.0;
    (is_exact && overlap(window, full(size)) == Some(window) && (scale_x + scale_y).is_finite())
        .then_some((window, UVec2::splat(reach.ceil() as u32)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resampled_window_must_be_of_whole_texels_inside_the_input() {
        let found = |floats: [f32; 6]| resampled(floats.map(f32::to_bits), UVec2::new(200, 100));
        assert_eq!(
            found([0.5, 0.0, 0.5, 1.0, 1.0, -4.0]),
            Some((URect::new(100, 0, 200, 100), UVec2::splat(10)))
        );
        for window in [
            [0.0, 1.0, 1.0, -1.0],
            [0.5, 0.0, 1.0, 1.0],
            [-0.5, 0.0, 1.0, 1.0],
            [0.0, 0.005, 1.0, 0.5],
            [f32::NAN; 4],
        ] {
            assert_eq!(
                found([window[0], window[1], window[2], window[3], 1.0, 1.0]),
                None,
                "{window:?}"
            );
        }
        assert_eq!(found([0.0, 0.0, 1.0, 1.0, f32::NAN, 1.0]), None);
    }
}
