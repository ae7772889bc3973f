//! A guess, from a pass's wgpu label, at where the pass best runs.

use device_group_engine::hints::LabelHints;

/// How the labels of Bevy's passes start.
pub(super) const SHADING: &[&str] =
    &["main_", "wireframe_", "deferred_lighting", "render_sky", "volumetric lighting"];
pub(super) const SHADOW_MAPS: &[&str] = &["shadow_"];
pub(super) const TABLES: &[&str] = &["atmosphere_", "lightprobe_"];

/// A game may use any of these labels for anything.
pub fn hints(label: &str) -> LabelHints {
    let starts = |starts: &[&str]| starts.iter().any(|start| label.starts_with(start));
    LabelHints {
        shades_scene: starts(SHADING),
        draws_shadow_map: starts(SHADOW_MAPS),
        makes_table: starts(TABLES),
        ..LabelHints::default()
    }
}
