//! Hold a neon arena against waves of drones, on Bevy's PBR renderer with shadows, many lights and
//! bloom. Keys 2 and 3 show split against alternate.

#[path = "../common/mod.rs"]
mod common;
mod fight;
mod stage;

use bevy::prelude::*;
use bevy_device_group::prelude::*;
use clap::Parser;
use common::{Flags, Setup, engine, round};

fn main() -> AppExit {
    let setup = Setup::new(Flags::parse(), Topology::Bridge);
    let window = setup.window("arena", setup.size(UVec2::new(1280, 720), UVec2::new(512, 288)));
    engine::app(setup, window, Strategy::Auto, "WASD move Space fire R restart")
        .add_plugins((round::plugin(3), stage::plugin, fight::plugin))
        .add_systems(Update, engine::show_score)
        .run()
}
