//! What is known about passes by their wgpu labels. A pass that is not known is assumed to read
//! every pixel of every texture that it binds.

use bevy_ecs::{reflect::ReflectResource, resource::Resource};
use bevy_reflect::{Reflect, std_traits::ReflectDefault};

/// Your own render passes that are safe to split, by the label of their `RenderPassDescriptor`.
///
/// A pass is safe if each fragment reads only its own pixel from textures of the target's size. The
/// devices then need not exchange pixels before it. A pass that is marked wrongly shows seams.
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

/// Compute passes that write every texel of their storage textures, whatever was there.
pub fn overwrites_storage(label: &str) -> bool {
    matches!(label, "ssao_preprocess_depth" | "ssao" | "ssao_spatial_denoise")
}

/// wgpu's own passes, which zero a new texture.
pub fn is_internal(label: &str) -> bool {
    label.starts_with("(wgpu internal)")
}
