//! The boat, and the lanterns that it must catch.

use std::f32::consts::FRAC_PI_2;

use bevy::{light::NotShadowCaster, prelude::*};

use crate::common::{
    axis,
    engine::{Look, Workshop},
    is_scripted,
    round::{NewRound, Round, Transient, is_playing},
};

const REACH: f32 = 12.0;
const SKY: f32 = 8.5;
/// The height between one lantern and the next.
const GAP: f32 = 3.2;

#[derive(Component, Default)]
struct Boat {
    oars: f32,
}

#[derive(Component)]
struct Lantern;

#[derive(Resource)]
struct LanternLook(Look);

pub fn plugin(app: &mut App) {
    app.add_systems(NewRound, launch).add_systems(
        Update,
        (read_keys, autopilot.run_if(is_scripted), (row, fall).chain().run_if(is_playing)).chain(),
    );
}

fn launch(mut commands: Commands, mut workshop: Workshop) {
    let hull = Capsule3d::new(0.45, 2.0)
        .mesh()
        .latitudes(6)
        .longitudes(10)
        .build()
        .rotated_by(Quat::from_rotation_z(FRAC_PI_2));
    let sail =
        Extrusion::new(Triangle2d::new(vec2(0.1, 0.6), vec2(1.3, 0.6), vec2(0.1, 2.4)), 0.05);
    let rigging = children![
        workshop.solid(sail, Color::srgb(1.0, 0.95, 0.85), 0.8),
        (
            workshop.solid(Cuboid::new(0.08, 2.4, 0.08), Color::srgb(0.3, 0.2, 0.1), 0.8),
            Transform::from_xyz(0.0, 1.3, 0.0)
        ),
    ];
    commands.spawn((
        Transient,
        Boat::default(),
        workshop.solid(hull, Color::srgb(0.75, 0.3, 0.15), 0.5),
        Transform::default(),
        rigging,
    ));
    let look = workshop.glowing(
        Capsule3d::new(0.26, 0.2).mesh().latitudes(6).longitudes(10),
        Color::srgb(1.0, 0.55, 0.15),
        3.0,
    );
    for (x, y) in [(0.0, SKY - 2.0 * GAP), (-5.0, SKY - GAP), (4.0, SKY)] {
        commands.spawn(lantern(&look, x, y));
    }
    commands.insert_resource(LanternLook(look));
}

fn lantern(look: &Look, x: f32, y: f32) -> impl Bundle {
    let light = PointLight {
        color: Color::srgb(1.0, 0.6, 0.2),
        intensity: 250_000.0,
        range: 7.0,
        ..default()
    };
    (Transient, Lantern, look.clone(), NotShadowCaster, light, Transform::from_xyz(x, y, 0.6))
}

fn read_keys(keys: Res<ButtonInput<KeyCode>>, mut boat: Single<&mut Boat>) {
    boat.oars =
        axis(&keys, &[KeyCode::KeyA, KeyCode::ArrowLeft], &[KeyCode::KeyD, KeyCode::ArrowRight]);
}

fn autopilot(
    mut boat: Single<(&mut Boat, &Transform)>,
    lanterns: Query<&Transform, With<Lantern>>,
) {
    let lowest = lanterns.iter().map(|at| at.translation).min_by(|a, b| a.y.total_cmp(&b.y));
    boat.0.oars = (lowest.unwrap_or_default().x - boat.1.translation.x).clamp(-1.0, 1.0);
}

fn row(time: Res<Time>, boat: Single<(&Boat, &mut Transform)>) {
    let (boat, mut at) = boat.into_inner();
    at.translation.x =
        (at.translation.x + boat.oars * 11.0 * time.delta_secs()).clamp(-REACH, REACH);
    at.rotation =
        Quat::from_rotation_z(0.05 * (time.elapsed_secs() * 2.0).sin() + 0.08 * boat.oars);
}

fn fall(
    mut commands: Commands,
    time: Res<Time>,
    look: Res<LanternLook>,
    mut round: ResMut<Round>,
    boat: Single<&Transform, With<Boat>>,
    mut lanterns: Query<(Entity, &mut Transform), (With<Lantern>, Without<Boat>)>,
) {
    for (entity, mut at) in &mut lanterns {
        at.translation.y -= (1.5 + 0.05 * round.score as f32) * time.delta_secs();
        if at.translation.y < 0.6 {
            if (at.translation.x - boat.translation.x).abs() < 1.7 {
                round.score()
            } else {
                round.lose_life()
            }
            commands.entity(entity).despawn();
            commands.spawn(lantern(&look.0, round.spread() * REACH, at.translation.y + 3.0 * GAP));
        }
    }
}
