//! Recording placed steps for the group, with gathers wherever a device lacks pixels.

use ash::vk;
use bevy_math::URect;

use super::{
    command::{Barrier, BeginPass, Command, Meaning},
    holdings::Holdings,
    placement::Place,
    resources::{PlaneId, Resources, View},
    steps::{Runs, Step},
};
use crate::{
    DeviceMask,
    plan::{layout::full, rules::ValidPass},
    vulkan::{
        Result,
        commands::Commands,
        exchange::{Due, Exchange},
        gpu::Gpu,
        rect_2d,
        timing::Work,
    },
};

pub struct Replay<'a> {
    pub gpu: &'a Gpu,
    pub exchange: &'a mut Exchange,
    pub resources: &'a mut Resources,
}

impl Replay<'_> {
    /// Records the steps, and tells `ran` where each ran and whether it took a gather.
    ///
    /// # Safety
    /// The steps must be those of a valid submission, whose resources are still alive.
    pub unsafe fn run(
        &mut self,
        steps: &[Step],
        places: Vec<Place>,
        mut ran: impl FnMut(&Step, &Place, bool),
    ) -> Result<()> {
        let all = self.gpu.all();
        // A gather starts a new command buffer, in which the compute pass must be bound again.
        let mut compute_state: Vec<&Command> = Vec::new();
        let mut after_pass = false;
        for (step, mut place) in steps.iter().zip(places) {
            let command = &step.commands[0];
            match command.meaning {
                Meaning::Label(_) | Meaning::EndLabel => continue,
                Meaning::State | Meaning::BindSet(..) => compute_state.push(command),
                Meaning::BeginPass(_) => compute_state.clear(),
                _ => {}
            }
            // Repeating such work is cheaper than making one device wait for another.
            if step.pass.is_none()
                && step.runs == Runs::WhereNeeded
                && step.reads.iter().all(|read| self.resources.state(read.plane).held.is_none())
            {
                (place.devices, place.drawing) = (all, all);
            }
            let needs: Vec<_> = step
                .reads
                .iter()
                .map(|read| {
                    (read.plane, place.needs(read.own_pixels, self.resources.size(read.plane)))
                })
                .collect();
            // SAFETY: the caller's promise.
            let gathered = unsafe { self.gather(needs) }?;
            // As from wgpu, the driver gets each render pass in a command buffer of its own.
            // lavapipe 22.3 carries state from one pass into the next, and loses point-light shadows.
            if std::mem::replace(&mut after_pass, step.pass.is_some()) || step.pass.is_some() {
                self.exchange.draw.cut()?;
            }
            let commands = self.exchange.draw.record(Work::Render(place.camera))?;
            if gathered {
                compute_state.iter().for_each(|state| (state.record)(commands));
            }
            match &command.meaning {
                // SAFETY: the caller's promise.
                Meaning::Barrier(barrier) => unsafe {
                    record_barrier(commands, barrier, self.resources)
                },
                Meaning::BeginPass(begin) => {
                    let valid = ValidPass::new(
                        &self.gpu.capabilities,
                        &place.area.bounds(full(begin.size), full(begin.size)),
                    )?;
                    // SAFETY: the caller's promise; the areas are clipped to the framebuffer.
                    unsafe { record_pass(commands, begin, &valid, step.commands, &place) }
                }
                _ if place.devices == all => (command.record)(commands),
                _ => (command.record)(commands.on(place.devices)),
            }
            for &plane in &step.writes {
                let size = self.resources.size(plane);
                let held = if step.pass.is_some() && step.runs == Runs::WhereNeeded {
                    place.area.clone()
                } else {
                    Holdings::whole(place.devices, size)
                };
                self.resources.state(plane).held = (held.complete(size) != all).then_some(held);
            }
            ran(step, &place, gathered);
        }
        // wgpu orders its submissions with semaphores, which only one device could wait on.
        self.exchange.draw.record(Work::Render(None))?.barrier();
        Ok(())
    }

    /// Brings each device what it needs of these planes. Tells whether anything had to move.
    ///
    /// # Safety
    /// The planes must be alive.
    pub unsafe fn gather(&mut self, needs: Vec<(PlaneId, Holdings)>) -> Result<bool> {
        let mut parcels = Vec::new();
        for (id, need) in needs {
            let (plane, portable) = (self.resources.plane(id), self.resources.image(id).portable);
            let Some(held) = self.resources.state(id).held.as_mut().filter(|_| portable) else {
                continue;
            };
            for trip in held.supply(&need) {
                // SAFETY: a portable plane can be copied both ways, and every barrier is tracked.
                parcels.push((plane, unsafe { self.exchange.pack(plane, trip, Due::Now) }?));
            }
        }
        if parcels.is_empty() {
            return Ok(false);
        }
        self.exchange.dispatch(parcels.iter_mut().map(|(_, parcel)| parcel))?;
        for (plane, parcel) in parcels {
            // SAFETY: as for sending.
            unsafe { parcel.unpack(&mut self.exchange.draw, plane, Work::Gather) }?;
        }
        Ok(true)
    }
}

/// Barriers run on every device, so that all instances of an image share one layout.
unsafe fn record_barrier(commands: Commands, barrier: &Barrier, resources: &mut Resources) {
    for image in &barrier.images {
        for plane in
            resources.view(image.image, image.subresource_range).iter().flat_map(View::planes)
        {
            let state = resources.state(plane);
            state.layout = image.new_layout;
            state.held.take_if(|_| image.old_layout == vk::ImageLayout::UNDEFINED);
        }
    }
    let Barrier { stages: [source, destination], memory, buffers, images } = barrier;
    // SAFETY: the barrier is wgpu's own.
    unsafe {
        commands.device.cmd_pipeline_barrier(
            commands.raw,
            *source,
            *destination,
            Default::default(),
            memory,
            buffers,
            images,
        )
    }
}

/// A command buffer whose device mask is set only when it changes.
struct Masked<'a> {
    commands: Commands<'a>,
    mask: DeviceMask,
}

impl<'a> Masked<'a> {
    fn on(&mut self, mask: DeviceMask) -> Commands<'a> {
        if std::mem::replace(&mut self.mask, mask) == mask {
            self.commands
        } else {
            self.commands.on(mask)
        }
    }
}

unsafe fn record_pass(
    commands: Commands,
    begin: &BeginPass,
    valid: &ValidPass,
    body: &[Command],
    place: &Place,
) {
    let info = vk::RenderPassBeginInfo::default()
        .render_pass(begin.render_pass)
        .framebuffer(begin.framebuffer)
        .clear_values(&begin.clear_values);
    // SAFETY: the caller's promise.
    unsafe { commands.begin_pass(info, valid) };
    let mut masked = Masked { commands, mask: place.devices };
    let (mut viewport, mut scissor, mut clipped) = (URect::default(), URect::default(), None);
    for command in body {
        let devices = match command.meaning {
            Meaning::Scissor(rect) => {
                (scissor, clipped) = (rect, None);
                continue;
            }
            Meaning::Viewport(rect) => {
                (viewport, clipped) = (rect, None);
                place.drawing
            }
            Meaning::Draw => *clipped.get_or_insert_with(|| {
                let areas = place.area.bounds(viewport, scissor);
                for cell in areas.cells() {
                    // SAFETY: the buffer is recording, and the rectangle is within wgpu's own.
                    unsafe {
                        commands.device.cmd_set_scissor(
                            masked.on(DeviceMask::only(cell.device)).raw,
                            0,
                            &[rect_2d(cell.rect)],
                        )
                    };
                }
                areas.mask
            }),
            Meaning::Query => DeviceMask::only(0),
            Meaning::State | Meaning::BindSet(..) => place.drawing,
            Meaning::EndPass => place.devices,
            _ => continue,
        };
        if !devices.is_empty() {
            (command.record)(masked.on(devices));
        }
    }
}
