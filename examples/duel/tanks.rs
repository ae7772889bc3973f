//! Driving and shooting.

use bevy::prelude::*;

use crate::{
    common::{
        axis,
        engine::{Look, Workshop, ball},
        is_scripted,
        round::{NewRound, Round, Transient, is_playing},
    },
    obstacles::is_blocked,
};

pub const HITS_TO_WIN: u32 = 3;
const TANK_RADIUS: f32 = 1.0;
const RELOAD_SECONDS: f32 = 1.0;

/// Per seat: left, right, back, forward, fire.
const KEYS: [[KeyCode; 5]; 2] = {
    use KeyCode::*;
    [[KeyA, KeyD, KeyS, KeyW, Space], [ArrowLeft, ArrowRight, ArrowDown, ArrowUp, Enter]]
};

#[derive(Component, Default)]
pub struct Tank {
    pub seat: usize,
    pub hits: u32,
    /// Turning and driving.
    stick: Vec2,
    firing: bool,
    reload: f32,
}

#[derive(Component)]
struct Shell {
    from: Entity,
    velocity: Vec3,
}

#[derive(Resource)]
struct ShellLook(Look);

pub fn plugin(app: &mut App) {
    app.add_systems(NewRound, enter).add_systems(
        Update,
        (read_keys, autopilot.run_if(is_scripted), (drive, fly_shells).chain().run_if(is_playing))
            .chain(),
    );
}

fn enter(mut commands: Commands, mut workshop: Workshop) {
    commands.insert_resource(ShellLook(workshop.glowing(
        ball(0.2),
        Color::srgb(1.0, 0.5, 0.1),
        4.0,
    )));
    let track = workshop.solid(Cuboid::new(0.4, 0.5, 2.1), Color::srgb(0.12, 0.12, 0.13), 0.7);
    for (seat, (paint, z)) in
        [(Color::srgb(0.15, 0.4, 0.9), 5.5), (Color::srgb(0.85, 0.15, 0.12), -5.5)]
            .into_iter()
            .enumerate()
    {
        let parts = children![
            (
                workshop.solid(Cuboid::new(1.3, 0.45, 1.8), paint, 0.4),
                Transform::from_xyz(0.0, 0.5, 0.0)
            ),
            (workshop.solid(ball(0.52), paint, 0.3), Transform::from_xyz(0.0, 0.8, 0.1)),
            (
                workshop.solid(Cuboid::new(0.16, 0.16, 1.3), Color::srgb(0.3, 0.3, 0.32), 0.3),
                Transform::from_xyz(0.0, 1.0, -0.9)
            ),
            (track.clone(), Transform::from_xyz(-0.75, 0.25, 0.0)),
            (track.clone(), Transform::from_xyz(0.75, 0.25, 0.0)),
        ];
        commands.spawn((
            Transient,
            Tank { seat, ..default() },
            Transform::from_xyz(0.0, 0.0, z).looking_at(Vec3::ZERO, Vec3::Y),
            Visibility::default(),
            parts,
        ));
    }
}

fn read_keys(keys: Res<ButtonInput<KeyCode>>, mut tanks: Query<&mut Tank>) {
    for mut tank in &mut tanks {
        let [left, right, back, forward, fire] = KEYS[tank.seat];
        tank.stick = Vec2::new(axis(&keys, &[left], &[right]), axis(&keys, &[back], &[forward]));
        tank.firing = axis(&keys, &[], &[fire]) > 0.0;
    }
}

fn autopilot(time: Res<Time>, mut tanks: Query<&mut Tank>) {
    for mut tank in &mut tanks {
        let beat = time.elapsed_secs() * (1.5 + 0.4 * tank.seat as f32);
        (tank.stick, tank.firing) = (Vec2::new(0.25 * beat.cos(), 0.3 * beat.sin()), beat > 1.2);
    }
}

fn drive(
    mut commands: Commands,
    time: Res<Time>,
    shell: Res<ShellLook>,
    mut tanks: Query<(Entity, &mut Tank, &mut Transform)>,
) {
    let places: Vec<_> = tanks.iter().map(|(entity, _, at)| (entity, at.translation)).collect();
    for (entity, mut tank, mut at) in &mut tanks {
        at.rotate_y(-tank.stick.x * 1.5 * time.delta_secs());
        let next = at.translation + at.forward() * tank.stick.y * 5.0 * time.delta_secs();
        let rams = places.iter().any(|&(other, place)| {
            other != entity
                && place.distance(next) < (2.0 * TANK_RADIUS).min(place.distance(at.translation))
        });
        if !rams && !is_blocked(next, TANK_RADIUS) {
            at.translation = next;
        }
        tank.reload -= time.delta_secs();
        if tank.firing && tank.reload <= 0.0 {
            tank.reload = RELOAD_SECONDS;
            let muzzle = Transform::from_translation(at.transform_point(Vec3::new(0.0, 1.0, -1.6)));
            commands.spawn((
                Transient,
                Shell { from: entity, velocity: at.forward() * 14.0 },
                shell.0.clone(),
                muzzle,
            ));
        }
    }
}

fn fly_shells(
    mut commands: Commands,
    time: Res<Time>,
    mut round: ResMut<Round>,
    mut shells: Query<(Entity, &Shell, &mut Transform)>,
    mut tanks: Query<(Entity, &mut Tank, &Transform), Without<Shell>>,
) {
    // In short steps, so that a slow frame does not carry a shell through a tank.
    const STEPS: u32 = 8;
    for (entity, shell, mut at) in &mut shells {
        for _ in 0..STEPS {
            at.translation += shell.velocity * time.delta_secs() / STEPS as f32;
            let hit = tanks.iter().any(|(tank, _, place)| {
                tank != shell.from
                    && place.translation.xz().distance(at.translation.xz()) < TANK_RADIUS
            });
            if let Some((_, mut shooter, _)) =
                tanks.get_mut(shell.from).ok().filter(|_| hit && round.lives > 0)
            {
                shooter.hits += 1;
                round.score();
                if shooter.hits == HITS_TO_WIN {
                    round.lose_life();
                }
            }
            if hit || is_blocked(at.translation, 0.0) {
                commands.entity(entity).despawn();
                break;
            }
        }
    }
}
