//! The benchmarks' shadowed PBR scene, at Bevy's default quality on any driver.

#[path = "../common/mod.rs"]
mod common;
mod scene;

use bevy::{
    anti_alias::taa::TemporalAntiAliasing,
    light::{
        DirectionalLightShadowMap, FogVolume, NotShadowCaster, VolumetricFog, VolumetricLight,
    },
    pbr::{DefaultOpaqueRendererMethod, ScreenSpaceAmbientOcclusion, ScreenSpaceReflections},
    post_process::{bloom::Bloom, dof::DepthOfField},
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
    /// Shade deferred, with SSAO, reflections, TAA, bloom, depth of field and volumetric fog
    #[arg(long)]
    every_effect: bool,
    /// Add this many pebbles, each with a draw call of its own
    #[arg(long, value_name = "N", default_value_t = 0)]
    draws: u32,
    /// Add this many pearls of 5,000 triangles, which cast no shadows
    #[arg(long, value_name = "N", default_value_t = 0)]
    pearls: u32,
    /// Show it on the wall of displays that a file describes
    #[arg(long, value_name = "FILE", value_parser = |path: &str| DisplayWall::load(path))]
    layout: Option<DisplayWall>,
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
        .add_systems(Startup, (build, scatter_pebbles, scatter_pearls))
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

fn scatter_pearls(mut commands: Commands, mut workshop: Workshop, flags: Res<Plaza>) {
    let mut random = fastrand::Rng::with_seed(2);
    let mut look = None;
    for _ in 0..flags.pearls {
        let make = || {
            workshop.solid(Sphere::new(0.04).mesh().uv(50, 51), Color::srgb(0.9, 0.88, 0.8), 0.2)
        };
        let [x, z] = [(); 2].map(|()| random.f32() * 14.0 - 7.0);
        commands.spawn((
            look.get_or_insert_with(make).clone(),
            Transform::from_xyz(x, 0.04, z),
            NotShadowCaster,
        ));
    }
}

fn build(world: &mut World) {
    let &Plaza { ssao_taa, every_effect, draws, ref layout, .. } = world.resource();
    let wall = layout.clone();
    let effects =
        (Msaa::Off, ScreenSpaceAmbientOcclusion::default(), TemporalAntiAliasing::default());
    if every_effect {
        world.insert_resource(DefaultOpaqueRendererMethod::deferred());
    }
    scene::spawn(world);
    if every_effect {
        world.spawn((
            FogVolume { density_factor: 0.02, ..default() },
            Transform::from_scale(Vec3::splat(14.0)),
        ));
        let suns =
            Vec::from_iter(world.query_filtered::<Entity, With<DirectionalLight>>().iter(world));
        world.insert_batch(suns.into_iter().map(|sun| (sun, VolumetricLight)));
    }
    let more = (
        ScreenSpaceReflections::default(),
        Bloom::NATURAL,
        DepthOfField { focal_distance: 11.0, aperture_f_stops: 0.1, ..default() },
        VolumetricFog { step_count: 16, ..default() },
    );
    world
        .commands()
        .spawn(Camera3d::default())
        .insert_if(effects, || ssao_taa || every_effect)
        .insert_if(wall.clone().unwrap_or_default(), || wall.is_some())
        .insert_if(more, || every_effect)
        .insert_if(NoIndirectDrawing, || draws > 0);
    world.flush();
}

fn orbit(time: Res<Time>, mut camera: Single<&mut Transform, With<Camera>>) {
    **camera = scene::viewpoint(time.elapsed_secs());
}
