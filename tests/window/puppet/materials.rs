//! Materials whose shaders do more than colour a mesh.

use bevy::{
    asset::uuid_handle,
    pbr::{ExtendedMaterial, MaterialExtension},
    prelude::*,
    render::{render_resource::AsBindGroup, storage::ShaderBuffer},
    shader::ShaderRef,
};

use crate::version::material_shader;

const HILLS: Handle<Shader> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e05");
const TINT: Handle<Shader> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e06");
const FLAGGING: Handle<Shader> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e07");

const HILLS_SOURCE: &str = "
    @vertex fn vertex(in: Vertex) -> VertexOutput {
        var out: VertexOutput;
        let flat = get_world_from_local(in.instance_index) * vec4f(in.position, 1.0);
        let height = 2.5 * pow(abs(sin(flat.x * 0.9) * sin(flat.z * 0.7)), 2.0);
        out.world_position = flat + vec4f(0.0, height, 0.0, 0.0);
        out.position = position_world_to_clip(out.world_position.xyz);
        let normal = normalize(vec3f(sin(flat.x * 1.8), 1.0, sin(flat.z * 1.4)));
        IF !PREPASS_PIPELINE {
            out.world_normal = normal;
        } END
        IF PREPASS_PIPELINE {
            IF NORMAL_PREPASS_OR_DEFERRED_PREPASS {
                out.world_normal = normal;
            } END
            IF MOTION_VECTOR_PREPASS {
                out.previous_world_position = out.world_position;
            } END
            IF UNCLIPPED_DEPTH_ORTHO_EMULATION {
                out.unclipped_depth = out.position.z;
                out.position.z = min(out.position.z, 1.0);
            } END
        } END
        IF VERTEX_OUTPUT_INSTANCE_INDEX {
            out.instance_index = in.instance_index;
        } END
        return out;
    }";

/// Under order-independent transparency it adds its fragment to another pixel's list.
const TINT_SOURCE: &str = "
    @fragment fn fragment(in: VertexOutput) -> @location(0) vec4f {
        let colour = vec4f(0.9, 0.8, fract(in.world_position.y), 0.6);
        IF OIT_ENABLED {
            let mirrored = 2.0 * view.viewport.y + view.viewport.w - in.position.y;
            oit_draw(vec4f(in.position.x, mirrored, in.position.zw), colour);
            if true { discard; }
        } END
        return colour;
    }";

const FLAGGING_SOURCE: &str = "
    @group(MATERIAL_GROUP) @binding(0) var<storage, read_write> was_seen: u32;

    @fragment fn fragment(in: VertexOutput) -> @location(0) vec4f {
        was_seen = 1u;
        return vec4f(0.9, 0.8, fract(in.world_position.y), 0.6);
    }";

pub fn plugin(app: &mut App) {
    let mut shaders = app.world_mut().resource_mut::<Assets<Shader>>();
    shaders.insert(&HILLS, material_shader(HILLS_SOURCE, "hills")).unwrap();
    shaders.insert(&TINT, material_shader(TINT_SOURCE, "tint")).unwrap();
    shaders.insert(&FLAGGING, material_shader(FLAGGING_SOURCE, "flagging")).unwrap();
    app.add_plugins((
        MaterialPlugin::<Hilly>::default(),
        MaterialPlugin::<Tint>::default(),
        MaterialPlugin::<Flagging>::default(),
    ));
}

pub type Hilly = ExtendedMaterial<StandardMaterial, Hills>;

/// Raises a flat mesh far out of its bounding box.
#[derive(Asset, TypePath, AsBindGroup, Clone)]
pub struct Hills {}

impl MaterialExtension for Hills {
    fn vertex_shader() -> ShaderRef {
        HILLS.into()
    }

    fn prepass_vertex_shader() -> ShaderRef {
        HILLS.into()
    }
}

#[derive(Asset, TypePath, AsBindGroup, Clone)]
pub struct Tint {}

impl Material for Tint {
    fn fragment_shader() -> ShaderRef {
        TINT.into()
    }

    fn alpha_mode(&self) -> AlphaMode {
        AlphaMode::Blend
    }
}

/// It is blended, and stores a flag.
#[derive(Asset, TypePath, AsBindGroup, Clone)]
pub struct Flagging {
    #[storage(0, visibility(fragment))]
    pub was_seen: Handle<ShaderBuffer>,
}

impl Material for Flagging {
    fn fragment_shader() -> ShaderRef {
        FLAGGING.into()
    }

    fn alpha_mode(&self) -> AlphaMode {
        AlphaMode::Blend
    }
}
