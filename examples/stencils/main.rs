//! The benchmarks' passes that read their neighbours. None is marked for the plugin.

#[path = "../common/mod.rs"]
mod common;

use bevy::{
    core_pipeline::{Core2d, Core2dSystems, tonemapping::Tonemapping},
    prelude::*,
    render::{
        RenderApp,
        render_asset::RenderAssets,
        renderer::{RenderContext, RenderQueue, ViewQuery},
        texture::GpuImage,
        view::ViewTarget,
    },
};
use bevy_device_group::prelude::*;
use clap::{Parser, ValueEnum};
use common::{Flags, Setup, passes::Passes};
use wgpu::{BindingResource::TextureView as View, util::DeviceExt, *};

/// The benchmarks' passes that read their neighbours. The DEVICE_GROUP_* variables choose devices, strategy and mode.
#[derive(Parser)]
struct Stencils {
    #[arg(long, value_enum, default_value_t = Scene::Reaction)]
    scene: Scene,
    #[command(flatten)]
    common: Flags,
}

#[derive(ValueEnum, Resource, Clone, Copy)]
enum Scene {
    /// 24 rounds of reaction and diffusion between two textures, whose edges wrap round
    Reaction,
    /// The same, shown by a sprite
    Sprite,
    /// The same, shown by a node of the UI
    Node,
    /// A 3D texture that is filled afresh with noise, and then ray-marched
    Volume,
    /// A costly fragment shader, and then a blur of 4 pixels
    Blur,
    /// Traced rays, a reprojected history, and four levels of a filter
    Denoiser,
}

/// The image that Bevy shows, if the scene does not draw to the screen itself.
#[derive(Resource)]
struct Shown(Option<Handle<Image>>);

fn main() -> AppExit {
    let flags = Stencils::parse();
    let setup = Setup::new(flags.common, Topology::Bridge);
    let size = setup.size(UVec2::new(1280, 720), UVec2::new(480, 270));
    let window = setup.window("stencils", size);
    let mut app = common::engine::app(setup, window, Strategy::Split, "Esc quits");
    let world = app.world_mut();
    world.spawn((Camera2d, Msaa::Off, Tonemapping::None));
    let shown = matches!(flags.scene, Scene::Sprite | Scene::Node).then(|| {
        let mut image = Image::new_target_texture(size.x, size.y, TextureFormat::Rgba16Float, None);
        image.texture_descriptor.usage |= TextureUsages::STORAGE_BINDING;
        image.data = None;
        let image = world.add_asset(image);
        match flags.scene {
            Scene::Sprite => world.spawn(Sprite::from_image(image.clone())),
            _ => world.spawn(ImageNode::new(image.clone())),
        };
        image
    });
    let stage = if shown.is_some() { Core2dSystems::Prepass } else { Core2dSystems::PostProcess };
    app.sub_app_mut(RenderApp)
        .insert_resource(flags.scene)
        .insert_resource(Shown(shown))
        .add_systems(Core2d, draw.in_set(stage));
    app.run()
}

impl Scene {
    /// The numbers are the shaders' bindings.
    fn passes(
        self,
        device: &Device,
        size: UVec3,
        target: &wgpu::TextureView,
        frame: &Buffer,
    ) -> Passes {
        let screen = target.texture().format();
        let mut passes = Passes::new(device, include_str!("stencils.wgsl"));
        let (mag_filter, min_filter) = (FilterMode::Linear, FilterMode::Linear);
        let linear =
            device.create_sampler(&SamplerDescriptor { mag_filter, min_filter, ..default() });
        let (frame, linear) =
            ((0, frame.as_entire_binding()), (3, BindingResource::Sampler(&linear)));
        let (tiles, stored) = ((size + 7) / 8, TextureUsages::STORAGE_BINDING);
        let pair = |passes: &Passes| [(); 2].map(|()| passes.texture(size, stored));
        match self {
            Self::Reaction | Self::Sprite | Self::Node => {
                let draws = matches!(self, Self::Reaction);
                let other = passes.texture(size, stored);
                let both =
                    [if draws { passes.texture(size, stored) } else { target.clone() }, other];
                for round in 0..24 {
                    let (source, result) = (View(&both[round % 2]), View(&both[1 - round % 2]));
                    passes.dispatch("react", tiles, &[frame.clone(), (1, source), (2, result)]);
                }
                if draws {
                    passes.draw("show", screen, None, &[(1, View(&both[0]))]);
                }
            }
            Self::Volume => {
                let volume = passes.texture(UVec3::splat(64), stored);
                passes.dispatch("fill", UVec3::splat(16), &[frame, (4, View(&volume))]);
                passes.draw("march", screen, None, &[linear, (5, View(&volume))]);
            }
            Self::Blur => {
                let sharp = passes.texture(size, TextureUsages::RENDER_ATTACHMENT);
                passes.draw("shade", TextureFormat::Rgba16Float, Some(&sharp), &[frame]);
                passes.draw("blur", screen, None, &[(1, View(&sharp)), linear]);
            }
            Self::Denoiser => {
                let (both, history) = (pair(&passes), passes.texture(size, stored));
                passes.dispatch(
                    "trace",
                    tiles,
                    &[frame, (2, View(&both[0])), linear, (6, View(&history))],
                );
                passes.dispatch("remember", tiles, &[(1, View(&both[0])), (2, View(&history))]);
                for level in 0..4 {
                    let (contents, usage) =
                        (&(1_i32 << level).to_le_bytes(), BufferUsages::UNIFORM);
                    let stride = device.create_buffer_init(&util::BufferInitDescriptor {
                        label: None,
                        contents,
                        usage,
                    });
                    let (source, result) = (View(&both[level % 2]), View(&both[1 - level % 2]));
                    passes.dispatch(
                        "denoise",
                        tiles,
                        &[(1, source), (2, result), (7, stride.as_entire_binding())],
                    );
                }
                passes.draw("show", screen, None, &[(1, View(&both[0]))]);
            }
        }
        passes
    }
}

fn draw(
    view: ViewQuery<&ViewTarget>,
    scene: Res<Scene>,
    shown: Res<Shown>,
    images: Res<RenderAssets<GpuImage>>,
    queue: Res<RenderQueue>,
    mut context: RenderContext,
    mut made: Local<Option<(UVec3, Passes, Buffer, u32)>>,
) {
    let target = match shown.0.as_ref().map(|it| images.get(it)) {
        Some(Some(image)) => &image.texture_view,
        Some(None) => return,
        None => view.into_inner().main_texture_view(),
    };
    let device = context.render_device().wgpu_device();
    let size = UVec3::new(target.texture().width(), target.texture().height(), 1);
    made.take_if(|made| made.0 != size);
    let (_, passes, uniform, frame) = made.get_or_insert_with(|| {
        let usage = BufferUsages::UNIFORM | BufferUsages::COPY_DST;
        let uniform = device.create_buffer(&BufferDescriptor {
            label: None,
            size: 4,
            usage,
            mapped_at_creation: false,
        });
        (size, scene.passes(device, size, target, &uniform), uniform, 0)
    });
    *frame += 1;
    queue.write_buffer(uniform, 0, &frame.to_le_bytes());
    passes.record(context.command_encoder(), target);
}
