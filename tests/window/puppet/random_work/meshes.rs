//! Indexed draws that each device cuts down to its own pixels, from buffers that keep changing.

use std::collections::HashMap;

use bevy::math::{Mat4, Vec3, Vec4};
use fastrand::Rng;
use wgpu::{util::DeviceExt, *};

use super::operands::{FORMAT, Part};

const VERTICES: u32 = 6000;
/// A position lies between two other floats.
const VERTEX_WORDS: u32 = 5;
/// Each three in a row are vertices that lie near each other.
const INDICES: u32 = 3 * 5000;
/// No index is below this, so a draw's base vertex can be negative.
const LEAST_INDEX: u32 = 100;
const INSTANCES: u32 = 200;

pub struct Meshes {
    vertices: Buffer,
    /// Of 16 bits, and of 32.
    indices: [Buffer; 2],
    module: ShaderModule,
    pipelines: HashMap<&'static str, RenderPipeline>,
}

pub fn filled(device: &Device, words: &[u32], usage: BufferUsages) -> Buffer {
    let contents = &Vec::from_iter(words.iter().flat_map(|it| it.to_le_bytes()));
    let usage = usage | BufferUsages::COPY_SRC | BufferUsages::COPY_DST;
    device.create_buffer_init(&util::BufferInitDescriptor { label: None, contents, usage })
}

/// One for the [main pass](begin_main_pass). `entry_point` is the vertex shader's.
pub fn create_pipeline<const N: usize>(
    device: &Device,
    module: &ShaderModule,
    entry_point: Option<&str>,
    buffers: [VertexBufferLayout; N],
) -> RenderPipeline {
    device.create_render_pipeline(&RenderPipelineDescriptor {
        label: None,
        layout: None,
        vertex: VertexState {
            module,
            entry_point,
            compilation_options: Default::default(),
            buffers: &buffers.map(crate::version::vertex_buffer),
        },
        fragment: Some(FragmentState {
            module,
            entry_point: None,
            compilation_options: Default::default(),
            targets: &[Some(FORMAT.into())],
        }),
        primitive: Default::default(),
        depth_stencil: None,
        multisample: Default::default(),
        multiview_mask: None,
        cache: None,
    })
}

pub fn begin_main_pass<'e>(encoder: &'e mut CommandEncoder, target: &Part) -> RenderPass<'e> {
    let colour = RenderPassColorAttachment {
        view: &target.view(1),
        depth_slice: None,
        resolve_target: None,
        ops: Default::default(),
    };
    encoder.begin_render_pass(&RenderPassDescriptor {
        label: Some("main_opaque_pass_3d"),
        color_attachments: &[Some(colour)],
        ..Default::default()
    })
}

fn spread(random: &mut Rng, reach: f32) -> Vec3 {
    (Vec3::new(random.f32(), random.f32(), random.f32()) * 2.0 - 1.0) * reach
}

/// Clusters of vertices, which lie all over the target.
fn vertices(random: &mut Rng, count: u32) -> Vec<u32> {
    let mut centre = Vec3::ZERO;
    let vertex = |at| {
        centre = if at % 600 == 0 { spread(random, 0.9) } else { centre + spread(random, 0.01) };
        let point = centre + spread(random, 0.05);
        [f32::NAN, point.x, point.y, point.z, 1e30].map(f32::to_bits)
    };
    (0..count).flat_map(vertex).collect()
}

fn packed(indices: &[u32], is_short: bool) -> Vec<u32> {
    if is_short {
        indices.chunks(2).map(|it| it[0] | it[1] << 16).collect()
    } else {
        indices.into()
    }
}

/// The five words of an indexed draw, which reads no further than the bound buffers go.
fn random_draw(random: &mut Rng) -> [u32; 5] {
    let (count, instances) =
        [(9000, 1), (4000, 3), (900, 12), (30, 150), (2, 1), (300, 0)][random.usize(..6)];
    let (count, base) = (count + random.u32(..3), random.i32(-(LEAST_INDEX as i32)..400));
    let first = random.u32(..INDICES - count - 300);
    [count, instances, first, base.cast_unsigned(), random.u32(..=INSTANCES - instances)]
}

impl Meshes {
    pub fn new(device: &Device) -> Self {
        let random = &mut Rng::with_seed(1);
        let indices = Vec::from_iter((0..INDICES).map(|at| LEAST_INDEX + at / 3 + random.u32(..4)));
        Self {
            vertices: filled(device, &vertices(random, VERTICES), BufferUsages::VERTEX),
            indices: [true, false]
                .map(|it| filled(device, &packed(&indices, it), BufferUsages::INDEX)),
            module: device.create_shader_module(include_wgsl!("meshes.wgsl")),
            pipelines: HashMap::new(),
        }
    }

    fn pipeline(&mut self, device: &Device, entry: &'static str) -> RenderPipeline {
        let module = &self.module;
        let layout = VertexBufferLayout {
            array_stride: u64::from(4 * VERTEX_WORDS),
            step_mode: VertexStepMode::Vertex,
            attributes: &[VertexAttribute {
                format: VertexFormat::Float32x3,
                offset: 4,
                shader_location: 1,
            }],
        };
        let create = || create_pipeline(device, module, Some(entry), [layout]);
        self.pipelines.entry(entry).or_insert_with(create).clone()
    }

    /// Moves some vertices, or leads a few triangles to others, between two passes of one submission.
    fn change(&self, device: &Device, encoder: &mut CommandEncoder, random: &mut Rng) {
        let (target, first, words) = match random.usize(..6) {
            which @ ..2 => {
                let first = LEAST_INDEX + random.u32(..INDICES / 3);
                let indices = Vec::from_iter((0..12).map(|_| first + random.u32(..4)));
                let words = packed(&indices, which == 0);
                (&self.indices[which], random.u32(..INDICES / 12) * words.len() as u32, words)
            }
            2..4 => {
                let count = [3, 40, 900][random.usize(..3)];
                (
                    &self.vertices,
                    random.u32(..=VERTICES - count) * VERTEX_WORDS,
                    vertices(random, count),
                )
            }
            _ => return,
        };
        let source = filled(device, &words, BufferUsages::empty());
        encoder.copy_buffer_to_buffer(&source, 0, target, u64::from(4 * first), source.size());
    }

    pub fn draw(
        &mut self,
        device: &Device,
        encoder: &mut CommandEncoder,
        target: &Part,
        seed: u64,
    ) {
        let random = &mut Rng::with_seed(seed);
        self.change(device, encoder, random);
        let entries = ["rigid", "rigid", "rigid", "by_tag", "far_off", "waving"];
        let pipeline = self.pipeline(device, entries[random.usize(..6)]);
        // With the steepest perspective, some vertices are behind the eye.
        let depth = Vec4::new(0.0, 0.0, 0.0, [0.0, 0.5, 2.0][random.usize(..3)]);
        let flattening = Mat4::from_cols(
            Vec4::X,
            Vec4::Y,
            depth + 0.5 * depth.w * Vec4::Z,
            Vec4::W + 0.5 * Vec4::Z,
        );
        let camera = (flattening * Mat4::from_rotation_z(6.3 * random.f32())).to_cols_array();
        let instance = |at: u32| {
            let [x, y, z] = spread(random, 0.6).to_array().map(f32::to_bits);
            let scale = if at == 0 { 1.0 } else { 2.0 * random.f32() - 1.0 };
            [7 * at % INSTANCES, 0, 0, 0, x, y, z, scale.to_bits()]
        };
        let instances = Vec::from_iter((0..INSTANCES).flat_map(instance));
        let buffers = [
            filled(device, &camera.map(f32::to_bits), BufferUsages::UNIFORM),
            filled(device, &instances, BufferUsages::STORAGE),
        ];
        let entries = [0, 1].map(|at| BindGroupEntry {
            binding: at as u32,
            resource: buffers[at].as_entire_binding(),
        });
        let layout = &pipeline.get_bind_group_layout(0);
        let group = device.create_bind_group(&BindGroupDescriptor {
            label: None,
            layout,
            entries: &entries,
        });

        let mut pass = begin_main_pass(encoder, target);
        pass.set_pipeline(&pipeline);
        pass.set_bind_group(0, &group, &[]);
        // lavapipe applies one draw's count to the later ones that have none, so a pass keeps to one kind.
        let is_counted =
            random.bool() && device.features().contains(Features::MULTI_DRAW_INDIRECT_COUNT);
        for _ in 0..=random.u32(..3) {
            let (which, skipped) = (random.usize(..2), u64::from(random.u32(..100)));
            let format = [IndexFormat::Uint16, IndexFormat::Uint32][which];
            let start = if skipped % 4 == 0 { skipped * 4 } else { 0 };
            pass.set_index_buffer(self.indices[which].slice(start..), format);
            pass.set_vertex_buffer(0, self.vertices.slice(skipped * u64::from(4 * VERTEX_WORDS)..));
            let draws = [(); 3].map(|()| random_draw(random));
            let list = filled(
                device,
                &[&[random.u32(..5)], draws.as_flattened()].concat(),
                BufferUsages::INDIRECT,
            );
            match (random.u32(..3), draws[0]) {
                (0, [count, instances, first, base, first_instance]) => pass.draw_indexed(
                    first..first + count,
                    base.cast_signed(),
                    first_instance..first_instance + instances,
                ),
                _ if is_counted => pass.multi_draw_indexed_indirect_count(&list, 4, &list, 0, 3),
                _ => pass.multi_draw_indexed_indirect(&list, 4, 3),
            }
            pass.set_viewport(3.5, -4.0, 25.0, 26.5, 0.0, 1.0);
        }
    }
}
