//! Bloom for displays that stand in space, in the render world.
//!
//! No flat picture keeps all the joins of a room: three faces meet at each corner. So Bevy's bloom, which blurs the
//! picture, is switched off, and the same settings blur a cube map round the eye. The glow then depends on the
//! direction alone, and is the same on both sides of every join.

use bevy_app::SubApp;
use bevy_core_pipeline::{Core3d, Core3dSystems};
use bevy_ecs::{entity::EntityHashMap, prelude::*};
use bevy_math::{Mat3, UVec2};
use bevy_post_process::bloom::{Bloom, BloomCompositeMode, bloom};
use bevy_render::{
    Render, RenderStartup, RenderSystems,
    renderer::{CurrentView, RenderContext, RenderQueue},
    view::ViewTarget,
};
use wgpu::{BindingResource::TextureView, TextureFormat, TextureUsages, TextureViewDimension};

use super::{covering, layout::Part};

/// The largest side of a cube is 2 to this power. `bloom.wgsl` has a weight for each up to it.
const MAX_POWER: u32 = 10;
/// The smallest has 4 texels each way, as Bevy's smallest level has rows.
const MIN_POWER: u32 = 2;
const LABEL: Option<&str> = Some("display_wall_bloom");
const THUMBNAIL_FORMAT: TextureFormat = TextureFormat::Rg11b10Ufloat;
const CUBE_FORMAT: TextureFormat = TextureFormat::Rgba16Float;

/// The displays of each camera that leaves the scene to its views.
#[derive(Resource, Default)]
pub struct Rooms(pub EntityHashMap<Vec<Part>>);

/// What has been made on the device, for each camera.
#[derive(Resource, Default)]
struct Kits(EntityHashMap<(Pipelines, Option<Pyramid>)>);

pub fn add_systems(render: &mut SubApp) {
    // Only a game with such a wall gets the pass: one more system can change the order of those that Bevy leaves
    // unordered.
    let add = |mut schedules: ResMut<Schedules>| {
        schedules.add_systems(Core3d, draw.in_set(Core3dSystems::PostProcess).before(bloom));
    };
    let has_rooms = |rooms: Res<Rooms>| !rooms.0.is_empty();
    render
        .init_resource::<Rooms>()
        .add_systems(RenderStartup, |mut commands: Commands| {
            commands.insert_resource(Kits::default())
        })
        .add_systems(
            Render,
            add.in_set(RenderSystems::Prepare).run_if(has_rooms.and_then(run_once)),
        );
}

fn draw(
    view: Res<CurrentView>,
    rooms: Res<Rooms>,
    queue: Res<RenderQueue>,
    mut cameras: Query<(&mut Bloom, &ViewTarget)>,
    mut kits: ResMut<Kits>,
    mut context: RenderContext,
) {
    kits.0.retain(|camera, _| rooms.0.contains_key(camera) && cameras.contains(*camera));
    let Some(parts) = rooms.0.get(&view.0) else { return };
    let Ok((mut settings, target)) = cameras.get_mut(view.0) else { return };
    let picture = target.main_texture();
    let size = UVec2::new(picture.width(), picture.height());
    if settings.intensity == 0.0 || parts.iter().any(|it| it.rect.max.cmpgt(size).any()) {
        return;
    }
    let device = context.render_device().wgpu_device().clone();
    let (pipelines, pyramid) =
        kits.0.entry(view.0).or_insert_with(|| (Pipelines::new(&device, picture.format()), None));
    let shape = Shape::new(&settings, parts, size);
    pyramid.take_if(|it| it.shape != shape);
    let pyramid = pyramid.get_or_insert_with(|| Pyramid::new(&device, pipelines, shape));
    queue.write_buffer(&pyramid.settings, 0, &settings_bytes(&settings, shape));
    queue.write_buffer(&pyramid.displays, 0, &display_bytes(parts));
    // Bevy's own system comes next, and does nothing at this. The settings are extracted afresh in each frame.
    settings.intensity = 0.0;

    let encoder = context.command_encoder();
    let picture = target.main_texture_view();
    let layout = pipelines.shrink.get_bind_group_layout(0);
    let bound = bind(&device, pipelines, &pyramid.settings, &layout, [(3, TextureView(picture))]);
    let mut pass = covering::begin(encoder, LABEL, &pyramid.thumbnail, Default::default());
    pass.set_pipeline(&pipelines.shrink);
    pass.set_bind_group(0, &bound, &[]);
    pass.draw(0..3, 0..1);
    drop(pass);

    let descriptor = wgpu::ComputePassDescriptor { label: LABEL, timestamp_writes: None };
    let mut pass = encoder.begin_compute_pass(&descriptor);
    for (pipeline, bound, side) in &pyramid.dispatches {
        pass.set_pipeline(pipeline);
        pass.set_bind_group(0, bound, &[]);
        pass.dispatch_workgroups(side.div_ceil(8), side.div_ceil(8), 6);
    }
    drop(pass);

    let kept = wgpu::Operations { load: wgpu::LoadOp::Load, store: wgpu::StoreOp::Store };
    let mut pass = covering::begin(encoder, LABEL, picture, kept);
    pass.set_pipeline(&pipelines.show);
    pass.set_bind_group(0, &pyramid.shown, &[]);
    for (at, Part { rect, .. }) in (0..).zip(parts) {
        pass.set_scissor_rect(rect.min.x, rect.min.y, rect.width(), rect.height());
        pass.draw(0..3, at..at + 1);
    }
}

/// The sizes of a [`Pyramid`].
#[derive(Clone, Copy, PartialEq)]
struct Shape {
    picture: UVec2,
    displays: usize,
    /// The largest cube's side is 2 to this power.
    power: u32,
    /// The picture's size over the thumbnail's, whose texels are about as large as that cube's.
    shrinkage: u32,
}

impl Shape {
    fn new(settings: &Bloom, parts: &[Part], picture: UVec2) -> Self {
        let power = settings.max_mip_dimension.max(1).ilog2().clamp(MIN_POWER, MAX_POWER);
        // A cube's face reaches from a tangent of -1 to one of 1.
        let pixels_per_face = |part: &Part| {
            Some((2.0 * part.rect.size().as_vec2() / part.view?.tangents.size()).min_element()
                as u32)
        };
        let coarsest = parts.iter().filter_map(pixels_per_face).min().unwrap_or(0);
        let shrinkage = 1 << (coarsest >> power).clamp(1, 64).ilog2();
        Self { picture, displays: parts.len(), power, shrinkage }
    }
}

/// `Settings` in `bloom.wgsl`.
fn settings_bytes(settings: &Bloom, shape: Shape) -> Vec<u8> {
    let conserves = f32::from(settings.composite_mode == BloomCompositeMode::EnergyConserving);
    // As Bevy weighs its levels, by how far each is from the largest to the smallest.
    let weight = |power: u32| {
        let width = shape.power.saturating_sub(power.max(MIN_POWER)) as f32
            / (shape.power - MIN_POWER).max(1) as f32;
        let steepness = (1.0 - settings.low_frequency_boost_curvature).recip();
        let boost = settings.low_frequency_boost * (1.0 - (1.0 - width).powf(steepness));
        let passed = (2.0 - width / settings.high_pass_frequency).clamp(0.0, 1.0);
        (settings.intensity + boost * (1.0 - conserves * settings.intensity)) * passed
    };
    let threshold = settings.prefilter.threshold.max(0.0);
    let knee = threshold * settings.prefilter.threshold_softness.clamp(0.0, 1.0);
    ([settings.scale.x, settings.scale.y, threshold, knee, conserves].map(f32::to_bits).into_iter())
        .chain([shape.shrinkage, shape.shrinkage.div_ceil(2), 0])
        .chain((0..=MAX_POWER).flat_map(|power| [weight(power).to_bits(); 4]))
        .flat_map(u32::to_ne_bytes)
        .collect()
}

/// `displays` in `bloom.wgsl`.
fn display_bytes(parts: &[Part]) -> Vec<u8> {
    let columns =
        |map: Mat3| [map.x_axis, map.y_axis, map.z_axis].map(|it| it.extend(0.0).to_array());
    let display = |Part { rect, to_wall, .. }: &Part| {
        let place = [rect.min.x, rect.min.y, rect.width(), rect.height()].map(|it| it as f32);
        columns(*to_wall).into_iter().chain(columns(to_wall.inverse())).chain([place])
    };
    parts.iter().flat_map(display).flatten().flat_map(f32::to_ne_bytes).collect()
}

/// One for each entry point of `bloom.wgsl`.
struct Pipelines {
    shrink: wgpu::RenderPipeline,
    wrap: wgpu::ComputePipeline,
    halve: wgpu::ComputePipeline,
    blend: wgpu::ComputePipeline,
    show: wgpu::RenderPipeline,
    bilinear: wgpu::Sampler,
}

impl Pipelines {
    fn new(device: &wgpu::Device, format: TextureFormat) -> Self {
        let module = &device.create_shader_module(wgpu::include_wgsl!("bloom.wgsl"));
        let [wrap, halve, blend] = ["wrap", "halve", "blend"].map(|name| {
            device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label: LABEL,
                layout: None,
                module,
                entry_point: Some(name),
                compilation_options: Default::default(),
                cache: None,
            })
        });
        let over = wgpu::ColorTargetState {
            format,
            blend: Some(wgpu::BlendState::PREMULTIPLIED_ALPHA_BLENDING),
            write_mask: wgpu::ColorWrites::COLOR,
        };
        let [shrink, show] = [("shrink", THUMBNAIL_FORMAT.into()), ("show", over)]
            .map(|(name, target)| covering::pipeline(device, None, module, name, target));
        Self { shrink, wrap, halve, blend, show, bilinear: covering::bilinear(device) }
    }
}

/// Binds what every shader has, and the others by their numbers in `bloom.wgsl`.
fn bind<'a>(
    device: &wgpu::Device,
    pipelines: &'a Pipelines,
    settings: &'a wgpu::Buffer,
    layout: &wgpu::BindGroupLayout,
    others: impl IntoIterator<Item = (u32, wgpu::BindingResource<'a>)>,
) -> wgpu::BindGroup {
    let common = [
        (0, settings.as_entire_binding()),
        (1, wgpu::BindingResource::Sampler(&pipelines.bilinear)),
    ];
    covering::bind(device, layout, common.into_iter().chain(others))
}

/// The textures and buffers of one camera's bloom.
struct Pyramid {
    shape: Shape,
    settings: wgpu::Buffer,
    displays: wgpu::Buffer,
    thumbnail: wgpu::TextureView,
    /// In order, each with the side of the cube that it writes.
    dispatches: Vec<(wgpu::ComputePipeline, wgpu::BindGroup, u32)>,
    shown: wgpu::BindGroup,
}

impl Pyramid {
    fn new(device: &wgpu::Device, pipelines: &Pipelines, shape: Shape) -> Self {
        let buffer = |size: u64, usage| {
            let usage = usage | wgpu::BufferUsages::COPY_DST;
            device.create_buffer(&wgpu::BufferDescriptor {
                label: LABEL,
                size,
                usage,
                mapped_at_creation: false,
            })
        };
        let settings = buffer(32 + 16 * u64::from(MAX_POWER + 1), wgpu::BufferUsages::UNIFORM);
        let displays = buffer(112 * shape.displays as u64, wgpu::BufferUsages::STORAGE);
        let texture = |[width, height, depth_or_array_layers]: [u32; 3], format, usage| {
            device.create_texture(&wgpu::TextureDescriptor {
                label: LABEL,
                size: wgpu::Extent3d { width, height, depth_or_array_layers },
                mip_level_count: 1,
                sample_count: 1,
                dimension: wgpu::TextureDimension::D2,
                format,
                usage: usage | TextureUsages::TEXTURE_BINDING,
                view_formats: &[],
            })
        };
        let size = shape.picture.map(|side| side.div_ceil(shape.shrinkage)).extend(1).to_array();
        let thumbnail = texture(size, THUMBNAIL_FORMAT, TextureUsages::RENDER_ATTACHMENT)
            .create_view(&Default::default());

        let mut dispatches = Vec::new();
        // Gives what the dispatch writes, as a cube and as its layers.
        let mut dispatch = |pipeline: &wgpu::ComputePipeline,
                            power: u32,
                            read: &[(u32, wgpu::BindingResource)]| {
            let side = 1 << power;
            let level = texture([side, side, 6], CUBE_FORMAT, TextureUsages::STORAGE_BINDING);
            let [cube, layers] =
                [TextureViewDimension::Cube, TextureViewDimension::D2Array].map(|it| {
                    level.create_view(&wgpu::TextureViewDescriptor {
                        dimension: Some(it),
                        ..Default::default()
                    })
                });
            let used = read.iter().cloned().chain([(6, TextureView(&layers))]);
            let bound =
                bind(device, pipelines, &settings, &pipeline.get_bind_group_layout(0), used);
            dispatches.push((pipeline.clone(), bound, side));
            (cube, layers)
        };
        let sources = [(2, displays.as_entire_binding()), (3, TextureView(&thumbnail))];
        let mut last = dispatch(&pipelines.wrap, shape.power, &sources);
        let mut larger = Vec::new();
        for power in (MIN_POWER..shape.power).rev() {
            larger.push((power + 1, last.1));
            last = dispatch(&pipelines.halve, power, &[(4, TextureView(&last.0))]);
        }
        for (power, unblended) in larger.iter().rev() {
            let sources = [(4, TextureView(&last.0)), (5, TextureView(unblended))];
            last = dispatch(&pipelines.blend, *power, &sources);
        }
        let sources = [(2, displays.as_entire_binding()), (4, TextureView(&last.0))];
        let shown =
            bind(device, pipelines, &settings, &pipelines.show.get_bind_group_layout(0), sources);
        Self { shape, settings, displays, thumbnail, dispatches, shown }
    }
}
