//! The benchmarks' compute shaders. Each marches a ray for every texel of a texture, which a sprite shows.

mod common;

use bevy::{
    prelude::*,
    render::{
        RenderApp,
        render_asset::RenderAssets,
        render_resource::BindGroupEntries,
        renderer::{RenderContext, RenderGraph, RenderGraphSystems, RenderQueue},
        texture::GpuImage,
    },
};
use bevy_device_group::prelude::*;
use clap::{Parser, ValueEnum};
use common::{Flags, Setup};
use wgpu::*;

/// The benchmarks' compute shaders. The DEVICE_GROUP_* variables choose devices, strategy and mode.
#[derive(Parser)]
struct Marcher {
    /// Where each invocation blends its colour into earlier frames'
    #[arg(long, value_enum, default_value_t = History::None)]
    history: History,
    #[command(flatten)]
    common: Flags,
}

#[derive(ValueEnum, Clone, Copy)]
enum History {
    None,
    Texel,
    Element,
}

const SOURCE: &str = "
    struct Settings { size: vec2u, frame: u32 }
    @group(0) @binding(0) var picture: texture_storage_2d<rgba8unorm, write>;
    @group(0) @binding(1) var<uniform> settings: Settings;
    @group(0) @binding(2) var texels: texture_storage_2d<rgba32float, read_write>;
    @group(0) @binding(3) var<storage, read_write> elements: array<vec4f>;

    fn march(place: vec2f) -> vec4f {
        var point = vec3f(0.0, 0.0, 0.05 * f32(settings.frame));
        var glow = 0.0;
        for (var step = 0; step < 160; step++) {
            let gap = abs(dot(sin(point), cos(point.yzx)) - 0.9);
            glow += 0.002 / (0.15 + gap);
            point += normalize(vec3f(place, 0.6)) * (0.01 + 0.2 * gap);
        }
        return vec4f(pow(vec3f(0.5 * glow), vec3f(3.0, 2.0, 1.5)), 1.0);
    }

    @compute @workgroup_size(8, 8)
    fn main(@builtin(global_invocation_id) id: vec3u, @builtin(num_workgroups) count: vec3u) {
        if id.x >= settings.size.x || id.y >= settings.size.y {
            return;
        }
        var colour = march(vec2f(id.xy) / vec2f(8u * count.xy) - 0.5);
        BLEND
        textureStore(picture, id.xy, colour);
    }";

impl History {
    fn blend(self) -> &'static str {
        match self {
            Self::None => "",
            Self::Texel => {
                "colour = mix(textureLoad(texels, id.xy), colour, 0.3); textureStore(texels, id.xy, colour);"
            }
            Self::Element => {
                "let at = id.y * settings.size.x + id.x; colour = mix(elements[at], colour, 0.3); elements[at] = colour;"
            }
        }
    }
}

#[derive(Resource)]
struct Subject(Handle<Image>, History);

fn main() -> AppExit {
    let flags = Marcher::parse();
    let setup = Setup::new(flags.common, Topology::Bridge);
    let size = setup.size(UVec2::new(1280, 720), UVec2::new(480, 270));
    let window = setup.window("marcher", size);
    let mut app = common::engine::app(setup, window, Strategy::Split, "Esc quits");
    let mut image = Image::new_target_texture(size.x, size.y, TextureFormat::Rgba8Unorm, None);
    image.texture_descriptor.usage |= TextureUsages::STORAGE_BINDING;
    let image = app.world_mut().add_asset(image);
    app.world_mut().spawn((Camera2d, Msaa::Off));
    app.world_mut().spawn(Sprite::from_image(image.clone()));
    app.sub_app_mut(RenderApp)
        .insert_resource(Subject(image, flags.history))
        .add_systems(RenderGraph, dispatch.in_set(RenderGraphSystems::Begin));
    app.add_systems(Last, say_how_it_ran).run()
}

fn say_how_it_ran(status: Option<Res<DeviceGroupStatus>>, mut said: Local<String>) {
    let pass = status.iter().flat_map(|it| &it.passes).find(|it| it.label == "march");
    let line = pass.map(|it| {
        format!("march: {:?}, {}", it.policy, it.reason.as_deref().unwrap_or("as planned"))
    });
    if let Some(line) = line.filter(|line| *line != *said) {
        info!("{line}");
        *said = line;
    }
}

struct Kernel {
    pipeline: ComputePipeline,
    bindings: BindGroup,
    settings: Buffer,
    frame: u32,
}

impl Kernel {
    fn new(device: &Device, picture: &GpuImage, history: History) -> Self {
        let source = ShaderSource::Wgsl(SOURCE.replace("BLEND", history.blend()).into());
        let pipeline = device.create_compute_pipeline(&ComputePipelineDescriptor {
            label: None,
            layout: None,
            module: &device.create_shader_module(ShaderModuleDescriptor { label: None, source }),
            entry_point: None,
            compilation_options: default(),
            cache: None,
        });
        let buffer = |size, usage| {
            device.create_buffer(&BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: false,
            })
        };
        let (size, settings) =
            (picture.texture.size(), buffer(16, BufferUsages::UNIFORM | BufferUsages::COPY_DST));
        let (texels, elements);
        let mut entries =
            BindGroupEntries::sequential((&picture.texture_view, settings.as_entire_binding()))
                .to_vec();
        match history {
            History::None => {}
            History::Texel => {
                let (format, usage) = (TextureFormat::Rgba32Float, TextureUsages::STORAGE_BINDING);
                let description =
                    TextureDescriptor { format, usage, ..picture.texture_descriptor.clone() };
                texels = device.create_texture(&description).create_view(&default());
                entries.push(BindGroupEntry {
                    binding: 2,
                    resource: BindingResource::TextureView(&texels),
                });
            }
            History::Element => {
                elements = buffer(16 * u64::from(size.width * size.height), BufferUsages::STORAGE);
                entries.push(BindGroupEntry { binding: 3, resource: elements.as_entire_binding() });
            }
        }
        let layout = &pipeline.get_bind_group_layout(0);
        let bindings = device.create_bind_group(&BindGroupDescriptor {
            label: None,
            layout,
            entries: &entries,
        });
        Self { pipeline, bindings, settings, frame: 0 }
    }
}

fn dispatch(
    subject: Res<Subject>,
    images: Res<RenderAssets<GpuImage>>,
    queue: Res<RenderQueue>,
    mut context: RenderContext,
    mut kernel: Local<Option<Kernel>>,
) {
    let Some(picture) = images.get(&subject.0) else { return };
    let device = context.render_device().wgpu_device();
    let (kernel, size) =
        (kernel.get_or_insert_with(|| Kernel::new(device, picture, subject.1)), picture.size_2d());
    kernel.frame += 1;
    queue.write_buffer(&kernel.settings, 0, bytemuck::cast_slice(&[size.x, size.y, kernel.frame]));
    let description = ComputePassDescriptor { label: Some("march"), ..default() };
    let mut pass = context.command_encoder().begin_compute_pass(&description);
    pass.set_pipeline(&kernel.pipeline);
    pass.set_bind_group(0, &kernel.bindings, &[]);
    pass.dispatch_workgroups(size.x.div_ceil(8), size.y.div_ceil(8), 1);
}
