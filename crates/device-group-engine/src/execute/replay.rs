//! Recording a program for the group.

use std::sync::Arc;

use ash::vk;
use device_group_graph::{FramePlan, Kind, Op, Placement, Program, Regions, Step};
use device_group_plan::{DeviceMask, layout::full, rect::URect, rules::ValidPass};
use device_group_vulkan::{
    Result,
    commands::Commands,
    gpu::Gpu,
    timeline::SyncPoints,
    timing::{Task, Work},
};
use rustc_hash::FxHashMap;

use super::{
    descriptor_sets::DescriptorSets,
    dispatch::{Divided, Variants},
    labels::Labels,
    masked::Masked,
    uploads::FetchedUploads,
};
use crate::{
    build::{Source, Submission},
    command::{BeginPass, Command, Dispatch, viewport_rect},
    geometry::{Geometry, Meshes},
    transfer::{ReadBacks, Transfers},
};

/// What recording one submission takes. Each private `unsafe fn` has the contract of [`run`](Self::run).
pub struct Replay<'a> {
    pub gpu: &'a Arc<Gpu>,
    pub labels: Labels<'a>,
    pub sets: &'a mut DescriptorSets,
    pub variants: &'a mut Variants,
    pub geometry: &'a mut Geometry,
    /// Of the passes that have any, by their steps' indices.
    pub meshes: &'a FxHashMap<usize, Meshes>,
    pub transfers: Transfers<'a>,
    pub plan: &'a FramePlan,
    pub submission: &'a Submission<'a>,
}

/// The index of a dispatch, with the recorder's position and the devices that still have all that it bound.
type Bound = (usize, (u64, usize), DeviceMask);

impl<'a> Replay<'a> {
    /// Times each op as its task, if it has one. Gives the batches that take read-backs to the host.
    ///
    /// # Safety
    /// The submission must be valid, its resources still alive, and the program made of its graph.
    pub unsafe fn run(
        &mut self,
        program: &Program,
        tasks: &[Option<Arc<Task>>],
    ) -> Result<SyncPoints> {
        let Submission { graph, sources, .. } = self.submission;
        let (mut read_backs, mut bound) =
            (ReadBacks::new(self.plan.is_split, self.transfers.exchange), None);
        // SAFETY: the caller keeps the resources alive. Each step is recorded after the transfers that make its
        // inputs resident, and out of wgpu's order only past steps with which it shares nothing.
        unsafe {
            let fetch = || FetchedUploads::fetch(self.transfers.exchange, self.submission);
            let mut uploads = self.plan.is_divided().then(fetch).transpose()?.flatten();
            let mut work = Work::Render(None);
            for (index, op) in program.ops.iter().enumerate() {
                let task = tasks.get(index).and_then(Option::as_ref);
                self.transfers.exchange.draw.task = task.cloned();
                let at = match *op {
                    Op::Run(at) | Op::RunPart(at, _) | Op::Forward(at, _) => at,
                    Op::Barrier => {
                        self.transfers.exchange.draw.record(work)?.barrier();
                        continue;
                    }
                    Op::Send(..) | Op::Receive(_) => {
                        self.transfers.record(op)?;
                        work = Work::Gather;
                        continue;
                    }
                };
                let (step, source, placement) = (&graph[at], &sources[at], &program.placements[at]);
                let follows_gather =
                    std::mem::replace(&mut work, Work::Render(placement.camera)) == Work::Gather;
                if task.is_some() && follows_gather && step.kind == Kind::Dispatch {
                    // lavapipe 22.3 takes a timestamp only at the next barrier, and would count the dispatch as
                    // a part of the gather.
                    self.transfers.exchange.draw.record(work)?.barrier();
                }
                match (op, &source.commands[0]) {
                    (Op::Forward(_, pieces), _) => {
                        read_backs.record(&mut self.transfers, source.commands, pieces)?
                    }
                    (_, Command::Transfer(transfer))
                        if transfer.target().is_some_and(|it| {
                            self.transfers.resources.read_back_writers(it).is_some()
                        }) =>
                    {
                        read_backs.record_whole(&mut self.transfers, transfer, placement.lead)?
                    }
                    (_, Command::BeginPass(begin)) => self.pass(at, begin, placement)?,
                    (_, Command::Dispatch(dispatch)) => {
                        let part = if let Op::RunPart(_, part) = op { Some(&**part) } else { None };
                        self.dispatch(at, dispatch, placement, part, work, &mut bound)?
                    }
                    _ => self.other(step, source, placement, work, &mut uploads)?,
                }
            }
            read_backs.finish(&mut self.transfers)
        }
    }

    /// The open command buffer, with the placement's devices in its mask.
    ///
    /// # Safety
    /// The result must not be used once the step has been recorded.
    unsafe fn commands(&mut self, placement: &Placement, work: Work) -> Result<Commands<'a>> {
        let commands = self.transfers.exchange.draw.record_on(work, placement.devices)?;
        // SAFETY: nothing within one step begins another command buffer.
        Ok(unsafe { commands.detach(self.gpu) })
    }

    unsafe fn other(
        &mut self,
        step: &Step,
        source: &Source,
        placement: &Placement,
        work: Work,
        uploads: &mut Option<FetchedUploads>,
    ) -> Result<()> {
        // SAFETY: it is used for this step alone.
        let commands = unsafe { self.commands(placement, work) }?;
        let labels = if step.kind == Kind::Transfer {
            &self.submission.labels[source.labels.clone()]
        } else {
            &[]
        };
        self.labels.open(labels, commands);
        // SAFETY: each call is one of wgpu's, in its place in the submission. Only the device mask differs.
        unsafe {
            for command in source.commands {
                match command {
                    Command::Barrier(barrier) => {
                        self.transfers.resources.follow_layouts(barrier);
                        barrier.record(commands)
                    }
                    Command::Query(query) => query.record(commands),
                    Command::Structure(structure) => {
                        structure.record(&self.gpu.structures, commands)
                    }
                    Command::Transfer(transfer)
                        if !uploads.as_mut().is_some_and(|it| {
                            it.record(command, &mut self.transfers.exchange.draw, commands)
                        }) =>
                    {
                        transfer.record(commands)
                    }
                    _ => {}
                }
            }
            self.labels.close(labels, commands);
        }
        Ok(())
    }

    unsafe fn dispatch(
        &mut self,
        at: usize,
        dispatch: &Dispatch,
        placement: &Placement,
        part: Option<&Regions>,
        work: Work,
        bound: &mut Option<Bound>,
    ) -> Result<()> {
        // SAFETY: it is used for this step alone.
        let (submission, commands) = (self.submission, unsafe { self.commands(placement, work) }?);
        let (source, position) = (&submission.sources[at], self.transfers.exchange.draw.position());
        let last = bound.replace((at, position, placement.devices));
        let has_earlier_state =
            last.is_some() && last == source.follows.map(|it| (it, position, placement.devices));
        let labels = &submission.labels[source.labels.clone()];
        // SAFETY: the dispatch is wgpu's, or a part of it, and is given all the state that wgpu had bound.
        unsafe {
            for &(state, _) in submission.states[source.states.clone()]
                .iter()
                .filter(|it| it.1 || !has_earlier_state)
            {
                self.sets.translate(self.transfers.resources, state)?.record(commands);
            }
            self.labels.open(labels, commands);
            match source.grid.zip(submission.graph[at].domain.as_ref()) {
                Some((grid, domain)) => {
                    let divided = Divided {
                        dispatch,
                        pipeline: source.pipeline,
                        grid,
                        size: domain.size,
                        area: &part.cloned().unwrap_or_else(|| placement.workgroups(domain)),
                    };
                    for variant in self.variants.record(
                        self.gpu,
                        self.transfers.resources,
                        commands,
                        divided,
                    )? {
                        self.transfers.exchange.draw.keep(&variant);
                        *bound = None;
                    }
                }
                None => dispatch.record(commands),
            }
            self.labels.close(labels, commands);
        }
        Ok(())
    }

    /// Records a render pass in a command buffer of its own, as wgpu would have. lavapipe 22.3
    /// otherwise carries state from one pass into the next, and loses point-light shadows.
    unsafe fn pass(&mut self, at: usize, begin: &BeginPass, placement: &Placement) -> Result<()> {
        let (step, source) = (&self.submission.graph[at], &self.submission.sources[at]);
        // SAFETY: the program has made the pass's inputs resident.
        let lists = self.meshes.get(&at).map(|meshes| unsafe {
            self.geometry.list(self.transfers.exchange, self.submission, meshes, placement)
        });
        let (lists, work) = (lists.transpose()?.flatten(), Work::Render(placement.camera));
        let mut areas = placement.area.bounds(full(begin.size), full(begin.size));
        // After the pass a device counts as holding only its area of whatever the pass wrote.
        if self.transfers.resources.clears(begin.render_pass) {
            areas = self.gpu.group.areas_for_clearing(areas, begin.size);
        }
        let valid = ValidPass::new(&self.gpu.capabilities, &areas)?;
        let commands = self.transfers.exchange.draw.record_apart(work, placement.devices)?;
        let info = vk::RenderPassBeginInfo::default()
            .render_pass(begin.render_pass)
            .framebuffer(begin.framebuffer)
            .clear_values(begin.clear_values);
        let (mut masked, labels) = (
            Masked::new(commands, placement.devices),
            &self.submission.labels[source.labels.clone()],
        );
        let (mut viewport, mut scissor, mut clipped) = (URect::default(), URect::default(), None);
        self.labels.open(labels, commands);
        // SAFETY: the commands are those of wgpu's valid render pass, in order, or draw the same from its lists.
        // Every area and scissor lies within wgpu's own, and every mask within the pass's.
        unsafe {
            commands.begin_pass(info, &valid);
            for (place, command) in source.commands.iter().enumerate() {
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
                        let listed = lists.as_ref().map(|it| it.draw(place, draw));
                        masked.on(devices, |it| listed.as_ref().unwrap_or(draw).record(it))
                    }
                    Command::Scissor(rect) => (scissor, clipped) = (*rect, None),
                    Command::Viewport(given) => {
                        (viewport, clipped) = (viewport_rect(given), None);
                        masked.on(placement.drawing, |it| {
                            it.device().cmd_set_viewport(it.raw(), 0, &[*given])
                        })
                    }
                    Command::Query(query) => {
                        masked.on(DeviceMask::only(placement.lead), |it| query.record(it))
                    }
                    Command::Label(label) => {
                        masked.on(placement.devices, |it| self.labels.record(label, it))
                    }
                    Command::EndPass => {
                        masked.on(placement.devices, |it| it.device().cmd_end_render_pass(it.raw()))
                    }
                    _ => {}
                }
            }
            self.labels.close(labels, commands);
        }
        Ok(())
    }
}
