//! What each of Bevy's shaders does, as read from its source.

use device_group_engine::hints::{
    Margin::{InEachMip, Texels},
    Margins, Role, Uniform,
};

use crate::version;

/// Stands for where a uniform is, until [`with_uniforms`] has looked that up in the compiled shader.
const UNKNOWN: Uniform = ((0, 0), 0);

const fn tiles(side: u32, margins: Margins, first_level: Option<u32>) -> Role {
    Role::Tiles { side, margins, first_level, viewport: UNKNOWN }
}

/// Fragment and compute shaders, by their embedded paths without the extension, and their entry points if
/// that matters. The vertex shader of every filter has coordinates that run from 0 to 1 over the viewport.
const ROLES: &[(&str, Option<&str>, Role)] = &[
    // The SPIR-V bounds these two as well, but with a margin for the filter, which cameras side by side would have to gather.
    ("bevy_core_pipeline/blit/blit", None, Role::Filter(&[(0, Texels(0))])),
    (version::TONEMAPPING_SHADER, None, Role::Filter(&[(1, Texels(0))])),
    // It follows an edge for up to 26.5 pixels each way.
    ("bevy_anti_alias/fxaa/fxaa", None, Role::Filter(&[(0, Texels(30))])),
    // Its history, binding 1, is read wherever the motion vectors lead.
    (
        "bevy_anti_alias/taa/taa",
        None,
        Role::Filter(&[(0, Texels(4)), (2, Texels(4)), (3, Texels(4))]),
    ),
    (
        "bevy_post_process/bloom/bloom",
        Some("downsample_first"),
        Role::Resample { window: UNKNOWN, scale: UNKNOWN },
    ),
    ("bevy_pbr/ssao/preprocess_depth", None, tiles(16, &[(0, Texels(2))], Some(1))),
    // Its reach depends on the depth and the radius, and has no bound. But it takes a sample that is d pixels
    // away from the level log2(d) - 3.3. So it leaves each level at 2^4.3 of its texels, and filters one more.
    ("bevy_pbr/ssao/ssao", None, tiles(8, &[(0, InEachMip(22)), (1, Texels(1))], None)),
    ("bevy_pbr/ssao/spatial_denoise", None, tiles(8, &[(0, Texels(2)), (1, Texels(2))], None)),
    ("bevy_pbr/render/unpack_bins", None, Role::BuildsLists),
    ("bevy_pbr/render/mesh_preprocess", None, Role::BuildsLists),
    ("bevy_pbr/render/reset_indirect_batch_sets", None, Role::BuildsLists),
    ("bevy_pbr/render/build_indirect_params", None, Role::BuildsLists),
    ("bevy_pbr/cluster/cluster_z_slice", None, Role::BuildsLists),
    ("bevy_pbr/cluster/cluster_raster", None, Role::BuildsLists),
    ("bevy_pbr/cluster/cluster_allocate", None, Role::BuildsLists),
    ("bevy_pbr/render/pbr", None, Role::AddsFragments),
    ("bevy_core_pipeline/oit/resolve/oit_resolve", None, Role::ResolvesFragments),
];

pub(super) fn all() -> impl Iterator<Item = (&'static str, Option<&'static str>, Role)> {
    let own = version::LIST_SHADERS.iter().map(|&path| (path, None, Role::BuildsLists));
    ROLES.iter().copied().chain(own)
}

pub fn of_shader(path: &str, entry: Option<&str>) -> Option<Role> {
    all().find(|it| it.0 == path && (it.1.is_none() || it.1 == entry)).map(|it| it.2)
}

/// Fills in the places of the uniforms that a role depends on. `find` takes a member's name.
pub fn with_uniforms(mut role: Role, find: impl Fn(&str) -> Option<Uniform>) -> Option<Role> {
    match &mut role {
        Role::Resample { window, scale } => (*window, *scale) = (find("viewport")?, find("scale")?),
        Role::Tiles { viewport, .. } => *viewport = find("viewport")?,
        _ => {}
    }
    Some(role)
}
