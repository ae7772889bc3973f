//! Bevy 0.19, with wgpu 29.

use std::sync::Arc;

use bevy_ecs::{prelude::*, system::SystemParam};
use bevy_render::{
    batching::gpu_preprocessing::UntypedPhaseIndirectParametersBuffers,
    render_resource::Buffer,
    renderer::{
        RenderAdapter, RenderAdapterInfo, RenderDevice, RenderInstance, RenderQueue, WgpuWrapper,
    },
    view::{ExtractedWindow, ExtractedWindows},
};
use bevy_shader::{
    Shader, ShaderCache, ShaderCacheError, ShaderCacheSource, ShaderDefVal, Source, ValidateShader,
};
use device_group_wgpu::renderer;
use raw_window_handle::RawWindowHandle;

/// Bevy's released shaders, with a hash and a path on each line.
pub const SHADERS: &str = include_str!("v0_19.txt");
/// The paths of shaders that have moved, without their extensions.
pub const FULL_SCREEN_SHADER: &str = "bevy_core_pipeline/fullscreen_vertex_shader/fullscreen";
pub const TONEMAPPING_SHADER: &str = "bevy_core_pipeline/tonemapping/tonemapping";
/// The shaders that only this version has, and that build lists.
pub const LIST_SHADERS: &[&str] = &[];

pub fn instance(instance: wgpu::Instance) -> RenderInstance {
    RenderInstance(Arc::new(WgpuWrapper::new(instance)))
}

pub fn adapter(adapter: wgpu::Adapter) -> (RenderAdapterInfo, RenderAdapter) {
    let info = RenderAdapterInfo(WgpuWrapper::new(adapter.get_info()));
    (info, RenderAdapter(Arc::new(WgpuWrapper::new(adapter))))
}

pub fn queue(queue: wgpu::Queue) -> RenderQueue {
    RenderQueue(Arc::new(WgpuWrapper::new(queue)))
}

#[derive(SystemParam)]
pub struct Windows<'w>(Res<'w, ExtractedWindows>);

impl Windows<'_> {
    /// Each window's entity in the main world, its extracted state and its native handle.
    pub fn iter(&self) -> impl Iterator<Item = (Entity, &ExtractedWindow, RawWindowHandle)> {
        self.0.values().map(|window| (window.entity, window, window.handle.get_window_handle()))
    }
}

#[derive(SystemParam)]
pub struct WindowsMut<'w>(ResMut<'w, ExtractedWindows>);

impl WindowsMut<'_> {
    /// Visits each window, with its entity in the main world.
    pub fn for_each(&mut self, mut visit: impl FnMut(Entity, &mut ExtractedWindow)) {
        self.0.values_mut().for_each(|window| visit(window.entity, window));
    }
}

/// Nothing to do: Bevy 0.19 drops a lost device's surfaces itself.
pub fn forget_surfaces(_: &mut World) {}

/// A shader's text, if nothing else goes into it.
pub fn text_of(shader: &Shader) -> Option<&str> {
    let Source::Wgsl(text) = &shader.source else { return None };
    shader.additional_imports.is_empty().then_some(text)
}

/// A cache that works as the `PipelineCache`'s own does, and the definitions which that adds to every shader.
pub fn shader_cache<M>(
    device: &RenderDevice,
    adapter: &RenderAdapter,
    load: fn(&(), ShaderCacheSource, &ValidateShader) -> Result<M, ShaderCacheError>,
) -> (ShaderCache<M, ()>, Vec<ShaderDefVal>) {
    let (name, count) =
        ("AVAILABLE_STORAGE_BUFFER_BINDINGS", device.limits().max_storage_buffers_per_shader_stage);
    let cache =
        ShaderCache::new((), device.features(), adapter.get_downlevel_capabilities().flags, load);
    (cache, vec![ShaderDefVal::UInt(name.into(), count)])
}

/// What the cache has made, as wgpu would be given it.
pub fn compiled(
    source: ShaderCacheSource,
    checks: wgpu::ShaderRuntimeChecks,
) -> Option<renderer::Shader> {
    trait Module {
        fn load(self, checks: wgpu::ShaderRuntimeChecks) -> Option<renderer::Shader>;
    }
    impl Module for String {
        fn load(self, checks: wgpu::ShaderRuntimeChecks) -> Option<renderer::Shader> {
            renderer::Shader::from_wgsl(self, checks)
        }
    }
    impl Module for wgpu::naga::Module {
        fn load(self, checks: wgpu::ShaderRuntimeChecks) -> Option<renderer::Shader> {
            renderer::Shader::from_naga(self, checks)
        }
    }
    #[allow(
        unused_imports,
        reason = "it stands in if Bevy's `decoupled_naga` has removed that variant"
    )]
    use ShaderCacheSource::Wgsl as Naga;
    {
        use ShaderCacheSource::*;
        if let Naga(module) = source { module.load(checks) } else { None }
    }
}

/// The buffers in which culling builds one phase's indirect draws.
pub fn indirect_lists(
    UntypedPhaseIndirectParametersBuffers { indexed, non_indexed }: &UntypedPhaseIndirectParametersBuffers,
) -> [Option<&Buffer>; 6] {
    [
        indexed.data_buffer(),
        indexed.gpu_metadata_buffer(),
        indexed.batch_sets_buffer(),
        non_indexed.data_buffer(),
        non_indexed.gpu_metadata_buffer(),
        non_indexed.batch_sets_buffer(),
    ]
}

/// The buffers that only this version's culling builds in. It has none.
#[derive(SystemParam)]
pub struct OwnLists<'w>(std::marker::PhantomData<&'w ()>);

impl OwnLists<'_> {
    pub fn iter(&self) -> impl Iterator<Item = &Buffer> {
        std::iter::empty()
    }
}
