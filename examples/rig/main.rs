//! A vehicle with a ring of cameras drives through a generated town, and writes a dataset. It opens
//! no window. `docs/without-a-window.md` describes the files.

mod capture;
#[path = "../common/cpu.rs"]
mod cpu;
mod dataset;
#[path = "../common/figures.rs"]
mod figures;
mod flags;
mod recording;
mod town;
mod vehicle;
mod version;

use bevy::{
    app::ScheduleRunnerPlugin, prelude::*, render::RenderPlugin, window::ExitCondition,
    winit::WinitPlugin,
};
use bevy_device_group::{prelude::*, survey};
use clap::Parser;
use dataset::Dataset;
use flags::Flags;

fn main() -> AppExit {
    run(Flags::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        AppExit::error()
    })
}

fn run(flags: Flags) -> Result<AppExit, String> {
    let dataset = (!flags.no_write).then(|| Dataset::open(&flags)).transpose()?;
    let is_missing = |&frame: &u32| dataset.as_ref().is_none_or(|it| !it.has_frame(frame));
    let frames: Vec<u32> = flags.shard.frames(flags.frames).filter(is_missing).collect();
    if frames.is_empty() {
        eprintln!("There is no frame left to render.");
        return Ok(AppExit::Success);
    }

    let windows =
        WindowPlugin { primary_window: None, exit_condition: ExitCondition::DontExit, ..default() };
    // A picture must not depend on how long shaders take to compile.
    let render = RenderPlugin { synchronous_pipeline_compilation: true, ..default() };
    let plugins = DefaultPlugins.set(windows).set(render).disable::<WinitPlugin>();
    let can_link =
        survey(DeviceSelection::Linked).is_ok_and(|all| all.iter().any(|it| it.devices.len() > 1));
    let devices = if can_link { DeviceSelection::Linked } else { DeviceSelection::Auto };
    let (writers, queue) = recording::Writers::start(dataset, &flags, frames.len());
    let exit = App::new()
        .add_plugins(plugins.add(ScheduleRunnerPlugin::default()))
        .add_plugins((DeviceGroupPresentPlugin, cpu::FewCoresPlugin))
        .insert_resource(DeviceGroupConfig::default().with_devices(devices))
        .insert_resource(flags)
        .add_plugins((capture::plugin(queue), recording::plugin(frames, &writers)))
        .add_systems(Startup, (town::build, vehicle::build))
        .add_systems(Update, vehicle::drive.after(recording::advance))
        .run();
    writers.finish().map(|()| exit)
}
