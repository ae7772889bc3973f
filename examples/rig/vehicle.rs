//! The cameras, and where each is in each frame. That depends on the frame's number alone, so any
//! machine can render any frame.

use std::f32::consts::{FRAC_PI_2, TAU};

use bevy::{
    camera::RenderTarget,
    core_pipeline::tonemapping::Tonemapping,
    light::cluster::ClusterConfig,
    prelude::*,
    render::{
        render_resource::{TextureFormat, TextureUsages},
        view::NoIndirectDrawing,
    },
};

use crate::{
    capture::{Sensor, Shot},
    flags::Flags,
    town::PITCH,
};

pub const FIELD_OF_VIEW: f32 = 0.85;
pub const NEAR: f32 = 0.1;
const METRES_A_FRAME: f32 = 0.8;
const TURNING_RADIUS: f32 = 5.0;
const HEIGHT: f32 = 1.9;

pub fn build(mut commands: Commands, flags: Res<Flags>, mut images: ResMut<Assets<Image>>) {
    for number in 0..flags.cameras {
        let mut image = Image::new_target_texture(
            flags.size.x,
            flags.size.y,
            TextureFormat::Rgba8UnormSrgb,
            None,
        );
        image.texture_descriptor.usage |= TextureUsages::COPY_SRC;
        (image.data, image.copy_on_resize) = (None, false);
        let (image, usages) =
            (images.add(image), TextureUsages::RENDER_ATTACHMENT | TextureUsages::COPY_SRC);
        commands.spawn((
            Camera3d { depth_texture_usages: usages.into(), ..default() },
            Projection::from(PerspectiveProjection { fov: FIELD_OF_VIEW, near: NEAR, ..default() }),
            RenderTarget::Image(image.clone().into()),
            Sensor { number, image },
            // Depth can be copied only with one sample, and the sun needs no clusters.
            (Msaa::Off, ClusterConfig::Single, Tonemapping::AcesFitted),
            // Culling on the GPU takes dozens of buffers a camera, and wgpu visits all for each pass.
            NoIndirectDrawing,
            pose(0, number, flags.cameras),
        ));
    }
}

pub fn drive(shot: Res<Shot>, flags: Res<Flags>, mut cameras: Query<(&Sensor, &mut Transform)>) {
    let Some(frame) = shot.frame else { return };
    for (sensor, mut place) in &mut cameras {
        *place = pose(frame, sensor.number, flags.cameras);
    }
}

/// The vehicle circles the four middle blocks. Camera 0 looks ahead, and the others follow clockwise.
pub fn pose(frame: u32, camera: u32, cameras: u32) -> Transform {
    let reach = PITCH - TURNING_RADIUS;
    let side = 2.0 * reach + FRAC_PI_2 * TURNING_RADIUS;
    let driven = frame as f32 * METRES_A_FRAME % (4.0 * side);
    let (straight, turned) =
        ((driven % side).min(2.0 * reach), (driven % side - 2.0 * reach).max(0.0));
    let quarter = Quat::from_rotation_y((driven / side).floor() * FRAC_PI_2);
    let heading = quarter * Quat::from_rotation_y(turned / TURNING_RADIUS);
    let place =
        quarter * Vec3::new(reach, HEIGHT, reach - straight) + heading * Vec3::X * TURNING_RADIUS;
    let rotation = heading * Quat::from_rotation_y(-TAU * camera as f32 / cameras as f32);
    Transform::from_translation(place + rotation * Vec3::NEG_Z * 0.4).with_rotation(rotation)
}
