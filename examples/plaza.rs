//! The benchmarks' shadowed PBR scene, at Bevy's default quality on any driver.

mod common;

use bevy::{
    anti_alias::taa::TemporalAntiAliasing,
    light::{DirectionalLightShadowMap, NotShadowCaster},
    pbr::ScreenSpaceAmbientOcclusion,
    prelude::*,
    render::{batching::NoAutomaticBatching, view::NoIndirectDrawing},
};
use bevy_device_group::prelude::*;
use clap::Parser;
use common::{Flags, Setup, engine::Workshop};

/// The benchmarks' scene. The DEVICE_GROUP_* variables choose devices, strategy and mode.
#[derive(Parser, Resource)]
struct Plaza {
    /// Turn on SSAO and TAA, in place of MSAA
    #[arg(long)]
    ssao_taa: bool,
    /// Add this many pebbles, each with a draw call of its own
    #[arg(long, value_name = "N", default_value_t = 0)]
    draws: u32,
    #[command(flatten)]
    common: Flags,
}

fn main() -> AppExit {
    let flags = Plaza::parse();
    let setup = Setup::new(flags.common.clone(), Topology::Bridge);
    let window = setup.window("plaza", setup.size(UVec2::new(1280, 720), UVec2::new(480, 270)));
    common::engine::app(setup, window, Strategy::Split, "Esc quits")
        .insert_resource(DirectionalLightShadowMap::default())
        .insert_resource(flags)
        .add_systems(Startup, (build, scatter_pebbles))
        .add_systems(Update, orbit)
        .run()
}

fn scatter_pebbles(mut commands: Commands, mut workshop: Workshop, flags: Res<Plaza>) {
    let look = workshop.solid(Cuboid::from_length(0.04), Color::srgb(0.3, 0.3, 0.35), 0.9);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..flags.draws {
        let [x, z] = [(); 2].map(|()| random.f32() * 6.0 - 3.0);
        commands.spawn((
            look.clone(),
            Transform::from_xyz(x, 0.0, z),
            NoAutomaticBatching,
            NotShadowCaster,
        ));
    }
}

fn build(mut commands: Commands, mut workshop: Workshop, flags: Res<Plaza>) {
    let effects =
        (Msaa::Off, ScreenSpaceAmbientOcclusion::default(), TemporalAntiAliasing::default());
    commands
        .spawn(Camera3d::default())
        .insert_if(effects, || flags.ssao_taa)
        .insert_if(NoIndirectDrawing, || flags.draws > 0);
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
