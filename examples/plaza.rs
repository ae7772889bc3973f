//! The benchmarks' shadowed PBR scene, at Bevy's default quality on any driver.

mod common;

use bevy::{light::DirectionalLightShadowMap, prelude::*};
use bevy_device_group::prelude::*;
use clap::Parser;
use common::{Flags, Setup, engine::Workshop};

fn main() -> AppExit {
    let setup = Setup::new(Flags::parse(), Topology::Bridge);
    let window = setup.window("plaza", setup.size(UVec2::new(1280, 720), UVec2::new(480, 270)));
    common::engine::app(setup, window, Strategy::Split, "Esc quits")
        .insert_resource(DirectionalLightShadowMap::default())
        .add_systems(Startup, build)
        .add_systems(Update, orbit)
        .run()
}

fn build(mut commands: Commands, mut workshop: Workshop) {
    commands.spawn(Camera3d::default());
    commands.spawn((
        DirectionalLight { shadow_maps_enabled: true, illuminance: 6000.0, ..default() },
        Transform::from_xyz(3.0, 6.0, 2.0).looking_at(Vec3::ZERO, Vec3::Y),
    ));
    commands.spawn(workshop.solid(
        Plane3d::new(Vec3::Y, Vec2::splat(40.0)),
        Color::srgb(0.6, 0.58, 0.55),
        0.8,
    ));
    for at in 0..25 {
        let (colour, roughness) =
            (Color::hsl(at as f32 * 14.0, 0.7, 0.55), 0.15 + at as f32 * 0.03);
        let look = if at % 2 == 0 {
            workshop.solid(Sphere::new(0.6).mesh().uv(24, 14), colour, roughness)
        } else {
            workshop.solid(Cuboid::new(0.9, 1.2, 0.9), colour, roughness)
        };
        commands.spawn((
            look,
            Transform::from_xyz((at % 5 - 2) as f32 * 2.0, 0.6, (at / 5 - 2) as f32 * 2.0),
        ));
    }
}

fn orbit(time: Res<Time>, mut camera: Single<&mut Transform, With<Camera>>) {
    let eye = Quat::from_rotation_y(0.4 + time.elapsed_secs() * 0.2) * Vec3::new(0.0, 7.0, 9.0);
    **camera = Transform::from_translation(eye).looking_at(Vec3::ZERO, Vec3::Y);
}
