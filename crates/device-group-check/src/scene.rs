//! Two views of some spheres side by side, and a third on a panel. The panel is upside down, so its
//! pixels must cross between the GPUs.

use bevy::{
    asset::uuid_handle,
    camera::{RenderTarget, Viewport},
    light::{CascadeShadowConfigBuilder, DirectionalLightShadowMap},
    prelude::*,
    render::render_resource::{AsBindGroup, TextureFormat},
    shader::ShaderRef,
};

use crate::findings::Task;

const SHADER: Handle<Shader> = uuid_handle!("b6f3a0f4-52c1-4d0b-8f53-6a2f9d1c7e10");
const WALL: Handle<Wall> = uuid_handle!("b6f3a0f4-52c1-4d0b-8f53-6a2f9d1c7e11");

/// Integers, so that every driver gets the same.
const SOURCE: &str = "
    @group(#{MATERIAL_BIND_GROUP}) @binding(0) var<uniform> load: vec4u;
    @fragment fn fragment(@builtin(position) at: vec4f) -> @location(0) vec4f {
        var hash = u32(at.x) + 4096u * u32(at.y);
        for (var round = load.x; round > 0u; round--) {
            hash = (hash ^ (hash >> 15u)) * 2246822519u + 1u;
        }
        return vec4f(vec3f(0.1, 0.15, 0.3) + 0.2 * unpack4x8unorm(hash).rgb, 1.0);
    }";

/// The backdrop, which takes as long as it is told to.
#[derive(Asset, TypePath, AsBindGroup, Clone)]
pub struct Wall {
    #[uniform(0)]
    load: UVec4,
}

impl Material for Wall {
    fn fragment_shader() -> ShaderRef {
        SHADER.into()
    }
}

#[derive(Component)]
struct Carousel;

pub fn build(app: &mut App, task: &Task) -> RenderTarget {
    let world = app
        .add_plugins(MaterialPlugin::<Wall>::default())
        .insert_resource(DirectionalLightShadowMap { size: 512 })
        .world_mut();
    let _ = world
        .resource_mut::<Assets<Shader>>()
        .insert(&SHADER, Shader::from_wgsl(SOURCE, "wall.wgsl"));
    set_load(world, task.load.unwrap_or(1));
    let wall = world.add_asset(Plane3d::new(Vec3::Z, Vec2::splat(40.0)));
    world.spawn((Mesh3d(wall), MeshMaterial3d(WALL), Transform::from_xyz(0.0, 0.0, -4.0)));
    let cascades =
        CascadeShadowConfigBuilder { num_cascades: 1, maximum_distance: 14.0, ..default() };
    let sun = DirectionalLight { shadow_maps_enabled: true, illuminance: 4000.0, ..default() };
    world.spawn((
        sun,
        cascades.build(),
        Transform::from_xyz(1.0, 2.0, 1.0).looking_at(Vec3::ZERO, Vec3::Y),
    ));
    let (ball, carousel) = (
        world.add_asset(Sphere::new(0.6).mesh().uv(16, 10)),
        world.spawn((Carousel, Visibility::Visible)).id(),
    );
    for turn in (0..8).map(|at| at as f32 / 8.0) {
        let paint = world.add_asset::<StandardMaterial>(Color::hsl(360.0 * turn, 0.8, 0.5));
        let place =
            Transform::from_translation((Rot2::turn_fraction(turn) * Vec2::X * 1.3).extend(turn));
        world.spawn((Mesh3d(ball.clone()), MeshMaterial3d(paint), place, ChildOf(carousel)));
    }
    set_angle(world, 0.0);
    add_cameras(world, task)
}

fn add_cameras(world: &mut World, task: &Task) -> RenderTarget {
    let size = UVec2::from(task.size);
    let mut image = |size: UVec2| {
        world.add_asset(Image::new_target_texture(
            size.x,
            size.y,
            TextureFormat::Rgba8UnormSrgb,
            None,
        ))
    };
    let (panel, target) = (
        image(size / 4),
        if task.has_window { default() } else { RenderTarget::from(image(size)) },
    );
    let camera = |order: isize, viewport| {
        let place = Transform::from_xyz(order as f32, 0.5, 7.0).looking_at(Vec3::ZERO, Vec3::Y);
        (Camera3d::default(), Camera { order, viewport, ..default() }, place)
    };
    world.spawn((camera(-1, None), RenderTarget::from(panel.clone())));
    let views = [0, 1].map(|side| {
        let physical_size = UVec2::new(size.x / 2, size.y);
        let viewport = Viewport {
            physical_position: UVec2::X * side * size.x / 2,
            physical_size,
            ..default()
        };
        world.spawn((camera(side as isize, Some(viewport)), target.clone())).id()
    });
    let node = Node { width: px(size.x / 4), height: px(size.y / 4), ..default() };
    world.spawn((node, ImageNode::new(panel).with_flip_y(), UiTargetCamera(views[1])));
    target
}

pub fn set_load(world: &mut World, load: u32) {
    let _ = world.resource_mut::<Assets<Wall>>().insert(&WALL, Wall { load: UVec4::splat(load) });
}

pub fn set_angle(world: &mut World, angle: f32) {
    let all: Vec<_> = world.query_filtered::<Entity, With<Carousel>>().iter(world).collect();
    for carousel in all {
        world.entity_mut(carousel).insert(Transform::from_rotation(Quat::from_rotation_z(angle)));
    }
}
