//! One lake across several displays: catch the falling lanterns in a boat. By default it is one window
//! in LOCAL_MULTI_DEVICE. Its flags make a wall of that, with no change to the game.

#[path = "../common/mod.rs"]
mod common;
mod lake;
mod lanterns;

use bevy::{post_process::bloom::Bloom, prelude::*};
use bevy_device_group::prelude::*;
use clap::Parser;
use common::{Flags, Setup, engine, round};

/// Catch lanterns across a wall of displays. --size is that of the whole wall.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    flags: Flags,
    /// Open a window per device
    #[arg(long, group = "displays")]
    windows: bool,
    /// Fill every monitor
    #[arg(long, group = "displays")]
    monitors: bool,
    /// Take the displays from a file, such as assets/cave.toml
    #[arg(long, group = "displays", value_name = "FILE", value_parser = |path: &str| DisplayWall::load(path))]
    layout: Option<DisplayWall>,
    /// Add bloom, which crosses the joins
    #[arg(long)]
    bloom: bool,
}

fn main() -> AppExit {
    let Arguments { flags, windows, monitors, layout, bloom } = Arguments::parse();
    let setup = Setup::new(flags, Topology::Wall);
    let (size, count) = (setup.size(uvec2(1920, 600), uvec2(720, 225)), setup.device_count as u32);
    let pane = (size / uvec2(count, 1)).max(UVec2::ONE);
    let row = || DisplayWall::grid((0..count).map(|_| None::<&str>), count, pane, IVec2::ZERO);
    let wall = layout.or(windows.then(row)).or(monitors.then(DisplayWall::default));

    let (window, controls) = (setup.window("wall", size), "A D or arrows row  R restart");
    let mut app = engine::app(setup.clone(), window, Strategy::Auto, controls);
    let mut camera = app.world_mut().spawn((engine::camera(&setup), lake::viewpoint()));
    if let Some(wall) = wall {
        camera.insert(wall);
    }
    if bloom {
        camera.insert(Bloom::NATURAL);
    }
    app.add_plugins((round::plugin(3), lake::plugin, lanterns::plugin))
        .add_systems(Update, engine::show_score)
        .run()
}
