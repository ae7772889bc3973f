//! Running wgpu's submissions on the group, and what is learnt from them over a frame.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{
    command::Command,
    gather::Mover,
    known_passes::{self, SplitSafePasses},
    labels::Labels,
    multisample::SampleMover,
    pass_status::Passes,
    placement::{Division, Place, Placer},
    reaches::{Reaches, Wanted},
    reader::Reader,
    replay::Replay,
    resources::Resources,
    steps::{Reach, Step},
};
use crate::{
    plan::{shadows::ShadowMaps, strategy::Effects},
    vulkan::{Result, exchange::Exchange, gpu::Gpu, timeline::Ticket},
};

pub type Tickets = SmallVec<[Ticket; 2]>;

/// What a frame's steps were like.
#[derive(Default)]
pub struct Findings {
    pub passes: Passes,
    pub effects: Effects,
    pub shadow_maps: ShadowMaps,
    pub cameras_with_history: Vec<u64>,
    pub wanted: Wanted,
}

#[derive(Default)]
pub struct Executor {
    pub resources: Resources,
    pub safe: SplitSafePasses,
    pub reaches: Reaches,
    pub plan: Division,
    samples: SampleMover,
    findings: Findings,
    frame: u64,
    submission: u64,
}

impl Executor {
    /// Gives the batches that end the submission.
    ///
    /// # Safety
    /// The command buffers must make a valid submission, whose resources are alive.
    pub unsafe fn submit(
        &mut self,
        gpu: &Arc<Gpu>,
        labels: Option<&ash::ext::debug_utils::Device>,
        exchange: &mut Exchange,
        buffers: &[&[Command]],
    ) -> Result<Tickets> {
        self.submission += 1;
        let Self { resources, safe, plan, samples, findings, .. } = self;
        let (all, frame, mut steps, mut tickets) =
            (gpu.all(), self.frame, Vec::new(), Tickets::new());
        let mut reader = Reader {
            resources,
            safe,
            reaches: &self.reaches,
            effects: &mut findings.effects,
            all,
            is_mixed: gpu.group.is_mixed,
            frame,
            submission: self.submission,
        };
        buffers.iter().for_each(|buffer| reader.read(buffer, &mut steps));
        if !steps.is_empty() {
            steps.iter().for_each(|step| findings.count_shadow_maps(step, resources));
            let places = Placer::new(resources, plan, &self.reaches, all, frame).place(&steps);
            let mut replay = Replay {
                gpu,
                labels: Labels::new(labels),
                mover: Mover { exchange, resources, samples },
                plan,
                frame,
            };
            // SAFETY: the caller's promise.
            tickets = unsafe {
                replay.run(&steps, places, |step, place, gathered| {
                    findings.note(step, place, gathered)
                })
            }?;
        }
        tickets.push(exchange.draw.submit()?);
        Ok(tickets)
    }

    pub fn mover<'a>(&'a mut self, exchange: &'a mut Exchange) -> Mover<'a> {
        Mover { exchange, resources: &mut self.resources, samples: &mut self.samples }
    }

    pub fn end_frame(&mut self) -> Findings {
        self.frame += 1;
        self.plan.sinks.clear();
        std::mem::take(&mut self.findings)
    }
}

impl Findings {
    fn count_shadow_maps(&mut self, step: &Step, resources: &Resources) {
        let Some(shape) = step.shape.as_ref().filter(|it| it.is_shadow_map && !it.clips.is_empty())
        else {
            return;
        };
        let texel_bytes: u64 =
            step.writes.iter().map(|&id| resources.image(id).texel_bytes()).sum();
        self.shadow_maps.count += 1;
        self.shadow_maps.bytes += shape.size.as_u64vec2().element_product() * texel_bytes;
    }

    fn note(&mut self, step: &Step, place: &Place, gathered: bool) {
        self.passes.note(step, place, gathered);
        self.wanted.ambient |= step.label == known_passes::AMBIENT_OCCLUSION;
        self.wanted.cascades |= place.drawing.len() > 1
            && step.reads.iter().any(|read| matches!(read.reach, Reach::Cascade(_)));
        self.cameras_with_history
            .extend(place.camera.filter(|_| step.reads.iter().any(|read| read.is_history)));
    }
}
