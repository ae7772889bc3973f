//! Bevy 0.20, with wgpu 30.

use bevy_ecs::{prelude::*, system::SystemParam};
use bevy_render::{
    renderer::{RenderAdapter, RenderAdapterInfo, RenderInstance, RenderQueue},
    sync_world::MainEntity,
    view::{ExtractedWindow, SurfaceData},
};
use bevy_shader::{Shader, ShaderImport, Source};
use bevy_window::RawHandleWrapper;
use raw_window_handle::RawWindowHandle;

/// Bevy's released shaders, with a hash and a path on each line.
pub const SHADERS: &str = include_str!("v0_20.txt");
/// The paths of shaders that have moved, without their extensions.
pub const FULL_SCREEN_SHADER: &str = "bevy_core_pipeline/fullscreen_vertex_shader";
pub const TONEMAPPING_SHADER: &str = "bevy_core_pipeline/tonemapping/tonemapping_frag";
/// The shaders that only this version has, and that build lists.
pub const LIST_SHADERS: &[&str] = &["bevy_pbr/render/allocate_uniforms"];
/// This wgpu's features that a group lacks, beside those that it lacks in every version. Imported
/// memory would be on one device only.
pub const WITHHELD_FEATURES: wgpu::Features =
    wgpu::Features::VULKAN_EXTERNAL_MEMORY_FD.union(wgpu::Features::VULKAN_EXTERNAL_MEMORY_DMA_BUF);

pub type OnInsert<'w, 't, T> = On<'w, 't, Insert<T>>;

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

/// Bevy would go on using a lost device's surfaces, and may drop one before the image that it has acquired.
pub fn forget_surfaces(render: &mut World) {
    let windows =
        Vec::from_iter(render.query_filtered::<Entity, With<ExtractedWindow>>().iter(render));
    for window in windows {
        render.entity_mut(window).remove::<ExtractedWindow>().remove::<SurfaceData>();
    }
}

/// A shader's text and every module that it may use, if nothing else goes into it.
pub fn source_of(shader: &Shader) -> Option<(&str, Vec<ShaderImport>)> {
    let (Source::Wesl(text), ShaderImport::Custom(own)) = (&shader.source, &shader.import_path)
    else {
        return None;
    };
    // WESL can also name another module's item in an expression, which Bevy does not list.
    let words = text.split(|it: char| !it.is_alphanumeric() && !"_:".contains(it));
    let named = words.filter_map(|word| {
        let (mut module, mut path) = (Vec::from_iter(own.split("::")), word.rsplit_once("::")?.0);
        let mut kept = 0;
        if let Some(rest) = path.strip_prefix("package") {
            (kept, path) = (1, rest.trim_start_matches("::"));
        }
        while let Some(rest) = path.strip_prefix("super") {
            module.pop();
            (kept, path) = (module.len(), rest.trim_start_matches("::"));
        }
        module.truncate(kept);
        module.extend((!path.is_empty()).then_some(path));
        Some(ShaderImport::Custom(module.join("::")))
    });
    Some((text, shader.imports.iter().cloned().chain(named).collect()))
}

/// A module with this import path, and a shader that imports it. Each then has the given text.
#[cfg(test)]
pub fn sample_shaders(module: &str, [first, second]: [&str; 2]) -> [Shader; 2] {
    let (package, name) = module.split_once("::").unwrap();
    let filter = format!("const ONE = package::{name}::ONE;\n{second}");
    [
        Shader::from_wesl(first.to_owned(), format!("embedded://{package}/{name}.wesl")),
        Shader::from_wesl(filter, format!("embedded://{package}/filter.wesl")),
    ]
}
