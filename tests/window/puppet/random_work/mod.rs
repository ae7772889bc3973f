//! Arbitrary work through plain wgpu, beside a camera whose image gives the plan something to divide.

mod bench;
mod encode;
mod meshes;
mod nearby;
mod operands;
mod quads;
mod rarities;
mod raw;

use bevy::{
    camera::RenderTarget,
    prelude::*,
    render::{
        MainWorld, RenderApp,
        render_asset::RenderAssets,
        renderer::{RenderContext, RenderGraph, RenderGraphSystems, RenderQueue},
        texture::GpuImage,
    },
};

use super::stage::Prop;
use bench::Bench;
use operands::{FORMAT, SIZE};

/// Precedes the digests of all that has been read back.
pub const RESULTS: &str = "puppet results: ";

/// What to do, and random bytes from which its arguments are taken.
pub type Operation = [u8; 16];

/// For one frame.
#[derive(Resource, Default)]
struct Orders {
    sink: Handle<Image>,
    operations: Vec<Operation>,
    /// The name of raw Vulkan work that follows them.
    raw: Option<String>,
    /// Print the results, and start afresh.
    ends: bool,
}

pub fn plugin(app: &mut App) {
    let extract = |mut main: ResMut<MainWorld>, mut orders: ResMut<Orders>| {
        let mut given = main.resource_mut::<Orders>();
        let next = Orders { sink: given.sink.clone(), ..default() };
        *orders = std::mem::replace(&mut *given, next);
    };
    let last = work.after(RenderGraphSystems::Render).before(RenderGraphSystems::Submit);
    app.init_resource::<Orders>()
        .sub_app_mut(RenderApp)
        .init_resource::<Orders>()
        .add_systems(ExtractSchedule, extract)
        .add_systems(RenderGraph, last);
}

/// `begin`, `end`, `raw NAME`, or a JSON list of operations.
pub fn order(world: &mut World, text: &str) {
    match text {
        "begin" => {
            let mut image = Image::new_target_texture(SIZE.x, SIZE.y, FORMAT, None);
            image.texture_descriptor.usage |= wgpu::TextureUsages::COPY_SRC;
            let sink = world.resource_mut::<Assets<Image>>().add(image);
            world.spawn((Prop, Camera2d, Msaa::Off, RenderTarget::Image(sink.clone().into())));
            world.resource_mut::<Orders>().sink = sink;
            world.insert_resource(bevy_device_group::SplitSafeDispatches::new([encode::MARKED]));
        }
        "end" => world.resource_mut::<Orders>().ends = true,
        _ if text.starts_with("raw ") => {
            world.resource_mut::<Orders>().raw = Some(text[4..].into())
        }
        _ => world.resource_mut::<Orders>().operations = serde_json::from_str(text).unwrap(),
    }
}

fn work(
    orders: Res<Orders>,
    images: Res<RenderAssets<GpuImage>>,
    queue: Res<RenderQueue>,
    mut context: RenderContext,
    mut bench: Local<Option<Bench>>,
) {
    let Some(sink) = images.get(&orders.sink).filter(|_| orders.sink != Handle::default()) else {
        return;
    };
    let bench = bench.get_or_insert_with(|| Bench::new(context.render_device().wgpu_device()));
    for &operation in &orders.operations {
        let raw = bench.encode(context.command_encoder(), &queue, &sink.texture, operation);
        raw.into_iter().for_each(|it| context.add_command_buffer(it));
    }
    match orders.raw.as_deref() {
        Some("submission") => bench.submit_beside_wgpu(&queue),
        Some(name) => {
            let raw = bench.go_beyond_wgpu(context.command_encoder(), name);
            context.add_command_buffer(raw)
        }
        None => {}
    }
    if orders.ends {
        println!("{RESULTS}{:?}", bench.finish(&queue));
    }
}
