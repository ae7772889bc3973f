//! A ray-marched flight down a canyon, drawn with ash and no `bevy_render`. Fly through the rings,
//! and keep off the rock.

#[path = "../common/mod.rs"]
mod common;
mod flight;
mod painter;

use bevy::prelude::*;
use bevy_device_group::{native::PainterPlugin, prelude::*};
use clap::Parser;
use common::{Flags, Setup, round};

fn main() -> AppExit {
    let setup = Setup::new(Flags::parse(), Topology::Bridge);
    let window = setup.window("canyon", setup.size(UVec2::new(1280, 720), UVec2::new(480, 270)));
    let mut app = setup.native_app(window, Strategy::Auto);
    info!("keys:\narrows or WASD steer, R restarts, T tints\n{}", common::HINTS);
    app.add_plugins((
        PainterPlugin::<painter::CanyonPainter>::default(),
        round::plugin(1),
        flight::plugin,
    ))
    .init_resource::<painter::Tinted>()
    .add_systems(Update, |keys: Res<ButtonInput<KeyCode>>, mut tinted: ResMut<painter::Tinted>| {
        tinted.0 ^= keys.just_pressed(KeyCode::KeyT)
    })
    .run()
}
