//! What is known about Bevy's passes by their wgpu labels, beyond what their shaders show.

use std::ffi::CStr;

use bevy_ecs::{reflect::ReflectResource, resource::Resource};
use bevy_reflect::{Reflect, std_traits::ReflectDefault};

use crate::engine::{
    schedule::hints::{Classifier, Lists, PassHints, Pyramid, Tiles},
    shader::ShaderUse,
};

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
}

/// Knows Bevy's passes, and those that the game has marked.
#[derive(Default)]
pub struct BevyPasses(pub SplitSafePasses);

impl Classifier for BevyPasses {
    fn pass(&self, label: &str) -> PassHints {
        let mut hints = by_name(label).unwrap_or_else(|| by_pattern(label));
        hints.reads_own_pixel |= self.0.0.iter().any(|marked| marked == label);
        hints
    }

    /// Those of order-independent transparency.
    fn is_fragment_list(&self, name: &CStr) -> bool {
        [c"oit_heads", c"oit_nodes", c"oit_atomic_counter"].contains(&name)
    }

    /// `StandardMaterial` and its extensions do, unless the mesh may morph out of its box. Its set then has
    /// weights and targets besides the meshes and the joints. wgpu renumbers bindings, so they are counted.
    fn picks_cascades(&self, name: &CStr, shaders: &ShaderUse) -> bool {
        const MESH_SET: u32 = 2;
        let may_morph = shaders.bindings.keys().filter(|(set, _)| *set == MESH_SET).count() > 2;
        name.to_bytes().starts_with(b"pbr_") && !may_morph
    }
}

fn by_name(label: &str) -> Option<PassHints> {
    let none = PassHints::default();
    let own_pixel = PassHints { reads_own_pixel: true, ..none };
    let margin = |texels| PassHints { margin: Some(texels), ..none };
    let tiles = |side, margin| PassHints { tiles: Some(Tiles { side, margin }), ..none };
    Some(match label {
        "tonemapping" | "upscaling" | "msaa_writeback" | "screenshot_to_screen_pass" => own_pixel,
        "oit_resolve" => PassHints { resolves_fragment_lists: true, ..own_pixel },
        // Their one multisampled input is the view's depth.
        "render_sky" | "volumetric lighting pass" => {
            PassHints { shades_scene: true, reads_own_samples: true, ..none }
        }
        "contrast_adaptive_sharpening" => margin(2),
        "taa" => margin(4),
        // It follows an edge for up to 26.5 pixels each way.
        "fxaa" => margin(30),
        "bloom_downsampling_first_pass" => PassHints { pyramid: Some(Pyramid::First), ..none },
        "bloom_upsampling_final_pass" => PassHints { pyramid: Some(Pyramid::Last), ..none },
        "ssao_preprocess_depth" => tiles(16, Some(2)),
        "ssao" => tiles(8, None),
        "ssao_spatial_denoise" => tiles(8, Some(2)),
        _ => return None,
    })
}

fn by_pattern(label: &str) -> PassHints {
    let starts = |start: &str| label.starts_with(start);
    let culls = label == "bin unpacking"
        || label.ends_with("_mesh_preprocessing")
        || label.ends_with("_indirect_parameters_building");
    let builds_lists = if starts("clustering") {
        Some(Lists::Lights)
    } else if starts("(wgpu internal) Indirect draw validation") {
        Some(Lists::DrawsOfNextPass)
    } else {
        culls.then_some(Lists::Draws)
    };
    PassHints {
        shades_scene: ["main_", "wireframe_", "deferred_lighting"].into_iter().any(starts),
        draws_shadow_map: starts("shadow_"),
        cascade: cascade(label),
        builds_lists,
        is_internal: starts("(wgpu internal)"),
        zeroes_texture: starts("(wgpu internal) clear_texture"),
        ..PassHints::default()
    }
}

fn cascade(label: &str) -> Option<u8> {
    label.strip_prefix("shadow_directional_light_")?.rsplit_once("_cascade_")?.1.parse().ok()
}
