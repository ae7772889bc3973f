//! Bevy 0.19, with wgpu 29.

use std::sync::Arc;

use bevy_ecs::{prelude::*, system::SystemParam};
use bevy_render::{
    renderer::{RenderAdapter, RenderAdapterInfo, RenderInstance, RenderQueue, WgpuWrapper},
    view::{ExtractedWindow, ExtractedWindows},
};
use bevy_shader::{Shader, ShaderImport, Source};
use raw_window_handle::RawWindowHandle;

/// Bevy's released shaders, with a hash and a path on each line.
pub const SHADERS: &str = include_str!("v0_19.txt");
/// The paths of shaders that have moved, without their extensions.
pub const FULL_SCREEN_SHADER: &str = "bevy_core_pipeline/fullscreen_vertex_shader/fullscreen";
pub const TONEMAPPING_SHADER: &str = "bevy_core_pipeline/tonemapping/tonemapping";
/// The shaders that only this version has, and that build lists.
pub const LIST_SHADERS: &[&str] = &[];
/// This wgpu's features that a group lacks, beside those that it lacks in every version.
pub const WITHHELD_FEATURES: wgpu::Features = wgpu::Features::empty();

pub type OnInsert<'w, 't, T> = On<'w, 't, Insert, T>;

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

/// Nothing to do: Bevy 0.19 drops a lost device's surfaces itself.
pub fn forget_surfaces(_: &mut World) {}

/// A shader's text and every module that it may use, if nothing else goes into it.
pub fn source_of(shader: &Shader) -> Option<(&str, Vec<ShaderImport>)> {
    let Source::Wgsl(text) = &shader.source else { return None };
    shader.additional_imports.is_empty().then(|| (&**text, shader.imports.clone()))
}

/// A module with this import path, and a shader that imports it. Each then has the given text.
#[cfg(test)]
pub fn sample_shaders(module: &str, [first, second]: [&str; 2]) -> [Shader; 2] {
    [
        Shader::from_wgsl(format!("#define_import_path {module}\n{first}"), "module.wgsl"),
        Shader::from_wgsl(format!("#import {module}::ONE\n{second}"), "filter.wgsl"),
    ]
}
