//! Cutting a submission into steps.

use std::ops::Range;

use ash::vk::{self, Handle};
use device_group_graph::{
    Access, Affinity, Footprint, FramePlan, History, Kind, Resource, ResourceId, Step, Use,
};
use device_group_plan::DeviceMask;

use super::{
    jobs::Jobs,
    reach::Maps,
    shading::Shading,
    submission::{FragmentUse, Source, Submission},
    unfollowed,
};
use crate::{
    command::{Command, Label, Query, State, Structure, Transfer},
    hints::Hints,
    track::{Clock, Level, Resources, Writers},
};

pub const ALL_BYTES: Range<u64> = 0..u64::MAX;

/// What building one submission's graph takes. It notes in `resources` what the steps write, and what they upload
/// to uniform buffers, because later steps' uses depend on that.
pub struct GraphBuilder<'a, 'c> {
    pub resources: &'a mut Resources,
    pub history: &'a mut History,
    pub maps: &'a mut Maps,
    pub jobs: &'a mut Jobs,
    pub hints: &'a Hints,
    pub plan: &'a FramePlan,
    pub awake: DeviceMask,
    /// The devices are of different models, and so may round differently.
    pub is_mixed: bool,
    pub clock: Clock,
    pub submission: Submission<'c>,
}

/// What lasts from one command buffer of a submission to the next.
#[derive(Default)]
struct Progress<'c> {
    open_labels: Vec<&'c Label<'c>>,
    /// Where those have been copied to, unless they have changed since.
    copied_labels: Option<Range<usize>>,
    fragment_users: Vec<(usize, FragmentUse)>,
}

impl<'c> GraphBuilder<'_, 'c> {
    pub fn build(mut self, buffers: &[&'c [Command<'c>]]) -> Submission<'c> {
        let mut progress = Progress::default();
        buffers.iter().for_each(|buffer| self.add_command_buffer(buffer, &mut progress));
        self.settle_fragment_lists(&progress.fragment_users);
        self.submission
    }

    fn add_command_buffer(&mut self, commands: &'c [Command<'c>], progress: &mut Progress<'c>) {
        let (mut names, mut shading, first) =
            (Vec::new(), Shading::for_dispatches(), self.submission.graph.len());
        let (mut bound, mut last_dispatch) = (Vec::<(State, bool)>::new(), None);
        let (mut at, mut has_graphics_state) = (0, false);
        while let Some(command) = commands.get(at) {
            let length = match command {
                Command::BeginPass(_) => commands[at..]
                    .iter()
                    .position(|it| matches!(it, Command::EndPass))
                    .map_or(commands.len() - at, |end| end + 1),
                _ => 1,
            };
            let (index, own) = (self.submission.graph.len(), at..at + length);
            let mut source = Source { commands: &commands[own.clone()], ..Source::default() };
            at += length;
            let cause = unfollowed::find(source.commands, &mut has_graphics_state, self.resources);
            self.submission.unfollowed = self.submission.unfollowed.or(cause);
            let mut step = Step::default();
            match command {
                Command::Label(label) => {
                    match label {
                        Label::Begin(name) => {
                            names.push(name.to_str().unwrap_or_default());
                            progress.open_labels.push(label);
                        }
                        Label::End => _ = (names.pop(), progress.open_labels.pop()),
                        Label::Insert(_) => {}
                    }
                    progress.copied_labels = None;
                    continue;
                }
                Command::State(state) => {
                    shading.bind(state, self.resources, self.hints);
                    // Only what no later command has overridden is kept, so a long pass costs no more for each dispatch.
                    bound.retain(|(earlier, _)| !state.overrides(earlier));
                    bound.push((*state, true));
                    continue;
                }
                Command::BeginPass(begin) => {
                    step = self.shading_step(Kind::Pass, names.last());
                    let usage = self.render_pass(&mut step, begin, source.commands);
                    source.job = self.weigh_pass(&mut step);
                    progress.fragment_users.extend(usage.map(|usage| (index, usage)));
                }
                Command::Dispatch(dispatch) => {
                    // wgpu gives each pass a command buffer, so the outermost label is the pass's.
                    step = self.shading_step(Kind::Dispatch, names.first());
                    self.dispatch(&mut step, &mut source, &mut shading, dispatch);
                    let states = &mut self.submission.states;
                    (source.states, source.follows) =
                        (states.len()..states.len() + bound.len(), last_dispatch.replace(index));
                    states.extend(
                        bound.iter_mut().map(|(state, is_new)| (*state, std::mem::take(is_new))),
                    );
                }
                Command::Query(query) => {
                    step.kind = Kind::Query;
                    if write_query(&mut step, query) {
                        step.affinity = Affinity::Leader;
                    }
                }
                Command::Barrier(_) if self.is_between_read_backs(commands, own.start) => continue,
                Command::Barrier(barrier) => self.barrier(&mut step, barrier),
                Command::Transfer(transfer) => self.transfer(&mut step, transfer),
                Command::Structure(structure) => {
                    if let Structure::Build { inputs, .. } = structure {
                        inputs.iter().for_each(|&it| self.read_bytes(&mut step, it, ALL_BYTES));
                    }
                    use_unlisted(&mut step, Access::Write);
                }
                _ => continue,
            }
            self.history.observe(index, &step);
            if step.kind != Kind::Dispatch || source.job.is_none() {
                self.jobs.follow(&step);
            }
            if let Some(start) = self.merge_with_last(&step, first, commands, own.start) {
                self.submission.sources[index - 1].commands = &commands[start..own.end];
                continue;
            }
            let labels = &mut self.submission.labels;
            source.labels = progress
                .copied_labels
                .get_or_insert_with(|| {
                    labels.extend(&progress.open_labels);
                    labels.len() - progress.open_labels.len()..labels.len()
                })
                .clone();
            self.submission.graph.push(step);
            self.submission.sources.push(source);
        }
        // A pass's timestamps are in its command buffer.
        let steps = &mut self.submission.graph[first..];
        if let Some(pass) = steps.iter().position(|step| step.kind == Kind::Pass) {
            let timestamps = steps
                .iter_mut()
                .filter(|it| (it.kind, it.affinity) == (Kind::Query, Affinity::Leader));
            timestamps.for_each(|it| it.affinity = Affinity::With(first + pass));
        }
    }

    fn shading_step(&self, kind: Kind, label: Option<&&'c str>) -> Step<'c> {
        let label = label.copied().unwrap_or_default();
        let mut step = Step {
            label,
            hints: self.hints.of_label(label),
            kind,
            uses: Vec::with_capacity(8),
            ..Step::default()
        };
        use_unlisted(&mut step, Access::Read);
        step
    }

    /// A frame has hundreds of uploads, each with a barrier. A run of them is one step, since nothing moves past
    /// any. So is a run of read-backs from buffers. Gives the index of the run's first command, if the one at `next` has
    /// joined it.
    fn merge_with_last(
        &mut self,
        step: &Step,
        first_step: usize,
        commands: &[Command],
        next: usize,
    ) -> Option<usize> {
        let is_upkeep = |step: &Step| {
            matches!(
                (step.kind, step.affinity),
                (Kind::Transfer | Kind::Barrier, Affinity::Everywhere)
            ) && step.uses.iter().all(|usage| usage.resource.id == ResourceId::Unlisted)
        };
        let (last, earlier) = (
            self.submission.graph[first_step..].last_mut()?,
            self.submission.sources.last()?.commands,
        );
        let is_read_back = |step: &Step, command: &Command| {
            step.affinity == Affinity::AtSource
                && matches!(command, Command::Transfer(Transfer::Buffers { .. }))
        };
        // A barrier that has no step is one that read-backs can do without.
        let gap = usize::from(matches!(commands[..next].last(), Some(Command::Barrier(_))));
        if is_read_back(step, &commands[next])
            && is_read_back(last, &earlier[0])
            && earlier.as_ptr_range().end == commands[next - gap..].as_ptr()
        {
            last.uses.extend_from_slice(&step.uses);
            return Some(next - gap - earlier.len());
        }
        if !(is_upkeep(step)
            && is_upkeep(last)
            && earlier.as_ptr_range().end == commands[next..].as_ptr())
        {
            return None;
        }
        last.kind = if step.kind == Kind::Barrier { last.kind } else { Kind::Transfer };
        step.uses.iter().for_each(|usage| use_unlisted(last, usage.access));
        Some(next - earlier.len())
    }

    /// Declares a use of those of the bytes that a buffer has.
    pub(super) fn use_bytes(
        &self,
        step: &mut Step,
        buffer: vk::Buffer,
        bytes: Range<u64>,
        access: Access,
        footprint: Footprint,
    ) {
        let bytes = bytes.start..bytes.end.min(self.resources.buffer_size(buffer));
        step.add(Resource::buffer(buffer.as_raw()), bytes, access, footprint);
    }

    pub(super) fn read_bytes(&mut self, step: &mut Step, buffer: vk::Buffer, bytes: Range<u64>) {
        self.read_bytes_by(step, buffer, bytes, Footprint::Whole)
    }

    pub(super) fn read_bytes_by(
        &mut self,
        step: &mut Step,
        buffer: vk::Buffer,
        bytes: Range<u64>,
        footprint: Footprint,
    ) {
        if self.hints.is_fragment_list(buffer) {
            self.list_fragment_lists(step);
        }
        match self.resources.writers(buffer) {
            Writers::Transfers => use_unlisted(step, Access::Read),
            _ => self.use_bytes(step, buffer, bytes, Access::Read, footprint),
        }
    }

    /// Declares a write, and notes what sort of step has made it.
    pub(super) fn write_bytes(
        &mut self,
        step: &mut Step,
        buffer: vk::Buffer,
        bytes: Range<u64>,
        footprint: Footprint,
        by: Writers,
    ) {
        let writers = self.note_writer(step, buffer, by);
        self.resources.uploaded(buffer).into_iter().for_each(|it| it.forget(bytes.clone()));
        if self.resources.is_shared(buffer) {
            self.submission.unfollowed.get_or_insert(unfollowed::HOST_MEMORY);
        }
        if matches!(writers, Writers::Transfers | Writers::ListBuilders(_)) {
            self.submission.buffer_writes.push((buffer, bytes.clone()));
        }
        match writers {
            Writers::Transfers => use_unlisted(step, Access::Write),
            _ => self.use_bytes(step, buffer, bytes, Access::Write, footprint),
        }
    }

    /// Gives the buffer's writers from now on.
    pub(super) fn note_writer(
        &mut self,
        step: &mut Step,
        buffer: vk::Buffer,
        by: Writers,
    ) -> Writers {
        match (self.resources.writers(buffer), by) {
            (known, Writers::Transfers)
            | (known @ Writers::Divergent, _)
            | (known @ Writers::ListBuilders(_), Writers::RepeatedShaders) => known,
            _ => {
                if self.resources.set_writers(buffer, by) {
                    use_unlisted(step, Access::Order);
                }
                by
            }
        }
    }

    /// Declares a use of an image. One that only uploads have written counts as unlisted, unless this writes it.
    pub(super) fn use_texels(
        &mut self,
        step: &mut Step,
        level: &Level,
        access: Access,
        footprint: Footprint,
    ) {
        if access == Access::Write && self.resources.mark_rendered(level.image) {
            use_unlisted(step, Access::Order);
        }
        let image = self.resources.image(level);
        let access = match access {
            _ if !image.is_rendered() => {
                return use_unlisted(
                    step,
                    if access == Access::Patch { Access::Write } else { access },
                );
            }
            // It is empty after its pass, so it does not keep that from being divided.
            Access::Write if image.is_transient() => Access::Order,
            access => access,
        };
        step.add(self.resources.resource(level), level.layers.clone(), access, footprint);
    }

    /// Declares a write that may leave some texels as they were.
    pub(super) fn modify_texels(&mut self, step: &mut Step, level: &Level, footprint: Footprint) {
        // The write comes first, so that the read is of a listed image.
        self.use_texels(step, level, Access::Write, footprint);
        self.use_texels(step, level, Access::Read, footprint);
    }
}

/// Declares a use of the pool of unlisted resources.
pub fn use_unlisted(step: &mut Step, access: Access) {
    let usage =
        Use { resource: Resource::UNLISTED, span: 0..1, access, footprint: Footprint::Whole };
    if !step.uses.contains(&usage) {
        step.uses.push(usage);
    }
}

/// Declares the result that a command gives a query, and tells whether it gives one.
pub fn write_query(step: &mut Step, query: &Query) -> bool {
    let (Query::End(pool, index) | Query::Timestamp(pool, index, _)) = *query else { return false };
    let index = u64::from(index);
    step.add(Resource::queries(pool.as_raw()), index..index + 1, Access::Write, Footprint::OnLead);
    true
}
