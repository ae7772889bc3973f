//! The systems of the render sub-app: Bevy's `RenderApp` where there is one, else the plugin's own.
//!
//! They connect the game's world to the planner and the backend:
//!
//! ```text
//! game ─ extract ─▶ measure ─▶ negotiate ─▶ paint, or the engine ─▶ present ─ report ─▶ game
//! ```
//!
//! Only [`extract`] reads the game's world, and only [`report`] writes to it. A system that fails notes its
//! error there, and the others do not run until the device has been replaced.

pub mod backend;
pub mod extract;
mod measure;
pub mod negotiate;
pub mod own_app;
pub mod paint;
pub mod present;
pub mod report;
mod trace;

use bevy_app::{AppLabel, SubApp};
use bevy_ecs::{
    prelude::*,
    schedule::{ScheduleConfigs, ScheduleLabel},
    system::ScheduleSystem,
};

/// The plugin's own render sub-app. It exists only in an app without Bevy's renderer.
#[derive(AppLabel, Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct DeviceGroupApp;

/// The schedule that [`DeviceGroupApp`] runs for each frame, on the render thread.
#[derive(ScheduleLabel, Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct DeviceGroupRender;

/// The stages of a frame, in order: in [`DeviceGroupRender`], or in Bevy's `Render` schedule.
///
/// In a Bevy game that the CPU limits, a worker thread records and presents each frame while the render
/// thread starts the next. A system that is ordered by these sets can then rely on less:
///
/// - After [`Record`](Self::Record), wgpu has submitted the frame, but the devices may not have it yet.
/// - After [`Present`](Self::Present), the frame is with the worker and may not have been presented. What the
///   game has been told is of the frame before.
/// - If the worker is still busy at [`Negotiate`](Self::Negotiate), that stage and
///   [`AssignAreas`](Self::AssignAreas) do their work inside `Record`, just before wgpu submits.
///
/// Either way, a frame is planned before it is submitted, frames are presented in order, and wgpu's own
/// waits and callbacks cover the work of every device.
#[derive(SystemSet, Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DeviceGroupSystems {
    /// Surfaces and swapchains are brought up to date, and each window gets a strategy and a mode.
    Negotiate,
    /// Each camera gets its area on each device.
    AssignAreas,
    /// The cameras are drawn.
    Record,
    /// The pictures are sent on their way to the screen, and the game is told.
    Present,
}

/// Adds what both sources of pixels share. The caller adds the recording and the presenting.
pub fn install(render: &mut SubApp, schedule: impl ScheduleLabel + Clone) {
    use DeviceGroupSystems::*;
    render
        .init_resource::<extract::Frame>()
        .init_resource::<negotiate::Plans>()
        .init_resource::<measure::Measurements>()
        .configure_sets(schedule.clone(), (Negotiate, AssignAreas, Record, Present).chain())
        .add_systems(schedule, (negotiating().in_set(Negotiate), assigning().in_set(AssignAreas)));
}

pub fn negotiating() -> ScheduleConfigs<ScheduleSystem> {
    let timings = measure::read_timings.pipe(report::note_failure);
    (timings, negotiate::negotiate.pipe(report::note_failure)).chain().run_if(backend::is_running)
}

pub fn assigning() -> ScheduleConfigs<ScheduleSystem> {
    negotiate::assign_areas.pipe(report::note_failure).run_if(backend::is_running)
}

pub fn presenting() -> ScheduleConfigs<ScheduleSystem> {
    present::present.pipe(report::note_failure).run_if(backend::is_running)
}

pub use measure::Measurements;
