//! Cutting a submission into steps, and finding what each reads and writes.

use std::{ops::Range, sync::Arc};

use ash::vk;
use bevy_math::{URect, UVec2};
use bevy_platform::collections::HashSet;

use super::{
    hints::{Classifier, Pyramid, SamplingBounds, Tiles},
    step::{Access, BufferUse, BufferWrite, Footprint, Kind, PlacementRule, Shape, Step},
};
use crate::{
    DeviceMask,
    engine::{
        command::{
            BeginPass, Command, Dispatch, Draw, Label, Query, State, Transfer, viewport_rect,
        },
        shader::ShaderUse,
        track::{Binding, Bound, Contents, Resources, SubresourceId},
    },
    plan::{
        layout::{full, overlap},
        strategy::Effects,
    },
};

const ALL_BYTES: Range<u64> = 0..u64::MAX;

/// The numbers of the current frame and submission.
#[derive(Debug, Clone, Copy, Default)]
pub struct Clock {
    pub frame: u64,
    pub submission: u64,
}

/// What building one submission's steps takes. It marks the resources that the steps make rendered
/// or divergent.
pub struct StepBuilder<'a> {
    pub resources: &'a mut Resources,
    pub classifier: &'a dyn Classifier,
    pub bounds: &'a SamplingBounds,
    /// Collects what the frame's passes do with the cameras' pictures.
    pub effects: &'a mut Effects,
    /// Collects what the steps write to buffers.
    pub buffer_writes: &'a mut Vec<BufferWrite>,
    pub awake: DeviceMask,
    /// The devices are of different models, and so may round differently.
    pub is_mixed: bool,
    pub clock: Clock,
}

/// What is bound, and what the draws or the dispatch of one step have done with it.
#[derive(Default)]
struct Shading {
    pipeline: (vk::Pipeline, Option<Arc<ShaderUse>>),
    sets: Vec<vk::DescriptorSet>,
    /// A mask of the sets whose bindings have yet to be looked up in this pipeline's shaders.
    unmatched: u32,
    /// The pairs of a pipeline and a set at an index that the step has already looked up.
    matched: HashSet<(vk::Pipeline, vk::DescriptorSet, u32)>,
    /// Each sampled subresource, and whether only at the fragment's own pixel.
    sampled: Vec<(SubresourceId, bool)>,
    /// The shadow cascades that are sampled by the fragments' depths.
    cascades: Vec<(SubresourceId, u8)>,
    stored_to: Vec<(vk::Buffer, Range<u64>)>,
    stores_texels: bool,
    has_atomics: bool,
    has_floats: bool,
}

impl StepBuilder<'_> {
    /// Adds the steps of one command buffer.
    pub fn add<'c>(&mut self, mut rest: &'c [Command<'c>], steps: &mut Vec<Step<'c>>) {
        let (mut labels, mut shading, first) = (Vec::new(), Shading::default(), steps.len());
        while let Some(command) = rest.first() {
            let starts_command_buffer = steps.len() == first;
            let mut step = Step { commands: &rest[..1], starts_command_buffer, ..Step::default() };
            match command {
                Command::Label(Label::Begin(name)) => {
                    labels.push(name.to_str().unwrap_or_default())
                }
                Command::Label(Label::End) => _ = labels.pop(),
                Command::State(state) => self.bind(&mut step, &mut shading, state),
                Command::BeginPass(begin) => {
                    let end = rest.iter().position(|command| matches!(command, Command::EndPass));
                    step.commands = &rest[..end.map_or(rest.len(), |end| end + 1)];
                    step.label = labels.last().copied().unwrap_or_default();
                    step.hints = self.classifier.pass(step.label);
                    self.render_pass(&mut step, begin, steps);
                }
                Command::Dispatch(dispatch) => {
                    // wgpu gives each pass a command buffer, so the outermost label is the pass's.
                    step.label = labels.first().copied().unwrap_or_default();
                    step.hints = self.classifier.pass(step.label);
                    self.dispatch(&mut step, &mut shading, dispatch);
                }
                Command::Query(Query::Timestamp(..)) => step.rule = PlacementRule::OnLeader,
                Command::Transfer(transfer) => self.transfer(&mut step, transfer),
                _ => {}
            }
            self.follow_contents(&mut step);
            rest = &rest[step.commands.len()..];
            steps.push(step);
        }
        if let Some(pass) = steps[first..].iter().position(Step::is_pass) {
            let is_timestamp =
                |step: &&mut Step| matches!(step.commands[0], Command::Query(Query::Timestamp(..)));
            steps[first..]
                .iter_mut()
                .filter(is_timestamp)
                .for_each(|it| it.rule = PlacementRule::With(first + pass));
        }
    }

    fn bind(&mut self, step: &mut Step, shading: &mut Shading, state: &State) {
        match *state {
            State::Pipeline(_, pipeline) => {
                shading.pipeline = (pipeline, self.resources.pipeline(pipeline).cloned());
                shading.unmatched = u32::MAX;
            }
            State::Set { index, set, .. } => {
                shading.sets.resize(shading.sets.len().max(index as usize + 1), Default::default());
                shading.sets[index as usize] = set;
                shading.unmatched |= 1 << index;
            }
            State::Indices((buffer, _), _) | State::Vertices(_, (buffer, _)) => {
                self.touch(step, buffer, ALL_BYTES, Access::Reads)
            }
            _ => {}
        }
    }

    fn touch(&mut self, step: &mut Step, buffer: vk::Buffer, bytes: Range<u64>, access: Access) {
        if access != Access::Reads {
            self.buffer_writes.push((buffer, bytes.clone()));
        }
        let usage = BufferUse { buffer, bytes, access };
        if self.resources.is_divergent(buffer) && !step.buffers.contains(&usage) {
            step.buffers.push(usage);
        }
    }

    /// Notes what the bound pipeline does with the bound sets.
    fn shade(&mut self, step: &mut Step, shading: &mut Shading) {
        let unmatched = std::mem::take(&mut shading.unmatched);
        for index in (0..shading.sets.len() as u32).filter(|index| unmatched >> index & 1 == 1) {
            let (set, pipeline) = (shading.sets[index as usize], shading.pipeline.0);
            let Some(bindings) = self.resources.tracked_bindings(set) else { continue };
            let Some(usage) = shading
                .pipeline
                .1
                .clone()
                .filter(|_| shading.matched.insert((pipeline, set, index)))
            else {
                continue;
            };
            shading.has_atomics |= usage.has_atomics;
            shading.has_floats |= usage.has_floats;
            for Binding { binding, is_storage, bound } in &*bindings {
                let Some(access) = usage.bindings.get(&(index, *binding)) else { continue };
                match (bound, *is_storage && access.writes) {
                    (Bound::Image(view), false) => {
                        for id in view.subresources() {
                            match self.resources.state(id).contents().cascade {
                                Some(at) if usage.picks_cascades => shading.cascades.push((id, at)),
                                _ => shading.sampled.push((id, access.own_pixel)),
                            }
                        }
                    }
                    (Bound::Image(view), true) => {
                        step.writes.extend(view.subresources());
                        shading.stores_texels = true;
                        // The texels that it does not store to must survive.
                        if step.hints.tiles.is_none() {
                            view.subresources().for_each(|id| step.read(id, Footprint::Whole));
                        }
                    }
                    (Bound::Buffer(buffer, bytes), false) => {
                        self.touch(step, *buffer, bytes.clone(), Access::Reads)
                    }
                    (Bound::Buffer(buffer, bytes), true) => {
                        shading.stored_to.push((*buffer, bytes.clone()))
                    }
                }
            }
        }
    }

    /// Settles where a pass or a dispatch runs, by what its shaders store.
    fn place_stores(&mut self, step: &mut Step, shading: &mut Shading) {
        let builds_lists = step.hints.builds_lists.is_some();
        let is_hinted = builds_lists || step.hints.tiles.is_some();
        let stores_bytes = !shading.stored_to.is_empty();
        let stores_divergent =
            shading.stored_to.iter().any(|(buffer, _)| self.resources.is_divergent(*buffer));
        // What is computed from a divergent buffer is divergent too.
        let is_downstream = stores_divergent || (stores_bytes && !step.buffers.is_empty());
        let differs = shading.has_atomics || (self.is_mixed && shading.has_floats) || is_downstream;
        step.rule = match stores_bytes || shading.stores_texels {
            true if differs && !is_hinted => PlacementRule::OnLeader,
            true if builds_lists && !stores_divergent && !shading.stores_texels => {
                PlacementRule::ForItsCamera
            }
            // A fragment can store to any texel, so no area of a pass tells which it leaves.
            true if stores_bytes || step.is_pass() => PlacementRule::Everywhere,
            _ => PlacementRule::WhereNeeded,
        };
        for (buffer, bytes) in shading.stored_to.drain(..) {
            if step.rule == PlacementRule::OnLeader {
                self.resources.mark_divergent(buffer, self.awake);
            }
            self.touch(step, buffer, bytes, Access::Modifies);
        }
        shading.sampled.sort_unstable();
        shading.sampled.dedup_by_key(|(id, _)| *id);
    }

    fn render_pass(&mut self, step: &mut Step, begin: &BeginPass, earlier: &mut [Step]) {
        let (hints, size, mut shading) = (step.hints, begin.size, Shading::default());
        let follows_target = hints.shades_scene || hints.reads_own_pixel || hints.margin.is_some();
        let mut shape = Shape { size, follows_target, ..Shape::default() };
        let (mut viewport, mut scissor, mut fills_target) =
            (URect::default(), URect::default(), true);
        // Direct draws with no other command between them touch the same resources, so one is enough.
        let is_direct = |command: &Command| matches!(command, Command::Draw(Draw::Direct { .. }));
        for run in step.commands.chunk_by(|a, b| is_direct(a) && is_direct(b)) {
            match &run[0] {
                Command::Viewport(given) => viewport = viewport_rect(given),
                Command::Scissor(given) => scissor = *given,
                Command::State(state) => self.bind(step, &mut shading, state),
                Command::Query(Query::Begin(..)) => shape.counts_samples = true,
                Command::Draw(draw) => {
                    shape.clips.extend(
                        overlap(viewport, scissor).filter(|it| shape.clips.last() != Some(it)),
                    );
                    fills_target &= viewport == full(size);
                    if let &Draw::Indirect { list, count, .. } = draw {
                        [list]
                            .into_iter()
                            .chain(count)
                            .for_each(|it| self.touch(step, it.0, ALL_BYTES, Access::Reads));
                    }
                    self.shade(step, &mut shading);
                }
                _ => {}
            }
        }
        let is_list = |(buffer, _): &mut (vk::Buffer, _)| self.resources.is_fragment_list(*buffer);
        shape.uses_fragment_lists = shading.stored_to.extract_if(.., is_list).count() > 0;
        self.place_stores(step, &mut shading);
        if hints.zeroes_texture {
            // Zeroes cost less to make than to fetch, and may be all that the texture ever holds.
            step.rule = PlacementRule::Everywhere;
        }
        self.attach(step, begin);
        for (id, own_pixel) in shading.sampled {
            let own_samples = hints.reads_own_samples && self.resources.image(id).samples() > 1;
            let footprint = match hints.margin {
                _ if self.resources.size(id) != size => Footprint::Whole,
                _ if own_pixel || hints.reads_own_pixel || own_samples => Footprint::OWN_PIXEL,
                Some(margin) if fills_target && self.is_fresh(id) => {
                    Footprint::Near(UVec2::splat(margin))
                }
                _ => Footprint::Whole,
            };
            step.read(id, footprint);
        }
        self.read_cascades(step, shading.cascades);
        if hints.pyramid == Some(Pyramid::Last) && !shape.clips.is_empty() {
            self.bound_pyramid(viewport, size, earlier);
        }
        step.shape = Some(shape);
    }

    fn read_cascades(&self, step: &mut Step, mut cascades: Vec<(SubresourceId, u8)>) {
        // With MSAA a fragment at a triangle's edge is extrapolated, to any depth.
        let is_bounded = step.hints.shades_scene
            && step.writes.iter().all(|&id| self.resources.image(id).samples() == 1);
        cascades.sort_unstable();
        cascades.dedup();
        for (id, at) in cascades {
            step.read(id, if is_bounded { Footprint::Cascade(at) } else { Footprint::Whole });
        }
    }

    fn attach(&self, step: &mut Step, begin: &BeginPass) {
        for (id, attachment) in self.resources.attached(begin.render_pass, begin.framebuffer) {
            // A pass draws one slice of a 3D image, and the others must survive.
            let is_slice = self.resources.image(id).extent(id.mip).z > 1;
            if attachment.loads || is_slice {
                step.read(id, Footprint::OWN_PIXEL);
            }
            step.writes.extend((!attachment.read_only).then_some(id));
        }
    }

    /// Tells a pyramid's first pass which part of a target of `size` it samples.
    fn bound_pyramid(&self, viewport: URect, size: UVec2, earlier: &mut [Step]) {
        let first = earlier.iter_mut().rfind(|step| step.hints.pyramid == Some(Pyramid::First));
        if let Some(Step { shape: Some(shape), reads, .. }) = first
            && let ([source], None) = (&mut reads[..], shape.window)
            && self.resources.size(source.id) == size
            && overlap(viewport, full(size)) == Some(viewport)
        {
            (shape.window, source.footprint) =
                (Some(viewport), Footprint::Near(UVec2::splat(self.bounds.pyramid)));
        }
    }

    fn dispatch(&mut self, step: &mut Step, shading: &mut Shading, dispatch: &Dispatch) {
        let (pipeline, sets) =
            (std::mem::take(&mut shading.pipeline), std::mem::take(&mut shading.sets));
        *shading = Shading { pipeline, sets, unmatched: u32::MAX, ..Shading::default() };
        if let &Dispatch::Indirect((buffer, at)) = dispatch {
            self.touch(step, buffer, at..at + 12, Access::Reads);
        }
        self.shade(step, shading);
        self.place_stores(step, shading);

        let base = |id: SubresourceId| self.resources.size(SubresourceId { mip: 0, ..id });
        let size = step.writes.first().map(|&id| base(id)).unwrap_or_default();
        // The hint holds only if the workgroups tile the images exactly as it says.
        let tiles = step.hints.tiles.filter(|&Tiles { side, .. }| {
            let mut all = step.writes.iter().chain(shading.sampled.iter().map(|(id, _)| id));
            let groups = ((size + side - 1) / side).extend(1);
            matches!(dispatch, Dispatch::Direct(given) if *given == groups)
                && step.rule == PlacementRule::WhereNeeded
                && all.all(|&id| base(id) == size)
                && self.bounds.radii.is_some()
        });
        step.shape = tiles.map(|it| Shape { kind: Kind::Tiles(it.side), size, ..Shape::default() });
        let footprint = match tiles.map(|tiles| tiles.margin) {
            None => Footprint::Whole,
            Some(None) => Footprint::Radius,
            Some(Some(margin)) => Footprint::Near(UVec2::splat(margin)),
        };
        shading.sampled.drain(..).for_each(|(id, _)| step.read(id, footprint));
    }

    fn transfer(&mut self, step: &mut Step, transfer: &Transfer) {
        if transfer.target().is_some_and(|to| self.resources.read_back_writers(to).is_some()) {
            step.rule = PlacementRule::AtSource;
            return;
        }
        let span = |start: u64, size: u64| start..start + size;
        match transfer {
            Transfer::Fill { to, bytes, .. } => {
                self.touch(step, *to, bytes.clone(), Access::Replaces)
            }
            Transfer::Buffers { from, to, regions } => {
                for region in *regions {
                    self.touch(step, *from, span(region.src_offset, region.size), Access::Reads);
                    self.touch(step, *to, span(region.dst_offset, region.size), Access::Replaces);
                }
            }
            Transfer::Upload { from, .. } => self.touch(step, *from, ALL_BYTES, Access::Reads),
            Transfer::Download { from, to, regions } => {
                self.touch(step, *to, ALL_BYTES, Access::Modifies);
                let sources = regions
                    .iter()
                    .flat_map(|it| self.resources.copied(from.0, it.image_subresource));
                sources.for_each(|id| step.read(id, Footprint::Whole));
            }
            Transfer::Images { from, to, regions } => {
                step.rule = PlacementRule::WhereNeeded;
                self.copy_image(step, from.0, to.0, regions);
            }
            Transfer::Results { to, .. } => {
                step.rule = PlacementRule::AtSource;
                self.resources.mark_divergent(to.0, self.awake);
            }
        }
    }

    fn copy_image(
        &self,
        step: &mut Step,
        from: vk::Image,
        to: vk::Image,
        regions: &[vk::ImageCopy],
    ) {
        let is_whole =
            |id: SubresourceId, part: vk::ImageSubresourceLayers, extent: vk::Extent3D| {
                let image = self.resources.image(id);
                image.extent(id.mip).to_array() == [extent.width, extent.height, extent.depth]
                    && part.aspect_mask == image.aspects()
            };
        let mut is_plain = regions.len() == 1;
        for &vk::ImageCopy { src_subresource, dst_subresource, extent, .. } in regions {
            for id in self.resources.copied(from, src_subresource) {
                is_plain &= is_whole(id, src_subresource, extent);
                step.read(id, Footprint::Whole);
            }
            for id in self.resources.copied(to, dst_subresource) {
                step.writes.push(id);
                if !is_whole(id, dst_subresource, extent) {
                    is_plain = false;
                    step.read(id, Footprint::Whole);
                }
            }
        }
        if let Some(&id) = step.writes.first().filter(|_| is_plain) {
            step.reads.iter_mut().for_each(|read| read.footprint = Footprint::OWN_PIXEL);
            step.shape =
                Some(Shape { kind: Kind::Copy, size: self.resources.size(id), ..Shape::default() });
        }
    }

    /// Whether this submission has written it.
    fn is_fresh(&self, id: SubresourceId) -> bool {
        let written_in = self.resources.state(id).contents().written_in;
        written_in.is_some_and(|(submission, _)| submission == self.clock.submission)
    }

    /// Notes what the frame's passes do with the cameras' pictures. That does not depend on where
    /// they run, so the `auto` strategy can go by it without flapping.
    fn follow_contents(&mut self, step: &mut Step) {
        let Clock { frame, submission } = self.clock;
        let mut shows_scene = step.hints.shades_scene;
        for read in &mut step.reads {
            let contents = self.resources.state(read.id).contents();
            let age = contents.written_in.map(|(_, then)| frame - then);
            read.is_history = matches!(age, Some(1 | 2));
            if contents.shows_scene {
                shows_scene |= age == Some(0);
                self.effects.read_neighbours |=
                    age == Some(0) && read.footprint != Footprint::OWN_PIXEL;
                self.effects.read_history |=
                    age == Some(1) || (age == Some(0) && step.rule == PlacementRule::Everywhere);
            }
        }
        for &id in &step.writes {
            self.resources.mark_rendered(id.image);
            let written_in = (!step.hints.is_internal).then_some((submission, frame));
            let contents = Contents { written_in, shows_scene, cascade: step.hints.cascade };
            self.resources.state_mut(id).set_contents(contents);
        }
    }
}
