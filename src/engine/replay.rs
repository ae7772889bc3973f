//! Recording placed steps for the group, with gathers wherever a device lacks something.

use std::sync::Arc;

use ash::vk;
use bevy_math::URect;
use bevy_platform::collections::HashMap;

use super::{
    command::{Barrier, BeginPass, Command, Dispatch, Query, State, Transfer, viewport_rect},
    executor::Tickets,
    gather::Mover,
    holdings::Holdings,
    labels::Labels,
    placement::{Division, Place},
    read_back::ReadBacks,
    resources::{Resources, SubresourceId, View},
    steps::{Access, Kind, Reach, Runs, Shape, Step},
};
use crate::{
    DeviceMask,
    plan::{layout::full, rules::ValidPass},
    vulkan::{Result, commands::Commands, gpu::Gpu, rect_2d, timing::Work},
};

pub struct Replay<'a> {
    pub gpu: &'a Arc<Gpu>,
    pub awake: DeviceMask,
    pub labels: Labels<'a>,
    pub mover: Mover<'a>,
    pub plan: &'a Division,
    pub frame: u64,
}

/// What a compute pass has bound. A gather starts a new command buffer, which needs it all again.
#[derive(Default)]
struct ComputeState<'c> {
    commands: Vec<State<'c>>,
    /// The command buffer that has some of them, on which devices, and how many.
    recorded: ((u64, usize), DeviceMask, usize),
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
        mut places: Vec<Place>,
        mut ran: impl FnMut(&Step, &Place, bool),
    ) -> Result<Tickets> {
        let (mut compute, mut read_backs) =
            (ComputeState::default(), ReadBacks::new(self.plan.leader()));
        let last_writers: HashMap<Outgoing, usize> = (0..)
            .zip(steps)
            .flat_map(|(at, step)| self.outgoing(step).map(move |it| (it, at)))
            .collect();
        for (at, step) in steps.iter().enumerate() {
            if step.starts_command_buffer {
                compute = ComputeState::default();
            }
            if let Runs::With(pass) = step.runs {
                places[at].devices = DeviceMask::only(self.witness(&places[pass]));
            }
            let place = &mut places[at];
            // SAFETY: the caller's promise.
            unsafe {
                match &step.commands[0] {
                    Command::State(state) => compute.commands.push(for_driver(
                        self.gpu,
                        &self.labels,
                        self.mover.resources,
                        *state,
                    )?),
                    Command::Label(label) => self.labels.follow(label),
                    Command::Transfer(transfer) if step.runs == Runs::AtSource => {
                        read_backs.record(&mut self.mover, transfer)?
                    }
                    _ => {
                        self.repeat_if_cheaper(step, place);
                        let gathered =
                            self.mover.gather(&place.needs, &step.buffers, place.drawing)?;
                        self.record(step, place, &mut compute)?;
                        self.note_results(step, place);
                        ran(step, place, gathered);
                        if !last_writers.is_empty() {
                            let is_final = |it: &Outgoing| last_writers.get(it) == Some(&at);
                            let outgoing: Vec<_> = self.outgoing(step).filter(is_final).collect();
                            outgoing.into_iter().try_for_each(|it| self.send_ahead(it))?;
                        }
                    }
                }
            }
        }
        // wgpu orders its submissions with semaphores, which only one device could wait on.
        self.mover.exchange.draw.record(Work::Render(None))?.barrier();
        // SAFETY: the caller's promise.
        unsafe { read_backs.flush(&mut self.mover) }?;
        Ok(read_backs.tickets)
    }

    fn outgoing(&self, step: &Step) -> impl Iterator<Item = Outgoing> {
        let is_history = |id: &&SubresourceId| {
            self.mover.resources.state(**id).history_readers(self.frame).is_some()
        };
        let evolves = step
            .buffers
            .iter()
            .filter(|it| it.access != Access::Reads && step.runs == Runs::OnLeader);
        let history = step.writes.iter().filter(is_history).map(|&id| Outgoing::History(id));
        history.chain(evolves.map(|it| Outgoing::Buffer(it.buffer)))
    }

    unsafe fn send_ahead(&mut self, outgoing: Outgoing) -> Result<()> {
        let next = self.plan.next.map(DeviceMask::only);
        // SAFETY: the promise made to `run`.
        unsafe {
            match outgoing {
                Outgoing::Buffer(buffer) => {
                    self.mover.send_bytes_ahead(buffer, next.unwrap_or(self.plan.drawing))
                }
                Outgoing::History(id) => {
                    let readers = self.mover.resources.state(id).history_readers(self.frame);
                    self.mover.send_pixels_ahead(
                        id,
                        next.unwrap_or(readers.unwrap_or_default() & self.plan.drawing),
                    )
                }
            }
        }
    }

    /// Repeating a copy or a dispatch whose inputs are everywhere is cheaper than making one device
    /// wait for another later.
    fn repeat_if_cheaper(&self, step: &Step, place: &mut Place) {
        let is_everywhere = |id| self.mover.resources.state(id).held.is_none();
        if step.shape.is_none()
            && step.runs == Runs::WhereNeeded
            && step.buffers.is_empty()
            && step.reads.iter().all(|read| is_everywhere(read.id))
        {
            (place.devices, place.drawing) = (self.awake, self.awake);
        }
    }

    /// The one device that writes a pass's queries.
    fn witness(&self, pass: &Place) -> usize {
        let devices = pass.drawing.or(pass.devices);
        (devices & DeviceMask::only(self.plan.leader())).or(devices).lowest()
    }

    unsafe fn record(
        &mut self,
        step: &Step,
        place: &Place,
        compute: &mut ComputeState,
    ) -> Result<()> {
        let (work, draw) = (Work::Render(place.camera), &mut self.mover.exchange.draw);
        let device = &self.gpu.device;
        // SAFETY: the promise made to `run`.
        unsafe {
            if let Command::BeginPass(begin) = &step.commands[0] {
                return self.record_pass(step, begin, place);
            }
            let commands = Commands { device, raw: draw.record(work)?.raw };
            let narrowed = || {
                if place.devices == self.awake { commands } else { commands.on(place.devices) }
            };
            match &step.commands[0] {
                Command::Barrier(barrier) => {
                    follow_layouts(self.mover.resources, barrier);
                    barrier.record(commands)
                }
                Command::Dispatch(dispatch) => {
                    let (position, devices, count) = compute.recorded;
                    let is_bound = position == draw.position() && devices == place.devices;
                    let (commands, unrecorded) = (narrowed(), if is_bound { count } else { 0 });
                    compute.commands[unrecorded..].iter().for_each(|state| state.record(commands));
                    compute.recorded = (draw.position(), place.devices, compute.commands.len());
                    self.labels.around(commands, || {
                        record_dispatch(commands, dispatch, step.shape.as_ref(), &place.area)
                    })
                }
                Command::Query(query) => {
                    note_owner(self.mover.resources, query, place.devices.lowest());
                    query.record(narrowed())
                }
                Command::Transfer(transfer) => {
                    self.labels.around(commands, || transfer.record(narrowed()))
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// As from wgpu, the driver gets each render pass in a command buffer of its own. lavapipe 22.3
    /// carries state from one pass into the next, and loses point-light shadows.
    unsafe fn record_pass(&mut self, step: &Step, begin: &BeginPass, place: &Place) -> Result<()> {
        let is_shadow_map =
            self.plan.is_split && step.shape.as_ref().is_some_and(|it| it.is_shadow_map);
        let work = if is_shadow_map { Work::Shadows } else { Work::Render(place.camera) };
        let areas = place.area.bounds(full(begin.size), full(begin.size));
        let (valid, witness) =
            (ValidPass::new(&self.gpu.capabilities, &areas)?, self.witness(place));
        let commands = self.mover.exchange.draw.record_apart(work, place.devices)?;
        let info = vk::RenderPassBeginInfo::default()
            .render_pass(begin.render_pass)
            .framebuffer(begin.framebuffer)
            .clear_values(begin.clear_values);
        let mut masked = Masked { commands, mask: place.devices };
        let (mut viewport, mut scissor, mut clipped) = (URect::default(), URect::default(), None);
        // SAFETY: the promise made to `run`. Areas and scissors are within wgpu's own.
        unsafe {
            self.labels.open(commands);
            commands.begin_pass(info, &valid);
            for command in step.commands {
                match command {
                    Command::State(state) => {
                        let state =
                            for_driver(self.gpu, &self.labels, self.mover.resources, *state)?;
                        masked.on(place.drawing, |it| state.record(it))
                    }
                    Command::Draw(draw) => {
                        let devices = *clipped
                            .get_or_insert_with(|| masked.clip(&place.area, viewport, scissor));
                        masked.on(devices, |it| draw.record(it))
                    }
                    Command::Scissor(rect) => (scissor, clipped) = (*rect, None),
                    Command::Viewport(given) => {
                        (viewport, clipped) = (viewport_rect(given), None);
                        masked.on(place.drawing, |it| {
                            it.device.cmd_set_viewport(it.raw, 0, &[*given])
                        })
                    }
                    Command::Query(query) => {
                        note_owner(self.mover.resources, query, witness);
                        masked.on(DeviceMask::only(witness), |it| query.record(it))
                    }
                    Command::Label(label) => {
                        masked.on(place.devices, |it| self.labels.record(label, it))
                    }
                    Command::EndPass => {
                        masked.on(place.devices, |it| it.device.cmd_end_render_pass(it.raw))
                    }
                    _ => {}
                }
            }
            self.labels.close(commands);
        }
        Ok(())
    }

    /// Notes which devices now hold what the step wrote, and what it read of earlier frames.
    fn note_results(&mut self, step: &Step, place: &Place) {
        let resources = &mut *self.mover.resources;
        for read in step.reads.iter().filter(|read| read.is_history) {
            let state = resources.state_mut(read.id);
            let others = state.history.filter(|it| it.0 == self.frame).unwrap_or_default().1;
            let readers = if read.reach == Reach::Whole { place.drawing } else { DeviceMask::NONE };
            state.history = Some((self.frame, others | readers));
        }
        for &id in &step.writes {
            let size = resources.size(id);
            let held = match step.shape.as_ref().filter(|_| step.runs == Runs::WhereNeeded) {
                Some(Shape { kind: Kind::Tiles(_), .. }) => place.area.at_level(id.mip, size),
                Some(_) => place.area.clone(),
                None => Holdings::whole(place.devices, size),
            };
            let state = resources.state_mut(id);
            state.held = (held.complete(size) != self.awake).then_some(held);
            state.inbound.clear();
        }
        for usage in step.buffers.iter().filter(|usage| usage.access != Access::Reads) {
            let evolved =
                resources.evolved.get_mut(&usage.buffer).filter(|_| !place.drawing.is_empty());
            evolved.into_iter().for_each(|evolved| evolved.write(&usage.bytes, place.drawing));
        }
        // Every device makes an upload, so only what is on its way is out of date.
        if let Command::Transfer(transfer) = &step.commands[0]
            && let Transfer::Upload { to, regions, .. } = **transfer
        {
            for region in regions {
                resources
                    .copied(to.0, region.image_subresource)
                    .for_each(|id| resources.state_mut(id).inbound.clear());
            }
        }
    }
}

/// # Safety
/// The command must be of the submission that is being recorded.
unsafe fn for_driver<'c>(
    gpu: &Arc<Gpu>,
    labels: &Labels,
    resources: &mut Resources,
    mut state: State<'c>,
) -> Result<State<'c>> {
    if let State::Set { set, .. } = &mut state {
        // SAFETY: the caller's promise.
        *set = unsafe { resources.bind_groups.set(gpu, labels.api, *set) }?;
    }
    Ok(state)
}

/// Barriers run on every device, so that all instances of an image share one layout.
fn follow_layouts(resources: &mut Resources, barrier: &Barrier) {
    for image in barrier.images {
        for id in
            resources.view(image.image, image.subresource_range).iter().flat_map(View::subresources)
        {
            let state = resources.state_mut(id);
            state.layout = image.new_layout;
            if image.old_layout == vk::ImageLayout::UNDEFINED {
                (state.held, state.inbound) = (None, Vec::new());
            }
        }
    }
}

fn note_owner(resources: &mut Resources, query: &Query, device: usize) {
    if let Query::End(pool, query) | Query::Timestamp(pool, query, _) = *query {
        let owners = resources.query_owners.entry(pool).or_default();
        owners.resize(owners.len().max(query as usize + 1), 0);
        owners[query as usize] = device as u8;
    }
}

unsafe fn record_dispatch(
    commands: Commands,
    dispatch: &Dispatch,
    shape: Option<&Shape>,
    area: &Holdings,
) {
    // SAFETY: the dispatch is wgpu's, or a part of its workgroups.
    unsafe {
        let Some(&Shape { kind: Kind::Tiles(tile), size, .. }) = shape else {
            return dispatch.record(commands);
        };
        for cell in area.bounds(full(size), full(size)).cells() {
            let (first, count) = (cell.rect.min / tile, (cell.rect.size() + tile - 1) / tile);
            let Commands { device, raw } = commands.on(DeviceMask::only(cell.device));
            device.cmd_dispatch_base(raw, first.x, first.y, 0, count.x, count.y, 1);
        }
    }
}

/// A command buffer whose device mask is set only when it changes.
struct Masked<'a> {
    commands: Commands<'a>,
    mask: DeviceMask,
}

impl Masked<'_> {
    fn on(&mut self, mask: DeviceMask, record: impl FnOnce(Commands)) {
        if !mask.is_empty() {
            let is_set = std::mem::replace(&mut self.mask, mask) == mask;
            record(if is_set { self.commands } else { self.commands.on(mask) })
        }
    }

    /// Keeps each device's draws in its area. Gives the devices that have any of it left.
    unsafe fn clip(&mut self, area: &Holdings, viewport: URect, scissor: URect) -> DeviceMask {
        let areas = area.bounds(viewport, scissor);
        for cell in areas.cells() {
            // SAFETY: the buffer is recording, and the rectangle is within wgpu's own.
            self.on(DeviceMask::only(cell.device), |it| unsafe {
                it.device.cmd_set_scissor(it.raw, 0, &[rect_2d(cell.rect)])
            });
        }
        areas.mask
    }
}
