//! `other-plugins FOLDER` takes a screenshot of every frame. Where stock Bevy runs it saves them, and
//! on a group it compares its own with those.

mod scene;

use std::{path::PathBuf, time::Duration};

use bevy::{
    diagnostic::{DiagnosticsStore, FrameCount},
    prelude::*,
    render::{
        RenderPlugin,
        view::screenshot::{Screenshot, ScreenshotCaptured},
    },
    time::TimeUpdateStrategy,
    winit::WinitSettings,
};
use bevy_device_group::prelude::*;

const STRATEGIES: [Strategy; 3] = [Strategy::Split, Strategy::Alternate, Strategy::PerCamera];
const FIRST_FRAME: u32 = 30;
const FRAMES_EACH: u32 = 12;
const FRAMES: u32 = 2 * FRAMES_EACH * STRATEGIES.len() as u32;

#[derive(Resource)]
struct Film {
    folder: PathBuf,
    seen: u32,
    wrong: u32,
}

fn main() -> AppExit {
    let folder = std::env::args_os().nth(1).expect("a folder is given").into();
    let window = Window { resolution: (320, 180).into(), ..default() };
    let plugins = DefaultPlugins
        .set(WindowPlugin { primary_window: Some(window), ..default() })
        .set(RenderPlugin { synchronous_pipeline_compilation: true, ..default() });
    App::new()
        .add_plugins((plugins, scene::plugin, DeviceGroupPresentPlugin))
        .insert_resource(WinitSettings::continuous())
        .insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(40)))
        .insert_resource(Film { folder, seen: 0, wrong: 0 })
        .add_systems(Update, (shoot, finish))
        .run()
}

fn shoot(mut commands: Commands, count: Res<FrameCount>, mut config: ResMut<DeviceGroupConfig>) {
    let Some(frame) = count.0.checked_sub(FIRST_FRAME).filter(|&frame| frame < FRAMES) else {
        return;
    };
    let strategy = STRATEGIES[(frame / FRAMES_EACH) as usize % STRATEGIES.len()];
    config.strategy = strategy;
    commands.spawn(Screenshot::primary_window()).observe(
        move |shot: On<ScreenshotCaptured>,
              status: Res<DeviceGroupStatus>,
              mut film: ResMut<Film>| {
            let (bytes, path) =
                (shot.image.data.as_ref().unwrap(), film.folder.join(frame.to_string()));
            film.seen += 1;
            if status.inactive.is_some() {
                let sparks = bytes.chunks(4).filter(|it| it[2] > 180 && it[1] < 150 && it[0] < 120);
                assert!(sparks.count() > 100, "frame {frame} has no particles");
                return std::fs::write(path, bytes).unwrap();
            }
            let stock = std::fs::read(path).unwrap();
            let wrong = bytes
                .iter()
                .zip(stock)
                .filter(|&(&seen, wanted)| seen.abs_diff(wanted) > 1)
                .count();
            if wrong > 0 {
                error!("frame {frame}, {strategy}: {wrong} channels differ");
                film.wrong += 1;
            }
        },
    );
}

/// `trace_tracy` has Bevy time its passes on the GPU.
fn finish(film: Res<Film>, store: Res<DiagnosticsStore>, mut exit: MessageWriter<AppExit>) {
    if film.seen == FRAMES {
        let is_timed = |path: &str| path.ends_with("elapsed_gpu");
        let timed = store
            .iter()
            .filter(|it| is_timed(it.path().as_str()) && it.average() > Some(0.0))
            .count();
        println!("{} of {FRAMES} frames differ; {timed} passes have GPU times", film.wrong);
        exit.write(if film.wrong == 0 && timed > 0 { AppExit::Success } else { AppExit::error() });
    }
}
