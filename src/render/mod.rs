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

use bevy_app::SubApp;
use bevy_ecs::{
    prelude::*,
    schedule::{ScheduleConfigs, ScheduleLabel},
    system::ScheduleSystem,
};

use crate::DeviceGroupSystems;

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
