//! A ray-marched flight down a canyon, drawn with ash and no `bevy_render`. Fly through the rings,
//! and keep off the rock.

#[path = "../common/mod.rs"]
mod common;
mod flight;
mod painter;

use bevy::{a11y::AccessibilityPlugin, app::TaskPoolPlugin, diagnostic::FrameCountPlugin, input::InputPlugin, log::LogPlugin, prelude::*, time::TimePlugin, winit::WinitPlugin};
use bevy_device_group::{native::PainterPlugin, prelude::*};
use clap::Parser;
use common::{Flags, Setup, round};

fn main() -> AppExit {
    let setup = Setup::new(Flags { stock: false, ..Flags::parse() }, Topology::Bridge);
    let window = setup.window("canyon", setup.size(UVec2::new(1280, 720), UVec2::new(480, 270)));
    let mut app = App::new();
    app.add_plugins((LogPlugin::default(), TaskPoolPlugin::default(), FrameCountPlugin, TimePlugin, InputPlugin))
        .add_plugins((WindowPlugin { primary_window: Some(window), ..default() }, AccessibilityPlugin, WinitPlugin::default()));
    setup.finish(&mut app, Strategy::Auto);
    info!("keys:\narrows or WASD steer, R restarts, T tints\n{}", common::HINTS);
    app.world_mut().spawn(Camera::default());
    app.add_plugins((PainterPlugin::<painter::CanyonPainter>::default(), round::plugin(1), flight::plugin))
        .init_resource::<painter::Tinted>()
        .add_systems(Update, |keys: Res<ButtonInput<KeyCode>>, mut tinted: ResMut<painter::Tinted>| tinted.0 ^= keys.just_pressed(KeyCode::KeyT))
        .run()
}
