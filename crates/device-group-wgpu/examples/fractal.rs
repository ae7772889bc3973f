//! Zooms into the Mandelbrot set with every frame split between the GPUs, and saves the last as the PNG file
//! that the argument names. `DEVICE_GROUP_DEVICES` chooses the GPUs.

use device_group_wgpu::{DeviceGroup, DeviceSelection, wgpu};

const SIZE: wgpu::Extent3d = wgpu::Extent3d { width: 640, height: 360, depth_or_array_layers: 1 };
const FRAMES: u32 = 20;
const FORMAT: wgpu::TextureFormat = wgpu::TextureFormat::Rgba8UnormSrgb;
const SHADER: &str = "
    struct Corner { @builtin(position) at: vec4f, @location(0) @interpolate(flat) frame: u32 }

    @vertex fn cover(@builtin(vertex_index) corner: u32, @builtin(instance_index) frame: u32) -> Corner {
        return Corner(vec4f(vec2f(vec2u(corner & 1u, corner >> 1u)) * 4.0 - 1.0, 0.0, 1.0), frame);
    }

    @fragment fn shade(in: Corner) -> @location(0) vec4f {
        let c = vec2f(-0.7436, 0.1318) + (in.at.xy - vec2f(320.0, 180.0)) * 0.006 * pow(0.75, f32(in.frame));
        var z = c;
        for (var step = 0.0; step < 200.0; step += 1.0) {
            z = vec2f(z.x * z.x - z.y * z.y, 2.0 * z.x * z.y) + c;
            if dot(z, z) > 64.0 {
                let escape = step - log2(log2(dot(z, z)));
                return vec4f(pow(0.5 + 0.5 * cos(0.1 * escape + vec3f(3.0, 3.6, 4.2)), vec3f(2.0)), 1.0);
            }
        }
        return vec4f(0.0, 0.0, 0.0, 1.0);
    }";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("name the PNG file to write")?;
    let group = DeviceGroup::open(DeviceSelection::Linked.with_env()?, &Default::default())?;
    let (device, pipeline) = (group.device(), pipeline(group.device()));
    let target = device.create_texture(&wgpu::TextureDescriptor {
        label: None,
        size: SIZE,
        mip_level_count: 1,
        sample_count: 1,
        dimension: wgpu::TextureDimension::D2,
        format: FORMAT,
        usage: wgpu::TextureUsages::RENDER_ATTACHMENT | wgpu::TextureUsages::COPY_SRC,
        view_formats: &[],
    });
    let (view, mut passes) = (&target.create_view(&Default::default()), Vec::new());

    for frame in 0..FRAMES {
        group.begin_frame(&target);
        let mut encoder = device.create_command_encoder(&Default::default());
        let colour = wgpu::RenderPassColorAttachment {
            view,
            depth_slice: None,
            resolve_target: None,
            ops: Default::default(),
        };
        let mut pass = encoder.begin_render_pass(&wgpu::RenderPassDescriptor {
            label: Some("fractal"),
            color_attachments: &[Some(colour)],
            ..Default::default()
        });
        pass.set_pipeline(&pipeline);
        pass.draw(0..3, frame..frame + 1);
        drop(pass);
        group.queue().submit([encoder.finish()]);
        passes = group.end_frame()?;
    }

    println!("GPUs: {}", group.gpus().join("; "));
    passes.iter().for_each(|pass| println!("{}: {:?}", pass.label, pass.policy));
    image::save_buffer(
        path,
        &read_back(&group, &target)?,
        SIZE.width,
        SIZE.height,
        image::ColorType::Rgba8,
    )?;
    Ok(())
}

fn pipeline(device: &wgpu::Device) -> wgpu::RenderPipeline {
    let source = wgpu::ShaderSource::Wgsl(SHADER.into());
    let module = &device.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source });
    device.create_render_pipeline(&wgpu::RenderPipelineDescriptor {
        label: None,
        layout: None,
        vertex: wgpu::VertexState {
            module,
            entry_point: None,
            compilation_options: Default::default(),
            buffers: &[],
        },
        fragment: Some(wgpu::FragmentState {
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

fn read_back(group: &DeviceGroup, texture: &wgpu::Texture) -> Result<Vec<u8>, wgpu::PollError> {
    let buffer = &group.device().create_buffer(&wgpu::BufferDescriptor {
        label: None,
        size: u64::from(4 * SIZE.width * SIZE.height),
        usage: wgpu::BufferUsages::COPY_DST | wgpu::BufferUsages::MAP_READ,
        mapped_at_creation: false,
    });
    let layout =
        wgpu::TexelCopyBufferLayout { bytes_per_row: Some(4 * SIZE.width), ..Default::default() };
    let mut encoder = group.device().create_command_encoder(&Default::default());
    encoder.copy_texture_to_buffer(
        texture.as_image_copy(),
        wgpu::TexelCopyBufferInfo { buffer, layout },
        SIZE,
    );
    group.queue().submit([encoder.finish()]);
    buffer.map_async(wgpu::MapMode::Read, .., drop);
    group.device().poll(wgpu::PollType::wait_indefinitely())?;
    Ok(buffer.get_mapped_range(..).to_vec())
}
