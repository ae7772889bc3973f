//! The scenery.

use bevy::{light::NotShadowCaster, prelude::*};

use crate::common::engine::{self, Scoreboard, Workshop, ball};

const DUSK: Color = Color::srgb(0.33, 0.2, 0.4);

pub fn plugin(app: &mut App) {
    app.insert_resource(ClearColor(DUSK))
        .insert_resource(GlobalAmbientLight {
            color: Color::srgb(0.6, 0.6, 1.0),
            brightness: 350.0,
            ..default()
        })
        .add_systems(Startup, build);
}

pub fn viewpoint() -> impl Bundle {
    (
        Transform::from_xyz(0.0, 4.0, 17.0).looking_at(Vec3::new(0.0, 3.2, 0.0), Vec3::Y),
        Projection::Perspective(PerspectiveProjection { fov: 0.56, ..default() }),
        DistanceFog {
            color: DUSK,
            falloff: FogFalloff::Linear { start: 20.0, end: 130.0 },
            ..default()
        },
    )
}

fn build(mut commands: Commands, mut workshop: Workshop) {
    commands.spawn((Scoreboard, engine::caption()));
    commands.spawn(engine::sun(
        Color::srgb(1.0, 0.65, 0.5),
        2200.0,
        Vec3::new(-8.0, 4.0, 1.0),
        45.0,
    ));
    commands.spawn((
        workshop.solid(
            Plane3d::new(Vec3::Y, Vec2::splat(150.0)),
            Color::srgb(0.1, 0.22, 0.38),
            0.3,
        ),
        NotShadowCaster,
    ));
    commands.spawn((
        workshop.glowing(Circle::new(3.5), Color::srgb(1.0, 0.9, 0.75), 6.0),
        Transform::from_xyz(-24.0, 18.0, -70.0),
        NotShadowCaster,
    ));

    let mut random = fastrand::Rng::with_seed(4);
    let faceted = |cone: Cone, sides| {
        cone.mesh()
            .resolution(sides)
            .build()
            .with_duplicated_vertices()
            .with_computed_flat_normals()
    };
    let peak = workshop.solid(faceted(Cone::new(1.0, 1.0), 5), Color::srgb(0.42, 0.42, 0.58), 0.9);
    for at in -7..=7 {
        let (height, place) =
            (6.0 + 9.0 * random.f32(), Vec2::new(at as f32 * 10.0, -42.0 - 16.0 * random.f32()));
        let shape = Transform::from_xyz(place.x, height / 2.0, place.y)
            .with_scale(Vec3::new(12.0, height, 12.0))
            .with_rotation(Quat::from_rotation_y(random.f32() * 6.0));
        commands.spawn((peak.clone(), shape, NotShadowCaster));
    }
    let (island, pine) = (
        workshop.solid(ball(1.0), Color::srgb(0.2, 0.32, 0.2), 0.9),
        workshop.solid(faceted(Cone::new(0.7, 2.6), 6), Color::srgb(0.12, 0.36, 0.25), 0.9),
    );
    for (x, z) in [(-19.0, -9.0), (-8.0, -17.0), (5.0, -12.0), (17.0, -7.0), (27.0, -19.0)] {
        commands.spawn((
            island.clone(),
            Transform::from_xyz(x, 0.0, z).with_scale(Vec3::new(4.0, 0.7, 2.5)),
        ));
        for _ in 0..5 {
            let size = 0.7 + 0.7 * random.f32();
            commands.spawn((
                pine.clone(),
                Transform::from_xyz(
                    x + 5.0 * (random.f32() - 0.5),
                    0.4 + 1.3 * size,
                    z + 2.0 * (random.f32() - 0.5),
                )
                .with_scale(Vec3::splat(size)),
            ));
        }
    }
}
