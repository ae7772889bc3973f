//! Frames in flight: holding back the next one, and learning from those that have finished.

use std::{collections::VecDeque, time::Instant};

use bevy_ecs::prelude::*;

use super::{backend::Backend, extract::Frame, negotiate::Plans, report::Outbox, trace::Trace};
use crate::{
    DeviceMask, Strategy, diagnostics,
    plan::{
        layout::Shares,
        pace::{DisplayHold, Pacer},
    },
    vulkan::{Result, presenter::Shown, screens::When, timeline::Ticket, timing::Work},
};

/// Frames that are drawn, and on a link or held for their turn.
const FRAMES_IN_TRANSIT: usize = 2;

struct InFlight {
    /// Its last batch.
    drawn: Ticket,
    drawing: DeviceMask,
    /// The balancer's shares, if they set its lines.
    balanced: Option<Shares>,
    alternate: bool,
}

#[derive(Resource, Default)]
pub struct Measurements {
    in_flight: VecDeque<InFlight>,
    pacer: Pacer,
    last_start: Option<Instant>,
    hold: DisplayHold,
    trace: Trace,
}

impl Measurements {
    /// Waits until the devices may be given another frame.
    pub fn throttle(&mut self, backend: &Backend, plans: &Plans, frame: &Frame) -> Result<()> {
        let in_flight = plans.frames_in_flight(frame);
        if let Some(oldest) = self.in_flight.len().checked_sub(in_flight) {
            self.in_flight[oldest].drawn.wait(u64::MAX)?;
        }
        backend.screens.presenter.wait_for_presents(in_flight + FRAMES_IN_TRANSIT)?;
        if let Some(last) = self
            .last_start
            .filter(|_| frame.config.pacing && plans.planner.strategy == Strategy::Alternate)
        {
            std::thread::sleep(self.pacer.start_spacing().saturating_sub(last.elapsed()));
            self.pacer.observe_start(last.elapsed());
        }
        self.last_start = Some(Instant::now());
        Ok(())
    }

    pub fn when(&self, plans: &Plans, frame: &Frame) -> When {
        match plans.planner.strategy {
            Strategy::Alternate if frame.config.pacing => When::InTurn(self.pacer.show_spacing()),
            Strategy::Alternate => When::InTurn(std::time::Duration::ZERO),
            _ => When::Now,
        }
    }

    pub fn end_frame(&mut self, backend: &Backend, plans: &Plans) -> Result<()> {
        let mut exchange = backend.exchange.lock();
        self.in_flight.push_back(InFlight {
            drawn: exchange.draw.submitted(),
            drawing: plans
                .targets
                .iter()
                .flat_map(|target| &target.layout.cells)
                .map(|cell| cell.device)
                .collect(),
            balanced: plans.planner.balancing.then_some(plans.planner.shares),
            alternate: plans.planner.strategy == Strategy::Alternate,
        });
        exchange.end_frame()
    }

    /// With vsync, keeps the game from running further ahead of the display than it needs to.
    pub fn follow_display(
        &mut self,
        backend: &Backend,
        plans: &Plans,
        frame: &Frame,
    ) -> Result<()> {
        let mut swapchains = backend.screens.surfaces.values().flat_map(|it| &it.swapchain);
        if !swapchains.any(|swapchain| swapchain.is_vsynced) {
            return Ok(());
        }
        let ahead = self.pacer.frames_before_images(plans.planner.active.len());
        let start = Instant::now();
        backend.screens.presenter.wait_for_images(ahead.min(plans.frames_in_flight(frame)))?;
        std::thread::sleep(self.hold.after_waiting(start.elapsed()));
        Ok(())
    }

    /// Tells whether any frame was presented.
    pub fn note_shown(&mut self, shown: Shown, outbox: &mut Outbox) -> bool {
        self.trace.write(&shown.spans);
        outbox.report.frames_presented += shown.intervals.len() as u64;
        for interval in shown.intervals.iter().flatten() {
            outbox.measure(&diagnostics::PRESENT_INTERVAL, interval.as_secs_f32());
        }
        !shown.intervals.is_empty()
    }

    /// Serials start again on a new device.
    pub fn forget_device(&mut self) {
        self.in_flight.clear();
    }
}

pub fn read_timings(
    backend: Res<Backend>,
    frame: Res<Frame>,
    mut measurements: ResMut<Measurements>,
    mut plans: ResMut<Plans>,
    mut outbox: ResMut<Outbox>,
    mut cameras: Local<Vec<(u64, f32)>>,
) -> Result<()> {
    let recorder = &mut backend.exchange.lock().draw;
    recorder.retire()?;
    let finished = recorder.retired();
    measurements.trace.follow(frame.config.trace.as_deref());
    while let Some(done) =
        measurements.in_flight.pop_front_if(|frame| frame.drawn.serial <= finished)
    {
        let count = recorder.spans.partition_point(|span| span.serial <= done.drawn.serial);
        measurements.trace.write(&recorder.spans[..count]);
        let (mut busy, mut gather) = (Shares::default(), 0.0);
        for span in recorder.spans.drain(..count) {
            busy[span.device] += span.seconds;
            match span.work {
                Work::Gather => gather += span.seconds,
                Work::Render(Some(camera)) => cameras.push((camera, span.seconds)),
                _ => {}
            }
        }
        if count == 0 {
            continue;
        }
        cameras.sort_unstable_by_key(|camera| camera.0);
        for spans in cameras.chunk_by(|a, b| a.0 == b.0) {
            plans.planner.spreader.observe(spans[0].0, spans.iter().map(|span| span.1).sum());
        }
        cameras.clear();
        if let Some(shares) = done.balanced {
            plans.planner.balancer.observe(&shares, &busy);
        }
        if done.alternate {
            measurements.pacer.observe_frame(busy.iter().sum(), plans.planner.active.len());
        } else {
            measurements.pacer = Pacer::default();
        }
        done.drawing
            .iter()
            .for_each(|device| outbox.measure(&diagnostics::GPU_TIME[device], busy[device]));
        outbox.measure(&diagnostics::GATHER_TIME, gather);
    }
    Ok(())
}
