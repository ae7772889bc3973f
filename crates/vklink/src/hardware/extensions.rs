//! What a group advertises: whatever the drivers have, less what cannot be replicated.

use std::ffi::CStr;

use ash::vk;

pub(crate) const API_VERSION: u32 = vk::API_VERSION_1_3;

/// The one extension is of no use without the other.
pub(crate) const PRESENT_WAIT: [&CStr; 2] =
    [ash::khr::present_id::NAME, ash::khr::present_wait::NAME];

const INSTANCE: &str = "KHR_surface KHR_xcb_surface KHR_xlib_surface KHR_wayland_surface \
    KHR_win32_surface EXT_headless_surface KHR_get_surface_capabilities2 EXT_swapchain_colorspace \
    KHR_get_physical_device_properties2 KHR_device_group_creation EXT_debug_utils";

const DEVICE: &str = "KHR_swapchain KHR_swapchain_mutable_format KHR_device_group KHR_16bit_storage \
    KHR_acceleration_structure KHR_deferred_host_operations KHR_ray_query KHR_present_id KHR_present_wait \
    KHR_8bit_storage KHR_bind_memory2 KHR_buffer_device_address KHR_copy_commands2 KHR_create_renderpass2 \
    KHR_dedicated_allocation KHR_depth_stencil_resolve KHR_descriptor_update_template \
    KHR_draw_indirect_count KHR_driver_properties KHR_dynamic_rendering KHR_format_feature_flags2 \
    KHR_get_memory_requirements2 KHR_image_format_list KHR_imageless_framebuffer KHR_maintenance1 \
    KHR_maintenance2 KHR_maintenance3 KHR_maintenance4 KHR_multiview KHR_relaxed_block_layout \
    KHR_sampler_mirror_clamp_to_edge KHR_sampler_ycbcr_conversion KHR_separate_depth_stencil_layouts \
    KHR_shader_atomic_int64 KHR_shader_draw_parameters KHR_shader_float16_int8 \
    KHR_shader_float_controls KHR_shader_integer_dot_product KHR_shader_non_semantic_info \
    KHR_shader_subgroup_extended_types KHR_shader_terminate_invocation KHR_spirv_1_4 \
    KHR_storage_buffer_storage_class KHR_synchronization2 KHR_timeline_semaphore \
    KHR_uniform_buffer_standard_layout KHR_variable_pointers KHR_vulkan_memory_model \
    KHR_zero_initialize_workgroup_memory EXT_4444_formats EXT_conservative_rasterization \
    EXT_calibrated_timestamps EXT_custom_border_color EXT_depth_clip_enable EXT_descriptor_indexing EXT_extended_dynamic_state \
    EXT_host_query_reset EXT_image_robustness EXT_inline_uniform_block \
    EXT_pipeline_creation_cache_control EXT_pipeline_creation_feedback EXT_private_data \
    EXT_robustness2 EXT_sampler_filter_minmax EXT_scalar_block_layout EXT_separate_stencil_usage \
    EXT_shader_atomic_float EXT_shader_demote_to_helper_invocation EXT_shader_image_atomic_int64 \
    EXT_shader_stencil_export EXT_shader_viewport_index_layer EXT_subgroup_size_control \
    EXT_texel_buffer_alignment EXT_texture_compression_astc_hdr";

fn keep(mut offered: Vec<vk::ExtensionProperties>, list: &str) -> Vec<vk::ExtensionProperties> {
    offered.retain(|extension| {
        let name = extension.extension_name_as_c_str().ok().and_then(|name| name.to_str().ok());
        list.split_whitespace()
            .any(|listed| Some(listed) == name.and_then(|n| n.strip_prefix("VK_")))
    });
    offered
}

pub(crate) fn of_instance(driver: Vec<vk::ExtensionProperties>) -> Vec<vk::ExtensionProperties> {
    keep(driver, INSTANCE)
}

pub(crate) fn of_device(
    driver: Vec<vk::ExtensionProperties>,
    full_screen: bool,
) -> Vec<vk::ExtensionProperties> {
    use ash::ext::{full_screen_exclusive, memory_budget};
    // vklink answers for these itself where a driver lacks them.
    let own = [
        Some((memory_budget::NAME, memory_budget::SPEC_VERSION)),
        full_screen.then_some((full_screen_exclusive::NAME, full_screen_exclusive::SPEC_VERSION)),
    ];
    let own = own.into_iter().flatten().flat_map(|(name, version)| {
        vk::ExtensionProperties::default().spec_version(version).extension_name(name)
    });
    keep(driver, DEVICE).into_iter().chain(own).collect()
}

pub(crate) fn has(list: &[vk::ExtensionProperties], name: &CStr) -> bool {
    list.iter().any(|extension| extension.extension_name_as_c_str() == Ok(name))
}
