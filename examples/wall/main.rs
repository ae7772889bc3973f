//! One lake across several displays: catch the falling lanterns in a boat. By default it is one window
//! in LOCAL_MULTI_DEVICE; `--windows` opens one per device.

#[path = "../common/mod.rs"]
mod common;
mod lake;
mod lanterns;

use bevy::{
    camera::{RenderTarget, SubCameraView},
    prelude::*,
    window::WindowRef,
};
use bevy_device_group::prelude::*;
use clap::Parser;
use common::{Flags, Setup, engine, round};

/// Catch lanterns across a wall of displays. --size is that of the whole wall.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    flags: Flags,
    /// Open a window per device
    #[arg(long)]
    windows: bool,
}

fn main() -> AppExit {
    let Arguments { flags, windows } = Arguments::parse();
    let setup = Setup::new(flags, Topology::Wall);
    let count = if windows { setup.device_count as u32 } else { 1 };
    let pane = (setup.size(UVec2::new(1920, 600), UVec2::new(720, 225)) / UVec2::new(count, 1))
        .max(UVec2::ONE);
    let window = |index: u32| Window {
        position: WindowPosition::At(IVec2::new((index * pane.x) as i32, 0)),
        ..setup.window("wall", pane)
    };
    let mut app = engine::app(
        setup.clone(),
        window(0),
        if windows { Strategy::PerCamera } else { Strategy::Auto },
        "A D or arrows row  R restart",
    );

    if windows {
        app.insert_resource(PresentModeRequest::prefer([GroupPresentMode::Local]));
    }
    for index in 0..count {
        let target = if index == 0 {
            WindowRef::Primary
        } else {
            WindowRef::Entity(app.world_mut().spawn(window(index)).id())
        };
        let part = SubCameraView {
            full_size: pane * UVec2::new(count, 1),
            offset: Vec2::new((index * pane.x) as f32, 0.0),
            size: pane,
        };
        let camera = Camera { sub_camera_view: windows.then_some(part), ..default() };
        let affinity = DeviceAffinity(if windows {
            DeviceMask::only(index as usize)
        } else {
            DeviceMask::ALL
        });
        app.world_mut().spawn((
            engine::camera(&setup),
            lake::viewpoint(),
            camera,
            RenderTarget::Window(target),
            affinity,
        ));
    }
    app.add_plugins((round::plugin(3), lake::plugin, lanterns::plugin))
        .add_systems(Update, engine::show_score)
        .run()
}
