//! What each of Bevy's shaders does, as read from its source.

use std::ffi::CStr;

use device_group_engine::hints::{
    Margin::{InEachMip, Texels},
    Role,
};

use crate::engine::version;

/// Fragment and compute shaders, by their embedded paths without the extension, and their entry points if
/// that matters. The vertex shader of every filter has coordinates that run from 0 to 1 over the viewport.
const ROLES: &[(&str, Option<&str>, Role)] = &[
    ("bevy_core_pipeline/blit/blit", None, Role::Filter(&[(0, Texels(0))])),
    (version::TONEMAPPING_SHADER, None, Role::Filter(&[(1, Texels(0))])),
    (
        "bevy_anti_alias/contrast_adaptive_sharpening/robust_contrast_adaptive_sharpening",
        None,
        Role::Filter(&[(0, Texels(2))]),
    ),
    // It follows an edge for up to 26.5 pixels each way.
    ("bevy_anti_alias/fxaa/fxaa", None, Role::Filter(&[(0, Texels(30))])),
    // Its history, binding 1, is read wherever the motion vectors lead.
    (
        "bevy_anti_alias/taa/taa",
        None,
        Role::Filter(&[(0, Texels(4)), (2, Texels(4)), (3, Texels(4))]),
    ),
    ("bevy_post_process/bloom/bloom", Some("downsample_first"), Role::StartsPyramid),
    ("bevy_post_process/bloom/bloom", Some("upsample"), Role::ClimbsPyramid),
    ("bevy_pbr/ssao/preprocess_depth", None, Role::Tiles(16, &[(0, Texels(2))])),
    // Its reach depends on the depth and the radius, and has no bound. But it takes a sample that is d pixels
    // away from the level log2(d) - 3.3. So it leaves each level at 2^4.3 of its texels, and filters one more.
    ("bevy_pbr/ssao/ssao", None, Role::Tiles(8, &[(0, InEachMip(22)), (1, Texels(1))])),
    ("bevy_pbr/ssao/spatial_denoise", None, Role::Tiles(8, &[(0, Texels(2)), (1, Texels(2))])),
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

/// The role of a pipeline that wgpu makes while it opens a device, which is before a game can name any.
/// Two of them copy the arguments of indirect draws and dispatches, once they have checked them.
pub fn of_wgpus_own(name: &CStr) -> Option<Role> {
    name.to_bytes().starts_with(b"(wgpu internal) Indirect ").then_some(Role::BuildsLists)
}
