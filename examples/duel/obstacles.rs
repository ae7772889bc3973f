//! Where the walls and the towers stand.

use bevy::prelude::*;

pub const HALF_WIDTH: f32 = 13.0;
pub const TOWER_RADIUS: f32 = 1.2;
pub const TOWERS: [Vec2; 6] = [
    vec2(-4.5, 1.0),
    vec2(4.5, -1.0),
    vec2(-8.0, -7.0),
    vec2(8.0, 7.0),
    vec2(7.0, -8.0),
    vec2(-7.0, 8.0),
];

/// Whether something of this radius would touch a wall or a tower.
pub fn is_blocked(at: Vec3, radius: f32) -> bool {
    at.xz().abs().max_element() > HALF_WIDTH - radius
        || TOWERS.iter().any(|tower| tower.distance(at.xz()) < TOWER_RADIUS + radius)
}
