//! A progressive path tracer: a lantern in a courtyard at dusk. It uses ray queries where the device has
//! them. Nothing in [`tracer`] or its shaders knows of the plugin, which divides the dispatch by itself.

#[path = "../common/mod.rs"]
mod common;
mod offline;
mod scene;
mod structures;
mod tracer;

use std::path::PathBuf;

use bevy::prelude::*;
use bevy_device_group::prelude::*;
use clap::Parser;
use common::Setup;
use tracer::{Progress, Shot};

/// A path tracer. The DEVICE_GROUP_* variables choose devices, strategy and mode.
#[derive(Parser)]
struct Lantern {
    /// Stop at this many samples a pixel. With --out, by default 256
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1 << 24))]
    samples: Option<u32>,
    /// Open no window, and write the finished picture to this PNG
    #[arg(long, value_name = "FILE", conflicts_with_all = ["frames", "screenshot"])]
    out: Option<PathBuf>,
    /// Test every object in the shader, even where the device has ray queries
    #[arg(long)]
    no_ray_queries: bool,
    #[command(flatten)]
    common: common::Flags,
}

fn main() -> AppExit {
    let flags = Lantern::parse();
    let setup = Setup::new(flags.common, Topology::Bridge);
    let size = setup.size(UVec2::new(1920, 1080), UVec2::new(480, 270));
    let samples = flags.samples.unwrap_or(if flags.out.is_some() { 256 } else { u32::MAX });
    let mut app = match flags.out {
        Some(file) => match offline::app(&setup, size, file) {
            Ok(app) => app,
            Err(error) => {
                eprintln!("error: {error}");
                return AppExit::error();
            }
        },
        None => windowed_app(setup, size),
    };
    app.insert_resource(Shot { turn: 0.0, samples, may_query: !flags.no_ray_queries })
        .add_plugins(tracer::plugin)
        .run()
}

fn windowed_app(setup: Setup, size: UVec2) -> App {
    let (window, has_caption) = (setup.window("lantern", size), !setup.flags.no_overlay);
    let mut app = common::engine::app(setup, window, Strategy::Auto, "Left Right turn  Esc quits");
    app.add_systems(Update, (turn, show_count)).world_mut().spawn(tracer::camera());
    if has_caption {
        app.world_mut().spawn((common::engine::caption(), common::engine::Scoreboard));
    }
    app
}

fn turn(keys: Res<ButtonInput<KeyCode>>, time: Res<Time>, mut shot: ResMut<Shot>) {
    let [left, right] =
        [KeyCode::ArrowLeft, KeyCode::ArrowRight].map(|key| f32::from(keys.pressed(key)));
    shot.turn += (right - left) * time.delta_secs() * 0.8;
}

fn show_count(
    progress: Res<Progress>,
    mut text: Single<&mut Text, With<common::engine::Scoreboard>>,
) {
    text.set_if_neq(Text(format!("{} samples", progress.samples())));
}
