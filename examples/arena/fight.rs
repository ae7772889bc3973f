//! The player, the drones, and the shots between them.

use std::f32::consts::{FRAC_PI_2, PI};

use bevy::{light::NotShadowCaster, prelude::*};

use crate::common::{
    axis,
    engine::{Look, Workshop, ball},
    is_scripted,
    round::{NewRound, Round, Transient, is_playing},
};

/// How far from the middle anything may go.
pub const RADIUS: f32 = 9.0;
const HOVER: f32 = 0.7;
const RELOAD_SECONDS: f32 = 0.4;

#[derive(Component, Default)]
pub struct Player {
    stick: Vec3,
    firing: bool,
    reload: f32,
    next_drone: f32,
}

#[derive(Component)]
struct Drone;

#[derive(Component)]
struct Shot(Vec3);

/// What is left of a drone, with its age.
#[derive(Component)]
struct Burst(f32);

#[derive(Resource)]
struct Looks {
    hull: Look,
    halo: Look,
    drone: Look,
    drone_ring: Look,
    shot: Look,
}

pub fn plugin(app: &mut App) {
    app.add_systems(Startup, make_looks).add_systems(NewRound, enter).add_systems(
        Update,
        (
            read_keys,
            autopilot.run_if(is_scripted),
            (act, send_drones, chase, fly_shots).chain().run_if(is_playing),
            fade,
        )
            .chain(),
    );
}

fn make_looks(mut commands: Commands, mut workshop: Workshop) {
    let ring =
        |inner, outer| Torus::new(inner, outer).mesh().major_resolution(18).minor_resolution(5);
    commands.insert_resource(Looks {
        hull: workshop.solid(
            Cone::new(0.42, 1.3)
                .mesh()
                .resolution(12)
                .build()
                .rotated_by(Quat::from_rotation_x(-FRAC_PI_2)),
            Color::WHITE,
            0.3,
        ),
        halo: workshop.glowing(ring(0.66, 0.76), Color::srgb(0.2, 0.9, 1.0), 8.0),
        drone: workshop.solid(ball(0.42), Color::srgb(0.5, 0.08, 0.1), 0.25),
        drone_ring: workshop.glowing(ring(0.5, 0.6), Color::srgb(1.0, 0.25, 0.1), 10.0),
        shot: workshop.glowing(ball(0.16), Color::srgb(1.0, 0.85, 0.3), 25.0),
    });
}

fn enter(mut commands: Commands, looks: Res<Looks>, mut round: ResMut<Round>) {
    let light = (
        PointLight {
            color: Color::srgb(0.3, 0.9, 1.0),
            intensity: 90_000.0,
            range: 4.0,
            ..default()
        },
        Transform::from_xyz(0.0, 1.0, 0.0),
    );
    commands.spawn((
        Transient,
        Player::default(),
        looks.hull.clone(),
        Transform::from_xyz(0.0, HOVER, 0.0),
        children![looks.halo.clone(), light],
    ));
    (0..4).for_each(|_| spawn_drone(&mut commands, &looks, &mut round));
}

fn spawn_drone(commands: &mut Commands, looks: &Looks, round: &mut Round) {
    let gate = Quat::from_rotation_y(round.spread() * PI) * Vec3::new(RADIUS, HOVER, 0.0);
    commands.spawn((
        Transient,
        Drone,
        looks.drone.clone(),
        Transform::from_translation(gate).with_rotation(Quat::from_rotation_x(0.4)),
        children![looks.drone_ring.clone()],
    ));
}

fn read_keys(keys: Res<ButtonInput<KeyCode>>, mut player: Single<&mut Player>) {
    use KeyCode::*;
    player.stick = Vec3::new(
        axis(&keys, &[KeyA, ArrowLeft], &[KeyD, ArrowRight]),
        0.0,
        axis(&keys, &[KeyW, ArrowUp], &[KeyS, ArrowDown]),
    );
    player.firing = axis(&keys, &[], &[Space]) > 0.0;
}

fn autopilot(time: Res<Time>, mut player: Single<&mut Player>) {
    player.stick = Quat::from_rotation_y(time.elapsed_secs() * 1.5) * Vec3::X * 0.6;
    player.firing = (time.elapsed_secs() * 0.7).fract() > 0.5;
}

/// Moves the player, who aims at the nearest drone.
fn act(
    mut commands: Commands,
    time: Res<Time>,
    looks: Res<Looks>,
    player: Single<(&mut Player, &mut Transform)>,
    drones: Query<&Transform, (With<Drone>, Without<Player>)>,
) {
    let (mut player, mut at) = player.into_inner();
    let moved = at.translation + player.stick.clamp_length_max(1.0) * 6.0 * time.delta_secs();
    at.translation = moved.with_y(0.0).clamp_length_max(RADIUS - 0.3).with_y(HOVER);
    let here = at.translation;
    if let Some(nearest) = drones
        .iter()
        .map(|drone| drone.translation)
        .min_by(|a, b| a.distance(here).total_cmp(&b.distance(here)))
    {
        at.look_at(nearest, Vec3::Y);
    }
    player.reload -= time.delta_secs();
    if player.firing && player.reload <= 0.0 {
        player.reload = RELOAD_SECONDS;
        let light = PointLight {
            color: Color::srgb(1.0, 0.8, 0.3),
            intensity: 30_000.0,
            range: 2.5,
            ..default()
        };
        commands.spawn((
            Transient,
            Shot(at.forward() * 12.0),
            looks.shot.clone(),
            NotShadowCaster,
            light,
            Transform::from_translation(here + *at.forward()),
        ));
    }
}

fn send_drones(
    mut commands: Commands,
    time: Res<Time>,
    looks: Res<Looks>,
    mut round: ResMut<Round>,
    mut player: Single<&mut Player>,
) {
    player.next_drone -= time.delta_secs();
    if player.next_drone < 0.0 {
        player.next_drone = 12.0 / (12.0 + round.score as f32);
        spawn_drone(&mut commands, &looks, &mut round);
    }
}

fn destroy(commands: &mut Commands, looks: &Looks, drone: Entity, at: Vec3) {
    commands.entity(drone).try_despawn();
    commands.spawn((
        Transient,
        Burst(0.0),
        looks.drone_ring.clone(),
        NotShadowCaster,
        Transform::from_translation(at),
    ));
}

fn chase(
    mut commands: Commands,
    time: Res<Time>,
    looks: Res<Looks>,
    mut round: ResMut<Round>,
    player: Single<&Transform, With<Player>>,
    mut drones: Query<(Entity, &mut Transform), (With<Drone>, Without<Player>)>,
) {
    for (drone, mut at) in &mut drones {
        at.translation = at.translation.move_towards(
            player.translation,
            (2.0 + 0.05 * round.score as f32) * time.delta_secs(),
        );
        at.rotate_y(3.0 * time.delta_secs());
        if at.translation.distance(player.translation) < 1.0 {
            destroy(&mut commands, &looks, drone, at.translation);
            round.lose_life();
        }
    }
}

fn fly_shots(
    mut commands: Commands,
    time: Res<Time>,
    looks: Res<Looks>,
    mut round: ResMut<Round>,
    mut shots: Query<(Entity, &Shot, &mut Transform)>,
    drones: Query<(Entity, &Transform), (With<Drone>, Without<Shot>)>,
) {
    for (shot, Shot(velocity), mut at) in &mut shots {
        // The whole path counts, so that a slow frame does not carry a shot through a drone.
        let path = Segment3d::new(at.translation, at.translation + *velocity * time.delta_secs());
        at.translation = path.point2();
        let hit = drones.iter().find(|(_, drone)| {
            path.closest_point(drone.translation).distance(drone.translation) < 0.75
        });
        if let Some((drone, place)) = hit {
            destroy(&mut commands, &looks, drone, place.translation);
            round.score();
        }
        if hit.is_some() || at.translation.length() > RADIUS + 2.0 {
            commands.entity(shot).despawn();
        }
    }
}

fn fade(
    mut commands: Commands,
    time: Res<Time>,
    mut bursts: Query<(Entity, &mut Burst, &mut Transform)>,
) {
    for (entity, mut burst, mut at) in &mut bursts {
        burst.0 += time.delta_secs() * 2.5;
        at.scale = Vec3::new(1.0 + 2.5 * burst.0, 1.0 - burst.0, 1.0 + 2.5 * burst.0);
        if burst.0 >= 1.0 {
            commands.entity(entity).despawn();
        }
    }
}
