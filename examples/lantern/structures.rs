//! The scene's acceleration structures, for ray queries.

use bevy::prelude::{Cuboid, Mat4, Mesh, Meshable, Sphere};
use wgpu::{util::DeviceExt, *};

use crate::scene::Object;

const FLAGS: AccelerationStructureFlags = AccelerationStructureFlags::PREFER_FAST_TRACE;
const UPDATES: AccelerationStructureUpdateMode = AccelerationStructureUpdateMode::Build;

/// Each object is the instance with its own index.
pub fn build(device: &Device, encoder: &mut CommandEncoder, objects: &[Object]) -> Tlas {
    let shapes = [Cuboid::from_length(2.0).into(), Sphere::new(1.0).mesh().uv(96, 48)];
    let shapes = shapes.map(|mesh| build_shape(device, encoder, mesh));
    let mut all = device.create_tlas(&CreateTlasDescriptor {
        label: Some("courtyard"),
        max_instances: objects.len() as u32,
        flags: FLAGS,
        update_mode: UPDATES,
    });
    for (at, object) in objects.iter().enumerate() {
        let rows = Mat4::from(object.transform()).transpose().to_cols_array();
        let transform = std::array::from_fn(|at| rows[at]);
        all[at] =
            Some(TlasInstance::new(&shapes[object.is_ball as usize], transform, at as u32, 0xff));
    }
    encoder.build_acceleration_structures([], [&all]);
    all
}

fn build_shape(device: &Device, encoder: &mut CommandEncoder, mesh: Mesh) -> Blas {
    let corners: Vec<[f32; 3]> =
        mesh.triangles().into_iter().flatten().flat_map(|it| it.vertices.map(Into::into)).collect();
    let vertex_buffer = &device.create_buffer_init(&util::BufferInitDescriptor {
        label: None,
        contents: bytemuck::cast_slice(&corners),
        usage: BufferUsages::BLAS_INPUT,
    });
    let size = &BlasTriangleGeometrySizeDescriptor {
        vertex_format: VertexFormat::Float32x3,
        vertex_count: corners.len() as u32,
        index_format: None,
        index_count: None,
        flags: AccelerationStructureGeometryFlags::OPAQUE,
    };
    let blas = device.create_blas(
        &CreateBlasDescriptor { label: None, flags: FLAGS, update_mode: UPDATES },
        BlasGeometrySizeDescriptors::Triangles { descriptors: vec![size.clone()] },
    );
    let geometry = BlasGeometries::TriangleGeometries(vec![BlasTriangleGeometry {
        size,
        vertex_buffer,
        first_vertex: 0,
        vertex_stride: size_of::<[f32; 3]>() as u64,
        index_buffer: None,
        first_index: None,
        transform_buffer: None,
        transform_buffer_offset: None,
    }]);
    encoder.build_acceleration_structures([&BlasBuildEntry { blas: &blas, geometry }], []);
    blas
}
