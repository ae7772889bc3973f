//! Two tanks in a walled yard, on a split screen with a device per camera. Three hits win.

#[path = "../common/mod.rs"]
mod common;
mod obstacles;
mod tanks;
mod yard;

use bevy::prelude::*;
use bevy_device_group::prelude::*;
use clap::Parser;
use common::{Flags, Setup, engine, round};

fn main() -> AppExit {
    let setup = Setup::new(Flags::parse(), Topology::Bridge);
    let window = setup.window("duel", setup.size(UVec2::new(1600, 720), UVec2::new(640, 260)));
    engine::app(setup, window, Strategy::PerCamera, "blue WASD Space  R restart\nred arrows Enter")
        .add_plugins((round::plugin(1), yard::plugin, tanks::plugin))
        .run()
}
