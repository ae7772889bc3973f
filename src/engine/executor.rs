//! Running wgpu's submissions on the group, and what is learnt from them over a frame.

use super::{
    command::Command,
    known_passes::SplitSafePasses,
    pass_status,
    placement::{Placer, Sink},
    replay::Replay,
    resources::Resources,
    steps::Reader,
};
use crate::{
    PassStatus,
    plan::strategy::Effects,
    vulkan::{Result, exchange::Exchange, gpu::Gpu, timeline::Ticket},
};

#[derive(Default)]
pub struct Executor {
    pub resources: Resources,
    pub safe: SplitSafePasses,
    pub sinks: Vec<Sink>,
    passes: Vec<PassStatus>,
    effects: Effects,
    frame: u64,
    submission: u64,
}

impl Executor {
    /// Gives the batch that ends the submission.
    ///
    /// # Safety
    /// The command buffers must make a valid submission, whose resources are alive.
    pub unsafe fn submit(
        &mut self,
        gpu: &Gpu,
        exchange: &mut Exchange,
        buffers: &[&[Command]],
    ) -> Result<Ticket> {
        let Self { resources, safe, sinks, passes, effects, frame, submission } = self;
        *submission += 1;
        let mut steps = Vec::new();
        let mut reader =
            Reader { resources, safe, effects, frame: *frame, submission: *submission };
        buffers.iter().for_each(|buffer| reader.read(buffer, &mut steps));
        if !steps.is_empty() {
            let places = Placer::new(resources, sinks, gpu.all(), *frame).place(&steps);
            // SAFETY: the caller's promise.
            unsafe {
                Replay { gpu, exchange, resources }.run(&steps, places, |step, place, gathered| {
                    pass_status::note(passes, step, place, gathered)
                })
            }?;
        }
        exchange.draw.submit()
    }

    /// Gives how the frame's passes ran, and what they read.
    pub fn end_frame(&mut self) -> (Vec<PassStatus>, Effects) {
        self.frame += 1;
        self.sinks.clear();
        (std::mem::take(&mut self.passes), std::mem::take(&mut self.effects))
    }
}
