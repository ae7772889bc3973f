//! The game. The shapes here match those in `assets/canyon.wgsl`.

use bevy::prelude::*;

use crate::common::{
    axis, is_scripted,
    round::{NewRound, Round, is_playing},
};

const RING_SPACING: f32 = 24.0;
const RING_RADIUS: f32 = 1.5;
const SPIRE_SPACING: f32 = 48.0;
const STEERING: f32 = 9.0;

#[derive(Resource, Default, Clone, Copy)]
pub struct Ship {
    pub position: Vec3,
    /// Sideways and up.
    pub drift: Vec2,
    /// Fades from 1 after a ring.
    pub flash: f32,
    stick: Vec2,
}

pub fn plugin(app: &mut App) {
    app.init_resource::<Ship>()
        .add_systems(NewRound, |mut ship: ResMut<Ship>| {
            *ship = Ship { position: Vec3::new(centre(4.0), 3.0, 4.0), ..default() }
        })
        .add_systems(
            Update,
            (read_keys, autopilot.run_if(is_scripted), fly.run_if(is_playing)).chain(),
        );
}

fn centre(z: f32) -> f32 {
    7.0 * (z * 0.03).sin() + 2.5 * (z * 0.071).sin()
}

fn ring(number: f32) -> Vec3 {
    let z = number * RING_SPACING;
    Vec3::new(centre(z) + 2.4 * (number * 2.4).sin(), 3.2 + 1.2 * (number * 1.7).sin(), z)
}

fn hits_rock(at: Vec3) -> bool {
    let number = (at.z / SPIRE_SPACING).floor();
    let across = at.x - centre(at.z);
    let spire = Vec2::new(
        across - 4.2 * (number * 2.1 + 1.0).sin().signum(),
        at.z - (number + 0.75) * SPIRE_SPACING,
    );
    across.abs() > 5.6 + 0.3 * at.y || spire.length() < 1.7 - 0.1 * at.y
}

fn read_keys(keys: Res<ButtonInput<KeyCode>>, mut ship: ResMut<Ship>) {
    use KeyCode::*;
    ship.stick = Vec2::new(
        axis(&keys, &[ArrowLeft, KeyA], &[ArrowRight, KeyD]),
        axis(&keys, &[ArrowDown, KeyS], &[ArrowUp, KeyW]),
    );
}

fn autopilot(mut ship: ResMut<Ship>) {
    let next = ring((ship.position.z / RING_SPACING).ceil());
    let off_centre = |at: Vec3| Vec2::new(at.x - centre(at.z), at.y);
    ship.stick = ((off_centre(next) - off_centre(ship.position)) * 0.25).clamp_length_max(1.0);
}

fn fly(time: Res<Time>, mut ship: ResMut<Ship>, mut round: ResMut<Round>) {
    let (seconds, before, wanted) = (time.delta_secs(), ship.position, ship.stick * STEERING);
    ship.drift.smooth_nudge(&wanted, 6.0, seconds);
    let z = before.z + (13.0 + 0.4 * round.score as f32) * seconds;
    // The current carries the ship most of the way round a bend.
    let x = before.x + 0.8 * (centre(z) - centre(before.z)) + ship.drift.x * seconds;
    ship.position = Vec3::new(x, (before.y + ship.drift.y * seconds).clamp(0.8, 7.0), z);
    ship.flash = (ship.flash - 3.0 * seconds).max(0.0);

    let next = ring((before.z / RING_SPACING).floor() + 1.0);
    if z >= next.z && (ship.position - next).truncate().length() < RING_RADIUS {
        ship.flash = 1.0;
        round.score();
    }
    if hits_rock(ship.position) {
        round.lose_life();
    }
}
