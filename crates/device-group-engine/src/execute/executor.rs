//! The state that outlasts a submission, and the order of the stages within one.

use std::sync::Arc;

use ash::{
    ext::debug_utils,
    vk::{self, Handle},
};
use device_group_graph::{FramePlan, History, Kind, Need, Regions, Residency, ResourceId};
use device_group_plan::{
    DeviceMask,
    layout::{Cell, overlap},
    planner::Confinement,
    sharing::Link,
};
use device_group_vulkan::{
    Result, exchange::Exchange, gpu::Gpu, image::Subresource, link, own_window::OwnWindow,
    present::Picture, timeline::SyncPoints,
};
use glam::UVec2;
use parking_lot::Mutex;

use super::{
    advice::{Breakdown, Times},
    alone,
    descriptor_sets::DescriptorSets,
    dispatch::Variants,
    dump::Dump,
    labels::Labels,
    pass_status::Passes,
    replay::Replay,
    stats::{FrameStats, Tally},
    timings::{Timings, is_breakdown_due},
};
use crate::{
    build::{
        GraphBuilder, Maps, Submission,
        jobs::{Jobs, LISTS, SHADOW_MAPS},
    },
    command::Command,
    geometry::Geometry,
    hints::Hints,
    track::{Change, Clock, DeletionQueue, Holds, Level, Object, Resources},
    transfer::{CompileWgsl, Parcels, Standby, Transfers, adopt_layout},
};

/// What transfers work on.
struct State {
    resources: Resources,
    residency: Residency,
    parcels: Parcels,
    deletions: DeletionQueue,
}

impl State {
    fn transfers<'a>(&'a mut self, exchange: &'a mut Exchange) -> Transfers<'a> {
        let Self { resources, residency, parcels, deletions } = self;
        Transfers { exchange, resources, residency, parcels, deletions }
    }
}

/// Runs one logical device's submissions on its group, as each frame's plan says.
pub struct Executor {
    state: State,
    history: History,
    maps: Maps,
    jobs: Jobs,
    geometry: Geometry,
    /// `None` until a job's decision has needed it.
    link: Option<Link>,
    timings: Timings,
    hints: Hints,
    plan: FramePlan,
    standby: Standby,
    sets: DescriptorSets,
    variants: Variants,
    set_layouts: Holds<vk::DescriptorSet, vk::DescriptorSetLayout>,
    pipeline_layouts: Holds<vk::Pipeline, vk::PipelineLayout>,
    /// The first thing that the game has done which cannot be followed.
    unfollowed: Option<&'static str>,
    /// One device has taken over on account of that.
    is_alone: bool,
    tally: Tally,
    dump: Option<Dump>,
    submissions: u64,
    /// Scratch space, kept so that applying the journal need not allocate.
    changes: Vec<Change>,
    /// The length of the longest graph so far, for which each new one is given room.
    most_steps: usize,
    /// `None` where labels are discarded.
    labels: Option<debug_utils::Device>,
    gpu: Arc<Gpu>,
}

impl Executor {
    pub(crate) fn new(
        gpu: Arc<Gpu>,
        labels: Option<debug_utils::Device>,
        compile: CompileWgsl,
    ) -> Self {
        let (residency, parcels) = (Residency::new(gpu.all()), Parcels::new(compile));
        Self {
            state: State {
                resources: Resources::default(),
                residency,
                parcels,
                deletions: DeletionQueue::default(),
            },
            history: History::default(),
            maps: Maps::default(),
            jobs: Jobs::default(),
            geometry: Geometry::new(&gpu, compile),
            link: None,
            timings: Timings::default(),
            hints: Hints::default(),
            plan: FramePlan::default(),
            standby: Standby::default(),
            sets: DescriptorSets::new(gpu.clone(), labels.clone()),
            variants: Variants::default(),
            set_layouts: Holds::default(),
            pipeline_layouts: Holds::default(),
            unfollowed: None,
            is_alone: false,
            tally: Tally::default(),
            dump: Dump::if_wanted(),
            submissions: 0,
            changes: Vec::new(),
            most_steps: 0,
            labels,
            gpu,
        }
    }

    /// Gives the last frame's plan, without its outputs, to be made into this frame's.
    pub fn begin_frame(&mut self) -> &mut FramePlan {
        &mut self.plan
    }

    /// Says what is timed in the frame that has been planned. Without `weighs_costs`, no placement depends on the clock.
    /// With `is_traced` each pass is timed, as it otherwise is only now and then.
    pub fn set_timing(&mut self, weighs_costs: bool, is_traced: bool) {
        if !weighs_costs {
            self.jobs.forget_decisions();
        }
        self.geometry.begin_frame(self.plan.is_split, weighs_costs);
        self.tally.geometry = self.geometry.turn();
        self.tally.times_jobs = weighs_costs && self.plan.is_divided();
        self.tally.times_passes = is_traced || is_breakdown_due(self.history.frame());
        self.plan.divides_shadows = self.plan.is_split && self.jobs.decision(SHADOW_MAPS).1;
        self.plan.sends_lists = LISTS.map(|job| self.jobs.decision(job).1);
    }

    /// What is known of the renderer. A pipeline's role is forgotten when it is destroyed.
    pub fn hints(&mut self) -> &mut Hints {
        &mut self.hints
    }

    /// Gives what the frame's submissions were like, and decides which jobs the next divides.
    pub(crate) fn end_frame(&mut self, exchange: &Mutex<Exchange>) -> Result<FrameStats> {
        self.standby.end_frame();
        self.dump = self.dump.take().and_then(|dump| dump.end_frame(!self.plan.outputs.is_empty()));
        self.plan.outputs.clear();
        self.state.parcels.keep_those_in_transit(&self.state.residency);
        let Tally { passes, cameras_with_history, times_passes, times_jobs, .. } =
            std::mem::take(&mut self.tally);
        let breakdown = times_passes.then(|| self.breakdown(passes.clone()));
        let (spans, advice) = self.timings.end_frame(
            &mut exchange.lock().draw,
            breakdown,
            &mut self.jobs,
            &mut self.geometry.trial,
        );
        let mut measured = Ok(());
        if times_jobs {
            self.jobs.decide(self.plan.drawing.len(), || {
                if self.link.is_none() && measured.is_ok() {
                    measured = link::slowest(&self.gpu).map(|link| self.link = Some(link));
                }
                self.link
            });
        }
        self.jobs.end_frame();
        let passes =
            passes.list.into_iter().map(|pass| self.timings.fill_in(pass.status)).collect();
        let confinement = self.unfollowed.map(|cause| Confinement { device: alone::DEVICE, cause });
        let effects = self.history.end_frame();
        measured.map(|()| FrameStats {
            passes,
            advice,
            spans,
            effects,
            cameras_with_history,
            confinement,
        })
    }

    fn breakdown(&self, passes: Passes) -> Breakdown {
        let (plan, Hints { split_safe, split_safe_dispatches, .. }) = (&self.plan, &self.hints);
        let marks = split_safe.iter().map(|it| (it.clone(), Kind::Pass));
        let marks = marks
            .chain(split_safe_dispatches.iter().map(|it| (it.clone(), Kind::Dispatch)))
            .collect();
        let (times, is_alternate) =
            (vec![Times::default(); passes.list.len()], plan.next.is_some());
        let devices = if is_alternate { plan.needed } else { plan.drawing }.len();
        Breakdown {
            frame: self.history.frame(),
            passes,
            times,
            devices,
            is_split: plan.is_split,
            is_alternate,
            marks,
        }
    }

    /// The [fingerprint](device_group_shader::fingerprint) of each of a pipeline's stages.
    pub fn fingerprints(&self, pipeline: vk::Pipeline) -> &[u64] {
        self.state.resources.pipeline(pipeline).map_or(&[], |shaders| &shaders.fingerprints)
    }

    /// How many dynamic offsets go with a set when it is bound.
    pub(crate) fn dynamic_offsets(&self, set: vk::DescriptorSet) -> usize {
        self.state.resources.bind_group(set).map_or(0, |(_, layout)| layout.dynamic_offsets())
    }

    /// Applies the journal. `swap` exchanges it for an empty list.
    pub(crate) fn catch_up(&mut self, swap: impl FnOnce(&mut Vec<Change>)) {
        let mut changes = std::mem::take(&mut self.changes);
        swap(&mut changes);
        changes.drain(..).for_each(|change| self.apply(change));
        self.changes = changes;
        self.state.deletions.flush(&self.gpu);
    }

    fn apply(&mut self, change: Change) {
        let mut released = None;
        match change {
            Change::Unfollowed(cause) => _ = self.unfollowed.get_or_insert(cause),
            Change::LayoutOf(pipeline, layout) => self.pipeline_layouts.hold(pipeline, layout),
            Change::Destroyed(Object::Pipeline(pipeline)) => {
                self.hints.roles.remove(&pipeline);
                self.variants.forget(pipeline);
                released = self.pipeline_layouts.let_go(pipeline).map(Object::PipelineLayout);
            }
            Change::Destroyed(Object::PipelineLayout(it)) if !self.pipeline_layouts.give_up(it) => {
                return;
            }
            Change::Set(set, layout, _) => self.set_layouts.hold(set, layout),
            Change::Descriptors(set, _) | Change::DescriptorsCopied { to: (set, ..), .. } => {
                self.sets.outdate(set)
            }
            Change::SetFreed(set) => {
                self.sets.recycle(set);
                released = self.set_layouts.let_go(set).map(Object::DescriptorSetLayout);
            }
            Change::PoolReset(pool) => self
                .state
                .resources
                .sets_of(pool)
                .into_iter()
                .for_each(|set| self.apply(Change::SetFreed(set))),
            Change::Destroyed(Object::DescriptorSetLayout(it)) if !self.set_layouts.give_up(it) => {
                return;
            }
            Change::Destroyed(Object::DescriptorSetLayout(layout)) => self.sets.free(layout),
            _ => {}
        }
        if let Change::Destroyed(object) = &change {
            self.forget(object);
        }
        if let Some(destroyed) = self.state.resources.apply(change) {
            self.state.deletions.push(destroyed);
        }
        released.into_iter().for_each(|layout| self.apply(Change::Destroyed(layout)));
    }

    /// The driver may give a destroyed object's handle to another.
    fn forget(&mut self, object: &Object) {
        self.standby.forget(object);
        let image = match *object {
            Object::Image(image) => image,
            Object::Canvas(ref canvas) => *canvas.raw,
            Object::QueryPool(pool) => {
                return self.state.residency.forget(ResourceId::Queries(pool.as_raw()));
            }
            Object::Buffer(buffer) => {
                self.hints.transient_lists.remove(&buffer);
                self.geometry.forget(buffer);
                self.history.forget(ResourceId::Buffer(buffer.as_raw()));
                return self.state.residency.forget(ResourceId::Buffer(buffer.as_raw()));
            }
            _ => return,
        };
        for level in self.state.resources.levels(image) {
            self.state.residency.forget(level.id());
            self.history.forget(level.id());
        }
    }

    /// Records a submission, and leaves its last batch open. Gives the batches of its read-backs.
    ///
    /// # Safety
    /// The command buffers must make a valid submission. Its resources must be in the journal that was
    /// last applied, and live until the batches are done.
    pub(crate) unsafe fn record(
        &mut self,
        exchange: &mut Exchange,
        buffers: &[&[Command]],
    ) -> Result<SyncPoints> {
        self.submissions += 1;
        if self.unfollowed.is_none() {
            self.follow_plan(exchange)?;
            let submission = self.build(exchange.draw.devices, buffers);
            self.unfollowed = submission.unfollowed;
            if self.unfollowed.is_none() {
                // SAFETY: the contract is the same.
                return unsafe { self.record_for_the_group(exchange, &submission) };
            }
        }
        let mut transfers = self.state.transfers(exchange);
        if !std::mem::replace(&mut self.is_alone, true) {
            self.standby.hand_all_to(&mut transfers, alone::DEVICE)?;
        }
        // SAFETY: the caller's submission is valid.
        unsafe {
            alone::record(&mut transfers, &mut self.sets, Labels(self.labels.as_ref()), buffers)
        }
        .map(|()| SyncPoints::new())
    }

    fn build<'c>(&mut self, awake: DeviceMask, buffers: &[&'c [Command<'c>]]) -> Submission<'c> {
        let (graph, sources) =
            (Vec::with_capacity(self.most_steps), Vec::with_capacity(self.most_steps));
        let builder = GraphBuilder {
            clock: Clock { frame: self.history.frame(), submission: self.submissions },
            resources: &mut self.state.resources,
            history: &mut self.history,
            maps: &mut self.maps,
            jobs: &mut self.jobs,
            hints: &self.hints,
            plan: &self.plan,
            awake,
            is_mixed: self.gpu.group.is_mixed,
            submission: Submission { graph, sources, ..Submission::default() },
        };
        let submission = builder.build(buffers);
        self.most_steps = self.most_steps.max(submission.graph.len());
        submission
    }

    /// # Safety
    /// As for [`record`](Self::record).
    unsafe fn record_for_the_group(
        &mut self,
        exchange: &mut Exchange,
        submission: &Submission,
    ) -> Result<SyncPoints> {
        let (graph, mut transfers) = (&submission.graph, self.state.transfers(exchange));
        if graph.is_empty() {
            return Ok(SyncPoints::new());
        }
        self.standby.admit(&mut transfers, submission)?;
        let (awake, before) =
            (transfers.awake(), cfg!(debug_assertions).then(|| transfers.residency.clone()));
        let program = device_group_graph::compile(
            graph,
            &self.plan,
            awake,
            transfers.residency,
            &mut self.history,
        );
        if let Some(Err(fault)) = before
            .map(|it| device_group_graph::check(graph, &program, awake, &it, transfers.residency))
        {
            tracing::error!(
                "a frame's program may not give one GPU's result, which is a bug in the device group: {fault}"
            );
        }
        self.dump.iter_mut().for_each(|dump| dump.add(graph, &program));
        let meshes = self.geometry.survey(submission, &program, transfers.resources);
        let tasks = self.tally.add(
            submission,
            &program,
            &meshes,
            transfers.resources,
            &self.history,
            &mut self.jobs,
        );
        let (gpu, labels, plan) = (&self.gpu, Labels(self.labels.as_ref()), &self.plan);
        let mut replay = Replay {
            gpu,
            labels,
            sets: &mut self.sets,
            variants: &mut self.variants,
            geometry: &mut self.geometry,
            meshes: &meshes,
            transfers,
            plan,
            submission,
        };
        // SAFETY: the program has just been made of the caller's valid submission.
        let batches = unsafe { replay.run(&program, &tasks) };
        exchange.draw.task = None;
        self.geometry.follow(submission);
        batches
    }

    /// Wakes the devices that the plan needs, which a frame with no submission has not done.
    pub fn follow_plan(&mut self, exchange: &mut Exchange) -> Result<()> {
        if self.is_alone {
            Ok(())
        } else {
            self.standby.follow(&mut self.state.transfers(exchange), self.plan.needed)
        }
    }

    /// A canvas, unless it is blank.
    fn canvas(&self, image: vk::Image) -> Option<(Level, Subresource)> {
        let level = self.state.resources.levels(image).next()?;
        let canvas = self.state.resources.subresources(&level).next()?;
        (canvas.layout != vk::ImageLayout::UNDEFINED).then_some((level, canvas))
    }

    /// Brings each device its `cells` of a canvas. `None` if the canvas has another size, or is blank.
    ///
    /// # Safety
    /// The canvas must be in the journal that was last applied, and live until the open batch is done.
    pub unsafe fn finish_canvas(
        &mut self,
        exchange: &mut Exchange,
        image: vk::Image,
        size: UVec2,
        cells: &[Cell],
    ) -> Result<Option<Subresource>> {
        let Some((level, canvas)) =
            self.canvas(image).filter(|it| self.state.resources.size(&it.0) == size)
        else {
            return Ok(None);
        };
        let (resource, regions) = (self.state.resources.resource(&level), Regions::of(cells));
        let (mut transfers, alone) =
            (self.state.transfers(exchange), DeviceMask::only(alone::DEVICE));
        // SAFETY: the caller keeps the canvas alive.
        unsafe {
            if self.is_alone {
                transfers.residency.write(resource, 0..1, Regions::whole(alone, size));
                // The others have run none of its barriers.
                if regions.devices() != alone {
                    adopt_layout(&mut transfers, &level, regions.devices() & !alone)?;
                }
            }
            let awake = transfers.awake();
            let ops = transfers.residency.gather(&[Need { resource, span: 0..1, regions }], awake);
            ops.iter().try_for_each(|op| transfers.record(op))?;
        }
        Ok(Some(canvas))
    }

    /// Starts a canvas on its way to a window of the game's own. `None` if it is blank.
    ///
    /// # Safety
    /// The canvas must be the window's, be in the journal that was last applied, and outlive the picture.
    pub(crate) unsafe fn pack_canvas(
        &self,
        exchange: &mut Exchange,
        image: vk::Image,
        window: &OwnWindow,
    ) -> Result<Option<Picture>> {
        let Some((level, canvas)) = self.canvas(image) else { return Ok(None) };
        let (resource, awake) = (self.state.resources.resource(&level), exchange.draw.devices);
        let sources = |rect, shower| {
            if self.is_alone {
                return vec![Cell { rect, device: alone::DEVICE }];
            }
            let preferred = (awake & DeviceMask::only(shower)).or(awake).lowest();
            let pieces =
                self.state.residency.pieces(resource, &(0..1), awake, preferred).into_iter();
            pieces
                .filter_map(|(_, cell)| Some(Cell { rect: overlap(cell.rect, rect)?, ..cell }))
                .collect()
        };
        // SAFETY: the caller's canvas is the window's and alive, and the replay follows every barrier.
        unsafe { window.pack(exchange, canvas, sources) }.map(Some)
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.state.deletions.drain(&self.gpu);
    }
}
