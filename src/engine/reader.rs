//! Cutting a submission into steps, and finding what each reads and writes.

use std::{ops::Range, sync::Arc};

use ash::vk;
use bevy_math::{URect, UVec2};
use bevy_platform::collections::HashSet;

use super::{
    command::{BeginPass, Command, Dispatch, Draw, Label, Query, State, Transfer, viewport_rect},
    known_passes::{self, SplitSafePasses},
    reaches::Reaches,
    resources::{Binding, Bound, Resources, SubresourceId},
    shader::ShaderUse,
    standby::Written,
    steps::{Access, BufferUse, Kind, Reach, Runs, Shape, Step},
};
use crate::{
    DeviceMask,
    plan::{
        layout::{full, overlap},
        strategy::Effects,
    },
};

const ALL_BYTES: Range<u64> = 0..u64::MAX;
/// How far the other passes of [`known_passes::tile`] than SSAO itself read round their own texels.
const TILE_MARGIN: u32 = 2;

pub struct Reader<'a> {
    pub resources: &'a mut Resources,
    pub safe: &'a SplitSafePasses,
    pub reaches: &'a Reaches,
    pub effects: &'a mut Effects,
    pub awake: DeviceMask,
    /// Collects what the steps write to buffers.
    pub written: &'a mut Vec<Written>,
    /// The devices round differently.
    pub is_mixed: bool,
    pub frame: u64,
    pub submission: u64,
}

/// What is bound, and what the draws or the dispatch of one step have done with it.
#[derive(Default)]
struct Shading {
    pipeline: (vk::Pipeline, Option<Arc<ShaderUse>>),
    sets: Vec<vk::DescriptorSet>,
    /// A mask of the sets that the pipeline has yet to be matched with.
    unmatched: u32,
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

impl Reader<'_> {
    /// Adds the steps of one command buffer.
    pub fn read<'c>(&mut self, mut rest: &'c [Command<'c>], steps: &mut Vec<Step<'c>>) {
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
                    self.render_pass(&mut step, begin, steps);
                }
                Command::Dispatch(dispatch) => {
                    // wgpu gives each pass a command buffer, so the outermost label is the pass's.
                    step.label = labels.first().copied().unwrap_or_default();
                    self.dispatch(&mut step, &mut shading, dispatch);
                }
                Command::Query(Query::Timestamp(..)) => step.runs = Runs::OnLeader,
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
                .for_each(|it| it.runs = Runs::With(first + pass));
        }
    }

    fn bind(&mut self, step: &mut Step, shading: &mut Shading, state: &State) {
        match *state {
            State::Pipeline(_, pipeline) => {
                shading.pipeline = (pipeline, self.resources.pipelines.get(&pipeline).cloned());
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
            self.written.push((buffer, bytes.clone()));
        }
        let (evolved, usage) = (&self.resources.evolved, BufferUse { buffer, bytes, access });
        if !evolved.is_empty() && evolved.contains_key(&buffer) && !step.buffers.contains(&usage) {
            step.buffers.push(usage);
        }
    }

    /// Notes what the bound pipeline does with the bound sets.
    fn shade(&mut self, step: &mut Step, shading: &mut Shading) {
        let unmatched = std::mem::take(&mut shading.unmatched);
        for index in (0..shading.sets.len() as u32).filter(|index| unmatched >> index & 1 == 1) {
            let (set, pipeline) = (shading.sets[index as usize], shading.pipeline.0);
            let Some(bindings) = self.resources.live_bindings(set) else { continue };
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
                            match self.resources.state(id).cascade {
                                Some(at) if usage.picks_cascades => shading.cascades.push((id, at)),
                                _ => shading.sampled.push((id, access.own_pixel)),
                            }
                        }
                    }
                    (Bound::Image(view), true) => {
                        step.writes.extend(view.subresources());
                        shading.stores_texels = true;
                        if known_passes::tile(step.label).is_none() {
                            view.subresources().for_each(|id| step.read(id, Reach::Whole));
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
        let is_known =
            known_passes::builds_lists(step.label) || known_passes::tile(step.label).is_some();
        let stores_bytes = !shading.stored_to.is_empty();
        let is_evolved =
            |(buffer, _): &(vk::Buffer, _)| self.resources.evolved.contains_key(buffer);
        let evolves = shading.stored_to.iter().any(is_evolved);
        let is_downstream = evolves || (stores_bytes && !step.buffers.is_empty());
        let differs = shading.has_atomics || (self.is_mixed && shading.has_floats) || is_downstream;
        step.runs = match stores_bytes || shading.stores_texels {
            true if differs && !is_known => Runs::OnLeader,
            true if known_passes::builds_lists(step.label)
                && !evolves
                && !shading.stores_texels =>
            {
                Runs::ForItsCamera
            }
            // A fragment can store to any texel, so no area of a pass tells which it leaves.
            true if stores_bytes || step.is_pass() => Runs::Everywhere,
            _ => Runs::WhereNeeded,
        };
        for (buffer, bytes) in shading.stored_to.drain(..) {
            if step.runs == Runs::OnLeader {
                self.resources.mark_evolved(buffer, self.awake);
            }
            self.touch(step, buffer, bytes, Access::Modifies);
        }
        shading.sampled.sort_unstable();
        shading.sampled.dedup_by_key(|(id, _)| *id);
    }

    fn render_pass(&mut self, step: &mut Step, begin: &BeginPass, earlier: &mut [Step]) {
        let (label, size, mut shading) = (step.label, begin.size, Shading::default());
        let (is_safe, margin) = (self.safe.reads_own_pixel(label), known_passes::margin(label));
        let follows_target = known_passes::shades_scene(label) || is_safe || margin.is_some();
        let is_shadow_map = known_passes::draws_shadow_map(label);
        let mut shape = Shape { size, follows_target, is_shadow_map, ..Shape::default() };
        let (mut viewport, mut scissor, mut fills_target) =
            (URect::default(), URect::default(), true);
        // Of direct draws with nothing between them, the first tells all.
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
        let is_list = |(buffer, _): &mut (vk::Buffer, _)| {
            self.resources.buffers.get(buffer).is_some_and(|it| it.is_fragment_list)
        };
        shape.uses_fragment_lists = shading.stored_to.extract_if(.., is_list).count() > 0;
        self.place_stores(step, &mut shading);
        self.attach(step, begin);
        for (id, own_pixel) in shading.sampled {
            let own_depth =
                known_passes::reads_own_depth(label) && self.resources.image(id).samples > 1;
            let reach = match margin {
                _ if self.resources.size(id) != size => Reach::Whole,
                _ if own_pixel || is_safe || own_depth => Reach::OWN_PIXEL,
                Some(margin) if fills_target && self.is_fresh(id) => {
                    Reach::Near(UVec2::splat(margin))
                }
                _ => Reach::Whole,
            };
            step.read(id, reach);
        }
        self.read_cascades(step, shading.cascades);
        if label == known_passes::BLOOM_LAST && !shape.clips.is_empty() {
            self.bound_bloom(viewport, size, earlier);
        }
        step.shape = Some(shape);
    }

    fn read_cascades(&self, step: &mut Step, mut cascades: Vec<(SubresourceId, u8)>) {
        // With MSAA a fragment at a triangle's edge is extrapolated, to any depth.
        let is_bounded = known_passes::shades_scene(step.label)
            && step.writes.iter().all(|&id| self.resources.image(id).samples == 1);
        cascades.sort_unstable();
        cascades.dedup();
        for (id, at) in cascades {
            step.read(id, if is_bounded { Reach::Cascade(at) } else { Reach::Whole });
        }
    }

    fn attach(&self, step: &mut Step, begin: &BeginPass) {
        let pass = &self.resources.render_passes[&begin.render_pass];
        for (view, attachment) in
            self.resources.framebuffers[&begin.framebuffer].iter().zip(&pass.attachments)
        {
            let drawn =
                view.subresources().zip(0..32).filter(|(_, layer)| pass.layers >> layer & 1 == 1);
            for (id, _) in drawn {
                let is_slice = self.resources.image(id).extent(id.mip).z > 1;
                if attachment.loads || is_slice {
                    step.read(id, Reach::OWN_PIXEL);
                }
                step.writes.extend((!attachment.read_only).then_some(id));
            }
        }
    }

    /// Tells bloom's first pass which part of a target of `size` it samples.
    fn bound_bloom(&self, viewport: URect, size: UVec2, earlier: &mut [Step]) {
        let first = earlier.iter_mut().rfind(|step| step.label == known_passes::BLOOM_FIRST);
        if let Some(Step { shape: Some(shape), reads, .. }) = first
            && let ([source], None) = (&mut reads[..], shape.window)
            && self.resources.size(source.id) == size
            && overlap(viewport, full(size)) == Some(viewport)
        {
            (shape.window, source.reach) =
                (Some(viewport), Reach::Near(UVec2::splat(self.reaches.bloom)));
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
        let tile = known_passes::tile(step.label).filter(|&tile| {
            let mut all = step.writes.iter().chain(shading.sampled.iter().map(|(id, _)| id));
            matches!(dispatch, Dispatch::Direct(groups) if *groups == ((size + tile - 1) / tile).extend(1))
                && step.runs == Runs::WhereNeeded
                && all.all(|&id| base(id) == size)
        });
        let tile = tile.filter(|_| self.reaches.ambient.is_some());
        step.shape = tile.map(|tile| Shape { kind: Kind::Tiles(tile), size, ..Shape::default() });
        let reach = match tile {
            None => Reach::Whole,
            Some(_) if step.label == known_passes::AMBIENT_OCCLUSION => Reach::Ambient,
            Some(_) => Reach::Near(UVec2::splat(TILE_MARGIN)),
        };
        shading.sampled.drain(..).for_each(|(id, _)| step.read(id, reach));
    }

    fn transfer(&mut self, step: &mut Step, transfer: &Transfer) {
        let target = transfer.target().and_then(|buffer| self.resources.buffers.get(&buffer));
        if target.is_some_and(|buffer| buffer.read_back.is_some()) {
            step.runs = Runs::AtSource;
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
                sources.for_each(|id| step.read(id, Reach::Whole));
            }
            Transfer::Images { from, to, regions } => {
                step.runs = Runs::WhereNeeded;
                self.copy_image(step, from.0, to.0, regions);
            }
            Transfer::Results { to, .. } => {
                step.runs = Runs::AtSource;
                self.resources.mark_evolved(to.0, self.awake);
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
                step.read(id, Reach::Whole);
            }
            for id in self.resources.copied(to, dst_subresource) {
                step.writes.push(id);
                if !is_whole(id, dst_subresource, extent) {
                    is_plain = false;
                    step.read(id, Reach::Whole);
                }
            }
        }
        if let Some(&id) = step.writes.first().filter(|_| is_plain) {
            step.reads.iter_mut().for_each(|read| read.reach = Reach::OWN_PIXEL);
            step.shape =
                Some(Shape { kind: Kind::Copy, size: self.resources.size(id), ..Shape::default() });
        }
    }

    fn is_fresh(&self, id: SubresourceId) -> bool {
        self.resources
            .state(id)
            .written_in
            .is_some_and(|(submission, _)| submission == self.submission)
    }

    /// Notes what the frame's passes do with the cameras' pictures. That does not depend on where
    /// they run, so the `auto` strategy can go by it without flapping.
    fn follow_contents(&mut self, step: &mut Step) {
        let mut shows_scene = known_passes::shades_scene(step.label);
        for read in &mut step.reads {
            let state = self.resources.state(read.id);
            let age = state.written_in.map(|(_, frame)| self.frame - frame);
            read.is_history = matches!(age, Some(1 | 2));
            if state.shows_scene {
                shows_scene |= age == Some(0);
                self.effects.read_neighbours |= age == Some(0) && read.reach != Reach::OWN_PIXEL;
                self.effects.read_history |=
                    age == Some(1) || (age == Some(0) && step.runs == Runs::Everywhere);
            }
        }
        for &id in &step.writes {
            self.resources.mark_rendered(id.image);
            let state = self.resources.state_mut(id);
            (state.shows_scene, state.cascade) = (shows_scene, known_passes::cascade(step.label));
            state.written_in =
                (!known_passes::is_internal(step.label)).then_some((self.submission, self.frame));
        }
    }
}
