//! Drawing each display's part of the picture into its window, in the render world.
//!
//! A camera for each would do the same, with two more textures of the window's size and two more passes.

use bevy_app::SubApp;
use bevy_core_pipeline::schedule::camera_driver;
use bevy_ecs::{entity::EntityHashMap, prelude::*};
use bevy_math::{URect, UVec2};
use bevy_platform::collections::HashMap;
use bevy_render::{
    Extract, ExtractSchedule, Render, RenderStartup, RenderSystems,
    render_asset::RenderAssets,
    renderer::{RenderContext, RenderGraph, RenderGraphSystems, RenderQueue},
    texture::GpuImage,
    view::prepare_windows,
};

use super::{covering, layout::MAX_OVERLAPS, windows::Overlaps};
use crate::{render::extract::WallPart, version::WindowsMut};

/// The size of `Part` in `draw.wgsl`.
const UNIFORM_BYTES: u64 = 48 * (1 + MAX_OVERLAPS as u64);

/// By the windows' entities in the main world.
#[derive(Resource, Default)]
struct Displays(EntityHashMap<(WallPart, Overlaps)>);

/// What has been made on the device.
#[derive(Resource, Default)]
struct Kit {
    /// By the window's format, and the fragment shader.
    pipelines: HashMap<(wgpu::TextureFormat, &'static str), wgpu::RenderPipeline>,
    bindings: Option<(wgpu::BindGroupLayout, wgpu::Sampler)>,
    uniforms: EntityHashMap<wgpu::Buffer>,
}

pub fn add_systems(render: &mut SubApp) {
    let has_displays = |displays: Res<Displays>| !displays.0.is_empty();
    let ask = ask_for_images.after(RenderSystems::ExtractCommands).before(prepare_windows);
    let draw = draw.in_set(RenderGraphSystems::Render).after(camera_driver);
    render
        .init_resource::<Displays>()
        .add_systems(RenderStartup, |mut commands: Commands| {
            commands.insert_resource(Kit::default())
        })
        .add_systems(ExtractSchedule, extract)
        .add_systems(Render, ask.run_if(has_displays))
        .add_systems(RenderGraph, draw.run_if(has_displays));
}

fn extract(mut displays: ResMut<Displays>, parts: Extract<Query<(Entity, &WallPart, &Overlaps)>>) {
    displays.0.clear();
    displays.0.extend(
        parts.iter().map(|(window, part, overlaps)| (window, (part.clone(), overlaps.clone()))),
    );
}

/// Bevy acquires and presents for a window that has no camera only if this is set.
fn ask_for_images(displays: Res<Displays>, mut windows: WindowsMut) {
    windows.for_each(|entity, window| {
        window.needs_initial_present |= displays.0.contains_key(&entity)
    });
}

fn draw(
    displays: Res<Displays>,
    images: Res<RenderAssets<GpuImage>>,
    queue: Res<RenderQueue>,
    mut kit: ResMut<Kit>,
    mut windows: WindowsMut,
    mut context: RenderContext,
) {
    let device = context.render_device().wgpu_device().clone();
    let Kit { pipelines, bindings, uniforms } = &mut *kit;
    let (layout, sampler) = &*bindings.get_or_insert_with(|| make_bindings(&device));
    uniforms.retain(|window, _| displays.0.contains_key(window));
    windows.for_each(|entity, window| {
        let Some((part, overlaps)) = displays.0.get(&entity) else { return };
        let Some(picture) = images.get(&part.picture.handle) else { return };
        let Some(format) = window.swap_chain_texture_view_format else { return };
        // Taken, because Bevy clears a window that has a view and no camera.
        let Some(target) = window.swap_chain_texture_view.take() else { return };
        let size = UVec2::new(target.texture().width(), target.texture().height());
        let buffer = uniforms.entry(entity).or_insert_with(|| {
            device.create_buffer(&wgpu::BufferDescriptor {
                label: Some("display_wall"),
                size: UNIFORM_BYTES,
                usage: wgpu::BufferUsages::UNIFORM | wgpu::BufferUsages::COPY_DST,
                mapped_at_creation: false,
            })
        });
        queue.write_buffer(buffer, 0, &uniform(part.rect, picture.size_2d(), size, overlaps));
        let resources = [
            wgpu::BindingResource::TextureView(&picture.texture_view),
            wgpu::BindingResource::Sampler(sampler),
            buffer.as_entire_binding(),
        ];
        let bound = covering::bind(&device, layout, (0..).zip(resources));
        let shader = if size == part.rect.size() { "copy" } else { "resample" };
        let pipeline = pipelines
            .entry((format, shader))
            .or_insert_with(|| make_pipeline(&device, layout, format, shader));
        let label = Some("display_wall");
        let mut pass =
            covering::begin(context.command_encoder(), label, &target, Default::default());
        pass.set_pipeline(pipeline);
        pass.set_bind_group(0, &bound, &[]);
        pass.draw(0..3, 0..1);
    });
}

/// The bytes of `Part`, up to the last overlap.
fn uniform(part: URect, picture: UVec2, window: UVec2, Overlaps(overlaps): &Overlaps) -> Vec<u8> {
    let sizes =
        [part.size(), picture, window].map(|size| size.as_vec2().to_array().map(f32::to_bits));
    let columns = overlaps.iter().flat_map(|map| [map.x_axis, map.y_axis, map.z_axis]);
    (part.min.to_array().into_iter())
        .chain(sizes.into_iter().flatten())
        .chain([overlaps.len() as u32, 0, 0, 0])
        .chain(columns.flat_map(|column| column.extend(0.0).to_array().map(f32::to_bits)))
        .flat_map(u32::to_ne_bytes)
        .collect()
}

fn make_bindings(device: &wgpu::Device) -> (wgpu::BindGroupLayout, wgpu::Sampler) {
    use bevy_render::render_resource::{BindGroupLayoutEntries, binding_types::*};
    let types = (
        texture_2d(wgpu::TextureSampleType::Float { filterable: true }),
        sampler(wgpu::SamplerBindingType::Filtering),
        uniform_buffer_sized(false, None),
    );
    let entries = &BindGroupLayoutEntries::sequential(wgpu::ShaderStages::FRAGMENT, types);
    let layout = wgpu::BindGroupLayoutDescriptor { label: None, entries };
    (device.create_bind_group_layout(&layout), covering::bilinear(device))
}

fn make_pipeline(
    device: &wgpu::Device,
    bindings: &wgpu::BindGroupLayout,
    format: wgpu::TextureFormat,
    shader: &str,
) -> wgpu::RenderPipeline {
    let module = &device.create_shader_module(wgpu::include_wgsl!("draw.wgsl"));
    let layout = wgpu::PipelineLayoutDescriptor {
        bind_group_layouts: &[Some(bindings)],
        ..Default::default()
    };
    let layout = device.create_pipeline_layout(&layout);
    covering::pipeline(device, Some(&layout), module, shader, format.into())
}
