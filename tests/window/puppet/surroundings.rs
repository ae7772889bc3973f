//! Scenes with a sky, a generated probe, decals, lenses and the like.

use bevy::{
    asset::RenderAssetUsages,
    camera::RenderTarget,
    core_pipeline::prepass::DepthPrepass,
    light::{CascadeShadowConfigBuilder, GeneratedEnvironmentMapLight, Skybox},
    pbr::{
        ContactShadows,
        decal::{ForwardDecal, ForwardDecalMaterial, ForwardDecalMaterialExt},
        wireframe::Wireframe,
    },
    post_process::effect_stack::{LensDistortion, Vignette},
    prelude::*,
    render::render_resource::{
        Extent3d, TextureDimension, TextureFormat, TextureViewDescriptor, TextureViewDimension,
    },
};

use super::stage::{Prop, Spin, Stage};

impl Stage<'_, '_> {
    pub fn surroundings(&mut self, name: &str, plain: StandardMaterial) {
        match name {
            "skybox" => {
                let sky = self.images.add(cube_map());
                let light = GeneratedEnvironmentMapLight {
                    environment_map: sky.clone(),
                    intensity: 900.0,
                    ..default()
                };
                let sky = Skybox { image: Some(sky), brightness: 900.0, ..default() };
                self.pbr(StandardMaterial { metallic: 1.0, ..plain }, (Msaa::Off, sky, light));
            }
            "contact-shadows" => {
                self.pbr(plain, (Msaa::Off, ContactShadows::default()));
                let light = SpotLight {
                    intensity: 3e6,
                    shadow_maps_enabled: true,
                    contact_shadows_enabled: true,
                    ..default()
                };
                let place = Transform::from_xyz(3.0, 2.0, 2.0).looking_at(Vec3::ZERO, Vec3::Y);
                self.commands.spawn((Prop, light, place));
            }
            "decal" => {
                self.pbr(plain, (Msaa::Off, DepthPrepass));
                self.decal();
            }
            "avenue" => self.avenue(plain),
            "wireframe" => {
                self.pbr(plain.clone(), Msaa::Off);
                let mesh = Mesh3d(self.meshes.add(Sphere::new(1.2).mesh().uv(8, 6)));
                let material = MeshMaterial3d(self.materials.add(plain));
                let place = Transform::from_xyz(2.0, 1.0, 0.0);
                self.commands.spawn((Prop, Wireframe, mesh, material, place, Spin(Dir3::X)));
            }
            "lens" => {
                _ = self.pbr(plain, (Msaa::Off, LensDistortion::default(), Vignette::default()))
            }
            "viewport-node" => {
                let image = Image::new_target_texture(8, 8, TextureFormat::Rgba8UnormSrgb, None);
                let target = RenderTarget::Image(self.images.add(image).into());
                let camera = self.pbr(plain, (Camera { order: -1, ..default() }, target));
                let node =
                    Node { left: px(30), top: px(15), width: px(90), height: px(60), ..default() };
                self.commands.spawn((Prop, node, ViewportNode::new(camera)));
                self.commands.spawn((Prop, Camera2d));
            }
            _ => panic!("unknown scene `{name}`"),
        }
    }

    /// Turning posts, whose shadows fall in each of four cascades.
    fn avenue(&mut self, plain: StandardMaterial) {
        let material = MeshMaterial3d(self.materials.add(plain));
        let ground = Mesh3d(self.meshes.add(Plane3d::new(Vec3::Y, Vec2::splat(40.0))));
        self.commands.spawn((Prop, ground, material.clone()));
        let post = Mesh3d(self.meshes.add(Cuboid::new(0.9, 0.8, 0.2)));
        for at in 0..24 {
            let place = Transform::from_xyz((at % 3) as f32 - 0.5, 0.4, 3.0 - at as f32 * 0.8);
            self.commands.spawn((Prop, post.clone(), material.clone(), place, Spin(Dir3::Y)));
        }
        let cascades = CascadeShadowConfigBuilder {
            first_cascade_far_bound: 4.0,
            maximum_distance: 32.0,
            ..default()
        };
        let sun = DirectionalLight { shadow_maps_enabled: true, illuminance: 3000.0, ..default() };
        let place = Transform::from_xyz(3.0, 2.0, -1.0).looking_at(Vec3::ZERO, Vec3::Y);
        self.commands.spawn((Prop, sun, cascades.build(), place));
        self.camera(1.0, (Msaa::Off, DepthPrepass));
    }

    fn decal(&mut self) {
        let material = self.decals.add(ForwardDecalMaterial {
            base: StandardMaterial::from(Color::srgb(0.1, 0.9, 0.1)),
            extension: ForwardDecalMaterialExt { depth_fade_factor: 1.0 },
        });
        let place = Transform::from_scale(Vec3::splat(4.0));
        self.commands.spawn((Prop, ForwardDecal, MeshMaterial3d(material), place));
    }
}

fn cube_map() -> Image {
    let size = Extent3d { width: 8, height: 8, depth_or_array_layers: 6 };
    let texels = (0..8 * 8 * 6 * 4_u32).map(|at| (at * 53 % 251) as u8).collect();
    let format = TextureFormat::Rgba8UnormSrgb;
    let mut image =
        Image::new(size, TextureDimension::D2, texels, format, RenderAssetUsages::all());
    image.texture_view_descriptor =
        Some(TextureViewDescriptor { dimension: Some(TextureViewDimension::Cube), ..default() });
    image
}
