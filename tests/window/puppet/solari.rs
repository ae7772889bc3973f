//! A small room for Bevy's ray-traced lighting.

use bevy::{
    camera::CameraMainTextureUsages,
    prelude::*,
    render::render_resource::TextureUsages,
    solari::{
        pathtracer::{Pathtracer, PathtracingPlugin},
        prelude::*,
    },
};

use super::{Tick, stage::Prop};

/// It moves, so the top-level structure is built again in every frame.
#[derive(Component)]
struct Animated;

pub fn plugin(app: &mut App) {
    let advance = |tick: Res<Tick>, mut animated: Query<&mut Transform, With<Animated>>| {
        animated.iter_mut().for_each(|mut it| it.translation.x = (tick.0 as f32 * 0.2).sin())
    };
    app.add_plugins((SolariPlugins, PathtracingPlugin)).add_systems(Update, advance);
}

pub fn spawn(world: &mut World, is_path_traced: bool) {
    let glowing =
        StandardMaterial { emissive: LinearRgba::rgb(9000.0, 5000.0, 2000.0), ..default() };
    let shiny = StandardMaterial { metallic: 1.0, perceptual_roughness: 0.3, ..default() };
    let props: [(Mesh, StandardMaterial, Vec3); 4] = [
        (
            Cuboid::from_length(0.8).into(),
            Color::srgb(0.8, 0.2, 0.1).into(),
            Vec3::new(0.0, 0.4, 1.0),
        ),
        (Cuboid::new(12.0, 0.2, 12.0).into(), Color::WHITE.into(), Vec3::NEG_Y * 0.1),
        (Sphere::new(0.7).mesh().uv(12, 8), shiny, Vec3::new(1.5, 0.7, -0.5)),
        (Cuboid::from_length(0.5).into(), glowing, Vec3::new(-1.5, 1.2, 0.0)),
    ];
    for (at, (mesh, material, place)) in props.into_iter().enumerate() {
        let (mesh, material) = (
            world.add_asset(mesh.with_generated_tangents().unwrap()),
            world.add_asset::<StandardMaterial>(material),
        );
        let traced = (Prop, RaytracingMesh3d(mesh.clone()), MeshMaterial3d(material));
        let mut prop = world.spawn((traced, Transform::from_translation(place)));
        if !is_path_traced {
            prop.insert(Mesh3d(mesh));
        }
        if at == 0 {
            prop.insert(Animated);
        }
    }
    let look_from = |x, y, z| Transform::from_xyz(x, y, z).looking_at(Vec3::ZERO, Vec3::Y);
    world.spawn((
        Prop,
        DirectionalLight { illuminance: 2000.0, ..default() },
        look_from(1.0, 3.0, 2.0),
    ));
    let usages = CameraMainTextureUsages::default().with(TextureUsages::STORAGE_BINDING);
    let mut camera =
        world.spawn((Prop, Camera3d::default(), Msaa::Off, usages, look_from(0.0, 2.5, 5.0)));
    if is_path_traced {
        camera.insert(Pathtracer::default())
    } else {
        camera.insert(SolariLighting::default())
    };
}
