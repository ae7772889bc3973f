//! A game's compute passes: one keeps state of its own, and two reach into Bevy's buffers.

use std::{any::TypeId, collections::HashMap};

use bevy::{
    core_pipeline::core_3d::Opaque3d,
    pbr::{MeshInputUniform, MeshUniform},
    prelude::*,
    render::{
        Extract, RenderApp,
        batching::gpu_preprocessing::BatchedInstanceBuffers,
        mesh::allocator::{MeshAllocator, MeshAllocatorSettings},
        render_asset::RenderAssets,
        render_resource::*,
        renderer::{RenderContext, RenderGraph, RenderGraphSystems},
        texture::GpuImage,
    },
};

/// What the scene has asked for. The images have 16x16 texels.
#[derive(Resource, Clone, Default)]
pub struct Kernels {
    /// It changes in every frame, by state that is kept in a buffer.
    pub simulated: Option<Handle<Image>>,
    /// A plane of 1024 vertices, which are raised far out of its bounding box.
    pub sculpted: Option<Handle<Mesh>>,
    /// It shows a sum of the transforms that Bevy's culling left in the last frame.
    pub census: Option<Handle<Image>>,
    /// It shows the last frame's opaque meshes, drawn a second time. It has the window's size.
    pub redrawn: Option<Handle<Image>>,
    /// Each camera that has a viewport gets outlines.
    pub has_outlines: bool,
}

const SOURCE: &str = "
    @group(0) @binding(0) var<storage, read_write> words: array<u32>;
    @group(0) @binding(1) var image: texture_storage_2d<rgba8unorm, write>;
    @group(0) @binding(2) var<uniform> first_vertex: u32;

    fn paint(at: u32, bits: u32) {
        textureStore(image, vec2u(at % 16u, at / 16u), vec4f(unpack4x8unorm(bits >> 8u).rgb, 1.0));
    }

    @compute @workgroup_size(16, 16) fn simulate(@builtin(local_invocation_index) at: u32) {
        words[at] = words[at] * 1664525u + at + 1013904223u;
        paint(at, words[at]);
    }

    // A vertex has eight words, of which the position comes first.
    @compute @workgroup_size(256) fn sculpt(@builtin(local_invocation_index) first: u32) {
        for (var vertex = first; vertex < 1024u; vertex += 256u) {
            let at = 8u * (first_vertex + vertex);
            let wave = sin(bitcast<f32>(words[at]) * 0.9) * sin(bitcast<f32>(words[at + 2u]) * 0.7);
            words[at + 1u] = bitcast<u32>(2.5 * wave * wave);
        }
    }

    @compute @workgroup_size(16, 16) fn census(@builtin(local_invocation_index) at: u32) {
        var sum = 0u;
        for (var mesh = 0u; mesh < arrayLength(&words) / STRIDE; mesh++) {
            sum += words[mesh * STRIDE + at % 12u];
        }
        paint(at, (sum + at) * 2654435761u);
    }";

pub fn plugin(app: &mut App) {
    let settings =
        MeshAllocatorSettings { extra_buffer_usages: BufferUsages::STORAGE, ..default() };
    app.init_resource::<Kernels>()
        .sub_app_mut(RenderApp)
        .init_resource::<Kernels>()
        .add_systems(ExtractSchedule, |mut own: ResMut<Kernels>, main: Extract<Res<Kernels>>| {
            *own = main.clone()
        })
        .insert_resource(settings)
        .add_systems(RenderGraph, run.in_set(RenderGraphSystems::Begin));
}

#[derive(Default)]
struct Kept {
    pipelines: HashMap<&'static str, wgpu::ComputePipeline>,
    counters: Option<Buffer>,
}

impl Kept {
    fn dispatch(
        &mut self,
        context: &mut RenderContext,
        entry: &'static str,
        label: &str,
        entries: &[BindGroupEntry],
    ) {
        let device = context.render_device().wgpu_device().clone();
        let pipeline = self.pipelines.entry(entry).or_insert_with(|| {
            let source = format!("const STRIDE = {}u; {SOURCE}", MeshUniform::min_size().get() / 4);
            let source = ShaderSource::Wgsl(source.into());
            device.create_compute_pipeline(&RawComputePipelineDescriptor {
                label: Some(label),
                layout: None,
                module: &device
                    .create_shader_module(ShaderModuleDescriptor { label: None, source }),
                entry_point: Some(entry),
                compilation_options: default(),
                cache: None,
            })
        });
        let layout = &pipeline.get_bind_group_layout(0);
        let bindings =
            device.create_bind_group(&BindGroupDescriptor { label: None, layout, entries });
        let description = ComputePassDescriptor { label: Some(label), timestamp_writes: None };
        let mut pass = context.command_encoder().begin_compute_pass(&description);
        pass.set_pipeline(pipeline);
        pass.set_bind_group(0, &bindings, &[]);
        pass.dispatch_workgroups(1, 1, 1);
    }
}

fn run(
    kernels: Res<Kernels>,
    images: Res<RenderAssets<GpuImage>>,
    meshes: Res<MeshAllocator>,
    instances: Res<BatchedInstanceBuffers<MeshUniform, MeshInputUniform>>,
    mut context: RenderContext,
    mut kept: Local<Kept>,
) {
    let device = context.render_device().clone();
    let buffer = |usage, contents| {
        device.create_buffer_with_data(&BufferInitDescriptor { label: None, contents, usage })
    };
    let view = |image: &Option<Handle<Image>>| Some(&images.get(image.as_ref()?)?.texture_view);
    if let Some(view) = view(&kernels.simulated) {
        let counters =
            kept.counters.get_or_insert_with(|| buffer(BufferUsages::STORAGE, &[0; 1024])).clone();
        let entries = BindGroupEntries::sequential((counters.as_entire_binding(), view));
        // It starts as the labels of Bevy's passes that cluster lights do.
        kept.dispatch(&mut context, "simulate", "clustering step", &entries);
    }
    if let Some(slice) = kernels.sculpted.as_ref().and_then(|it| meshes.mesh_vertex_slice(&it.id()))
    {
        let first = slice.range.start.to_le_bytes();
        let first = buffer(BufferUsages::UNIFORM, &first);
        let entries = ((0, slice.buffer.as_entire_binding()), (2, first.as_entire_binding()));
        kept.dispatch(&mut context, "sculpt", "sculpt", &BindGroupEntries::with_indices(entries));
    }
    let culled = instances.phase_instance_buffers.get(&TypeId::of::<Opaque3d>());
    if let (Some(view), Some(culled)) = (view(&kernels.census), culled.map(|it| &it.data_buffer))
        && let Some(size) = BufferSize::new(culled.len() as u64 * MeshUniform::min_size().get())
        && let Some(buffer) = culled.buffer()
    {
        let entries = (BufferBinding { buffer, offset: 0, size: Some(size) }, view);
        kept.dispatch(&mut context, "census", "census", &BindGroupEntries::sequential(entries));
    }
}
