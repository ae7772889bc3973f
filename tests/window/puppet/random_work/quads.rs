//! Textured rectangles as sprites are drawn, whose reads have bounds only while the host knows their vertices.

use bevy::math::{Mat4, Vec3};
use fastrand::Rng;
use wgpu::*;

use super::{
    meshes::{begin_main_pass, create_pipeline, filled},
    operands::Part,
};

const INSTANCES: u32 = 3;
const INSTANCE_BYTES: u64 = 32;
/// Two rectangles, of which the second has its corners in another order.
const POINTS: [f32; 16] = [0., 0., 1., 0., 0., 1., 1., 1., 1., 1., 0., 1., 1., 0.5, 0., 0.5];
const INDICES: [u32; 8] = [3, 3, 0, 1, 2, 2, 1, 3];

pub struct Quads {
    points: Buffer,
    instances: Buffer,
    /// Of 16 bits, and of 32.
    indices: [Buffer; 2],
    pipeline: RenderPipeline,
}

/// It fills the target or a half of it, with the picture either way up.
fn instance(random: &mut Rng) -> [u32; 8] {
    let [height, bottom] = [[2.0, -1.0], [2.0, -1.0], [1.0, 0.0], [1.0, -1.0]][random.usize(..4)];
    let [rows, first] = [[-1.0, 1.0], [1.0, 0.0], [0.3, 0.6]][random.usize(..3)];
    [2.0, height, -1.0, bottom, 1.0, rows, 0.0, first].map(f32::to_bits)
}

impl Quads {
    pub fn new(device: &Device) -> Self {
        let (module, random) =
            (&device.create_shader_module(include_wgsl!("quads.wgsl")), &mut Rng::with_seed(1));
        let (own, shared) = (
            &vertex_attr_array![0 => Float32x2],
            &vertex_attr_array![1 => Float32x4, 2 => Float32x4],
        );
        let layout = |array_stride, step_mode, attributes| VertexBufferLayout {
            array_stride,
            step_mode,
            attributes,
        };
        let buffers = [
            layout(8, VertexStepMode::Vertex, &own[..]),
            layout(INSTANCE_BYTES, VertexStepMode::Instance, &shared[..]),
        ];
        let pipeline = create_pipeline(device, module, None, buffers);
        let instances = Vec::from_iter((0..INSTANCES).flat_map(|_| instance(random)));
        let short = Vec::from_iter(INDICES.chunks(2).map(|it| it[0] | it[1] << 16));
        Self {
            points: filled(device, &POINTS.map(f32::to_bits), BufferUsages::VERTEX),
            instances: filled(device, &instances, BufferUsages::VERTEX),
            indices: [&short[..], &INDICES].map(|it| filled(device, it, BufferUsages::INDEX)),
            pipeline,
        }
    }

    /// `picture` is the texture and its sampler.
    pub fn draw(
        &self,
        (device, queue): (&Device, &Queue),
        encoder: &mut CommandEncoder,
        picture: (&Part, &Sampler),
        target: &Part,
        seed: u64,
    ) {
        let random = &mut Rng::with_seed(seed);
        let (first, count) = [(0, 1), (1, 1), (1, 1), (0, 2), (1, 2)][random.usize(..5)];
        let (new, at) = (instance(random), u64::from(first) * INSTANCE_BYTES);
        match random.u32(..4) {
            // The host does not see what this copies.
            0 => {
                let source = filled(device, &new, BufferUsages::empty());
                encoder.copy_buffer_to_buffer(&source, 0, &self.instances, at, INSTANCE_BYTES)
            }
            1 => {}
            _ => queue.write_buffer(&self.instances, at, bytemuck::cast_slice(&new)),
        }
        let mut leaning = Mat4::IDENTITY;
        leaning.y_axis.w = 0.6;
        let cameras = [
            Mat4::IDENTITY,
            Mat4::from_scale(Vec3::new(1.0, -1.0, 1.0)) * 3.0,
            Mat4::from_rotation_z(0.2),
            leaning,
        ];
        let camera = cameras[random.usize(..4)].to_cols_array().map(f32::to_bits);
        let (camera, view) = (filled(device, &camera, BufferUsages::UNIFORM), picture.0.view(1));
        let resources = [
            camera.as_entire_binding(),
            BindingResource::TextureView(&view),
            BindingResource::Sampler(picture.1),
        ];
        let entries =
            (0..).zip(resources).map(|(binding, resource)| BindGroupEntry { binding, resource });
        let group = device.create_bind_group(&BindGroupDescriptor {
            label: None,
            layout: &self.pipeline.get_bind_group_layout(0),
            entries: &Vec::from_iter(entries),
        });
        let mut pass = begin_main_pass(encoder, target);
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &group, &[]);
        let which = random.usize(..2);
        pass.set_index_buffer(
            self.indices[which].slice(..),
            [IndexFormat::Uint16, IndexFormat::Uint32][which],
        );
        pass.set_vertex_buffer(0, self.points.slice(..));
        pass.set_vertex_buffer(1, self.instances.slice(..));
        pass.draw_indexed(2..8, 4 * random.i32(0..2), first..first + count);
    }
}
