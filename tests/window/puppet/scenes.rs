//! Moving scenes for Bevy's renderer, one for each feature that a game may rely on.

use bevy::{
    anti_alias::{
        contrast_adaptive_sharpening::ContrastAdaptiveSharpening, fxaa::Fxaa, smaa::Smaa,
        taa::TemporalAntiAliasing,
    },
    asset::RenderAssetUsages,
    camera::{Hdr, RenderTarget, Viewport},
    core_pipeline::{oit::OrderIndependentTransparencySettings, prepass::*},
    ecs::system::RunSystemOnce,
    light::{
        CascadeShadowConfigBuilder, DirectionalLightShadowMap, FogVolume, NotShadowCaster,
        PointLightShadowMap, VolumetricFog, VolumetricLight,
    },
    material::OpaqueRendererMethod,
    mesh::{VertexAttributeValues, skinning::*},
    pbr::{ScreenSpaceAmbientOcclusion, ScreenSpaceReflections, wireframe::WireframePlugin},
    post_process::{
        auto_exposure::{AutoExposure, AutoExposurePlugin},
        bloom::Bloom,
        dof::DepthOfField,
        effect_stack::ChromaticAberration,
        motion_blur::MotionBlur,
    },
    prelude::*,
    render::{
        gpu_readback::{Readback, ReadbackComplete},
        occlusion_culling::OcclusionCulling,
        render_resource::{Extent3d, TextureDimension, TextureFormat, TextureUsages},
    },
    window::WindowRef,
};

use super::{
    Heard, Tick,
    effects::{Shift, Stripes},
    kernels::Kernels,
    mixture,
    stage::{Prop, Spin, Stage},
};

/// Its mesh and its material are replaced every frame.
#[derive(Component)]
struct Restless;

#[derive(Component)]
struct Sketched;

pub fn plugin(app: &mut App) {
    app.add_plugins((AutoExposurePlugin, WireframePlugin::default()))
        .insert_resource(DirectionalLightShadowMap { size: 256 })
        .insert_resource(PointLightShadowMap { size: 64 })
        .add_systems(Update, (spin, replace_assets, sketch, follow_tick));
}

pub fn spawn(world: &mut World, name: &str) {
    world.insert_resource(Kernels::default());
    if let Some(ingredients) = name.strip_prefix("mixture") {
        return mixture::spawn(world, ingredients.trim());
    }
    if let Some(words) = name.strip_prefix("wall") {
        return super::walls::spawn(world, words);
    }
    world
        .run_system_once_with(
            |name: In<String>, mut stage: Stage| stage.scene(&name),
            name.to_owned(),
        )
        .unwrap();
}

pub fn freeze(world: &mut World) {
    let spinning: Vec<_> = world
        .query_filtered::<Entity, Or<(With<Spin>, With<mixture::Sway>)>>()
        .iter(world)
        .collect();
    spinning
        .into_iter()
        .for_each(|entity| _ = world.entity_mut(entity).remove::<(Spin, mixture::Sway)>());
}

fn viewport(order: isize, [x, y, width, height]: [u32; 4]) -> Camera {
    Camera {
        order,
        viewport: Some(Viewport {
            physical_position: UVec2::new(x, y),
            physical_size: UVec2::new(width, height),
            ..default()
        }),
        ..default()
    }
}

impl Stage<'_, '_> {
    /// With noise, in three mips.
    fn textured(&mut self, format: TextureFormat) {
        let size = Extent3d { width: 16, height: 16, depth_or_array_layers: 1 };
        let mut image = Image::new_uninit(size, TextureDimension::D2, format, default());
        let (mut random, block) = (fastrand::Rng::with_seed(5), format.block_dimensions().0);
        let bytes = (256 + 64 + 16) / (block * block) * format.block_copy_size(None).unwrap();
        image.data = Some((0..bytes).map(|_| random.u8(..)).collect());
        image.texture_descriptor.mip_level_count = 3;
        let material = self.images.add(image).into();
        self.pbr(material, Msaa::Off);
    }

    fn scene(&mut self, name: &str) {
        let plain = StandardMaterial {
            base_color: Color::srgb(0.9, 0.4, 0.2),
            perceptual_roughness: 0.3,
            ..default()
        };
        let glowing =
            StandardMaterial { emissive: LinearRgba::rgb(8.0, 3.0, 1.0), ..plain.clone() };
        let glass = StandardMaterial {
            base_color: Color::srgba(0.2, 0.9, 0.5, 0.5),
            alpha_mode: AlphaMode::Blend,
            ..plain.clone()
        };
        let deferred = StandardMaterial {
            opaque_render_method: OpaqueRendererMethod::Deferred,
            ..plain.clone()
        };
        let over = Camera { order: 1, clear_color: ClearColorConfig::None, ..default() };
        let off = Msaa::Off;
        match name {
            "still" => {
                _ = self.commands.spawn((
                    Prop,
                    Sprite::from_color(Color::WHITE, Vec2::new(70.0, 30.0)),
                    Ticking,
                ))
            }
            "2d" => self.sprites(()),
            "2d-bloom" => self.sprites(Bloom::NATURAL),
            "ui" => {
                self.sprites(off);
                self.ui();
            }
            "gizmos" => _ = self.pbr(plain, Sketched),
            "pbr" => _ = self.pbr(plain, off),
            "msaa" => _ = self.pbr(plain, Msaa::Sample4),
            "hdr" => _ = self.pbr(glowing, (off, Hdr)),
            "transparency" => _ = self.pbr(glass, off),
            "oit" => _ = self.pbr(glass, (off, OrderIndependentTransparencySettings::default())),
            "transmission" => {
                _ = self.pbr(
                    StandardMaterial { specular_transmission: 0.9, thickness: 1.0, ..plain },
                    off,
                )
            }
            "deferred" => _ = self.pbr(deferred, (off, DepthPrepass, DeferredPrepass)),
            "ssr" => _ = self.pbr(deferred, (off, ScreenSpaceReflections::default())),
            "ssr-layers" => {
                self.pbr(deferred.clone(), (off, ScreenSpaceReflections::default()));
                let floor = Mesh3d(self.meshes.add(Plane3d::new(Vec3::Y, Vec2::splat(9.0))));
                let look = (floor, MeshMaterial3d(self.materials.add(deferred)), NotShadowCaster);
                let layer = move |at: u8| {
                    (Prop, look.clone(), Transform::from_xyz(0.0, f32::from(at) * 0.004, 0.0))
                };
                self.commands.spawn_batch((1..80).map(layer));
            }
            "bloom" => _ = self.pbr(glowing, (off, Bloom::NATURAL)),
            "bloom-msaa" => _ = self.pbr(glowing, Bloom::NATURAL),
            "fxaa" => _ = self.pbr(plain, (off, Fxaa::default())),
            "sharpening" => _ = self.pbr(plain, (off, ContrastAdaptiveSharpening::default())),
            "smaa" => {
                _ = self.pbr(plain, (off, Smaa::default(), ContrastAdaptiveSharpening::default()))
            }
            "ssao" => _ = self.pbr(plain, (off, ScreenSpaceAmbientOcclusion::default())),
            "depth-of-field" => {
                _ = self.pbr(
                    glowing,
                    (
                        off,
                        Hdr,
                        DepthOfField { focal_distance: 1.0, aperture_f_stops: 0.01, ..default() },
                    ),
                )
            }
            "depth-of-field-msaa" => {
                _ = self.pbr(
                    glowing,
                    (
                        Hdr,
                        DepthOfField { focal_distance: 1.0, aperture_f_stops: 0.01, ..default() },
                    ),
                )
            }
            "taa" => _ = self.pbr(plain, (off, TemporalAntiAliasing::default())),
            "motion-blur" => {
                _ = self.pbr(
                    plain,
                    (
                        off,
                        MotionBlur { shutter_angle: 3.0, samples: 3 },
                        ChromaticAberration::default(),
                    ),
                )
            }
            "auto-exposure" => _ = self.pbr(glowing, (off, AutoExposure::default())),
            "occlusion-culling" => _ = self.pbr(plain, (off, DepthPrepass, OcclusionCulling)),
            "unknown-effect" => _ = self.pbr(plain, (off, Shift { by: IVec4::new(40, 30, 0, 0) })),
            "own-pixel-effect" => _ = self.pbr(plain, (off, Shift::default())),
            "trails" => self.sprites((
                off,
                Camera { clear_color: ClearColorConfig::None, ..default() },
                Hdr,
            )),
            "trails-msaa" => {
                self.sprites((Camera { clear_color: ClearColorConfig::None, ..default() }, Hdr))
            }
            "fog" => {
                self.pbr(plain, (off, Hdr, VolumetricFog { step_count: 8, ..default() }));
                self.commands.spawn((
                    Prop,
                    FogVolume::default(),
                    Transform::from_scale(Vec3::splat(6.0)),
                ));
            }
            "custom-material" => {
                self.pbr(plain, off);
                let look = (
                    Mesh3d(self.meshes.add(Sphere::new(1.0))),
                    MeshMaterial3d(self.stripes.add(Stripes { colour: LinearRgba::GREEN })),
                );
                self.commands.spawn((Prop, look, Transform::from_xyz(2.0, 1.0, 0.0)));
            }
            "changing-assets" => {
                self.pbr(plain, off);
                self.commands.spawn((Prop, Restless, Transform::from_xyz(-2.0, 1.0, 0.0)));
            }
            "textured" => self.textured(TextureFormat::Rgba8Unorm),
            "compressed" => self.textured(TextureFormat::Bc1RgbaUnorm),
            "dense-mesh" | "dense-mesh-without-shadow" => {
                self.pbr(plain.clone(), Msaa::Sample4);
                let mesh = Mesh3d(self.meshes.add(Sphere::new(0.7).mesh().uv(160, 100)));
                let material = MeshMaterial3d(self.materials.add(plain));
                let place = Transform::from_xyz(-1.5, 1.5, 1.0);
                let mut sphere = self.commands.spawn((Prop, mesh, material, place));
                sphere.insert_if(bevy::light::NotShadowCaster, || name != "dense-mesh");
            }
            "crowd" => self.crowd(plain),
            "particles" => super::particles::spawn(self),
            "sensors" => self.sensors(plain, 5),
            "one-sensor" => self.sensors(plain, 1),
            "skinning" => self.skinned(plain),
            "render-to-texture" | "read-back" => self.monitor(plain, name == "read-back"),
            "compute" => {
                let mut image = Image::new_target_texture(16, 16, TextureFormat::Rgba8Unorm, None);
                image.texture_descriptor.usage |= TextureUsages::STORAGE_BINDING;
                let image = self.images.add(image);
                self.commands
                    .insert_resource(Kernels { simulated: Some(image.clone()), ..default() });
                self.pbr(image.into(), off);
            }
            "stacked" => {
                self.pbr(plain, ());
                self.sprites((over, IsDefaultUiCamera));
                self.ui();
            }
            "split-screen" => {
                self.pbr(plain, viewport(0, [0, 0, 80, 91]));
                self.camera(-3.0, viewport(1, [80, 0, 81, 91]));
            }
            "four-views" => {
                self.pbr(glowing, (off, Bloom::NATURAL, viewport(0, [0, 0, 80, 45])));
                for (order, rect) in
                    [(1, [80, 0, 81, 45]), (2, [0, 45, 80, 46]), (3, [80, 45, 70, 40])]
                {
                    self.camera(-1.5 * order as f32, (off, Hdr, viewport(order, rect)));
                }
            }
            "inset" => {
                self.pbr(plain, off);
                self.camera(-3.0, (off, viewport(1, [100, 25, 50, 40])));
            }
            "two-windows" => {
                self.pbr(plain, off);
                let window =
                    self.commands.spawn((Prop, super::window("second", IVec2::new(400, 0)))).id();
                self.camera(-3.0, (off, RenderTarget::Window(WindowRef::Entity(window))));
            }
            _ => self.surroundings(name, plain),
        }
    }

    pub fn camera(&mut self, x: f32, extras: impl Bundle) -> Entity {
        self.commands
            .spawn((
                Prop,
                Camera3d::default(),
                Transform::from_xyz(x, 2.5, 4.5).looking_at(Vec3::Y * 0.7, Vec3::Y),
            ))
            .insert(extras)
            .id()
    }

    /// A turning box of `material` across the middle of the picture, with the shadows of two lights.
    pub fn pbr(&mut self, material: StandardMaterial, extras: impl Bundle) -> Entity {
        let floor = StandardMaterial {
            opaque_render_method: material.opaque_render_method,
            perceptual_roughness: 0.1,
            ..Color::srgb(0.4, 0.5, 0.7).into()
        };
        let (floor, material) = (self.materials.add(floor), self.materials.add(material));
        self.commands.spawn((
            Prop,
            Mesh3d(self.meshes.add(Plane3d::new(Vec3::Y, Vec2::splat(5.0)))),
            MeshMaterial3d(floor),
        ));
        self.commands.spawn((
            Prop,
            Mesh3d(self.meshes.add(Cuboid::new(2.4, 1.8, 0.8))),
            MeshMaterial3d(material),
            Transform::from_xyz(0.0, 0.9, 0.0),
            Spin(Dir3::Y),
        ));
        let cascades =
            CascadeShadowConfigBuilder { num_cascades: 2, maximum_distance: 14.0, ..default() }
                .build();
        let sun = DirectionalLight { shadow_maps_enabled: true, illuminance: 3000.0, ..default() };
        self.commands.spawn((
            Prop,
            sun,
            VolumetricLight,
            cascades,
            Transform::from_xyz(2.0, 3.0, 1.0).looking_at(Vec3::ZERO, Vec3::Y),
        ));
        self.commands.spawn((
            Prop,
            PointLight { shadow_maps_enabled: true, intensity: 300_000.0, ..default() },
            Transform::from_xyz(-2.0, 3.0, 2.0),
        ));
        self.camera(1.0, extras)
    }

    /// Three thousand small boxes that stand still, round the turning one.
    fn crowd(&mut self, material: StandardMaterial) {
        self.pbr(material.clone(), Msaa::Off);
        let mesh = Mesh3d(self.meshes.add(Cuboid::from_length(0.05)));
        let look = (mesh, MeshMaterial3d(self.materials.add(material)), NotShadowCaster);
        let place =
            |at: u16| Vec3::new(f32::from(at % 60) - 30.0, 1.0, f32::from(at / 60) - 25.0) / 7.0;
        let crowd =
            (0..3000).map(move |at| (Prop, look.clone(), Transform::from_translation(place(at))));
        self.commands.spawn_batch(crowd);
    }

    fn sprites(&mut self, extras: impl Bundle) {
        for at in 0..4 {
            let sprite = Sprite::from_color(
                Color::hsla(80.0 * at as f32, 0.8, 0.6, 0.7),
                Vec2::new(80.0, 14.0),
            );
            self.commands.spawn((
                Prop,
                sprite,
                Transform::from_xyz(30.0 * at as f32 - 45.0, 0.0, at as f32),
                Spin(Dir3::Z),
            ));
        }
        self.commands.spawn((Prop, Camera2d)).insert(extras);
    }

    fn ui(&mut self) {
        let node = Node {
            margin: UiRect::all(px(22)),
            padding: UiRect::all(px(6)),
            border_radius: BorderRadius::all(px(9)),
            overflow: Overflow::clip(),
            ..default()
        };
        self.commands.spawn((
            Prop,
            node,
            BackgroundColor(Color::srgba(0.1, 0.2, 0.6, 0.7)),
            children![Text::new("Two GPUs\nand text")],
        ));
        self.commands.spawn((
            Prop,
            Text2d::new("turning"),
            Transform::from_xyz(30.0, 0.0, 9.0),
            Spin(Dir3::Z),
        ));
    }

    /// A cylinder whose upper half follows a turning joint.
    fn skinned(&mut self, material: StandardMaterial) {
        self.pbr(material.clone(), Msaa::Off);
        let mesh = Cylinder::new(0.3, 2.0).mesh().segments(4).build();
        let heights = mesh
            .attribute(Mesh::ATTRIBUTE_POSITION)
            .unwrap()
            .as_float3()
            .unwrap()
            .iter()
            .map(|position| position[1].max(0.0));
        let weights: Vec<_> = heights.map(|upper| [1.0 - upper, upper, 0.0, 0.0]).collect();
        let mesh = mesh
            .with_inserted_attribute(
                Mesh::ATTRIBUTE_JOINT_INDEX,
                VertexAttributeValues::Uint16x4(vec![[0, 1, 0, 0]; weights.len()]),
            )
            .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, weights);
        let place = Transform::from_xyz(2.0, 1.0, 0.5);
        let joints = vec![
            self.commands.spawn((Prop, place)).id(),
            self.commands.spawn((Prop, place, Spin(Dir3::Z))).id(),
        ];
        let skin =
            SkinnedMesh { inverse_bindposes: self.poses.add(vec![Mat4::IDENTITY; 2]), joints };
        self.commands.spawn((
            Prop,
            Mesh3d(self.meshes.add(mesh)),
            MeshMaterial3d(self.materials.add(material)),
            skin,
            place,
        ));
    }

    /// A second camera's picture, shown on a sprite.
    fn monitor(&mut self, material: StandardMaterial, read_back: bool) {
        let mut image = Image::new_target_texture(64, 48, TextureFormat::Rgba8UnormSrgb, None);
        image.texture_descriptor.usage |= TextureUsages::COPY_SRC;
        let image = self.images.add(image);
        self.pbr(
            material,
            (
                Msaa::Off,
                Camera { order: -1, ..default() },
                RenderTarget::Image(image.clone().into()),
            ),
        );
        self.commands.spawn((
            Prop,
            Sprite::from_image(image.clone()),
            Transform::from_xyz(0.0, 0.0, 9.0).with_scale(Vec3::splat(1.5)),
            Spin(Dir3::Z),
        ));
        self.sprites(Msaa::Off);
        if read_back {
            self.commands.spawn((Prop, Readback::texture(image)));
            // It outlasts the scene, as the last pictures do.
            self.commands.add_observer(|done: On<ReadbackComplete>, mut heard: ResMut<Heard>| {
                heard.0.push(super::digest(&done.data))
            });
        }
    }
}

/// Its angle is set by the [`Tick`].
#[derive(Component)]
struct Ticking;

fn follow_tick(tick: Res<Tick>, mut things: Query<&mut Transform, With<Ticking>>) {
    things
        .iter_mut()
        .for_each(|mut thing| thing.rotation = Quat::from_rotation_z(0.3 + tick.0 as f32 * 0.4));
}

fn spin(mut things: Query<(&Spin, &mut Transform)>) {
    things.iter_mut().for_each(|(spin, mut thing)| thing.rotate_axis(spin.0, 0.13));
}

fn replace_assets(mut stage: Stage, restless: Query<Entity, With<Restless>>, mut count: Local<u8>) {
    for entity in &restless {
        *count = count.wrapping_add(1);
        let texels = (0..64_u8).map(|at| at.wrapping_mul(*count).wrapping_mul(37) | 0x10).collect();
        let size = bevy::render::render_resource::Extent3d {
            width: 4,
            height: 4,
            depth_or_array_layers: 1,
        };
        let image = Image::new(
            size,
            bevy::render::render_resource::TextureDimension::D2,
            texels,
            TextureFormat::Rgba8UnormSrgb,
            RenderAssetUsages::all(),
        );
        let material = stage.materials.add(StandardMaterial::from(stage.images.add(image)));
        let mesh =
            stage.meshes.add(Cylinder::new(0.8, 1.6).mesh().resolution(3 + u32::from(*count % 7)));
        stage.commands.entity(entity).insert((Mesh3d(mesh), MeshMaterial3d(material)));
    }
}

fn sketch(
    mut gizmos: Gizmos,
    sketched: Query<(), With<Sketched>>,
    things: Query<&Transform, With<Spin>>,
) {
    for thing in things.iter().filter(|_| !sketched.is_empty()) {
        gizmos.sphere(thing.to_isometry(), 1.7, Color::WHITE);
        gizmos.axes(*thing, 2.0);
    }
}
