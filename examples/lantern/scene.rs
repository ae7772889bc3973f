//! The courtyard, of boxes and balls.

use std::f32::consts::TAU;

use bevy::math::{Affine3A, Quat, Vec3, vec3};

/// As `Object` in `trace.wgsl`.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Object {
    centre: [f32; 3],
    /// About the vertical, in radians.
    turn: f32,
    half_size: [f32; 3],
    pub is_ball: u32,
    colour: [f32; 3],
    material: u32,
}

/// As the constants in `trace.wgsl`.
#[derive(Clone, Copy)]
enum Material {
    Matt,
    Glazed,
    Metal,
    Glass,
    Flame,
}

impl Object {
    fn block(centre: Vec3, turn: f32, half_size: Vec3, colour: Vec3, material: Material) -> Self {
        let [centre, half_size, colour] = [centre, half_size, colour].map(Into::into);
        Self { centre, turn, half_size, is_ball: 0, colour, material: material as u32 }
    }

    fn ball(centre: Vec3, radius: f32, colour: Vec3, material: Material) -> Self {
        Self { is_ball: 1, ..Self::block(centre, 0.0, Vec3::splat(radius), colour, material) }
    }

    /// From the shape that spans -1 to 1.
    pub fn transform(&self) -> Affine3A {
        let (size, turn) = (self.half_size.into(), Quat::from_rotation_y(self.turn));
        Affine3A::from_scale_rotation_translation(size, turn, self.centre.into())
    }
}

/// The first is the flame, which the shader samples as its light.
pub fn objects() -> Vec<Object> {
    use Material::*;
    let (stone, iron) = (vec3(0.62, 0.58, 0.52), vec3(0.32, 0.2, 0.12));
    let mut all = vec![
        Object::ball(vec3(0.0, 1.3, 0.0), 0.1, vec3(620.0, 330.0, 110.0), Flame),
        Object::block(
            vec3(0.0, -0.5, 0.0),
            0.0,
            vec3(60.0, 0.5, 60.0),
            vec3(0.42, 0.4, 0.38),
            Glazed,
        ),
        Object::block(vec3(0.0, 0.08, 0.0), 0.5, vec3(0.55, 0.08, 0.55), stone, Matt),
        Object::block(vec3(0.0, 0.5, 0.0), 0.5, vec3(0.09, 0.36, 0.09), stone, Matt),
        Object::block(vec3(0.0, 0.88, 0.0), 0.5, vec3(0.17, 0.025, 0.17), iron, Metal),
    ];
    let ring = |count: u32, radius: f32, start: f32| {
        let turns = (0..count).map(move |at| start + TAU * at as f32 / count as f32);
        turns.map(move |turn| (turn, Quat::from_rotation_y(turn) * Vec3::Z * radius))
    };
    for (turn, place) in ring(8, 0.27, 0.5 + TAU / 16.0) {
        all.push(Object::block(place.with_y(1.3), turn, vec3(0.018, 0.4, 0.012), iron, Metal));
    }
    for (height, half_width) in [(1.72, 0.42), (1.78, 0.29), (1.84, 0.16)] {
        all.push(Object::block(
            Vec3::Y * height,
            0.5,
            vec3(half_width, 0.03, half_width),
            iron,
            Metal,
        ));
    }
    all.push(Object::block(Vec3::Y * 0.91, 0.5, vec3(0.27, 0.008, 0.27), iron, Metal));
    // A colonnade, which is open towards the camera.
    for (turn, place) in ring(12, 4.4, 0.0).skip(3).take(7) {
        all.push(Object::block(place.with_y(1.3), turn, vec3(0.22, 1.3, 0.22), stone, Matt));
        all.push(Object::block(place.with_y(2.72), turn, vec3(1.2, 0.12, 0.3), stone, Matt));
    }
    for (x, z, radius, colour, material) in [
        (-1.55, 0.9, 0.55, vec3(0.96, 0.98, 0.98), Glass),
        (1.7, 0.3, 0.6, vec3(0.95, 0.95, 0.95), Metal),
        (0.95, 1.7, 0.26, vec3(0.7, 0.06, 0.04), Glazed),
        (-2.3, -1.1, 0.45, vec3(1.0, 0.72, 0.3), Metal),
        (-0.45, 2.0, 0.18, vec3(0.05, 0.4, 0.42), Glazed),
        (1.3, -2.0, 0.4, vec3(0.1, 0.25, 0.7), Glazed),
    ] {
        all.push(Object::ball(vec3(x, radius, z), radius, colour, material));
    }
    all
}
