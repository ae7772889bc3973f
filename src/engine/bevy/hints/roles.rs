//! What each of Bevy's shaders does, as read from its source.

use std::ffi::CStr;

use crate::engine::schedule::hints::{
    Margin::{InEachMip, Texels},
    Role,
};

/// The vertex shader of every filter. Its coordinates run from 0 to 1 over the viewport.
pub const FULL_SCREEN: &str = "bevy_core_pipeline/fullscreen_vertex_shader/fullscreen.wgsl";

/// The role of a fragment or compute shader, by its embedded path and its entry point.
pub fn of_shader(path: &str, entry: Option<&str>) -> Option<Role> {
    Some(match (path, entry) {
        ("bevy_core_pipeline/blit/blit.wgsl", _) => Role::Filter(&[(0, Texels(0))]),
        ("bevy_core_pipeline/tonemapping/tonemapping.wgsl", _) => Role::Filter(&[(1, Texels(0))]),
        (
            "bevy_anti_alias/contrast_adaptive_sharpening/robust_contrast_adaptive_sharpening.wgsl",
            _,
        ) => Role::Filter(&[(0, Texels(2))]),
        // It follows an edge for up to 26.5 pixels each way.
        ("bevy_anti_alias/fxaa/fxaa.wgsl", _) => Role::Filter(&[(0, Texels(30))]),
        // Its history, binding 1, is read wherever the motion vectors lead.
        ("bevy_anti_alias/taa/taa.wgsl", _) => {
            Role::Filter(&[(0, Texels(4)), (2, Texels(4)), (3, Texels(4))])
        }
        ("bevy_post_process/bloom/bloom.wgsl", Some("downsample_first")) => Role::StartsPyramid,
        ("bevy_post_process/bloom/bloom.wgsl", Some("upsample")) => Role::ClimbsPyramid,
        ("bevy_pbr/ssao/preprocess_depth.wgsl", _) => Role::Tiles(16, &[(0, Texels(2))]),
        // Its radius depends on the depth, and has no bound. But it takes a sample that is d pixels away
        // from the level log2(d) - 3.3. So it leaves each level at 2^4.3 of its texels, and filters one more.
        ("bevy_pbr/ssao/ssao.wgsl", _) => Role::Tiles(8, &[(0, InEachMip(22)), (1, Texels(1))]),
        ("bevy_pbr/ssao/spatial_denoise.wgsl", _) => {
            Role::Tiles(8, &[(0, Texels(2)), (1, Texels(2))])
        }
        (
            "bevy_pbr/render/unpack_bins.wgsl"
            | "bevy_pbr/render/mesh_preprocess.wgsl"
            | "bevy_pbr/render/reset_indirect_batch_sets.wgsl"
            | "bevy_pbr/render/build_indirect_params.wgsl"
            | "bevy_pbr/cluster/cluster_z_slice.wgsl"
            | "bevy_pbr/cluster/cluster_raster.wgsl"
            | "bevy_pbr/cluster/cluster_allocate.wgsl",
            _,
        ) => Role::BuildsLists,
        ("bevy_pbr/render/pbr.wgsl", _) => Role::AddsFragments,
        ("bevy_core_pipeline/oit/resolve/oit_resolve.wgsl", _) => Role::ResolvesFragments,
        _ => return None,
    })
}

/// The role of a pipeline that wgpu makes while it opens a device, which is before a game can name any.
/// Two of them copy the arguments of indirect draws and dispatches, once they have checked them.
pub fn of_wgpus_own(name: &CStr) -> Option<Role> {
    name.to_bytes().starts_with(b"(wgpu internal) Indirect ").then_some(Role::BuildsLists)
}
