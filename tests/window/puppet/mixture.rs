//! A scene made of any of Bevy's effects and a game's own techniques, under a camera that sways.

use bevy::{
    anti_alias::{
        contrast_adaptive_sharpening::ContrastAdaptiveSharpening, fxaa::Fxaa, smaa::Smaa,
        taa::TemporalAntiAliasing,
    },
    camera::{Hdr, Viewport, visibility::NoFrustumCulling},
    core_pipeline::{Core3d, oit::OrderIndependentTransparencySettings, prepass::*},
    ecs::schedule::SingleThreadedExecutor,
    light::{CascadeShadowConfigBuilder, FogVolume, VolumetricFog, VolumetricLight},
    material::OpaqueRendererMethod,
    post_process::{
        auto_exposure::AutoExposure, bloom::Bloom, dof::DepthOfField, motion_blur::MotionBlur,
    },
    prelude::*,
    render::{
        Extract, RenderApp,
        occlusion_culling::OcclusionCulling,
        render_resource::{TextureFormat, TextureUsages},
        storage::ShaderBuffer,
        view::NoIndirectDrawing,
    },
};

use super::{
    effects::{Shift, Stripes},
    kernels::Kernels,
    materials::{Flagging, Hills, Hilly, Tint},
    stage::{Prop, Spin},
};

/// What can be mixed. `msaa` is left out beside those that Bevy does not offer with it.
pub const INGREDIENTS: [&str; 25] = [
    "msaa",
    "bloom",
    "fxaa",
    "smaa",
    "sharpening",
    "taa",
    "ssao",
    "depth-of-field",
    "motion-blur",
    "auto-exposure",
    "oit",
    "deferred",
    "fog",
    "occlusion-culling",
    "shift",
    "two-views",
    "glass",
    "transmission",
    "hills",
    "tint",
    "flagging",
    "sculpted",
    "simulated",
    "census",
    "pillars",
];
const WITHOUT_MSAA: [&str; 4] = ["taa", "ssao", "oit", "deferred"];

/// Where a camera sways about, and the frames for which it has.
#[derive(Component)]
pub struct Sway(Vec3, f32);

pub fn plugin(app: &mut App) {
    app.add_systems(Update, sway).sub_app_mut(RenderApp).add_systems(ExtractSchedule, fix_order);
}

/// Bevy leaves some pairs of effects unordered, and on several threads those race for the main textures.
fn fix_order(
    mixed: Extract<Query<(), With<Sway>>>,
    mut schedules: ResMut<Schedules>,
    mut is_fixed: Local<bool>,
) {
    if !mixed.is_empty() && !std::mem::replace(&mut *is_fixed, true) {
        schedules.get_mut(Core3d).unwrap().set_executor(SingleThreadedExecutor::new());
    }
}

fn sway(mut cameras: Query<(&mut Sway, &mut Transform)>) {
    for (mut sway, mut place) in &mut cameras {
        sway.1 += 1.0;
        place.translation =
            sway.0 + Vec3::new(sway.1 * 0.31, 0.0, sway.1 * 0.17).map(f32::sin) * 0.4;
        // It turns fastest where it moves least.
        place.rotation = Quat::from_rotation_y((sway.1 * 0.31).cos() * 0.12);
    }
}

pub fn spawn(world: &mut World, ingredients: &str) {
    let ingredients: Vec<_> = ingredients.split_terminator(',').collect();
    let has = |name| ingredients.contains(&name);
    let method = if has("deferred") {
        OpaqueRendererMethod::Deferred
    } else {
        OpaqueRendererMethod::Forward
    };
    let plain = |colour: Color| StandardMaterial { opaque_render_method: method, ..colour.into() };
    let ground = Plane3d::new(Vec3::Y, Vec2::splat(7.0)).mesh().subdivisions(30);
    if has("hills") {
        let base = Color::srgb(0.5, 0.7, 0.4).into();
        place(world, ground, Hilly { base, extension: Hills {} }, Vec3::ZERO);
    } else {
        let ground = place(world, ground, plain(Color::srgb(0.4, 0.5, 0.7)), Vec3::ZERO);
        let mesh = ground.get::<Mesh3d>().map(|it| it.0.clone());
        world.resource_mut::<Kernels>().sculpted = mesh.filter(|_| has("sculpted"));
    }
    let glowing =
        StandardMaterial { emissive: LinearRgba::rgb(3.0, 1.0, 0.3), ..plain(Color::WHITE) };
    // Beside hills it is low, so that no bounding box reaches the upper half of the picture.
    let height = if has("hills") || has("sculpted") { 0.8 } else { 2.6 };
    place(world, Cuboid::new(1.2, height, 0.5), glowing, Vec3::Y * height / 2.0)
        .insert(Spin(Dir3::Y));
    for name in &ingredients {
        add_prop(world, name);
    }

    // A mesh that is culled would leave whatever an earlier frame had in its place.
    let mut meshes = world.query_filtered::<Entity, With<Mesh3d>>();
    for mesh in meshes.iter(world).filter(|_| has("census")).collect::<Vec<_>>() {
        world.entity_mut(mesh).insert(NoFrustumCulling);
    }

    let cascades = CascadeShadowConfigBuilder {
        first_cascade_far_bound: 3.0,
        maximum_distance: 24.0,
        ..default()
    };
    let sun = DirectionalLight { shadow_maps_enabled: true, illuminance: 2000.0, ..default() };
    let aim = Transform::from_xyz(3.0, 1.6, -1.0).looking_at(Vec3::ZERO, Vec3::Y);
    world.spawn((Prop, sun, VolumetricLight, cascades.build(), aim));
    world.spawn((
        Prop,
        PointLight { intensity: 200_000.0, ..default() },
        Transform::from_xyz(-2.0, 3.0, 2.0),
    ));
    world.insert_resource(GlobalAmbientLight { brightness: 500.0, ..default() });

    let halves = [(0, 45), (45, 46)].map(|(top, rows)| {
        let (physical_position, physical_size) =
            (UVec2::new(0, top), UVec2::new(super::SIZE.x, rows));
        Some(Viewport { physical_position, physical_size, ..default() })
    });
    for (order, viewport) in (0..).zip(if has("two-views") { &halves[..] } else { &[None] }) {
        let mut camera = world.spawn((
            Prop,
            Camera3d::default(),
            Camera { order, viewport: viewport.clone(), ..default() },
        ));
        let msaa = if has("msaa") && !WITHOUT_MSAA.into_iter().any(has) {
            Msaa::Sample4
        } else {
            Msaa::Off
        };
        camera.insert((msaa, Sway(Vec3::new(0.0, 1.5, 5.0 + order as f32), 0.0)));
        ingredients.iter().for_each(|name| add_effect(&mut camera, name));
    }
}

fn place<M: Material>(
    world: &mut World,
    mesh: impl Into<Mesh>,
    material: M,
    at: Vec3,
) -> EntityWorldMut<'_> {
    let look = (Mesh3d(world.add_asset(mesh)), MeshMaterial3d::<M>(world.add_asset(material)));
    world.spawn((Prop, look, Transform::from_translation(at)))
}

fn add_prop(world: &mut World, name: &str) {
    let pane = Cuboid::new(0.9, 2.4, 0.1);
    let at = |x, z| Vec3::new(x, 1.4, z);
    match name {
        "glass" => {
            let glass = Color::srgba(0.2, 0.9, 0.5, 0.5).into();
            place::<StandardMaterial>(world, pane, glass, at(-0.7, 2.0));
        }
        "transmission" => {
            let clear =
                StandardMaterial { specular_transmission: 0.9, thickness: 1.0, ..default() };
            place(world, Sphere::new(0.6), clear, at(1.0, 1.5));
        }
        "tint" => _ = place(world, Sphere::new(0.5), Tint {}, Vec3::new(-1.6, 2.0, 2.4)),
        "flagging" => {
            let was_seen = world.add_asset(ShaderBuffer::from(vec![0_u32]));
            place(world, pane, Flagging { was_seen }, at(1.8, 1.0));
        }
        "simulated" | "census" => {
            let mut image = Image::new_target_texture(16, 16, TextureFormat::Rgba8Unorm, None);
            image.texture_descriptor.usage |= TextureUsages::STORAGE_BINDING;
            let image: Handle<Image> = world.add_asset(image);
            let mut kernels = world.resource_mut::<Kernels>();
            let (kernel, x) = match name {
                "census" => (&mut kernels.census, -2.6),
                _ => (&mut kernels.simulated, -1.5),
            };
            *kernel = Some(image.clone());
            place::<StandardMaterial>(world, pane, image.into(), at(x, 0.6));
        }
        "redrawn" => {
            let (width, height) = super::SIZE.into();
            let mut image =
                Image::new_target_texture(width, height, TextureFormat::Rgba8UnormSrgb, None);
            image.texture_descriptor.usage |= TextureUsages::COPY_SRC;
            let image: Handle<Image> = world.add_asset(image);
            world.resource_mut::<Kernels>().redrawn = Some(image.clone());
            place(
                world,
                Cuboid::new(3.0, 2.0, 0.1),
                StandardMaterial { unlit: true, ..image.into() },
                at(-2.0, 1.0),
            );
        }
        "outlines" => world.resource_mut::<Kernels>().has_outlines = true,
        "pillars" => add_pillars(world),
        "fog" => {
            _ = world.spawn((Prop, FogVolume::default(), Transform::from_scale(Vec3::splat(6.0))))
        }
        _ => assert!(INGREDIENTS.contains(&name), "unknown ingredient `{name}`"),
    }
}

/// Each material is a set of batches of its own, so culling them takes enough dispatches for the lists to be
/// shared, even on a Bevy that spends only one on a set. The outer ones leave the view and enter it as the
/// camera sways.
fn add_pillars(world: &mut World) {
    let mesh = Mesh3d(world.add_asset(Cuboid::new(0.1, 2.2, 0.06)));
    for column in 0..60_u8 {
        let colour = Color::hsl(f32::from(column) * 47.0 % 360.0, 0.8, 0.5).into();
        let look = (mesh.clone(), MeshMaterial3d::<Stripes>(world.add_asset(Stripes { colour })));
        for z in [-2.5, -1.5, 1.0] {
            let at = Transform::from_xyz(f32::from(column) * 0.2 - 5.9, 1.2, z);
            world.spawn((Prop, look.clone(), at, Spin(Dir3::Y)));
        }
    }
}

fn add_effect(camera: &mut EntityWorldMut, name: &str) {
    // A wider blur would hide the other ingredients.
    let blur = DepthOfField {
        focal_distance: 1.0,
        aperture_f_stops: 0.02,
        max_circle_of_confusion_diameter: 6.0,
        ..default()
    };
    match name {
        "bloom" => camera.insert(Bloom { max_mip_dimension: 64, ..Bloom::ANAMORPHIC }),
        "fxaa" => camera.insert(Fxaa::default()),
        "smaa" => camera.insert(Smaa::default()),
        "sharpening" => camera.insert(ContrastAdaptiveSharpening::default()),
        "taa" => camera.insert(TemporalAntiAliasing::default()),
        "ssao" => camera.insert(crate::version::far_reaching_ssao()),
        "depth-of-field" => camera.insert((Hdr, blur)),
        "motion-blur" => camera.insert(MotionBlur { shutter_angle: 3.0, samples: 2 }),
        "auto-exposure" => camera.insert(AutoExposure::default()),
        "oit" => camera.insert(OrderIndependentTransparencySettings::default()),
        "deferred" => camera.insert((DepthPrepass, DeferredPrepass)),
        "fog" => camera.insert((Hdr, VolumetricFog { step_count: 6, ..default() })),
        "occlusion-culling" => camera.insert((DepthPrepass, OcclusionCulling)),
        "redrawn" => camera.insert(NoIndirectDrawing),
        "shift" => camera.insert(Shift { by: IVec4::new(40, 30, 0, 0) }),
        _ => camera,
    };
}
