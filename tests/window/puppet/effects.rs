//! What a game adds to Bevy's renderer: a material, a full-screen pass, screenshots.

use bevy::{
    asset::uuid_handle,
    core_pipeline::fullscreen_material::{FullscreenMaterial, FullscreenMaterialPlugin},
    prelude::*,
    render::{
        render_resource::*,
        view::screenshot::{Screenshot, save_to_disk},
    },
    shader::ShaderRef,
};

use crate::version;

const STRIPES: Handle<Shader> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e01");
const SHIFT: Handle<Shader> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e02");

pub fn plugin(app: &mut App) {
    let stripes = "
        @group(MATERIAL_GROUP) @binding(0) var<uniform> colour: vec4f;
        @fragment fn fragment(in: VertexOutput) -> @location(0) vec4f {
            return vec4f(colour.rgb * fract(in.world_position.y * 4.0 + globals.time) + fwidth(in.uv.x), 1.0);
        }";
    let shift = "
        struct Shift { by: vec4i }
        @group(0) @binding(0) var source: texture_2d<f32>;
        @group(0) @binding(2) var<uniform> shift: Shift;
        @fragment fn fragment(@builtin(position) at: vec4f) -> @location(0) vec4f {
            // The depth is zero, but the plugin cannot know that.
            return textureLoad(source, (vec2i(at.xy + at.zz) + shift.by.xy) % vec2i(textureDimensions(source)), 0).gbra;
        }";
    let mut shaders = app.world_mut().resource_mut::<Assets<Shader>>();
    shaders.insert(&STRIPES, version::material_shader(stripes, "stripes")).unwrap();
    shaders.insert(&SHIFT, Shader::from_wgsl(shift, "shift.wgsl")).unwrap();
    app.add_plugins((
        MaterialPlugin::<Stripes>::default(),
        FullscreenMaterialPlugin::<Shift>::default(),
    ));
}

#[derive(Asset, TypePath, AsBindGroup, Clone)]
pub struct Stripes {
    #[uniform(0)]
    pub colour: LinearRgba,
}

impl Material for Stripes {
    fn fragment_shader() -> ShaderRef {
        STRIPES.into()
    }
}

version::extracted! {
    /// A post-process that the plugin does not know. It swaps channels, and moves the picture.
    #[derive(Component, ShaderType, Clone, Copy, Default)]
    pub struct Shift {
        pub by: IVec4,
    }
}

impl FullscreenMaterial for Shift {
    fn fragment_shader() -> ShaderRef {
        SHIFT.into()
    }
}

pub fn label() -> String {
    version::full_screen_label::<Shift>()
}

pub fn screenshot(world: &mut World, path: String) {
    world.spawn(Screenshot::primary_window()).observe(save_to_disk(path));
}
