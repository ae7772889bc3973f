//! Running wgpu's submissions on the group, and what is learnt from them over a frame.

use smallvec::SmallVec;

use super::{
    command::Command,
    gather::Mover,
    journal::Change,
    known_passes::{self, SplitSafePasses},
    labels::Labels,
    multisample::SampleMover,
    pass_status::Passes,
    placement::{Division, Place, Placer},
    reaches::{Reaches, Wanted},
    reader::Reader,
    replay::Replay,
    resources::Resources,
    standby::{Standby, Written},
    steps::{Reach, Step},
};
use crate::{
    plan::{shadows::ShadowMaps, strategy::Effects},
    vulkan::{Result, exchange::Exchange, timeline::Ticket},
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
    /// Empty. It takes turns with the shim's journal, so that neither has to grow again.
    pub unread: Vec<Change>,
    standby: Standby,
    written: Vec<Written>,
    most_steps: usize,
    samples: SampleMover,
    findings: Findings,
    frame: u64,
    submission: u64,
}

impl Executor {
    /// Records a submission, and leaves its last batch open. Gives the batches of its read-backs.
    ///
    /// # Safety
    /// The command buffers must make a valid submission, whose resources are alive.
    pub unsafe fn record(
        &mut self,
        labels: Option<&ash::ext::debug_utils::Device>,
        exchange: &mut Exchange,
        buffers: &[&[Command]],
    ) -> Result<Tickets> {
        self.submission += 1;
        let (gpu, frame) = (&exchange.draw.gpu.clone(), self.frame);
        let Self { resources, safe, plan, samples, findings, standby, written, .. } = self;
        let mut mover = Mover { exchange, resources, samples };
        standby.follow(&mut mover, plan.needed)?;

        let mut steps = Vec::with_capacity(self.most_steps);
        written.clear();
        let mut reader = Reader {
            resources: mover.resources,
            safe,
            reaches: &self.reaches,
            effects: &mut findings.effects,
            awake: mover.exchange.draw.devices,
            written,
            is_mixed: gpu.group.is_mixed,
            frame,
            submission: self.submission,
        };
        buffers.iter().for_each(|buffer| reader.read(buffer, &mut steps));
        if steps.is_empty() {
            return Ok(Tickets::new());
        }
        self.most_steps = self.most_steps.max(steps.len());
        steps.iter().for_each(|step| findings.count_shadow_maps(step, mover.resources));
        standby.admit(&mut mover, &steps, written)?;

        let awake = mover.exchange.draw.devices;
        let places = Placer::new(mover.resources, plan, &self.reaches, awake, frame).place(&steps);
        let mut replay = Replay { gpu, awake, labels: Labels::new(labels), mover, plan, frame };
        // SAFETY: the caller's promise.
        unsafe {
            replay.run(&steps, places, |step, place, gathered| findings.note(step, place, gathered))
        }
    }

    /// With every device of the plan awake.
    pub fn mover<'a>(&'a mut self, exchange: &'a mut Exchange) -> Result<Mover<'a>> {
        let mut mover =
            Mover { exchange, resources: &mut self.resources, samples: &mut self.samples };
        self.standby.follow(&mut mover, self.plan.needed)?;
        Ok(mover)
    }

    pub fn end_frame(&mut self) -> Findings {
        self.frame += 1;
        self.standby.end_frame();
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
