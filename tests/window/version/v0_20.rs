//! Bevy 0.20, with wgpu 30.

use bevy::{pbr::ScreenSpaceAmbientOcclusion, shader::Shader};

/// How the paths of two of Bevy's shaders end.
pub const TONEMAPPING_SHADER: &str = "tonemapping/tonemapping_frag.wesl";
pub const FULL_SCREEN_SHADER: &str = "fullscreen_vertex_shader.wesl";

/// The folder of the snapshots, from the package's own.
pub const SNAPSHOTS: &str = "../../tests/window/snapshots/0.20";

/// Whether naga writes into a module that its source was WGSL.
pub const NAMES_LANGUAGE: bool = true;
/// Whether a sprite is a direct draw of six vertices, whose reads have bounds. It is a mesh with a material.
pub const SPRITES_ARE_QUADS: bool = false;
/// Whether stock Bevy goes on drawing to a window after it has replaced its device. It aborts.
pub const RECOVERS_WINDOWS: bool = false;

/// Gives an app a callback for its Vulkan device, where the package is tested with Bevy's `raw_vulkan_init`.
pub const ADD_VULKAN_CALLBACK: Option<fn(&mut bevy::app::App)> = Some(|app| {
    let mut settings = bevy::render::renderer::raw_vulkan_init::RawVulkanInitSettings::default();
    // SAFETY: the callback changes nothing.
    unsafe { settings.add_create_device_callback(|_, _, _| println!("the callback has run")) };
    app.insert_resource(settings);
});

/// The label of a `FullscreenMaterial`'s pass.
pub fn full_screen_label<T>() -> String {
    format!("fullscreen_material_pass<{}>", std::any::type_name::<T>())
}

/// Defines a component that is copied to the render world.
macro_rules! extracted {
    ($item:item) => {
        #[derive(bevy::render::extract_component::ExtractComponent)]
        #[extract_app(bevy::render::RenderApp)]
        $item
    };
}
pub(crate) use extracted;

pub fn vertex_buffer(layout: wgpu::VertexBufferLayout) -> Option<wgpu::VertexBufferLayout> {
    Some(layout)
}

pub fn mapped(buffer: &wgpu::Buffer) -> wgpu::BufferView {
    buffer.get_mapped_range(..).expect("the buffer has been mapped")
}

pub fn present(queue: &wgpu::Queue, frame: wgpu::SurfaceTexture) {
    queue.present(frame)
}

/// SSAO with a radius so wide that its samples cross the whole picture.
pub fn far_reaching_ssao() -> ScreenSpaceAmbientOcclusion {
    ScreenSpaceAmbientOcclusion {
        radius: 6.0,
        constant_object_thickness: 3.0,
        ..Default::default()
    }
}

pub fn shader(source: String, path: &str) -> Shader {
    Shader::from_wesl(source, path)
}

/// A material's shader. `IF NAME {` and `} END` go on lines of their own round what needs a definition.
pub fn material_shader(source: &str, name: &str) -> Shader {
    const IMPORTS: &str = "
        import bevy_pbr::render::{mesh_functions::get_world_from_local, mesh_view_bindings::{globals, view}};
        import bevy_pbr::render::view_transformations::position_world_to_clip;
        @if(PREPASS_PIPELINE) import bevy_pbr::prepass::io::{Vertex, VertexOutput};
        @if(!PREPASS_PIPELINE) import bevy_pbr::render::forward_io::{Vertex, VertexOutput};
        @if(OIT_ENABLED) import bevy_core_pipeline::oit::draw::oit_draw;
    ";
    let lines = source.lines().map(|line| match line.trim().strip_prefix("IF ") {
        Some(rest) => format!("@if({}) {{", rest.trim_end_matches(['{', ' '])),
        None => line.replace("} END", "}"),
    });
    let source = Vec::from_iter(lines).join("\n");
    let source = source.replace("MATERIAL_GROUP", "constants::MATERIAL_BIND_GROUP");
    shader(format!("{IMPORTS}{source}"), &format!("{name}.wesl"))
}

pub type Pressed = bevy::picking::events::PointerPress;
