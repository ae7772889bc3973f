//! What is known about Bevy's passes by their wgpu labels, beyond what their shaders show.

use std::ffi::CStr;

use bevy_ecs::{reflect::ReflectResource, resource::Resource};
use bevy_reflect::{Reflect, std_traits::ReflectDefault};

use super::shader::ShaderUse;

/// Your own render passes that are safe to split, by the label of their `RenderPassDescriptor`.
///
/// A pass is safe if each fragment reads only its own pixel from textures of the target's size. The
/// devices then need not exchange pixels before it. A pass that is marked wrongly shows seams. One
/// that reads only by `textureLoad` at its own `@builtin(position)` needs no mark.
#[derive(Resource, Debug, Clone, PartialEq, Eq, Default, Reflect)]
#[reflect(Resource, Default)]
pub struct SplitSafePasses(Vec<String>);

impl SplitSafePasses {
    /// Marks the passes with these labels.
    pub fn new(labels: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(labels.into_iter().map(Into::into).collect())
    }

    /// Marks the pass with this label.
    pub fn insert(&mut self, label: impl Into<String>) {
        let label = label.into();
        if !self.0.contains(&label) {
            self.0.push(label);
        }
    }

    pub(super) fn reads_own_pixel(&self, label: &str) -> bool {
        matches!(
            label,
            "tonemapping"
                | "upscaling"
                | "msaa_writeback"
                | "screenshot_to_screen_pass"
                | "oit_resolve"
        ) || self.0.iter().any(|marked| marked == label)
    }
}

/// Passes that shade the scene. Splitting them is worth a gather afterwards.
pub fn shades_scene(label: &str) -> bool {
    reads_own_depth(label)
        || ["main_", "wireframe_", "deferred_lighting"].iter().any(|start| label.starts_with(start))
}

/// Passes whose one multisampled input is the view's depth, which they read at their own pixel.
pub fn reads_own_depth(label: &str) -> bool {
    matches!(label, "render_sky" | "volumetric lighting pass")
}

/// How far from its own pixel a full-screen pass reads this frame's textures of its own size.
pub fn margin(label: &str) -> Option<u32> {
    match label {
        "contrast_adaptive_sharpening" => Some(2),
        "taa" => Some(4),
        // It follows an edge for up to 26.5 pixels each way.
        "fxaa" => Some(30),
        _ => None,
    }
}

/// Bloom's first pass samples the viewport that its last pass draws.
pub const BLOOM_FIRST: &str = "bloom_downsampling_first_pass";
pub const BLOOM_LAST: &str = "bloom_upsampling_final_pass";
/// It reads as far as [`Reaches::around`](super::reaches::Reaches::around) says.
pub const AMBIENT_OCCLUSION: &str = "ssao";
pub const TRANSPARENCY_RESOLVE: &str = "oit_resolve";

/// For a compute pass that writes every texel of its storage textures, whatever was there: the side
/// of the square of pixels that each workgroup makes. Each reads a few texels around its own.
pub fn tile(label: &str) -> Option<u32> {
    match label {
        "ssao_preprocess_depth" => Some(16),
        AMBIENT_OCCLUSION | "ssao_spatial_denoise" => Some(8),
        _ => None,
    }
}

pub fn draws_shadow_map(label: &str) -> bool {
    label.starts_with("shadow_")
}

/// Which cascade of a directional light's shadow map a pass draws.
pub fn cascade(label: &str) -> Option<u8> {
    label.strip_prefix("shadow_directional_light_")?.rsplit_once("_cascade_")?.1.parse().ok()
}

/// Whether a mesh's pipeline may morph it: its set then has weights and targets besides the meshes and
/// the joints. wgpu renumbers bindings, so they are only counted.
pub fn may_morph(pipeline: &ShaderUse) -> bool {
    pipeline.bindings.keys().filter(|(set, _)| *set == 2).count() > 2
}

/// A pipeline of `StandardMaterial`, or of an extension of it.
pub fn is_standard_pipeline(name: &CStr) -> bool {
    name.to_bytes().starts_with(b"pbr_")
}

/// Culling, clustering and wgpu's check of indirect draws. Their lists last a frame and serve one
/// camera. Their atomics only order those, so each device may have its own order.
pub fn builds_lists(label: &str) -> bool {
    builds_clusters(label)
        || label == "bin unpacking"
        || checks_draws(label)
        || ["_mesh_preprocessing", "_indirect_parameters_building"]
            .iter()
            .any(|end| label.ends_with(end))
}

/// wgpu copies the next pass's indirect draws through it.
pub fn checks_draws(label: &str) -> bool {
    label.starts_with("(wgpu internal) Indirect draw validation")
}

pub fn builds_clusters(label: &str) -> bool {
    label.starts_with("clustering")
}

/// The buffers in which order-independent transparency lists each pixel's fragments. Its resolve
/// empties them, so a device that resolves all that it drew needs nobody else's.
pub fn is_fragment_list(name: &CStr) -> bool {
    [c"oit_heads", c"oit_nodes", c"oit_atomic_counter"].contains(&name)
}

/// wgpu's own passes, which zero a new texture.
pub fn is_internal(label: &str) -> bool {
    label.starts_with("(wgpu internal)")
}
