//! The way back: what the render thread tells the game, over a bounded channel.

use bevy_app::AppExit;
use bevy_camera::Camera;
use bevy_diagnostic::{DiagnosticMeasurement, DiagnosticPath, DiagnosticsStore};
use bevy_ecs::{entity::EntityHashMap, prelude::*};
use crossbeam_channel::{Receiver, Sender, TrySendError};
use device_group_plan::planner::{Confinement, Planner, Target};

use super::{
    backend::{Backend, update_notes},
    negotiate::Plans,
};
use crate::*;

/// The game reads its reports every frame, so at most two wait here.
const CAPACITY: usize = 4;

#[derive(Default)]
pub struct Report {
    /// `None` if the frame was not planned.
    plan: Option<PlanReport>,
    pub passes: Option<Vec<PassStatus>>,
    pub advice: Option<Vec<String>>,
    notes: Option<Vec<String>>,
    pub frames_presented: u64,
    /// `None` if no frame was presented.
    pub frame_lock: Option<Option<FrameLockStatus>>,
    pub captures: Vec<WindowCaptured>,
    pub lost: Option<DeviceGroupLost>,
    pub failure: Option<DeviceGroupError>,
    /// The game is on stock Bevy from now on, for this reason.
    left_to_stock: Option<String>,
    measurements: Vec<(DiagnosticPath, f32)>,
}

#[derive(Default)]
struct PlanReport {
    auto_choice: Option<AutoChoice>,
    windows: Vec<WindowStatus>,
    images: Vec<ImageStatus>,
    areas: EntityHashMap<DeviceRenderAreas>,
}

/// The render world's end, with the report being written.
#[derive(Resource)]
pub struct Outbox {
    pub report: Report,
    sender: Sender<Report>,
}

impl Outbox {
    pub fn measure(&mut self, path: &DiagnosticPath, seconds: f32) {
        // A game that has stopped reading does not make the report grow.
        if self.report.measurements.len() < 1024 {
            self.report.measurements.push((path.clone(), seconds));
        }
    }

    /// Sends the report. If the channel is full it stays, and the next frame adds to it.
    pub fn flush(&mut self) {
        if let Err(TrySendError::Full(report)) =
            self.sender.try_send(std::mem::take(&mut self.report))
        {
            self.report = report;
        }
    }
}

/// The main world's end of the channel of reports.
#[derive(Resource)]
pub struct Inbox {
    receiver: Receiver<Report>,
    sender: Sender<Report>,
}

pub fn connect(main: &mut World) {
    let (sender, receiver) = crossbeam_channel::bounded(CAPACITY);
    main.insert_resource(Inbox { receiver, sender });
}

pub fn outbox(main: &World) -> Outbox {
    Outbox { report: Report::default(), sender: main.resource::<Inbox>().sender.clone() }
}

/// Stops the app when it next reads its reports.
pub fn fail_outside_a_frame(main: &mut World, error: DeviceGroupError) {
    let mut outbox = outbox(main);
    outbox.report.failure = Some(error);
    outbox.flush();
}

/// Tells the game that an error has left it on stock Bevy.
pub fn leave_to_stock(main: &mut World, error: &DeviceGroupError) {
    tracing::warn!("rendering as stock Bevy does: {error}");
    let mut outbox = outbox(main);
    (outbox.report.left_to_stock, outbox.report.plan) =
        (Some(error.to_string()), Some(PlanReport::default()));
    outbox.flush();
}

/// Ends this device's work on an error. A lost device is replaced. Any other error stops the app, unless
/// stock Bevy can take over.
pub fn note_failure(
    In(result): In<device_group_vulkan::Result<()>>,
    backend: Option<ResMut<Backend>>,
    mut outbox: ResMut<Outbox>,
) {
    let (Err(error), Some(mut backend)) = (result, backend) else { return };
    if backend.failure.is_none() {
        if error.is_device_lost() {
            outbox.report.lost = Some(DeviceGroupLost { cause: error.to_string() });
        } else if !backend.is_optional {
            outbox.report.failure = Some(error.clone());
        }
        backend.failure = Some(error);
    }
}

fn window_status(plans: &Plans, window: Entity, target: &Target) -> Option<WindowStatus> {
    let outcome = target.outcome?;
    Some(WindowStatus {
        window,
        strategy: outcome.strategy,
        mode: target.present.map(|present| present.mode()),
        offered_modes: target.surface.unwrap_or_default().modes,
        active: outcome.active,
        shown_by: target.surface.unwrap_or_default().displays(),
        present_mask: target.present.map_or(DeviceMask::NONE, |present| present.mask()),
        peer_copy: target.present.is_some()
            && target.moves.iter().any(|route| route.from != route.to),
        reasons: [&plans.planner.reasons[..], &target.reasons].concat(),
    })
}

fn image_status(plans: &Plans, target: &Target) -> Option<ImageStatus> {
    Some(ImageStatus {
        cameras: target.cameras.iter().map(|camera| Entity::from_bits(camera.id)).collect(),
        strategy: target.outcome?.strategy,
        devices: target.layout.cells.iter().map(|cell| cell.device).collect(),
        reasons: [&plans.planner.reasons[..], &target.reasons].concat(),
    })
}

/// Logs the plan for image targets. With no window, nothing else would say what runs.
fn log_images(
    backend: &Backend,
    planner: &Planner,
    logged: &mut Option<(Strategy, DeviceMask, Vec<Reason>)>,
) {
    let Planner { strategy, active, reasons, .. } = planner;
    if logged.as_ref().is_none_or(|last| (&last.0, &last.1, &last.2) != (strategy, active, reasons))
    {
        let (devices, source) = (backend.gpu.all().len(), backend.gpu.group.instance.source);
        tracing::info!(
            "images: devices={devices} source={source} strategy={strategy} active={active}"
        );
        reasons.iter().for_each(|reason| tracing::warn!("images: {reason}"));
        *logged = Some((*strategy, *active, reasons.clone()));
    }
}

/// What was last logged for a window.
type Logged = (Option<(Strategy, GroupPresentMode, DeviceMask)>, Vec<Reason>);

fn log_changes(backend: &Backend, status: &WindowStatus, (outcome, reasons): &mut Logged) {
    let now = status.mode.map(|mode| (status.strategy, mode, status.active));
    if let Some((strategy, mode, active)) = now.filter(|_| now != *outcome) {
        let (devices, source) = (backend.gpu.all().len(), backend.gpu.group.instance.source);
        tracing::info!(
            "window {}: devices={devices} source={source} strategy={strategy} mode={mode} active={active}",
            status.window
        );
        *outcome = now;
    }
    for reason in status
        .reasons
        .iter()
        .filter(|reason| **reason != Reason::NoArea && !reasons.contains(reason))
    {
        tracing::warn!("window {}: {reason}", status.window);
    }
    reasons.clone_from(&status.reasons);
}

pub fn send(
    backend: Option<Res<Backend>>,
    plans: Res<Plans>,
    mut outbox: ResMut<Outbox>,
    mut logged: Local<EntityHashMap<Logged>>,
    mut logged_images: Local<Option<(Strategy, DeviceMask, Vec<Reason>)>>,
) {
    outbox.report.notes = backend.as_ref().map(|backend| {
        let mut notes = backend.gpu.group.instance.notes();
        let confinement = plans.planner.confinement.filter(|_| backend.gpu.all().len() > 1);
        notes.extend(confinement.map(|Confinement { device, cause }| {
            format!("device {device} draws alone, because the game uses {cause}, which cannot be followed")
        }));
        notes
    });
    if let Some(backend) = backend.filter(|backend| backend.failure.is_none()) {
        let windows: Vec<_> = plans
            .windows()
            .filter_map(|(window, target)| window_status(&plans, window, target))
            .collect();
        logged.retain(|&window, _| windows.iter().any(|status| status.window == window));
        windows.iter().for_each(|status| {
            log_changes(&backend, status, logged.entry(status.window).or_default())
        });
        let images: Vec<_> =
            plans.images().filter_map(|target| image_status(&plans, target)).collect();
        if windows.is_empty() && !images.is_empty() {
            log_images(&backend, &plans.planner, &mut logged_images);
        }
        let cameras =
            plans.targets.iter().flat_map(|target| target.cameras.iter().zip(&target.layout.areas));
        let areas = cameras
            .map(|(camera, areas)| (Entity::from_bits(camera.id), DeviceRenderAreas::new(areas)))
            .collect();
        outbox.report.plan =
            Some(PlanReport { auto_choice: plans.planner.auto, windows, images, areas });
    }
    outbox.flush();
}

/// Applies the reports to the game's world.
pub fn receive(
    inbox: Res<Inbox>,
    mut commands: Commands,
    mut status: ResMut<DeviceGroupStatus>,
    mut cameras: Query<(Entity, Option<&mut DeviceRenderAreas>), With<Camera>>,
    mut store: ResMut<DiagnosticsStore>,
    mut captured: MessageWriter<WindowCaptured>,
    mut lost: MessageWriter<DeviceGroupLost>,
    mut exit: MessageWriter<AppExit>,
) {
    let mut areas = None;
    for report in inbox.receiver.try_iter() {
        status.frames_presented += report.frames_presented;
        status.frame_lock = report.frame_lock.unwrap_or(status.frame_lock);
        if let Some(plan) = report.plan {
            (status.auto_choice, status.windows, status.images, areas) =
                (plan.auto_choice, plan.windows, plan.images, Some(plan.areas));
        }
        report.notes.into_iter().for_each(|notes| update_notes(&mut status, notes));
        if let Some(passes) = report.passes {
            status.passes = passes;
        }
        if let Some(advice) = report.advice {
            status.advice = advice;
        }
        for (path, seconds) in report.measurements {
            if let Some(diagnostic) =
                store.get_mut(&path).filter(|diagnostic| diagnostic.is_enabled)
            {
                diagnostic.add_measurement(DiagnosticMeasurement {
                    time: std::time::Instant::now(),
                    value: f64::from(seconds) * 1e3,
                });
            }
        }
        captured.write_batch(report.captures);
        if let Some(message) = report.lost {
            tracing::warn!("the device was lost ({}); making a new one", message.cause);
            lost.write(message);
        }
        if let inactive @ Some(_) = report.left_to_stock {
            let frames_presented = status.frames_presented;
            *status = DeviceGroupStatus { inactive, frames_presented, ..Default::default() };
        }
        if let Some(error) = report.failure {
            // The cause of an exit must be seen even in an app with no logging.
            match tracing::dispatcher::has_been_set() {
                true => tracing::error!("{error}"),
                false => eprintln!("bevy_device_group: {error}"),
            }
            status.inactive = Some(error.to_string());
            exit.write(AppExit::error());
        }
    }
    for (camera, current) in &mut cameras {
        let latest = areas.as_ref().map(|areas| areas.get(&camera).copied().unwrap_or_default());
        match (current, latest) {
            (Some(mut current), Some(latest)) => drop(current.set_if_neq(latest)),
            (None, latest) => drop(commands.entity(camera).try_insert(latest.unwrap_or_default())),
            (Some(_), None) => {}
        }
    }
}
