//! The plaza itself. The window tests include this file, to time the same scene on a GPU server.

use bevy::prelude::*;

pub fn spawn(world: &mut World) {
    world.spawn((
        DirectionalLight { shadow_maps_enabled: true, illuminance: 6000.0, ..default() },
        Transform::from_xyz(3.0, 6.0, 2.0).looking_at(Vec3::ZERO, Vec3::Y),
    ));
    let mut place = |mesh: Mesh, base_color: Color, perceptual_roughness: f32, at: Vec3| {
        let material = StandardMaterial { base_color, perceptual_roughness, ..default() };
        let material = MeshMaterial3d::<StandardMaterial>(world.add_asset(material));
        let mesh = Mesh3d(world.add_asset(mesh));
        world.spawn((mesh, material, Transform::from_translation(at)));
    };
    let ground = Plane3d::new(Vec3::Y, Vec2::splat(40.0));
    place(ground.into(), Color::srgb(0.6, 0.58, 0.55), 0.8, Vec3::ZERO);
    for at in 0..25 {
        let mesh = match at % 2 {
            0 => Sphere::new(0.6).mesh().uv(24, 14),
            _ => Cuboid::new(0.9, 1.2, 0.9).into(),
        };
        let position = Vec3::new((at % 5 - 2) as f32 * 2.0, 0.6, (at / 5 - 2) as f32 * 2.0);
        place(mesh, Color::hsl(at as f32 * 14.0, 0.7, 0.55), 0.15 + at as f32 * 0.03, position);
    }
}

/// Where the camera is after this many seconds.
pub fn viewpoint(seconds: f32) -> Transform {
    let eye = Quat::from_rotation_y(0.4 + seconds * 0.2) * Vec3::new(0.0, 7.0, 9.0);
    Transform::from_translation(eye).looking_at(Vec3::ZERO, Vec3::Y)
}
