//! The yard, and each player's half of the screen.

use bevy::{camera::Viewport, light::NotShadowCaster, prelude::*};

use crate::{
    common::{
        Setup,
        engine::{self, Workshop, ball},
    },
    obstacles::{HALF_WIDTH, TOWER_RADIUS, TOWERS},
    tanks::{HITS_TO_WIN, Tank},
};

/// On a player's camera and caption.
#[derive(Component)]
struct Seat(usize);

pub fn plugin(app: &mut App) {
    app.insert_resource(ClearColor(Color::srgb(0.55, 0.75, 0.95)))
        .insert_resource(GlobalAmbientLight {
            color: Color::srgb(0.7, 0.8, 1.0),
            brightness: 700.0,
            ..default()
        })
        .add_systems(Startup, build)
        .add_systems(
            PostUpdate,
            (follow_tanks, show_hits)
                .before(bevy::camera::CameraUpdateSystems)
                .before(bevy::ui::UiSystems::Prepare)
                .before(TransformSystems::Propagate),
        );
}

fn build(mut commands: Commands, mut workshop: Workshop, setup: Res<Setup>) {
    for seat in 0..2 {
        let camera = commands
            .spawn((
                Seat(seat),
                engine::camera(&setup),
                Camera { order: seat as isize, ..default() },
            ))
            .id();
        commands.spawn((Seat(seat), engine::caption(), UiTargetCamera(camera)));
    }
    commands.spawn(engine::sun(
        Color::srgb(1.0, 0.93, 0.8),
        7000.0,
        Vec3::new(6.0, 6.0, 2.0),
        30.0,
    ));
    commands.spawn((
        workshop.solid(
            Plane3d::new(Vec3::Y, Vec2::splat(60.0)),
            Color::srgb(0.76, 0.62, 0.42),
            0.9,
        ),
        NotShadowCaster,
    ));

    let stone = Color::srgb(0.72, 0.7, 0.66);
    let (wall, merlon) = (
        workshop.solid(Cuboid::new(2.0 * HALF_WIDTH + 1.6, 1.2, 0.8), stone, 0.9),
        workshop.solid(Cuboid::new(1.0, 0.5, 0.8), stone, 0.9),
    );
    let (trunk, crown) = (
        workshop.solid(Cuboid::new(0.4, 3.0, 0.4), Color::srgb(0.35, 0.22, 0.12), 0.9),
        workshop.solid(ball(1.6), Color::srgb(0.25, 0.5, 0.2), 0.9),
    );
    for side in (0..4).map(|quarter| {
        Transform::from_rotation(Quat::from_rotation_y(
            quarter as f32 * std::f32::consts::FRAC_PI_2,
        ))
    }) {
        commands.spawn((wall.clone(), side * Transform::from_xyz(0.0, 0.6, HALF_WIDTH + 0.4)));
        for at in -6..=6 {
            commands.spawn((
                merlon.clone(),
                side * Transform::from_xyz(at as f32 * 2.0, 1.45, HALF_WIDTH + 0.4),
            ));
        }
        for (x, z) in [(-11.0, 21.0), (-3.5, 24.0), (6.0, 22.0)] {
            commands.spawn((
                trunk.clone(),
                side * Transform::from_xyz(x, 1.5, z),
                children![(crown.clone(), Transform::from_xyz(0.0, 2.2, 0.0))],
            ));
        }
    }
    let tower = workshop.solid(Cylinder::new(TOWER_RADIUS, 2.6).mesh().resolution(14), stone, 0.8);
    let roof = workshop.solid(
        Cone::new(TOWER_RADIUS + 0.3, 1.3).mesh().resolution(14),
        Color::srgb(0.65, 0.25, 0.15),
        0.6,
    );
    for at in TOWERS {
        commands.spawn((
            tower.clone(),
            Transform::from_xyz(at.x, 1.3, at.y),
            children![(roof.clone(), Transform::from_xyz(0.0, 1.95, 0.0))],
        ));
    }
}

fn follow_tanks(
    window: Single<&Window>,
    tanks: Query<(&Tank, &Transform)>,
    mut cameras: Query<(&Seat, &mut Camera, &mut Transform), Without<Tank>>,
) {
    let size = window.physical_size().max(UVec2::ONE);
    for (&Seat(seat), mut camera, mut eye) in &mut cameras {
        let (left, right) = (size.x * seat as u32 / 2, size.x * (seat as u32 + 1) / 2);
        camera.viewport = Some(Viewport {
            physical_position: UVec2::new(left, 0),
            physical_size: UVec2::new((right - left).max(1), size.y),
            ..default()
        });
        if let Some((_, tank)) = tanks.iter().find(|(tank, _)| tank.seat == seat) {
            *eye = Transform::from_translation(tank.transform_point(Vec3::new(0.0, 3.8, 6.5)))
                .looking_at(tank.transform_point(Vec3::new(0.0, 0.6, -4.0)), Vec3::Y);
        }
    }
}

fn show_hits(tanks: Query<&Tank>, mut captions: Query<(&Seat, &mut Text)>) {
    let winner = tanks.iter().find(|tank| tank.hits >= HITS_TO_WIN).map(|tank| tank.seat);
    for (&Seat(seat), mut text) in &mut captions {
        let hits = tanks.iter().find(|tank| tank.seat == seat).map_or(0, |tank| tank.hits);
        text.set_if_neq(Text(match winner {
            Some(winner) if winner == seat => "YOU WIN  R plays again".into(),
            Some(_) => "YOU LOSE  R plays again".into(),
            None => format!("hits {hits}/{HITS_TO_WIN}"),
        }));
    }
}
