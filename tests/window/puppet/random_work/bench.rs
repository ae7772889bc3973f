//! The resources that the operations work on.

use std::{collections::HashMap, num::NonZeroU32};

use wgpu::*;

use super::{
    meshes::Meshes,
    operands::{BUFFER_BYTES, FORMAT, MIPS, SIZE},
    quads::Quads,
    raw::Raw,
};

pub struct Bench {
    pub device: Device,
    pub state: State,
    pub raw: Raw,
    /// One that clamps, and one that repeats.
    pub samplers: [Sampler; 2],
    pub layouts: [BindGroupLayout; 2],
    /// Too much for a device on standby to miss, so a write to it wakes them.
    pub many_layers: Texture,
    module: ShaderModule,
    pipelines: HashMap<Variant, RenderPipeline>,
    kernels: HashMap<&'static str, ComputePipeline>,
}

/// What one sequence leaves behind.
pub struct State {
    /// A uniform that says how far some shaders read, and another that a shader may write meanwhile.
    pub reach: [Buffer; 2],
    /// Each with mips and two layers.
    pub textures: [Texture; 3],
    pub multisampled: [Texture; 2],
    /// With one sample, with four, and with four of 24 bits.
    pub depths: [Texture; 3],
    pub buffers: [Buffer; 2],
    /// Each is used once. The validation layer 1.3.239 forgets a reset that follows a query's end in
    /// one batch, if the query begins again in the next.
    pub queries: QuerySet,
    pub queries_used: u32,
    pub read_backs: Vec<Buffer>,
    /// Made when they are first drawn.
    pub meshes: Option<Meshes>,
    pub quads: Option<Quads>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Variant {
    pub vertex: &'static str,
    pub fragment: &'static str,
    pub samples: u32,
    pub depth: Option<(TextureFormat, CompareFunction)>,
    pub views: Option<NonZeroU32>,
}

pub fn buffer(device: &Device, label: Option<&str>, usage: BufferUsages) -> Buffer {
    let (size, usage) = (BUFFER_BYTES, usage | BufferUsages::COPY_DST);
    device.create_buffer(&BufferDescriptor { label, size, usage, mapped_at_creation: false })
}

impl State {
    fn new(device: &Device) -> Self {
        use TextureUsages as Usage;
        let texture = |format, mip_level_count, depth_or_array_layers, sample_count, usage| {
            device.create_texture(&TextureDescriptor {
                label: None,
                size: Extent3d { width: SIZE.x, height: SIZE.y, depth_or_array_layers },
                mip_level_count,
                sample_count,
                dimension: TextureDimension::D2,
                format,
                usage: Usage::RENDER_ATTACHMENT | Usage::TEXTURE_BINDING | usage,
                view_formats: &[],
            })
        };
        let (general, depth) = (
            Usage::STORAGE_BINDING | Usage::COPY_SRC | Usage::COPY_DST,
            TextureFormat::Depth32Float,
        );
        let stored = BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::QUERY_RESOLVE;
        let queries = QuerySetDescriptor { label: None, ty: QueryType::Occlusion, count: 256 };
        Self {
            reach: [(); 2]
                .map(|()| buffer(device, None, BufferUsages::UNIFORM | BufferUsages::STORAGE)),
            textures: [(); 3].map(|()| texture(FORMAT, MIPS, 2, 1, general)),
            multisampled: [(); 2].map(|()| texture(FORMAT, 1, 1, 4, Usage::COPY_SRC)),
            depths: [
                texture(depth, 1, 1, 1, Usage::COPY_SRC | Usage::COPY_DST),
                texture(depth, 1, 1, 4, Usage::empty()),
                texture(TextureFormat::Depth24PlusStencil8, 1, 1, 4, Usage::empty()),
            ],
            // They have the names of buffers of Bevy's.
            buffers: ["oit_heads", "oit_nodes"].map(|name| buffer(device, Some(name), stored)),
            queries: device.create_query_set(&queries),
            queries_used: 0,
            read_backs: Vec::new(),
            meshes: None,
            quads: None,
        }
    }
}

impl Bench {
    pub fn new(device: &Device) -> Self {
        let layout = |visibility, kinds: &[BindingType]| {
            let entry =
                |(binding, &ty)| BindGroupLayoutEntry { binding, visibility, ty, count: None };
            let entries: Vec<_> = (0..).zip(kinds).map(entry).collect();
            device.create_bind_group_layout(&BindGroupLayoutDescriptor {
                label: None,
                entries: &entries,
            })
        };
        let view_dimension = TextureViewDimension::D2;
        let sample_type = TextureSampleType::Float { filterable: false };
        let sampled =
            |multisampled| BindingType::Texture { sample_type, view_dimension, multisampled };
        let words = |read_only| BindingType::Buffer {
            ty: BufferBindingType::Storage { read_only },
            has_dynamic_offset: false,
            min_binding_size: None,
        };
        let access = StorageTextureAccess::WriteOnly;
        let stored = BindingType::StorageTexture { access, format: FORMAT, view_dimension };
        let sampler = BindingType::Sampler(SamplerBindingType::NonFiltering);
        let uniform = BindingType::Buffer {
            ty: BufferBindingType::Uniform,
            has_dynamic_offset: false,
            min_binding_size: None,
        };
        let readers = ShaderStages::FRAGMENT | ShaderStages::COMPUTE;
        Self {
            layouts: [
                layout(
                    readers,
                    &[sampled(false), sampled(true), words(true), sampler, sampler, uniform],
                ),
                layout(readers | ShaderStages::VERTEX, &[stored, words(false)]),
            ],
            many_layers: device.create_texture(&TextureDescriptor {
                label: None,
                size: Extent3d { depth_or_array_layers: 600, ..Default::default() },
                mip_level_count: 1,
                sample_count: 1,
                dimension: TextureDimension::D2,
                format: FORMAT,
                usage: TextureUsages::COPY_DST,
                view_formats: &[],
            }),
            module: device.create_shader_module(include_wgsl!("shader.wgsl")),
            state: State::new(device),
            raw: Raw::new(device),
            samplers: [AddressMode::ClampToEdge, AddressMode::Repeat].map(|address_mode_v| {
                device.create_sampler(&SamplerDescriptor { address_mode_v, ..Default::default() })
            }),
            device: device.clone(),
            pipelines: HashMap::new(),
            kernels: HashMap::new(),
        }
    }

    fn layout(&self, groups: usize) -> PipelineLayout {
        let bind_group_layouts = &self.layouts.each_ref().map(Some)[..groups];
        let description = PipelineLayoutDescriptor { bind_group_layouts, ..Default::default() };
        self.device.create_pipeline_layout(&description)
    }

    pub fn pipeline(&mut self, variant: Variant) -> RenderPipeline {
        let (layout, module) = (self.layout(2), &self.module);
        let depth = |(format, compare)| DepthStencilState {
            format,
            depth_write_enabled: Some(true),
            depth_compare: Some(compare),
            stencil: Default::default(),
            bias: Default::default(),
        };
        let description = RenderPipelineDescriptor {
            label: Some("pbr_opaque_mesh_pipeline"),
            layout: Some(&layout),
            vertex: VertexState {
                module,
                entry_point: Some(variant.vertex),
                compilation_options: Default::default(),
                buffers: &[],
            },
            fragment: Some(FragmentState {
                module,
                entry_point: Some(variant.fragment),
                compilation_options: Default::default(),
                targets: &[Some(FORMAT.into())],
            }),
            primitive: Default::default(),
            depth_stencil: variant.depth.map(depth),
            multisample: MultisampleState { count: variant.samples, ..Default::default() },
            multiview_mask: variant.views,
            cache: None,
        };
        self.pipelines
            .entry(variant)
            .or_insert_with(|| self.device.create_render_pipeline(&description))
            .clone()
    }

    pub fn kernel(&mut self, entry: &'static str) -> ComputePipeline {
        let description = ComputePipelineDescriptor {
            label: Some("(wgpu internal) Indirect draw validation pipeline"),
            layout: Some(&self.layout(2)),
            module: &self.module,
            entry_point: Some(entry),
            compilation_options: Default::default(),
            cache: None,
        };
        self.kernels
            .entry(entry)
            .or_insert_with(|| self.device.create_compute_pipeline(&description))
            .clone()
    }

    /// The digests of what was read back on the way, and then of all that is left.
    pub fn finish(&mut self, queue: &Queue) -> Vec<String> {
        let mut encoder = self.device.create_command_encoder(&Default::default());
        self.read_everything(&mut encoder);
        queue.submit([encoder.finish()]);
        let State { read_backs, .. } = std::mem::replace(&mut self.state, State::new(&self.device));
        read_backs.iter().for_each(|it| it.map_async(MapMode::Read, .., Result::unwrap));
        self.device.poll(PollType::wait_indefinitely()).unwrap();
        let digests =
            read_backs.iter().map(|it| crate::puppet::digest(&crate::version::mapped(it)));
        // SAFETY: the poll has waited for every submission.
        digests.chain(unsafe { self.raw.finish() }).collect()
    }
}
