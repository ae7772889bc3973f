//! Bevy 0.19, with wgpu 29.

use bevy::{pbr::ScreenSpaceAmbientOcclusion, shader::Shader};

/// How the paths of two of Bevy's shaders end.
pub const TONEMAPPING_SHADER: &str = "tonemapping/tonemapping.wgsl";
pub const FULL_SCREEN_SHADER: &str = "fullscreen.wgsl";

/// The folder of the snapshots, from the package's own.
pub const SNAPSHOTS: &str = "tests/window/snapshots/0.19";

/// Whether naga writes into a module that its source was WGSL.
pub const NAMES_LANGUAGE: bool = false;
/// Whether a sprite is a direct draw of six vertices, whose reads have bounds.
pub const SPRITES_ARE_QUADS: bool = true;
/// Whether stock Bevy goes on drawing to a window after it has replaced its device.
pub const RECOVERS_WINDOWS: bool = true;

/// Gives an app a callback for its Vulkan device, where the package is tested with Bevy's `raw_vulkan_init`.
pub const ADD_VULKAN_CALLBACK: Option<fn(&mut bevy::app::App)> = None;

/// The label of a `FullscreenMaterial`'s pass.
#[expect(clippy::extra_unused_type_parameters, reason = "later versions need it")]
pub fn full_screen_label<T>() -> String {
    "fullscreen_material_pass".into()
}

/// Defines a component that is copied to the render world.
macro_rules! extracted {
    ($item:item) => {
        #[derive(bevy::render::extract_component::ExtractComponent)]
        $item
    };
}
pub(crate) use extracted;

pub fn vertex_buffer(layout: wgpu::VertexBufferLayout) -> wgpu::VertexBufferLayout {
    layout
}

pub fn mapped(buffer: &wgpu::Buffer) -> wgpu::BufferView {
    buffer.get_mapped_range(..)
}

pub fn present(_: &wgpu::Queue, frame: wgpu::SurfaceTexture) {
    frame.present()
}

/// SSAO with the widest radius that the tests use. Bevy 0.19 has only its built-in one.
pub fn far_reaching_ssao() -> ScreenSpaceAmbientOcclusion {
    ScreenSpaceAmbientOcclusion::default()
}

pub fn shader(source: String, path: &str) -> Shader {
    Shader::from_wgsl(source, path)
}

/// A material's shader. `IF NAME {` and `} END` go on lines of their own round what needs a definition.
pub fn material_shader(source: &str, name: &str) -> Shader {
    const IMPORTS: &str = "
        #import bevy_pbr::{mesh_functions::get_world_from_local, mesh_view_bindings::{globals, view}}
        #import bevy_pbr::view_transformations::position_world_to_clip
        #ifdef PREPASS_PIPELINE
        #import bevy_pbr::prepass_io::{Vertex, VertexOutput}
        #else
        #import bevy_pbr::forward_io::{Vertex, VertexOutput}
        #endif
        #ifdef OIT_ENABLED
        #import bevy_core_pipeline::oit::oit_draw
        #endif
    ";
    let source = source.replace("IF !", "#ifndef ").replace("IF ", "#ifdef ");
    let lines =
        source.lines().map(|it| if it.contains("#if") { it.trim_end_matches('{') } else { it });
    let source = Vec::from_iter(lines).join("\n").replace("} END", "#endif");
    let source = source.replace("MATERIAL_GROUP", "#{MATERIAL_BIND_GROUP}");
    shader(format!("{IMPORTS}{source}"), &format!("{name}.wgsl"))
}

pub type Pressed = bevy::picking::events::Pointer<bevy::picking::events::Press>;
