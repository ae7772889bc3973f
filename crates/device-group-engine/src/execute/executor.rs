//! The state that outlasts a submission, and the order of the stages within one.

use std::sync::Arc;

use ash::{ext::debug_utils, vk};
use device_group_plan::{DeviceMask, layout::Cell, planner::Confinement};
use device_group_vulkan::{
    Result, exchange::Exchange, gpu::Gpu, image::Subresource, own_window::OwnWindow,
    present::Picture, timeline::SyncPoints,
};
use glam::UVec2;

use super::{
    alone, descriptor_sets::DescriptorSets, dispatch::CountedPipelines, labels::Labels,
    replay::Replay, stats::FrameStats, uploads::FetchedUploads,
};
use crate::{
    command::Command,
    schedule::{
        BufferWrite, FramePlan, Placement, Placer, Step, StepBuilder, find_unfollowed,
        hints::Hints, share_lists,
    },
    track::{Change, Clock, DeletionQueue, Holds, Object, Regions, Resources, SubresourceId},
    transfer::{CompileWgsl, SampleCopier, Standby, Transfers},
};

pub struct Executor {
    resources: Resources,
    hints: Hints,
    plan: FramePlan,
    standby: Standby,
    samples: SampleCopier,
    sets: DescriptorSets,
    counted: CountedPipelines,
    deletions: DeletionQueue,
    set_layouts: Holds<vk::DescriptorSet, vk::DescriptorSetLayout>,
    pipeline_layouts: Holds<vk::Pipeline, vk::PipelineLayout>,
    /// The first thing that the game has done which cannot be followed.
    unfollowed: Option<&'static str>,
    /// One device has taken over on account of that.
    is_alone: bool,
    stats: FrameStats,
    /// What the last frame's stats said, which is the best guess at this one's.
    has_gathers: bool,
    clock: Clock,
    /// This field and the next two are scratch space, kept so that a submission need not allocate.
    changes: Vec<Change>,
    buffer_writes: Vec<BufferWrite>,
    most_steps: usize,
    /// `None` where labels are discarded.
    labels: Option<debug_utils::Device>,
    gpu: Arc<Gpu>,
}

impl Executor {
    pub fn new(gpu: Arc<Gpu>, labels: Option<debug_utils::Device>, compile: CompileWgsl) -> Self {
        Self {
            resources: Resources::default(),
            hints: Hints::default(),
            plan: FramePlan::default(),
            standby: Standby::default(),
            samples: SampleCopier::new(compile),
            sets: DescriptorSets::new(gpu.clone(), labels.clone()),
            counted: CountedPipelines::default(),
            deletions: DeletionQueue::default(),
            set_layouts: Holds::default(),
            pipeline_layouts: Holds::default(),
            unfollowed: None,
            is_alone: false,
            stats: FrameStats::default(),
            has_gathers: false,
            clock: Clock::default(),
            changes: Vec::new(),
            buffer_writes: Vec::new(),
            most_steps: 0,
            labels,
            gpu,
        }
    }

    /// Gives the last frame's plan, without its outputs, to be made into this frame's.
    pub fn begin_frame(&mut self) -> &mut FramePlan {
        &mut self.plan
    }

    /// A pipeline's role is forgotten when it is destroyed.
    pub fn hints(&mut self) -> &mut Hints {
        &mut self.hints
    }

    pub fn end_frame(&mut self) -> FrameStats {
        self.clock.frame += 1;
        self.standby.end_frame();
        self.plan.outputs.clear();
        self.has_gathers = self.stats.has_gathers;
        let confinement = self.unfollowed.map(|cause| Confinement { device: alone::DEVICE, cause });
        FrameStats { confinement, ..std::mem::take(&mut self.stats) }
    }

    /// How many dynamic offsets go with a set when it is bound.
    pub fn dynamic_offsets(&self, set: vk::DescriptorSet) -> usize {
        self.resources.bind_group(set).map_or(0, |(_, layout)| layout.dynamic_offsets())
    }

    /// Applies the journal. `swap` exchanges it for an empty list.
    pub fn catch_up(&mut self, swap: impl FnOnce(&mut Vec<Change>)) {
        let mut changes = std::mem::take(&mut self.changes);
        swap(&mut changes);
        changes.drain(..).for_each(|change| self.apply(change));
        self.changes = changes;
        self.deletions.flush(&self.gpu);
    }

    fn apply(&mut self, change: Change) {
        let mut released = None;
        match change {
            Change::Unfollowed(cause) => _ = self.unfollowed.get_or_insert(cause),
            Change::LayoutOf(pipeline, layout) => self.pipeline_layouts.hold(pipeline, layout),
            Change::Destroyed(Object::Pipeline(pipeline)) => {
                self.hints.roles.remove(&pipeline);
                self.counted.forget(pipeline);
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
        if let Some(destroyed) = self.resources.apply(change) {
            self.standby.forget(&destroyed);
            self.deletions.push(destroyed);
        }
        released.into_iter().for_each(|layout| self.apply(Change::Destroyed(layout)));
    }

    /// Records a submission, and leaves its last batch open. Gives the batches of its read-backs.
    ///
    /// # Safety
    /// The command buffers must make a valid submission. Its resources must be in the journal that was
    /// last applied, and live until the batches are done.
    pub unsafe fn record(
        &mut self,
        exchange: &mut Exchange,
        buffers: &[&[Command]],
    ) -> Result<SyncPoints> {
        self.clock.submission += 1;
        if self.unfollowed.is_none() {
            // SAFETY: the contract is the same.
            let batches = unsafe { self.record_for_the_group(exchange, buffers) }?;
            if self.unfollowed.is_none() {
                return Ok(batches);
            }
        }
        let Self { resources, samples, deletions, .. } = self;
        let mut transfers = Transfers { exchange, resources, samples, deletions };
        if !std::mem::replace(&mut self.is_alone, true) {
            self.standby.hand_all_to(&mut transfers, alone::DEVICE)?;
        }
        let labels = Labels::new(self.labels.as_ref());
        // SAFETY: the caller vouches for the submission.
        unsafe { alone::record(&mut transfers, &mut self.sets, labels, buffers) }
            .map(|()| SyncPoints::new())
    }

    /// If it finds something that cannot be followed, it notes that and records none of the commands.
    ///
    /// # Safety
    /// As for [`record`](Self::record).
    unsafe fn record_for_the_group(
        &mut self,
        exchange: &mut Exchange,
        buffers: &[&[Command]],
    ) -> Result<SyncPoints> {
        let Self { resources, plan, standby, samples, deletions, stats, buffer_writes, .. } = self;
        let mut transfers = Transfers { exchange, resources, samples, deletions };
        standby.follow(&mut transfers, plan.needed)?;

        let mut steps = Vec::with_capacity(self.most_steps);
        buffer_writes.clear();
        let builder = StepBuilder {
            awake: transfers.awake(),
            resources: transfers.resources,
            hints: &self.hints,
            plan,
            effects: &mut stats.effects,
            buffer_writes,
            is_mixed: self.gpu.group.is_mixed,
            clock: self.clock,
        };
        builder.build(buffers, &mut steps);
        if steps.is_empty() {
            return Ok(SyncPoints::new());
        }
        self.unfollowed = find_unfollowed(&steps, buffer_writes, transfers.resources);
        if self.unfollowed.is_some() {
            // The builder has already taken these lists for ordinary buffers.
            let mut levels = steps.iter().filter_map(|step| step.levels.as_deref());
            return levels.try_for_each(|lists| transfers.level(lists)).map(|()| SyncPoints::new());
        }
        self.most_steps = self.most_steps.max(steps.len());
        steps.iter().for_each(|step| stats.count_shadow_map(step, transfers.resources));
        standby.admit(&mut transfers, &steps, buffer_writes)?;

        let (awake, frame) = (transfers.awake(), self.clock.frame);
        let is_divided = plan.is_split && plan.drawing.len() > 1;
        let shared = is_divided.then(|| {
            share_lists(&mut steps, transfers.resources, plan.list_sender(), self.has_gathers)
        });
        let placements = Placer::new(transfers.resources, plan, awake, frame).place(&steps);
        // SAFETY: the steps are the caller's valid submission.
        let fetch = || unsafe { FetchedUploads::fetch(transfers.exchange, &steps) };
        let uploads = is_divided.then(fetch).transpose()?.flatten();
        let (gpu, sets, labels) = (&self.gpu, &mut self.sets, Labels::new(self.labels.as_ref()));
        let counted = &mut self.counted;
        let mut replay =
            Replay { gpu, awake, labels, sets, counted, transfers, uploads, plan, frame };
        let ran = |step: &Step, at: &Placement, gathered| stats.note(step, at, gathered);
        // SAFETY: the steps are the caller's valid submission, in its order.
        unsafe { replay.run(&steps, placements, shared.flatten(), ran) }
    }

    /// Wakes the devices that the plan needs, which a frame with no submission has not done.
    pub fn follow_plan(&mut self, exchange: &mut Exchange) -> Result<()> {
        let Self { resources, samples, deletions, .. } = self;
        let mut transfers = Transfers { exchange, resources, samples, deletions };
        if self.is_alone { Ok(()) } else { self.standby.follow(&mut transfers, self.plan.needed) }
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
        let Self { resources, samples, deletions, .. } = self;
        let id = SubresourceId { image, mip: 0, layer: 0 };
        let canvas = resources.subresource(id);
        if resources.size(id) != size || canvas.layout == vk::ImageLayout::UNDEFINED {
            return Ok(None);
        }
        let mut transfers = Transfers { exchange, resources, samples, deletions };
        let wanted = Regions::of(cells);
        // SAFETY: the caller keeps the canvas alive, and it is the only subresource listed.
        unsafe {
            if self.is_alone {
                alone::share_canvas(&mut transfers, id, wanted.devices())?;
            }
            transfers.gather(&[(id, wanted)], &[])?;
        }
        Ok(Some(canvas))
    }

    /// Starts a canvas on its way to a window of the game's own. `None` if it is blank.
    ///
    /// # Safety
    /// The canvas must be the window's, be in the journal that was last applied, and outlive the picture.
    pub unsafe fn pack_canvas(
        &self,
        exchange: &mut Exchange,
        image: vk::Image,
        window: &OwnWindow,
    ) -> Result<Option<Picture>> {
        let id = SubresourceId { image, mip: 0, layer: 0 };
        let (canvas, residency) = (
            self.resources.subresource(id),
            self.resources.state(id).residency().filter(|_| !self.is_alone),
        );
        let holders =
            if self.is_alone { DeviceMask::only(alone::DEVICE) } else { exchange.draw.devices };
        let everywhere = Regions::whole(holders, self.resources.size(id));
        let sources =
            |rect, shower| residency.unwrap_or(&everywhere).sources(rect, shower).into_vec();
        // SAFETY: the caller vouches for the canvas, and the replay follows every barrier.
        let pack = || unsafe { window.pack(exchange, canvas, sources) };
        (canvas.layout != vk::ImageLayout::UNDEFINED).then(pack).transpose()
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.deletions.drain(&self.gpu);
    }
}
