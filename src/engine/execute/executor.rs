//! The state that outlasts a submission, and the order of the stages within one.

use std::sync::Arc;

use ash::{ext::debug_utils, vk};
use bevy_math::UVec2;

use super::{
    descriptor_sets::DescriptorSets, dispatch::CountedPipelines, labels::Labels, replay::Replay,
    stats::FrameStats, uploads::FetchedUploads,
};
use crate::{
    engine::{
        command::Command,
        schedule::{
            BufferWrite, FramePlan, Placement, Placer, Step, StepBuilder, hints::Hints, share_lists,
        },
        track::{Change, Clock, DeletionQueue, Object, Regions, Resources, SubresourceId},
        transfer::{SampleCopier, Standby, Transfers},
    },
    plan::layout::Cell,
    vulkan::{
        Result, exchange::Exchange, gpu::Gpu, image::Subresource, own_window::OwnWindow,
        present::Picture, timeline::SyncPoints,
    },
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
    pub fn new(gpu: Arc<Gpu>, labels: Option<debug_utils::Device>) -> Self {
        Self {
            resources: Resources::default(),
            hints: Hints::default(),
            plan: FramePlan::default(),
            standby: Standby::default(),
            samples: SampleCopier::default(),
            sets: DescriptorSets::new(gpu.clone(), labels.clone()),
            counted: CountedPipelines::default(),
            deletions: DeletionQueue::default(),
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
        std::mem::take(&mut self.stats)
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
        match &change {
            Change::Destroyed(Object::Pipeline(pipeline)) => {
                self.hints.roles.remove(pipeline);
                self.counted.forget(*pipeline);
            }
            Change::SetFreed(handle) => self.sets.recycle(*handle),
            Change::Destroyed(Object::DescriptorSetLayout(layout)) => self.sets.free(*layout),
            _ => {}
        }
        if let Some(destroyed) = self.resources.apply(change) {
            self.standby.forget(&destroyed);
            self.deletions.push(destroyed);
        }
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
        self.standby.follow(&mut transfers, self.plan.needed)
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
        // SAFETY: the caller keeps the canvas alive, and it is the only subresource listed.
        unsafe { transfers.gather(&[(id, Regions::of(cells))], &[]) }?;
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
        let (canvas, residency) =
            (self.resources.subresource(id), self.resources.state(id).residency());
        let everywhere = Regions::whole(exchange.draw.devices, self.resources.size(id));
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
