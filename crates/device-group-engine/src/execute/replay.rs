//! Recording placed steps for the group, with gathers wherever a device lacks something.

use std::sync::Arc;

use ash::vk;
use device_group_plan::{DeviceMask, layout::full, rect::URect, rules::ValidPass};
use device_group_vulkan::{
    Result, commands::Commands, exchange::Due, gpu::Gpu, timeline::SyncPoints, timing::Work,
};
use rustc_hash::FxHashMap;

use super::{
    compute_state::ComputeState,
    descriptor_sets::DescriptorSets,
    dispatch::{self, CountedPipelines},
    labels::Labels,
    masked::Masked,
    uploads::FetchedUploads,
};
use crate::{
    command::{Barrier, BeginPass, Command, Query, State, Transfer, viewport_rect},
    schedule::{
        Access, BufferUse, Footprint, FramePlan, Grid, Kind, Placement, PlacementRule, Shape,
        SharedLists, Step,
    },
    track::{Regions, Resources, SubresourceId, View, overlaid},
    transfer::{ByteNeed, ReadBacks, Transfers},
};

/// What recording one submission takes. Each private `unsafe fn` has the contract of [`run`](Self::run).
pub struct Replay<'a> {
    pub gpu: &'a Arc<Gpu>,
    pub awake: DeviceMask,
    pub labels: Labels<'a>,
    pub sets: &'a mut DescriptorSets,
    pub counted: &'a mut CountedPipelines,
    pub transfers: Transfers<'a>,
    pub uploads: Option<FetchedUploads>,
    pub plan: &'a FramePlan,
    pub frame: u64,
}

/// What is worth sending ahead, once it has been written for the last time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Outgoing {
    History(SubresourceId),
    Buffer(vk::Buffer),
}

impl<'a> Replay<'a> {
    /// Records the steps, and tells `ran` where each ran and whether it took a gather. Gives the
    /// batches that take read-backs to the host.
    ///
    /// # Safety
    /// The steps must be those of a valid submission, whose resources are still alive.
    pub unsafe fn run(
        &mut self,
        steps: &[Step<'a>],
        mut placements: Vec<Placement>,
        shared: Option<SharedLists>,
        mut ran: impl FnMut(&Step, &Placement, bool),
    ) -> Result<SyncPoints> {
        let mut compute = ComputeState::default();
        let mut read_backs =
            ReadBacks::new(self.plan.leader(), self.plan.is_split, self.transfers.exchange);
        let last_writers: FxHashMap<Outgoing, usize> = (0..)
            .zip(steps)
            .flat_map(|(at, step)| self.outgoing(step).map(move |it| (it, at)))
            .collect();
        let (mut put_off, mut sent_lists, mut was_shared) = (Vec::new(), None, false);
        let mut finish = |this: &mut Self, at: usize, placement: &Placement, gathered| {
            this.note_results(&steps[at], placement);
            ran(&steps[at], placement, gathered);
            if last_writers.is_empty() {
                return Ok(());
            }
            let is_final = |it: &Outgoing| last_writers.get(it) == Some(&at);
            let outgoing: Vec<_> = this.outgoing(&steps[at]).filter(is_final).collect();
            // SAFETY: the step has just written these, and the caller keeps its resources alive.
            outgoing.into_iter().try_for_each(|it| unsafe { this.prefetch(it) })
        };
        for (at, step) in steps.iter().enumerate() {
            if step.starts_command_buffer {
                compute = ComputeState::default();
            }
            if let PlacementRule::With(pass) = step.rule {
                placements[at].devices = DeviceMask::only(self.query_device(&placements[pass]));
            }
            let is_shared = step.rule == PlacementRule::SharesLists;
            if !step.only_sets_state()
                && std::mem::replace(&mut was_shared, is_shared)
                && !is_shared
            {
                self.full_barrier(&placements[at])?;
            }
            if let Some(lists) = &step.levels {
                self.transfers.level(lists)?;
            }
            if let Some(shared) = shared.as_ref().filter(|it| it.sent_before == at) {
                // The last frame's pixels are still on the link, and the sender's drawing need not wait for them.
                let due = if shared.received_before > at { Due::WhenFetched } else { Due::Now };
                let sender = self.plan.list_sender();
                // SAFETY: steps of this submission use the lists, so the caller keeps them alive. No step
                // touches them until they are received.
                let copies = unsafe { self.transfers.send_lists(&shared.buffers, sender, due) }?;
                sent_lists = Some((shared.received_before, copies));
            }
            // SAFETY: the caller keeps the submission's resources alive. Each step is recorded after the
            // gather that makes its inputs resident, and in wgpu's order but for those that are put off,
            // which share nothing with the steps that they pass.
            unsafe {
                match &step.commands[0] {
                    Command::State(state) => {
                        compute.set(self.sets.translate(self.transfers.resources, *state)?)
                    }
                    Command::Label(label) => self.labels.follow(label),
                    Command::Transfer(transfer) if step.rule == PlacementRule::AtSource => {
                        read_backs.record(&mut self.transfers, transfer)?
                    }
                    _ if step.is_put_off => {
                        put_off.push((at, self.labels.clone(), compute.clone()))
                    }
                    _ => {
                        self.repeat_if_cheaper(step, &mut placements[at]);
                        let placement = &placements[at];
                        let copies =
                            self.transfers.send(&placement.needs, &byte_needs(step, placement))?;
                        if let Some((_, lists)) = sent_lists.take_if(|it| it.0 == at) {
                            self.transfers.receive(lists)?;
                        }
                        for (at, labels, bound) in put_off.extract_if(.., |_| step.always_gathers())
                        {
                            self.record_put_off(&steps[at], &placements[at], labels, bound)?;
                            compute.disturb();
                            finish(self, at, &placements[at], false)?;
                        }
                        let gathered = self.transfers.receive(copies)?;
                        self.record(step, placement, &mut compute)?;
                        finish(self, at, placement, gathered)?;
                    }
                }
            }
        }
        // SAFETY: the read-backs are of this submission, whose resources the caller keeps alive.
        unsafe { read_backs.finish(&mut self.transfers) }
    }

    fn outgoing(&self, step: &Step) -> impl Iterator<Item = Outgoing> {
        let is_history = |id: &&SubresourceId| {
            self.transfers.resources.state(**id).history_readers(self.frame).is_some()
        };
        let diverges = step
            .buffers
            .iter()
            .filter(|it| it.access != Access::Reads && step.rule == PlacementRule::OnLeader);
        let history = step.writes.iter().filter(is_history).map(|&id| Outgoing::History(id));
        history.chain(diverges.map(|it| Outgoing::Buffer(it.buffer)))
    }

    unsafe fn prefetch(&mut self, outgoing: Outgoing) -> Result<()> {
        let next = self.plan.next.map(DeviceMask::only);
        // SAFETY: a step of this submission has written the resource, so wgpu keeps it alive.
        unsafe {
            match outgoing {
                Outgoing::Buffer(buffer) => {
                    self.transfers.prefetch_bytes(buffer, next.unwrap_or(self.plan.drawing))
                }
                Outgoing::History(id) => {
                    let readers = self.transfers.resources.state(id).history_readers(self.frame);
                    self.transfers.prefetch_pixels(
                        id,
                        next.unwrap_or(readers.unwrap_or_default() & self.plan.drawing),
                    )
                }
            }
        }
    }

    /// Repeating a copy or a dispatch whose inputs are everywhere is cheaper than making one device
    /// wait for another later.
    fn repeat_if_cheaper(&self, step: &Step, placement: &mut Placement) {
        let is_everywhere = |id| self.transfers.resources.state(id).residency().is_none();
        if step.shape.is_none()
            && step.rule == PlacementRule::WhereNeeded
            && step.buffers.is_empty()
            && step.lists.is_empty()
            && step.reads.iter().all(|read| is_everywhere(read.id))
        {
            (placement.devices, placement.drawing) = (self.awake, self.awake);
        }
    }

    /// The one device that writes a pass's queries.
    fn query_device(&self, pass: &Placement) -> usize {
        let devices = pass.drawing.or(pass.devices);
        (devices & DeviceMask::only(self.plan.leader())).or(devices).lowest()
    }

    unsafe fn record(
        &mut self,
        step: &Step,
        placement: &Placement,
        compute: &mut ComputeState,
    ) -> Result<()> {
        let (work, draw) = (Work::Render(placement.camera), &mut self.transfers.exchange.draw);
        let device = &self.gpu.device;
        // SAFETY: each call is one of wgpu's, in its place in the submission, and a dispatch is given
        // all the state that wgpu had bound. Only the device mask differs.
        unsafe {
            if let Command::BeginPass(begin) = &step.commands[0] {
                return self.record_pass(step, begin, placement);
            }
            let commands = Commands { device, raw: draw.record(work)?.raw };
            let narrowed = || {
                if placement.devices == self.awake {
                    commands
                } else {
                    commands.on(placement.devices)
                }
            };
            match &step.commands[0] {
                Command::Barrier(barrier) => {
                    follow_layouts(self.transfers.resources, barrier);
                    barrier.record(narrowed())
                }
                Command::Dispatch(dispatch) => {
                    let (commands, place) = (narrowed(), (draw.position(), placement.devices));
                    compute.missing_in(place).for_each(|state| state.record(commands));
                    if let Some(Kind::Invocations(Grid {
                        count, counted_by: Some(pipeline), ..
                    })) = step.shape.as_ref().map(|shape| shape.kind)
                    {
                        let variant = self.counted.get(
                            self.gpu,
                            self.transfers.resources,
                            pipeline,
                            count,
                        )?;
                        State::Pipeline(vk::PipelineBindPoint::COMPUTE, **variant).record(commands);
                        draw.keep(&variant);
                        compute.disturb();
                    }
                    self.labels.around(commands, || {
                        dispatch::record(commands, dispatch, step.shape.as_ref(), &placement.area)
                    })
                }
                Command::Query(query) => {
                    note_owner(self.transfers.resources, query, placement.devices.lowest());
                    query.record(narrowed())
                }
                Command::Structure(structure) => self
                    .labels
                    .around(commands, || structure.record(&self.gpu.structures, narrowed())),
                Command::Transfer(transfer) => self.labels.around(commands, || {
                    let uploads = self.uploads.as_mut();
                    if !uploads.is_some_and(|it| it.record(step, draw, narrowed())) {
                        transfer.record(narrowed())
                    }
                }),
                _ => {}
            }
        }
        Ok(())
    }

    /// Records a step with the labels and the state that it had in its own place.
    unsafe fn record_put_off(
        &mut self,
        step: &Step,
        placement: &Placement,
        labels: Labels<'a>,
        mut bound: ComputeState,
    ) -> Result<()> {
        let labels = std::mem::replace(&mut self.labels, labels);
        bound.disturb();
        // wgpu's barriers for a builder's lists have stayed behind.
        if !step.is_pass() {
            self.full_barrier(placement)?;
        }
        // SAFETY: the step is one of the caller's, and `bound` is the state that wgpu had bound for it.
        unsafe { self.record(step, placement, &mut bound) }?;
        if !step.is_pass() {
            self.full_barrier(placement)?;
        }
        self.labels = labels;
        Ok(())
    }

    /// On every device that is awake, timed with a step that has this placement.
    fn full_barrier(&mut self, placement: &Placement) -> Result<()> {
        self.transfers.exchange.draw.record(Work::Render(placement.camera)).map(Commands::barrier)
    }

    /// Records a render pass in a command buffer of its own, as wgpu would have. lavapipe 22.3
    /// otherwise carries state from one pass into the next, and loses point-light shadows.
    unsafe fn record_pass(
        &mut self,
        step: &Step,
        begin: &BeginPass,
        placement: &Placement,
    ) -> Result<()> {
        let is_shadow_map = self.plan.is_split && step.is_shadow_map();
        let work = if is_shadow_map { Work::Shadows } else { Work::Render(placement.camera) };
        let mut areas = placement.area.bounds(full(begin.size), full(begin.size));
        // After the pass a device counts as holding only its area of whatever the pass wrote.
        if self.transfers.resources.clears(begin.render_pass) {
            areas = self.gpu.group.areas_for_clearing(areas, begin.size);
        }
        let (valid, query_device) =
            (ValidPass::new(&self.gpu.capabilities, &areas)?, self.query_device(placement));
        let commands = self.transfers.exchange.draw.record_apart(work, placement.devices)?;
        let info = vk::RenderPassBeginInfo::default()
            .render_pass(begin.render_pass)
            .framebuffer(begin.framebuffer)
            .clear_values(begin.clear_values);
        let mut masked = Masked::new(commands, placement.devices);
        let (mut viewport, mut scissor, mut clipped) = (URect::default(), URect::default(), None);
        // SAFETY: the commands are those of wgpu's valid render pass, in order. Every area and scissor
        // lies within wgpu's own, and every mask within the pass's.
        unsafe {
            self.labels.open(commands);
            commands.begin_pass(info, &valid);
            for command in step.commands {
                match command {
                    Command::State(state) => {
                        let state = self.sets.translate(self.transfers.resources, *state)?;
                        masked.on(placement.drawing, |it| state.record(it))
                    }
                    Command::Draw(draw) => {
                        let devices = *clipped.get_or_insert_with(|| match step.may_skip_draws() {
                            true => masked.clip(&placement.area, viewport, scissor),
                            false => masked.set_scissor(placement.drawing, scissor),
                        });
                        masked.on(devices, |it| draw.record(it))
                    }
                    Command::Scissor(rect) => (scissor, clipped) = (*rect, None),
                    Command::Viewport(given) => {
                        (viewport, clipped) = (viewport_rect(given), None);
                        masked.on(placement.drawing, |it| {
                            it.device.cmd_set_viewport(it.raw, 0, &[*given])
                        })
                    }
                    Command::Query(query) => {
                        note_owner(self.transfers.resources, query, query_device);
                        masked.on(DeviceMask::only(query_device), |it| query.record(it))
                    }
                    Command::Label(label) => {
                        masked.on(placement.devices, |it| self.labels.record(label, it))
                    }
                    Command::EndPass => {
                        masked.on(placement.devices, |it| it.device.cmd_end_render_pass(it.raw))
                    }
                    _ => {}
                }
            }
            self.labels.close(commands);
        }
        Ok(())
    }

    /// Notes which devices now hold what the step wrote, and what it read of earlier frames.
    fn note_results(&mut self, step: &Step, placement: &Placement) {
        let resources = &mut *self.transfers.resources;
        for read in step.reads.iter().filter(|read| read.is_history) {
            let readers = if read.footprint == Footprint::Whole {
                placement.drawing
            } else {
                DeviceMask::NONE
            };
            resources.state_mut(read.id).note_history_read(self.frame, readers);
        }
        for &id in &step.writes {
            let size = resources.size(id);
            let residency =
                match step.shape.as_ref().filter(|_| step.rule == PlacementRule::WhereNeeded) {
                    Some(Shape { kind: Kind::Tiles(_), .. }) => {
                        placement.area.at_level(id.mip, size)
                    }
                    Some(_) => placement.area.clone(),
                    None => Regions::whole(placement.devices, size),
                };
            let state = resources.state_mut(id);
            state.set_residency((residency.complete(size) != self.awake).then_some(residency));
            state.set_prefetched(Vec::new());
        }
        // Other devices run the leader's step too if its images cannot be sent. Their bytes do not count.
        let counted = match step.rule {
            PlacementRule::OnLeader => DeviceMask::only(self.plan.leader()),
            _ => self.awake,
        };
        for usage in step.buffers.iter().filter(|usage| usage.access != Access::Reads) {
            let Some(residency) = resources.residency(usage.buffer) else { continue };
            let written = placement.bytes(step, usage).into_iter().map(|it| (it.0, it.1 & counted));
            overlaid(written)
                .into_iter()
                .for_each(|(bytes, writers)| residency.write(bytes, writers));
        }
        // Every device makes an upload, so only what is on its way is out of date.
        if let Command::Transfer(transfer) = &step.commands[0]
            && let Transfer::Upload { to, regions, .. } = **transfer
        {
            for region in regions {
                resources
                    .copied(to.0, region.image_subresource)
                    .for_each(|id| resources.state_mut(id).set_prefetched(Vec::new()));
            }
        }
    }
}

/// What the devices must hold of the divergent buffers.
fn byte_needs(step: &Step, placement: &Placement) -> Vec<ByteNeed> {
    let of = |usage: &BufferUse| {
        let buffer = usage.buffer;
        placement
            .bytes(step, usage)
            .into_iter()
            .map(move |(bytes, devices)| (buffer, bytes, devices))
    };
    step.buffers.iter().filter(|usage| usage.access != Access::Replaces).flat_map(of).collect()
}

/// Barriers run on every device, so that all instances of an image share one layout.
pub(super) fn follow_layouts(resources: &mut Resources, barrier: &Barrier) {
    for image in barrier.images {
        for id in
            resources.view(image.image, image.subresource_range).iter().flat_map(View::subresources)
        {
            resources.state_mut(id).transition(image.old_layout, image.new_layout);
        }
    }
}

pub(super) fn note_owner(resources: &mut Resources, query: &Query, device: usize) {
    if let Query::End(pool, query) | Query::Timestamp(pool, query, _) = *query {
        resources.set_query_owner(pool, query, device);
    }
}
