//! Frames in flight: holding back the next one, and learning from those that have finished.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bevy_ecs::prelude::*;
use device_group_plan::{
    layout::Shares,
    lead::Lead,
    pace::{DisplayHold, Pacer, Slack},
    refresh::Refresh,
    tune::{Candidate, Limit, Tuner},
};
use device_group_vulkan::{
    Result, presenter::Shown, screens::When, timeline::SyncPoint, timing::Work,
};

use super::{backend::Backend, extract::Frame, negotiate::Plans, report::Outbox, trace::Trace};
use crate::{DeviceMask, FrameLockStatus, Strategy, diagnostics};

/// Frames that are drawn, and on a link or held for their turn.
const FRAMES_IN_TRANSIT: usize = 2;

struct InFlight {
    /// The end of the frame's last batch.
    drawn: SyncPoint,
    drawing: DeviceMask,
    /// The balancer's shares, if they set its lines.
    balanced: Option<Shares>,
    strategy: Strategy,
}

#[derive(Resource, Default)]
pub struct Measurements {
    in_flight: VecDeque<InFlight>,
    /// The last batch of each recent frame that took pixels to the host.
    deliveries: VecDeque<SyncPoint>,
    pacer: Pacer,
    last_start: Option<Instant>,
    hold: DisplayHold,
    lead: Lead,
    /// The time between the last two frames' starts.
    interval: Option<Duration>,
    /// With vsync, how long the last frame waited for swapchain images or was held back.
    display_wait: Option<Duration>,
    refresh: Refresh,
    /// What the frames run with, and when the first such was about to be submitted.
    running: Option<(Candidate, Instant)>,
    slack: Slack,
    pub trace: Trace,
}

impl Measurements {
    /// Waits until the devices may be given another frame.
    pub fn throttle(&mut self, backend: &Backend, plans: &Plans, frame: &Frame) -> Result<()> {
        let (in_flight, start) = (plans.frames_in_flight(frame), Instant::now());
        if let Some(oldest) = self.in_flight.len().checked_sub(in_flight) {
            self.in_flight[oldest].drawn.wait(u64::MAX)?;
        }
        // A link that cannot keep up with the read-backs holds the game back too.
        for delivered in self.deliveries.drain(..self.deliveries.len().saturating_sub(in_flight)) {
            delivered.wait(u64::MAX)?;
        }
        backend.screens.presenter.wait_for_presents(in_flight + FRAMES_IN_TRANSIT)?;
        if let Some(last) = self
            .last_start
            .filter(|_| frame.config.pacing && plans.planner.strategy == Strategy::Alternate)
        {
            std::thread::sleep(self.pacer.start_spacing().saturating_sub(last.elapsed()));
            self.pacer.observe_start(last.elapsed());
        }
        self.interval = self.last_start.replace(Instant::now()).map(|last| last.elapsed());
        let waited = start.elapsed() + self.display_wait.unwrap_or_default();
        self.interval.iter().for_each(|&interval| self.slack.observe(waited, interval));
        let now = Candidate { strategy: plans.planner.strategy, devices: plans.planner.active };
        self.running = self.running.filter(|it| it.0 == now).or(Some((now, start)));
        Ok(())
    }

    /// What sets the frame rate.
    pub fn limit(&self) -> Limit {
        if self.slack.is_tight { Limit::Cpu } else { Limit::Devices }
    }

    pub fn when(&self, plans: &Plans, frame: &Frame) -> When {
        let spacing = if frame.config.pacing { self.pacer.show_spacing() } else { Duration::ZERO };
        match plans.planner.strategy {
            Strategy::Alternate => When::InTurn(plans.planner.active | plans.drawing(), spacing),
            _ => When::Now,
        }
    }

    pub fn end_frame(&mut self, backend: &Backend, plans: &Plans) -> Result<()> {
        let mut exchange = backend.exchange.lock();
        let (planner, drawing) = (&plans.planner, plans.drawing());
        self.in_flight.push_back(InFlight {
            drawn: exchange.draw.submitted(),
            drawing,
            balanced: planner.balancing.then_some(planner.shares),
            strategy: planner.strategy,
        });
        self.deliveries.extend(exchange.delivered.take());
        exchange.end_frame()
    }

    /// With vsync, keeps the game from running further ahead of the display than it needs to.
    pub fn follow_display(
        &mut self,
        backend: &Backend,
        plans: &Plans,
        frame: &Frame,
        waited: Duration,
    ) -> Result<()> {
        let mut swapchains = backend.screens.surfaces.values().flat_map(|it| &it.swapchain);
        if !swapchains.any(|swapchain| swapchain.is_vsynced) {
            self.display_wait = None;
            self.refresh.forget();
            return Ok(());
        }
        let ahead =
            self.pacer.frames_before_images(plans.planner.active.len()) + self.lead.extra_frames();
        let start = Instant::now();
        backend.screens.presenter.wait_for_images(ahead.min(plans.frames_in_flight(frame)))?;
        let waited = waited + start.elapsed();
        let held = self.hold.after_waiting(waited);
        self.display_wait = Some(waited + held);
        std::thread::sleep(held);
        Ok(())
    }

    /// Tells whether any frame was presented.
    pub fn note_shown(&mut self, shown: Shown, tuner: &mut Tuner, outbox: &mut Outbox) -> bool {
        self.trace.write(&shown.spans);
        outbox.report.frames_presented += shown.presented;
        if shown.presented > 0 {
            let status = |(skew, waits_for_screens)| FrameLockStatus { skew, waits_for_screens };
            outbox.report.frame_lock = Some(shown.skew.map(status));
        }
        for frame in shown.ready {
            let Some(intervals) = self.refresh.observe(frame) else { continue };
            outbox.measure(&diagnostics::PRESENT_INTERVAL, intervals.shown);
            tuner.refresh = self.refresh.interval();
            tuner.observe_flip(intervals.shown);
            self.lead.observe(intervals.ready, tuner.refresh);
            // With vsync, frames start on refreshes, so their starts would not tell two rates apart.
            let is_current = self.running.is_some_and(|(_, since)| frame.submitted >= since);
            if self.display_wait.is_some() && is_current {
                tuner.observe(intervals.ready, self.limit());
            }
        }
        shown.presented > 0
    }

    /// Serials start again on a new device.
    pub fn forget_device(&mut self) {
        self.in_flight.clear();
        self.deliveries.clear();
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
    measurements.refresh.at_most = frame.slowest_refresh;
    if let Some(interval) = measurements.interval.take().map(|it| it.as_secs_f32()) {
        plans.planner.relief.observe_interval(interval, measurements.refresh.interval());
        if measurements.display_wait.is_none() {
            plans.planner.tuner.refresh = None;
            plans.planner.tuner.observe(interval, measurements.limit());
        }
    }
    measurements.trace.follow(frame.config.trace.as_deref(), &backend.gpu.group);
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
            plans
                .planner
                .camera_balancer
                .observe(spans[0].0, spans.iter().map(|span| span.1).sum());
        }
        cameras.clear();
        plans.planner.observe_work(done.balanced.as_ref(), &busy);
        let work = busy.iter().sum();
        plans.planner.tuner.observe_work(done.drawing, work);
        if done.strategy == Strategy::Alternate {
            measurements.pacer.observe_frame(work, plans.planner.active.len());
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
