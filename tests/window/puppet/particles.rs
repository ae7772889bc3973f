//! A particle system as other plugins make one: slots are claimed with atomics, and its buffer and
//! pipelines are made while the plugins finish.

use bevy::{
    asset::uuid_handle,
    prelude::*,
    render::{
        Extract, RenderApp,
        render_asset::RenderAssets,
        render_resource::{binding_types::*, *},
        renderer::{RenderContext, RenderDevice, RenderGraph, RenderGraphSystems},
        texture::GpuImage,
    },
};

use super::{
    Tick,
    stage::{Prop, Stage},
};

const SHADER: Handle<Shader> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e03");
const IMAGE: Handle<Image> = uuid_handle!("3f0c1d52-7a41-4a6e-9a55-0d6f1b2c7e04");
const SLOTS: u32 = 16;

const SOURCE: &str = "
    struct Pool { claimed: atomic<u32>, slots: array<u32, 16> }
    @group(0) @binding(0) var<storage, read_write> pool: Pool;
    @group(0) @binding(1) var image: texture_storage_2d<rgba8unorm, write>;

    @compute @workgroup_size(1) fn emit(@builtin(workgroup_id) at: vec3u) {
        pool.slots[atomicAdd(&pool.claimed, 1u) % 16u] = at.x;
    }
    @compute @workgroup_size(16) fn paint(@builtin(local_invocation_index) at: u32) {
        textureStore(image, vec2u(at, 0u), vec4f(f32(pool.slots[at]) / 15.0, 0.2, 0.4, 1.0));
    }";

pub struct Particles;

#[derive(Resource)]
struct Pool {
    buffer: Buffer,
    layout: BindGroupLayoutDescriptor,
    pipelines: [CachedComputePipelineId; 2],
    tick: u32,
    emitted_at: Option<u32>,
}

impl Plugin for Particles {
    fn build(&self, app: &mut App) {
        let mut shaders = app.world_mut().resource_mut::<Assets<Shader>>();
        shaders.insert(&SHADER, Shader::from_wgsl(SOURCE, "particles.wgsl")).unwrap();
    }

    fn finish(&self, app: &mut App) {
        let buffer = app.world().resource::<RenderDevice>().create_buffer(&BufferDescriptor {
            label: Some("the particle pool"),
            size: 4 + 4 * u64::from(SLOTS),
            usage: BufferUsages::STORAGE,
            mapped_at_creation: false,
        });
        let image = texture_storage_2d(TextureFormat::Rgba8Unorm, StorageTextureAccess::WriteOnly);
        let entries = (storage_buffer_sized(false, None), image);
        let entries = BindGroupLayoutEntries::sequential(ShaderStages::COMPUTE, entries);
        let layout = BindGroupLayoutDescriptor::new("particles", &entries);
        let render = app.sub_app_mut(RenderApp);
        let pipelines = ["emit", "paint"].map(|entry| {
            let cache = render.world().resource::<PipelineCache>();
            cache.queue_compute_pipeline(ComputePipelineDescriptor {
                layout: vec![layout.clone()],
                shader: SHADER,
                entry_point: Some(entry.into()),
                ..default()
            })
        });
        let follow_tick = |mut pool: ResMut<Pool>, tick: Extract<Res<Tick>>| pool.tick = tick.0;
        render
            .insert_resource(Pool { buffer, layout, pipelines, tick: 0, emitted_at: None })
            .add_systems(ExtractSchedule, follow_tick)
            .add_systems(RenderGraph, simulate.in_set(RenderGraphSystems::Begin));
    }
}

/// A column for each slot, over the whole window.
pub fn spawn(stage: &mut Stage) {
    let mut image = Image::new_target_texture(SLOTS, 1, TextureFormat::Rgba8Unorm, None);
    image.texture_descriptor.usage |= TextureUsages::STORAGE_BINDING;
    stage.images.insert(&IMAGE, image).unwrap();
    let sprite = Sprite { image: IMAGE, custom_size: Some(Vec2::new(170.0, 100.0)), ..default() };
    stage.commands.spawn((Prop, sprite));
    stage.commands.spawn((Prop, Camera2d, Msaa::Off));
}

/// It emits once for each tick, and paints every frame.
fn simulate(
    mut pool: ResMut<Pool>,
    images: Res<RenderAssets<GpuImage>>,
    cache: Res<PipelineCache>,
    mut context: RenderContext,
) {
    let pipelines = pool.pipelines.map(|id| cache.get_compute_pipeline(id));
    let (Some(image), [Some(emit), Some(paint)]) = (images.get(&IMAGE), pipelines) else { return };
    let entries =
        BindGroupEntries::sequential((pool.buffer.as_entire_binding(), &image.texture_view));
    let layout = cache.get_bind_group_layout(&pool.layout);
    let bindings = context.render_device().create_bind_group(None, &layout, &entries);
    let description = ComputePassDescriptor { label: Some("particles"), timestamp_writes: None };
    let mut pass = context.command_encoder().begin_compute_pass(&description);
    pass.set_bind_group(0, &bindings, &[]);
    let tick = Some(pool.tick);
    if std::mem::replace(&mut pool.emitted_at, tick) != tick {
        pass.set_pipeline(emit);
        pass.dispatch_workgroups(SLOTS, 1, 1);
    }
    pass.set_pipeline(paint);
    pass.dispatch_workgroups(1, 1, 1);
}
