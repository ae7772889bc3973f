//! Bevy 0.20, with wgpu 30.

use bevy_ecs::{prelude::*, system::SystemParam};
use bevy_render::{
    batching::gpu_preprocessing::{SceneUnpackingBuffers, UntypedPhaseIndirectParametersBuffers},
    render_resource::Buffer,
    renderer::{RenderAdapter, RenderAdapterInfo, RenderDevice, RenderInstance, RenderQueue},
    sync_world::MainEntity,
    view::{ExtractedWindow, SurfaceData},
};
use bevy_shader::{
    Shader, ShaderCache, ShaderCacheError, ShaderCacheSource, ShaderDefVal, Source, ValidateShader,
};
use bevy_window::RawHandleWrapper;
use device_group_wgpu::renderer;
use raw_window_handle::RawWindowHandle;

/// Bevy's released shaders, with a hash and a path on each line.
pub const SHADERS: &str = include_str!("v0_20.txt");
/// The paths of shaders that have moved, without their extensions.
pub const FULL_SCREEN_SHADER: &str = "bevy_core_pipeline/fullscreen_vertex_shader";
pub const TONEMAPPING_SHADER: &str = "bevy_core_pipeline/tonemapping/tonemapping_frag";
/// The shaders that only this version has, and that build lists.
pub const LIST_SHADERS: &[&str] = &["bevy_pbr/render/allocate_uniforms"];

pub fn instance(instance: wgpu::Instance) -> RenderInstance {
    RenderInstance::new(instance)
}

pub fn adapter(adapter: wgpu::Adapter) -> (RenderAdapterInfo, RenderAdapter) {
    (RenderAdapterInfo::new(adapter.get_info()), RenderAdapter::new(adapter))
}

pub fn queue(queue: wgpu::Queue) -> RenderQueue {
    RenderQueue::new(queue)
}

#[derive(SystemParam)]
pub struct Windows<'w, 's>(
    Query<'w, 's, (MainEntity, &'static ExtractedWindow, &'static RawHandleWrapper)>,
);

impl Windows<'_, '_> {
    /// Each window's entity in the main world, its extracted state and its native handle.
    pub fn iter(&self) -> impl Iterator<Item = (Entity, &ExtractedWindow, RawWindowHandle)> {
        self.0.iter().map(|(entity, window, handle)| (entity, window, handle.get_window_handle()))
    }
}

#[derive(SystemParam)]
pub struct WindowsMut<'w, 's>(Query<'w, 's, (MainEntity, &'static mut ExtractedWindow)>);

impl WindowsMut<'_, '_> {
    /// Visits each window, with its entity in the main world.
    pub fn for_each(&mut self, mut visit: impl FnMut(Entity, &mut ExtractedWindow)) {
        self.0.iter_mut().for_each(|(entity, mut window)| visit(entity, &mut window));
    }
}

/// Bevy would go on using a lost device's surfaces, and may drop one before the image that it has acquired.
pub fn forget_surfaces(render: &mut World) {
    let windows =
        Vec::from_iter(render.query_filtered::<Entity, With<ExtractedWindow>>().iter(render));
    for window in windows {
        render.entity_mut(window).remove::<ExtractedWindow>().remove::<SurfaceData>();
    }
}

/// A shader's text, if nothing else goes into it.
pub fn text_of(shader: &Shader) -> Option<&str> {
    if let Source::Wesl(text) = &shader.source { Some(text) } else { None }
}

/// A cache that works as the `PipelineCache`'s own does, and the definitions which that adds to every shader.
pub fn shader_cache<M>(
    device: &RenderDevice,
    _: &RenderAdapter,
    load: fn(&(), ShaderCacheSource, &ValidateShader) -> Result<M, ShaderCacheError>,
) -> (ShaderCache<M, ()>, Vec<ShaderDefVal>) {
    let (name, count) =
        ("AVAILABLE_STORAGE_BUFFER_BINDINGS", device.limits().max_storage_buffers_per_shader_stage);
    let at_least = [3, 6]
        .map(|least| ShaderDefVal::Bool(format!("{name}__GE_{least}").into(), count >= least));
    (
        ShaderCache::new((), load),
        [ShaderDefVal::UInt(name.into(), count)].into_iter().chain(at_least).collect(),
    )
}

/// What the cache has made, as wgpu would be given it.
pub fn compiled(
    source: ShaderCacheSource,
    checks: wgpu::ShaderRuntimeChecks,
) -> Option<renderer::Shader> {
    if let ShaderCacheSource::Wgsl(text) = source {
        renderer::Shader::from_wgsl(text, checks)
    } else {
        None
    }
}

/// The buffers in which culling builds one phase's indirect draws.
pub fn indirect_lists(
    UntypedPhaseIndirectParametersBuffers { indexed, non_indexed }: &UntypedPhaseIndirectParametersBuffers,
) -> [Option<&Buffer>; 6] {
    [
        indexed.data_buffer(),
        indexed.metadata_buffer(),
        indexed.batch_sets_buffer(),
        non_indexed.data_buffer(),
        non_indexed.metadata_buffer(),
        non_indexed.batch_sets_buffer(),
    ]
}

/// The buffers that only this version's culling builds in.
#[derive(SystemParam)]
pub struct OwnLists<'w>(Option<Res<'w, SceneUnpackingBuffers>>);

impl OwnLists<'_> {
    pub fn iter(&self) -> impl Iterator<Item = &Buffer> {
        let phases = self.0.iter().flat_map(|all| all.view_phase_buffers.values());
        phases
            .flat_map(|it| it.indexed_unpacking_jobs.iter().chain(&it.non_indexed_unpacking_jobs))
            .map(|job| &job.fan_buffer)
    }
}
