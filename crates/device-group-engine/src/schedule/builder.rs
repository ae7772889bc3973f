//! Cutting a submission into steps, and finding what each reads and writes.

use std::ops::Range;

use ash::vk;
use device_group_plan::{
    DeviceMask,
    layout::{full, overlap},
    rect::URect,
    strategy::Effects,
};
use glam::UVec2;

use super::{
    fragment_lists,
    frame_plan::FramePlan,
    hints::{Hints, Margin, Role},
    image_copy, overlap,
    shading::{BoundBytes, Shading, Uses},
    step::{
        Access, BufferUse, BufferWrite, Footprint, FragmentUse, ListUse, PlacementRule, Shape, Step,
    },
};
use crate::{
    command::{
        BeginPass, Command, Draw, Label, Query, State, Structure, Transfer, viewport_rect,
        whole_pixels,
    },
    track::{Clock, Contents, LocalList, Resources},
};

const ALL_BYTES: Range<u64> = 0..u64::MAX;

/// What building one submission's steps takes. It marks the resources that the steps make rendered,
/// divergent or local lists.
pub struct StepBuilder<'a> {
    pub resources: &'a mut Resources,
    pub hints: &'a Hints,
    /// Collects what the frame's passes do with the cameras' pictures.
    pub effects: &'a mut Effects,
    /// Collects what the steps write to buffers.
    pub buffer_writes: &'a mut Vec<BufferWrite>,
    pub awake: DeviceMask,
    pub plan: &'a FramePlan,
    /// The devices are of different models, and so may round differently.
    pub is_mixed: bool,
    pub clock: Clock,
}

impl StepBuilder<'_> {
    /// Adds the steps of a submission's command buffers.
    pub fn build<'c>(mut self, buffers: &[&'c [Command<'c>]], steps: &mut Vec<Step<'c>>) {
        let epoch = self.resources.epoch();
        buffers.iter().for_each(|buffer| self.add(buffer, steps));
        fragment_lists::settle(steps, &self.hints.fragment_lists, self.resources, self.awake);
        // An earlier step has not listed an image that only a later one has made rendered.
        if self.plan.is_split && self.resources.epoch() == epoch {
            overlap::put_off_passes(steps, self.resources);
        }
    }

    fn add<'c>(&mut self, mut rest: &'c [Command<'c>], steps: &mut Vec<Step<'c>>) {
        let (mut labels, mut shading, first) = (Vec::new(), Shading::default(), steps.len());
        while let Some(command) = rest.first() {
            let starts_command_buffer = steps.len() == first;
            let mut step = Step { commands: &rest[..1], starts_command_buffer, ..Step::default() };
            match command {
                Command::Label(Label::Begin(name)) => {
                    labels.push(name.to_str().unwrap_or_default())
                }
                Command::Label(Label::End) => _ = labels.pop(),
                Command::State(state) => shading.bind(state, self.resources, self.hints),
                Command::BeginPass(begin) => {
                    let end = rest.iter().position(|command| matches!(command, Command::EndPass));
                    step.commands = &rest[..end.map_or(rest.len(), |end| end + 1)];
                    step.label = labels.last().copied().unwrap_or_default();
                    step.hints = self.hints.of_label(step.label);
                    self.render_pass(&mut step, begin, steps);
                }
                Command::Dispatch(dispatch) => {
                    // wgpu gives each pass a command buffer, so the outermost label is the pass's.
                    step.label = labels.first().copied().unwrap_or_default();
                    step.hints = self.hints.of_label(step.label);
                    self.dispatch(&mut step, &mut shading, dispatch);
                }
                Command::Query(Query::Timestamp(..)) => step.rule = PlacementRule::OnLeader,
                Command::Transfer(transfer) => self.transfer(&mut step, transfer),
                Command::Structure(Structure::Build { inputs, .. }) => {
                    inputs.iter().for_each(|&it| self.read_alike(&mut step, it, ALL_BYTES))
                }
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

    /// Notes a use of a buffer that may be divergent.
    fn touch(&mut self, step: &mut Step, buffer: vk::Buffer, bytes: Range<u64>, access: Access) {
        if access != Access::Reads {
            self.buffer_writes.push((buffer, bytes.clone()));
            self.resources.uploaded(buffer).into_iter().for_each(|it| it.forget(bytes.clone()));
        }
        let usage = BufferUse { buffer, bytes, access, elements: None };
        if self.resources.is_divergent(buffer) && !step.buffers.contains(&usage) {
            step.buffers.push(usage);
        }
    }

    /// Notes a read that is content with the device's own instance of a local list.
    pub(super) fn read_bytes(&mut self, step: &mut Step, buffer: vk::Buffer, bytes: Range<u64>) {
        self.touch(step, buffer, bytes, Access::Reads);
        let usage = ListUse { buffer, is_built: false };
        match self.resources.local_lists().get(&buffer) {
            // An earlier submission built the list, without knowing that this step's devices need it.
            Some(list) if list.built != self.clock => self.level_lists(step),
            Some(_) if !step.lists.contains(&usage) => step.lists.push(usage),
            _ => {}
        }
    }

    /// Notes a read whose results must not depend on the device.
    pub(super) fn read_alike(&mut self, step: &mut Step, buffer: vk::Buffer, bytes: Range<u64>) {
        if self.resources.local_lists().contains_key(&buffer) {
            self.level_lists(step);
        }
        if self.hints.is_fragment_list(buffer) {
            self.track_fragment_lists();
        }
        self.touch(step, buffer, bytes, Access::Reads);
    }

    /// Lists refer to each other, so all are levelled together.
    fn level_lists(&mut self, step: &mut Step) {
        step.levels.get_or_insert_default().extend(self.resources.local_lists().drain());
        step.lists.clear();
    }

    /// Makes the fragment lists divergent, for a use that is not a render pass's.
    pub(super) fn track_fragment_lists(&mut self) {
        for &buffer in &self.hints.fragment_lists {
            self.resources.mark_divergent(buffer, self.awake);
        }
    }

    /// Takes a render pass's uses of the fragment lists out of its others.
    fn note_fragment_use(&mut self, step: &mut Step, uses: &mut Uses) {
        let is_list = |it: &mut BoundBytes| {
            self.hints.is_fragment_list(it.buffer) && !self.resources.is_divergent(it.buffer)
        };
        for BoundBytes { role, .. } in uses.buffers.extract_if(.., is_list) {
            let usage = match role {
                Some(Role::AddsFragments) => FragmentUse::Adds,
                Some(Role::ResolvesFragments) => FragmentUse::Resolves,
                _ => FragmentUse::Unknown,
            };
            let agrees = step.fragments.is_none_or(|known| known == usage);
            step.fragments = Some(if agrees { usage } else { FragmentUse::Unknown });
        }
    }

    /// Settles where a pass or a dispatch runs, by what its shaders store. Notes its uses of buffers.
    /// `may_race` unless it is known that no invocation touches what another stores.
    pub(super) fn place_stores(&mut self, step: &mut Step, uses: &Uses, may_race: bool) {
        let is_divergent = |it: &BoundBytes| self.resources.is_divergent(it.buffer);
        let mut stores = uses.buffers.iter().filter(|it| it.is_stored_to);
        let (stores_bytes, stores_texels) =
            (stores.clone().next().is_some(), !uses.stored_images.is_empty());
        // What is computed from a divergent buffer is divergent too.
        let is_downstream =
            stores_bytes && (!step.buffers.is_empty() || uses.buffers.iter().any(is_divergent));
        // Invocations that store to one place do so in no fixed order, even without atomics.
        // A ray that meets two triangles at once may take either, by how its device built the structure.
        let differs = uses.has_atomics
            || (uses.has_ray_queries && stores_bytes)
            || (self.is_mixed && uses.depends_on_model)
            || is_downstream
            || may_race;
        step.rule = match uses.role {
            _ if !stores_bytes && !stores_texels => PlacementRule::WhereNeeded,
            Some(Role::BuildsLists) if !stores_texels && !stores.any(is_divergent) => {
                PlacementRule::ForListReaders
            }
            Some(Role::Tiles(..)) if !stores_bytes => PlacementRule::WhereNeeded,
            _ if differs => PlacementRule::OnLeader,
            _ if stores_bytes => PlacementRule::Everywhere,
            _ => PlacementRule::WhereNeeded,
        };
        if step.rule == PlacementRule::ForListReaders {
            return self.build_lists(step, &uses.buffers);
        }
        for &BoundBytes { buffer, ref bytes, is_stored_to, .. } in &uses.buffers {
            if is_stored_to || step.rule == PlacementRule::Everywhere {
                self.read_alike(step, buffer, bytes.clone());
            } else {
                self.read_bytes(step, buffer, bytes.clone());
            }
            if is_stored_to && step.rule == PlacementRule::OnLeader {
                self.resources.mark_divergent(buffer, self.awake);
            }
            if is_stored_to {
                self.resources.note_store(buffer, self.clock.frame);
                self.touch(step, buffer, bytes.clone(), Access::Modifies);
            }
        }
    }

    fn build_lists(&mut self, step: &mut Step, buffers: &[BoundBytes]) {
        // What an earlier frame built is of no use, but it may carry on from an earlier submission.
        let (Clock { frame, submission }, lists) = (self.clock, self.resources.local_lists());
        let mut known = buffers.iter().filter_map(|it| lists.get(&it.buffer));
        if known.any(|it| it.built.frame == frame && it.built.submission != submission) {
            self.level_lists(step);
        }
        for &BoundBytes { buffer, ref bytes, is_stored_to, .. } in buffers {
            let access = if is_stored_to { Access::Modifies } else { Access::Reads };
            self.touch(step, buffer, bytes.clone(), access);
            let lists = self.resources.local_lists();
            if is_stored_to {
                lists.insert(buffer, LocalList { holder: self.plan.leader(), built: self.clock });
            }
            if lists.contains_key(&buffer) {
                step.lists.push(ListUse { buffer, is_built: is_stored_to });
            }
        }
    }

    fn render_pass(&mut self, step: &mut Step, begin: &BeginPass, earlier: &mut [Step]) {
        let (size, mut shading) = (begin.size, Shading::default());
        let mut shape = Shape { size, ..Shape::default() };
        let (mut viewport, mut scissor) = <(vk::Viewport, URect)>::default();
        // The viewport of all its draws, if they have the same and it is of whole pixels.
        let mut common_viewport = None;
        // Direct draws with no other command between them touch the same resources, so one is enough.
        let is_direct = |command: &Command| matches!(command, Command::Draw(Draw::Direct { .. }));
        for run in step.commands.chunk_by(|a, b| is_direct(a) && is_direct(b)) {
            match run[0] {
                Command::Viewport(given) => viewport = given,
                Command::Scissor(given) => scissor = given,
                Command::State(
                    State::Indices((buffer, _), _) | State::Vertices(_, (buffer, _)),
                ) => self.read_bytes(step, buffer, ALL_BYTES),
                Command::State(ref state) => shading.bind(state, self.resources, self.hints),
                Command::Query(Query::Begin(..)) => shape.counts_samples = true,
                Command::Draw(ref draw) => {
                    let clip = overlap(viewport_rect(&viewport), scissor);
                    shape.clips.extend(clip.filter(|it| shape.clips.last() != Some(it)));
                    let (own, common) = (whole_pixels(&viewport), common_viewport);
                    common_viewport = Some(own.filter(|_| common.is_none_or(|it| it == own)));
                    if let &Draw::Indirect { list, count, .. } = draw {
                        let sources = [list].into_iter().chain(count);
                        sources.for_each(|it| self.read_bytes(step, it.0, ALL_BYTES));
                    }
                    shading.run(self.resources);
                }
                _ => {}
            }
        }
        let mut uses = shading.take_uses();
        self.note_fragment_use(step, &mut uses);
        self.place_stores(step, &uses, true);
        self.attach(step, begin);
        let only_clears = step.reads.is_empty() && step.rule == PlacementRule::WhereNeeded;
        if step.hints.is_internal && only_clears && shape.clips.is_empty() {
            // wgpu's zeroes cost less to make than to fetch, and may be all that the texture ever holds.
            step.rule = PlacementRule::Everywhere;
        }
        // These two roles assume that the viewport is exactly the target.
        let viewport = common_viewport.flatten();
        let fills_target = viewport == Some(full(size));
        step.role = uses
            .role
            .filter(|role| fills_target || !matches!(role, Role::Filter(_) | Role::StartsPyramid));
        let is_vouched_for = self.hints.split_safe.iter().any(|label| label == step.label);
        shape.follows_target = step.hints.shades_scene
            || is_vouched_for
            || matches!(step.role, Some(Role::Filter(_) | Role::ResolvesFragments));
        for sampled in &uses.sampled {
            let footprint = match step.role.and_then(|role| role.margin(sampled.slot)) {
                _ if self.resources.size(sampled.id) != size => Footprint::Whole,
                _ if is_vouched_for => Footprint::OWN_PIXEL,
                _ if sampled.own_pixel && uses.has_derivatives => Footprint::Quads,
                _ if sampled.own_pixel => Footprint::OWN_PIXEL,
                Some(Margin::Texels(margin)) => Footprint::Near(UVec2::splat(margin)),
                _ => Footprint::Whole,
            };
            step.read(sampled.id, footprint);
        }
        keep_stored_images(step, &uses);
        if let (Some(Role::ClimbsPyramid), Some(viewport)) = (step.role, viewport)
            && !shape.clips.is_empty()
        {
            self.bound_pyramid(step, viewport, earlier);
        }
        step.shape = Some(shape);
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

    /// Narrows what a blur pyramid's first pass samples to the viewport of its `last`, if that
    /// draws over the pyramid's source.
    fn bound_pyramid(&self, last: &Step, viewport: URect, earlier: &mut [Step]) {
        let first = earlier.iter_mut().rfind(|step| step.role == Some(Role::StartsPyramid));
        if let Some(Step { shape: Some(shape), reads, .. }) = first
            && let ([source], None) = (&mut reads[..], shape.window)
            && last.writes.contains(&source.id)
            && overlap(viewport, full(self.resources.size(source.id))) == Some(viewport)
        {
            (shape.window, source.footprint) =
                (Some(viewport), Footprint::Near(UVec2::splat(self.hints.pyramid_margin)));
        }
    }

    fn transfer(&mut self, step: &mut Step, transfer: &Transfer) {
        if transfer.target().is_some_and(|to| self.resources.read_back_writers(to).is_some()) {
            step.rule = PlacementRule::AtSource;
            // The leader reads back what is alike everywhere, and the lists that it has built itself.
            if let Transfer::Buffers { from, .. } = *transfer
                && self
                    .resources
                    .local_lists()
                    .get(&from)
                    .is_none_or(|it| it.holder != self.plan.leader())
            {
                self.read_alike(step, from, 0..0);
            }
            return;
        }
        let span = |start: u64, size: u64| start..start + size;
        match transfer {
            Transfer::Fill { to, bytes, .. } => {
                self.touch(step, *to, bytes.clone(), Access::Replaces)
            }
            Transfer::Update { to: (to, at), bytes } => {
                self.touch(step, *to, span(*at, bytes.len() as u64), Access::Replaces)
            }
            Transfer::Clear { to, ranges, .. } => {
                image_copy::clear(self.resources, step, to.0, ranges)
            }
            Transfer::Blit { from, to, regions, .. } => {
                let parts = regions.iter().map(|it| (it.src_subresource, it.dst_subresource));
                image_copy::convert(self.resources, step, from.0, to.0, parts)
            }
            Transfer::Resolve { from, to, regions } => {
                let parts = regions.iter().map(|it| (it.src_subresource, it.dst_subresource));
                image_copy::convert(self.resources, step, from.0, to.0, parts)
            }
            Transfer::Buffers { from, to, regions, .. } => {
                for region in *regions {
                    self.read_alike(step, *from, span(region.src_offset, region.size));
                    self.touch(step, *to, span(region.dst_offset, region.size), Access::Replaces);
                }
                if let Some(uploaded) = self.resources.uploaded(*to) {
                    transfer.uploads().for_each(|(offset, bytes)| uploaded.note(offset, bytes));
                }
            }
            Transfer::Upload { from, .. } => self.read_alike(step, *from, ALL_BYTES),
            Transfer::Download { from, to, regions } => {
                self.touch(step, *to, ALL_BYTES, Access::Modifies);
                let sources = regions
                    .iter()
                    .flat_map(|it| self.resources.copied(from.0, it.image_subresource));
                sources.for_each(|id| step.read(id, Footprint::Whole));
            }
            Transfer::Images { from, to, regions } => {
                step.rule = PlacementRule::WhereNeeded;
                image_copy::describe(self.resources, step, from.0, to.0, regions);
            }
            Transfer::Results { to, .. } => {
                step.rule = PlacementRule::AtSource;
                self.resources.mark_divergent(to.0, self.awake);
            }
        }
    }

    /// Notes what the frame's passes do with the cameras' pictures. That does not depend on where
    /// they run, so the `auto` strategy can go by it without flapping.
    fn follow_contents(&mut self, step: &mut Step) {
        let frame = self.clock.frame;
        let mut shows_scene = step.hints.shades_scene;
        for read in &mut step.reads {
            let contents = self.resources.state(read.id).contents();
            let age = contents.written_in.map(|then| frame - then);
            read.is_history = matches!(age, Some(1 | 2));
            if contents.shows_scene {
                shows_scene |= age == Some(0);
                self.effects.read_neighbours |= age == Some(0)
                    && ![Footprint::OWN_PIXEL, Footprint::Quads].contains(&read.footprint);
                self.effects.read_history |=
                    age == Some(1) || (age == Some(0) && step.rule == PlacementRule::Everywhere);
            }
        }
        for &id in &step.writes {
            self.resources.mark_rendered(id.image);
            let written_in = (!step.hints.is_internal).then_some(frame);
            let contents = Contents { written_in, shows_scene };
            self.resources.state_mut(id).set_contents(contents);
        }
    }
}

/// A shader can store to any texel, and those that it leaves alone must survive.
pub(super) fn keep_stored_images(step: &mut Step, uses: &Uses) {
    for &(id, _) in &uses.stored_images {
        step.writes.push(id);
        step.read(id, Footprint::Whole);
    }
}
