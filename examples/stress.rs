//! The benchmarks' frames with very many commands, in which the plugin's own cost shows.

mod common;

use bevy::{
    prelude::*,
    render::{
        RenderApp,
        render_resource::BindGroupEntries,
        renderer::{RenderContext, RenderGraph, RenderGraphSystems},
    },
};
use bevy_device_group::prelude::*;
use clap::{Parser, ValueEnum};
use common::{Flags, Setup};
use wgpu::*;

/// Frames with very many commands. The DEVICE_GROUP_* variables choose devices, strategy and mode.
#[derive(Parser, Resource)]
struct Stress {
    /// What each frame does
    #[arg(long, value_enum, default_value_t = Load::Solver)]
    load: Load,
    /// How many times it does that
    #[arg(long, default_value_t = 100)]
    times: u32,
    /// The side of the textures, in workgroups of 8x8
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=512))]
    side: u32,
    #[command(flatten)]
    common: Flags,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Load {
    /// A dispatch whose shader reads `num_workgroups`
    Dispatches,
    /// The same, with another count in every second frame
    Counts,
    /// A dispatch that reads the neighbours in what the last one stored
    Solver,
    /// A draw whose bind group has an array of 2,048 layers
    BindGroups,
    /// A copy of 16 bytes to a buffer that the host can map
    ReadBacks,
}

const SOURCE: &str = "
    @group(0) @binding(0) var result: texture_storage_2d<rgba8unorm, write>;
    @group(0) @binding(1) var last: texture_2d<f32>;
    @group(0) @binding(2) var layers: texture_2d_array<f32>;

    @compute @workgroup_size(8, 8)
    fn fill(@builtin(global_invocation_id) at: vec3u, @builtin(num_workgroups) count: vec3u) {
        if any(at.xy >= textureDimensions(result)) { return; }
        var value = f32(at.x) / f32(count.x);
        for (var step = 0; step < 4; step++) { value = fract(3.7 * value + 0.1); }
        textureStore(result, at.xy, vec4f(value));
    }

    @compute @workgroup_size(8, 8)
    fn relax(@builtin(global_invocation_id) at: vec3u) {
        let size = textureDimensions(result);
        if any(at.xy >= size) { return; }
        var sum = vec4f(0.1);
        for (var step = 0u; step < 4; step++) { sum += textureLoad(last, (at.xy + vec2u(step % 2, step / 2)) % size, 0); }
        textureStore(result, at.xy, fract(sum / 4.0));
    }

    @vertex fn point() -> @builtin(position) vec4f { return vec4f(0.0, 0.0, 0.0, 1.0); }
    @fragment fn pick() -> @location(0) vec4f { return textureLoad(layers, vec2i(), 5, 0); }";

fn main() -> AppExit {
    let stress = Stress::parse();
    let setup = Setup::new(stress.common.clone(), Topology::Bridge);
    let window = setup.window("stress", setup.size(UVec2::new(320, 180), UVec2::new(320, 180)));
    let mut app = common::engine::app(setup, window, Strategy::Split, "Esc quits");
    app.world_mut().spawn((Camera2d, Msaa::Off));
    app.sub_app_mut(RenderApp)
        .insert_resource(stress)
        .add_systems(RenderGraph, work.in_set(RenderGraphSystems::Begin));
    app.run()
}

/// Records one frame's work, given that frame's number.
type Work = Box<dyn Fn(&mut CommandEncoder, u32) + Send>;

fn work(
    stress: Res<Stress>,
    mut context: RenderContext,
    mut work: Local<Option<Work>>,
    mut frame: Local<u32>,
) {
    let device = context.render_device().wgpu_device();
    let work = work.get_or_insert_with(|| match stress.load {
        Load::Dispatches | Load::Counts | Load::Solver => dispatches(device, &stress),
        Load::BindGroups => draws(device, stress.times),
        Load::ReadBacks => read_backs(device, stress.times),
    });
    *frame += 1;
    work(context.command_encoder(), *frame);
}

fn texture(device: &Device, side: u32, layers: u32, usage: TextureUsages) -> Texture {
    device.create_texture(&TextureDescriptor {
        label: None,
        size: Extent3d { width: side, height: side, depth_or_array_layers: layers },
        mip_level_count: 1,
        sample_count: 1,
        dimension: TextureDimension::D2,
        format: TextureFormat::Rgba8Unorm,
        usage: usage | TextureUsages::TEXTURE_BINDING,
        view_formats: &[],
    })
}

fn module(device: &Device) -> ShaderModule {
    device.create_shader_module(ShaderModuleDescriptor {
        label: None,
        source: ShaderSource::Wgsl(SOURCE.into()),
    })
}

fn dispatches(device: &Device, &Stress { load, times, side, .. }: &Stress) -> Work {
    let pipeline = device.create_compute_pipeline(&ComputePipelineDescriptor {
        label: None,
        layout: None,
        module: &module(device),
        entry_point: Some(if load == Load::Solver { "relax" } else { "fill" }),
        compilation_options: default(),
        cache: None,
    });
    let views = [(); 2].map(|()| {
        texture(device, 8 * side, 1, TextureUsages::STORAGE_BINDING).create_view(&default())
    });
    let groups = [0, 1].map(|at| {
        let all = BindGroupEntries::sequential((&views[at], &views[1 - at]));
        let (layout, entries) =
            (&pipeline.get_bind_group_layout(0), &all[..if load == Load::Solver { 2 } else { 1 }]);
        device.create_bind_group(&BindGroupDescriptor { label: None, layout, entries })
    });
    Box::new(move |encoder, frame| {
        let mut pass = encoder.begin_compute_pass(&default());
        pass.set_pipeline(&pipeline);
        for group in groups.iter().cycle().take(times as usize) {
            pass.set_bind_group(0, group, &[]);
            pass.dispatch_workgroups(
                side + if load == Load::Counts { frame / 2 } else { 0 },
                side,
                1,
            );
        }
    })
}

fn draws(device: &Device, times: u32) -> Work {
    let module = &module(device);
    let pipeline = device.create_render_pipeline(&RenderPipelineDescriptor {
        label: None,
        layout: None,
        vertex: VertexState {
            module,
            entry_point: None,
            compilation_options: default(),
            buffers: &[],
        },
        fragment: Some(FragmentState {
            module,
            entry_point: None,
            compilation_options: default(),
            targets: &[Some(TextureFormat::Rgba8Unorm.into())],
        }),
        primitive: PrimitiveState { topology: PrimitiveTopology::PointList, ..default() },
        depth_stencil: None,
        multisample: default(),
        multiview_mask: None,
        cache: None,
    });
    let array = texture(device, 4, 2048, TextureUsages::COPY_DST);
    let target = texture(device, 4, 1, TextureUsages::RENDER_ATTACHMENT | TextureUsages::COPY_SRC);
    let (layers, layout) = (array.create_view(&default()), &pipeline.get_bind_group_layout(0));
    let entries = &BindGroupEntries::with_indices(((2, &layers),));
    let group = |_| device.create_bind_group(&BindGroupDescriptor { label: None, layout, entries });
    let (groups, view) = (Vec::from_iter((0..times).map(group)), target.create_view(&default()));
    Box::new(move |encoder, _| {
        encoder.copy_texture_to_texture(
            target.as_image_copy(),
            array.as_image_copy(),
            target.size(),
        );
        let colour = RenderPassColorAttachment {
            view: &view,
            depth_slice: None,
            resolve_target: None,
            ops: default(),
        };
        let mut pass = encoder.begin_render_pass(&RenderPassDescriptor {
            color_attachments: &[Some(colour)],
            ..default()
        });
        pass.set_pipeline(&pipeline);
        for group in &groups {
            pass.set_bind_group(0, group, &[]);
            pass.draw(0..1, 0..1);
        }
    })
}

fn read_backs(device: &Device, times: u32) -> Work {
    let buffer = |usage| {
        device.create_buffer(&BufferDescriptor {
            label: None,
            size: 16,
            usage,
            mapped_at_creation: false,
        })
    };
    let source = buffer(BufferUsages::STORAGE | BufferUsages::COPY_SRC);
    let targets =
        Vec::from_iter((0..times).map(|_| buffer(BufferUsages::MAP_READ | BufferUsages::COPY_DST)));
    Box::new(move |encoder, _| {
        targets.iter().for_each(|target| encoder.copy_buffer_to_buffer(&source, 0, target, 0, 16))
    })
}
