//! What a game adds to Bevy's renderer: a material, full-screen passes, a compute pass, read-backs.

use bevy::{
    asset::uuid_handle,
    core_pipeline::fullscreen_material::{FullscreenMaterial, FullscreenMaterialPlugin},
    prelude::*,
    render::{
        RenderApp,
        extract_component::ExtractComponent,
        extract_resource::{ExtractResource, ExtractResourcePlugin},
        render_asset::RenderAssets,
        render_resource::*,
        renderer::{RenderContext, RenderDevice, RenderGraph, RenderGraphSystems},
        texture::GpuImage,
        view::screenshot::{Screenshot, save_to_disk},
    },
    shader::ShaderRef,
};

const STRIPES: Handle<Shader> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e01");
const SHIFT: Handle<Shader> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e02");

pub fn plugin(app: &mut App) {
    let stripes = "
        #import bevy_pbr::{forward_io::VertexOutput, mesh_view_bindings::globals}
        @group(#{MATERIAL_BIND_GROUP}) @binding(0) var<uniform> colour: vec4f;
        @fragment fn fragment(in: VertexOutput) -> @location(0) vec4f {
            return vec4f(colour.rgb * fract(in.world_position.y * 4.0 + globals.time) + fwidth(in.uv.x), 1.0);
        }";
    let shift = "
        struct Shift { by: vec4i }
        @group(0) @binding(0) var source: texture_2d<f32>;
        @group(0) @binding(2) var<uniform> shift: Shift;
        @fragment fn fragment(@builtin(position) at: vec4f) -> @location(0) vec4f {
            return textureLoad(source, (vec2i(at.xy) + shift.by.xy) % vec2i(textureDimensions(source)), 0).gbra;
        }";
    let mut shaders = app.world_mut().resource_mut::<Assets<Shader>>();
    shaders.insert(&STRIPES, Shader::from_wgsl(stripes, "stripes.wgsl")).unwrap();
    shaders.insert(&SHIFT, Shader::from_wgsl(shift, "shift.wgsl")).unwrap();
    app.add_plugins((
        MaterialPlugin::<Stripes>::default(),
        FullscreenMaterialPlugin::<Shift>::default(),
        ExtractResourcePlugin::<Simulated>::default(),
    ));
    app.init_resource::<Simulated>()
        .sub_app_mut(RenderApp)
        .add_systems(RenderGraph, simulate.in_set(RenderGraphSystems::Begin));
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

/// A post-process that the plugin does not know. It swaps channels, and moves the picture.
#[derive(Component, ExtractComponent, ShaderType, Clone, Copy, Default)]
pub struct Shift {
    pub by: IVec4,
}

impl FullscreenMaterial for Shift {
    fn fragment_shader() -> ShaderRef {
        SHIFT.into()
    }
}

/// A 16x16 image that a compute pass changes every frame, from state that it keeps in a buffer.
#[derive(Resource, ExtractResource, Clone, Default)]
pub struct Simulated(pub Handle<Image>);

const SIMULATION: &str = "
    @group(0) @binding(0) var image: texture_storage_2d<rgba8unorm, write>;
    @group(0) @binding(1) var<storage, read_write> counters: array<u32>;
    @compute @workgroup_size(16, 16) fn main(@builtin(local_invocation_index) at: u32) {
        counters[at] = counters[at] * 1664525u + at + 1013904223u;
        let colour = vec4f(unpack4x8unorm(counters[at] >> 8u).rgb, 1.0);
        textureStore(image, vec2u(at % 16u, at / 16u), colour);
    }";

fn simulation(device: &RenderDevice) -> (ComputePipeline, Buffer) {
    let source = ShaderSource::Wgsl(SIMULATION.into());
    let module =
        device.create_and_validate_shader_module(ShaderModuleDescriptor { label: None, source });
    let pipeline = RawComputePipelineDescriptor {
        label: None,
        layout: None,
        module: &module,
        entry_point: None,
        compilation_options: default(),
        cache: None,
    };
    let counters = BufferDescriptor {
        label: None,
        size: 1024,
        usage: BufferUsages::STORAGE,
        mapped_at_creation: false,
    };
    (device.create_compute_pipeline(&pipeline), device.create_buffer(&counters))
}

fn simulate(
    simulated: Res<Simulated>,
    images: Res<RenderAssets<GpuImage>>,
    mut context: RenderContext,
    mut kept: Local<Option<(ComputePipeline, Buffer)>>,
) {
    let Some(image) = images.get(&simulated.0).filter(|_| simulated.0 != Handle::default()) else {
        return;
    };
    let device = context.render_device().clone();
    let (pipeline, counters) = kept.get_or_insert_with(|| simulation(&device));
    let bindings = device.create_bind_group(
        None,
        &pipeline.get_bind_group_layout(0).into(),
        &BindGroupEntries::sequential((&image.texture_view, counters.as_entire_binding())),
    );
    let mut pass = context.command_encoder().begin_compute_pass(&ComputePassDescriptor {
        label: Some("simulate"),
        timestamp_writes: None,
    });
    pass.set_pipeline(pipeline);
    pass.set_bind_group(0, &bindings, &[]);
    pass.dispatch_workgroups(1, 1, 1);
}

pub fn screenshot(world: &mut World, path: String) {
    world.spawn(Screenshot::primary_window()).observe(save_to_disk(path));
}
