//! A fixed list of dispatches and full-screen passes in plain wgpu, all from one WGSL source.

use std::collections::HashMap;

use bevy::{math::UVec3, utils::default};
use wgpu::*;

const VERTEX: &str = "
struct Fragment { @builtin(position) at: vec4f, @location(0) uv: vec2f }

@vertex
fn cover(@builtin(vertex_index) corner: u32) -> Fragment {
    let uv = 2.0 * vec2f(vec2u(corner & 1u, corner >> 1u));
    return Fragment(vec4f(2.0 * uv.x - 1.0, 1.0 - 2.0 * uv.y, 0.0, 1.0), uv);
}";

/// The resources of an entry point, each with its binding in group 0.
pub type Bindings<'a> = &'a [(u32, BindingResource<'a>)];

enum Work {
    Dispatch(ComputePipeline, UVec3),
    /// `None` draws to the screen.
    Draw(RenderPipeline, Option<TextureView>),
}

pub struct Passes {
    device: Device,
    module: ShaderModule,
    kernels: HashMap<&'static str, ComputePipeline>,
    /// Each is labelled with its entry point.
    list: Vec<(&'static str, Work, BindGroup)>,
}

impl Passes {
    pub fn new(device: &Device, source: &str) -> Self {
        let source = ShaderSource::Wgsl([source, VERTEX].concat().into());
        let module = device.create_shader_module(ShaderModuleDescriptor { label: None, source });
        Self { device: device.clone(), module, kernels: HashMap::new(), list: Vec::new() }
    }

    pub fn buffer(&self, size: u64, usage: BufferUsages) -> Buffer {
        self.device.create_buffer(&BufferDescriptor {
            label: None,
            size,
            usage,
            mapped_at_creation: false,
        })
    }

    /// It is 3D if it is more than one texel deep.
    pub fn texture(&self, size: UVec3, usage: TextureUsages) -> TextureView {
        let texture = self.device.create_texture(&TextureDescriptor {
            label: None,
            size: Extent3d { width: size.x, height: size.y, depth_or_array_layers: size.z },
            mip_level_count: 1,
            sample_count: 1,
            dimension: if size.z > 1 { TextureDimension::D3 } else { TextureDimension::D2 },
            format: TextureFormat::Rgba16Float,
            usage: usage | TextureUsages::TEXTURE_BINDING,
            view_formats: &[],
        });
        texture.create_view(&default())
    }

    pub fn dispatch(&mut self, entry: &'static str, workgroups: UVec3, bindings: Bindings) {
        let description = ComputePipelineDescriptor {
            label: Some(entry),
            layout: None,
            module: &self.module,
            entry_point: Some(entry),
            compilation_options: default(),
            cache: None,
        };
        let compile = || self.device.create_compute_pipeline(&description);
        let pipeline = self.kernels.entry(entry).or_insert_with(compile).clone();
        let bindings = self.bind(&pipeline.get_bind_group_layout(0), bindings);
        self.list.push((entry, Work::Dispatch(pipeline, workgroups), bindings));
    }

    /// With no `target`, it draws to the screen.
    pub fn draw(
        &mut self,
        entry: &'static str,
        format: TextureFormat,
        target: Option<&TextureView>,
        bindings: Bindings,
    ) {
        let (module, targets) = (&self.module, &[Some(format.into())]);
        let pipeline = self.device.create_render_pipeline(&RenderPipelineDescriptor {
            label: Some(entry),
            layout: None,
            vertex: VertexState {
                module,
                entry_point: None,
                compilation_options: default(),
                buffers: &[],
            },
            fragment: Some(FragmentState {
                module,
                entry_point: Some(entry),
                compilation_options: default(),
                targets,
            }),
            primitive: default(),
            depth_stencil: None,
            multisample: default(),
            multiview_mask: None,
            cache: None,
        });
        let bindings = self.bind(&pipeline.get_bind_group_layout(0), bindings);
        self.list.push((entry, Work::Draw(pipeline, target.cloned()), bindings));
    }

    fn bind(&self, layout: &BindGroupLayout, bindings: Bindings) -> BindGroup {
        let entry = |(binding, resource)| BindGroupEntry { binding, resource };
        let entries = &Vec::from_iter(bindings.iter().cloned().map(entry));
        self.device.create_bind_group(&BindGroupDescriptor { label: None, layout, entries })
    }

    pub fn record(&self, encoder: &mut CommandEncoder, screen: &TextureView) {
        for (entry, work, bindings) in &self.list {
            let label = Some(*entry);
            match work {
                Work::Dispatch(pipeline, count) => {
                    let mut pass =
                        encoder.begin_compute_pass(&ComputePassDescriptor { label, ..default() });
                    pass.set_pipeline(pipeline);
                    pass.set_bind_group(0, bindings, &[]);
                    pass.dispatch_workgroups(count.x, count.y, count.z);
                }
                Work::Draw(pipeline, target) => {
                    let view = target.as_ref().unwrap_or(screen);
                    let colour = RenderPassColorAttachment {
                        view,
                        depth_slice: None,
                        resolve_target: None,
                        ops: default(),
                    };
                    let color_attachments = &[Some(colour)];
                    let mut pass = encoder.begin_render_pass(&RenderPassDescriptor {
                        label,
                        color_attachments,
                        ..default()
                    });
                    pass.set_pipeline(pipeline);
                    pass.set_bind_group(0, bindings, &[]);
                    pass.draw(0..3, 0..1);
                }
            }
        }
    }
}
