//! The floor, the lamps, and the camera.

use std::f32::consts::TAU;

use bevy::{light::NotShadowCaster, post_process::bloom::Bloom, prelude::*};

use crate::{
    common::{
        Setup,
        engine::{self, Scoreboard, Workshop, ball},
    },
    fight::{Player, RADIUS},
};

const LAMPS: u32 = 12;

pub fn plugin(app: &mut App) {
    app.insert_resource(ClearColor(Color::srgb(0.02, 0.02, 0.06)))
        .insert_resource(GlobalAmbientLight {
            color: Color::srgb(0.5, 0.55, 1.0),
            brightness: 90.0,
            ..default()
        })
        .add_systems(Startup, build)
        .add_systems(PostUpdate, follow_player.before(TransformSystems::Propagate));
}

fn build(mut commands: Commands, mut workshop: Workshop, setup: Res<Setup>) {
    let bloom = Bloom {
        intensity: 0.25,
        max_mip_dimension: if setup.software { 128 } else { 512 },
        ..Bloom::NATURAL
    };
    commands.spawn((engine::camera(&setup), bloom));
    commands.spawn((Scoreboard, engine::caption()));
    commands.spawn(engine::sun(
        Color::srgb(0.7, 0.8, 1.0),
        1500.0,
        Vec3::new(-5.0, 6.0, -3.0),
        30.0,
    ));

    let flat = Quat::from_rotation_x(-TAU / 4.0);
    let shades = [0.42, 0.5, 0.36].map(|shade| {
        workshop.solid(RegularPolygon::new(0.96, 6), Color::srgb(shade, shade, shade * 1.15), 0.4)
    });
    for (row, column) in (-8..=8_i32).flat_map(|row| (-10..=10).map(move |column| (row, column))) {
        let at =
            Vec3::new(3.0_f32.sqrt() * (column as f32 + row as f32 / 2.0), 0.0, 1.5 * row as f32);
        if at.length() < RADIUS + 2.2 {
            commands.spawn((
                shades[(column - row).rem_euclid(3) as usize].clone(),
                Transform::from_translation(at).with_rotation(flat),
                NotShadowCaster,
            ));
        }
    }
    let fence = workshop.glowing(
        Annulus::new(RADIUS + 0.5, RADIUS + 0.6).mesh().resolution(64),
        Color::srgb(0.2, 0.7, 1.0),
        5.0,
    );
    commands.spawn((
        fence,
        Transform::from_xyz(0.0, 0.03, 0.0).with_rotation(flat),
        NotShadowCaster,
    ));

    let pillar = workshop.solid(Cuboid::new(0.6, 1.8, 0.6), Color::srgb(0.55, 0.55, 0.62), 0.6);
    for lamp in 0..LAMPS {
        let turn = lamp as f32 / LAMPS as f32;
        let (color, facing) =
            (Color::hsl(turn * 360.0, 1.0, 0.6), Quat::from_rotation_y(turn * TAU));
        let glow = (
            workshop.glowing(ball(0.25), color, 14.0),
            NotShadowCaster,
            Transform::from_xyz(0.0, 1.25, 0.0),
        );
        let light = (
            PointLight { color, intensity: 260_000.0, range: 5.0, ..default() },
            Transform::from_xyz(-1.0, 0.8, 0.0),
        );
        commands.spawn((
            pillar.clone(),
            Transform::from_translation(facing * Vec3::new(RADIUS + 1.3, 0.9, 0.0))
                .with_rotation(facing),
            children![glow, light],
        ));
    }
}

fn follow_player(
    player: Single<&Transform, With<Player>>,
    mut camera: Single<&mut Transform, (With<Camera>, Without<Player>)>,
) {
    let focus = player.translation * 0.5;
    **camera =
        Transform::from_translation(focus + Vec3::new(0.0, 10.5, 14.0)).looking_at(focus, Vec3::Y);
}
