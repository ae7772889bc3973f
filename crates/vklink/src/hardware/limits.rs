//! The tightest of each limit among unlike GPUs.

use std::ffi::c_void;

use ash::vk;

use super::gpu::Connection;
use crate::raw::find_mut;

/// Narrows the listed fields of `$ours` by those of `$theirs`.
macro_rules! tighten {
    ($ours:ident, $theirs:ident, { $($how:ident { $($field:ident $([$at:literal])?)* })* }) => {{
        $($(tighten!(@$how $ours.$field$([$at])?, $theirs.$field$([$at])?);)*)*
    }};
    (@least $ours:expr, $theirs:expr) => { $ours = $ours.min($theirs) };
    (@most $ours:expr, $theirs:expr) => { $ours = $ours.max($theirs) };
    (@shared $ours:expr, $theirs:expr) => { $ours &= $theirs };
}

pub(crate) fn tighten_limits(
    ours: &mut vk::PhysicalDeviceLimits,
    theirs: &vk::PhysicalDeviceLimits,
) {
    tighten!(ours, theirs, {
        least {
            max_image_dimension1_d max_image_dimension2_d max_image_dimension3_d
            max_image_dimension_cube max_image_array_layers max_texel_buffer_elements
            max_uniform_buffer_range max_storage_buffer_range max_push_constants_size
            max_memory_allocation_count max_sampler_allocation_count max_bound_descriptor_sets
            max_per_stage_descriptor_samplers max_per_stage_descriptor_uniform_buffers
            max_per_stage_descriptor_storage_buffers max_per_stage_descriptor_sampled_images
            max_per_stage_descriptor_storage_images max_per_stage_descriptor_input_attachments
            max_per_stage_resources max_descriptor_set_samplers max_descriptor_set_uniform_buffers
            max_descriptor_set_uniform_buffers_dynamic max_descriptor_set_storage_buffers
            max_descriptor_set_storage_buffers_dynamic max_descriptor_set_sampled_images
            max_descriptor_set_storage_images max_descriptor_set_input_attachments
            max_vertex_input_attributes max_vertex_input_bindings max_vertex_input_attribute_offset
            max_vertex_input_binding_stride max_vertex_output_components
            max_tessellation_generation_level max_tessellation_patch_size
            max_tessellation_control_per_vertex_input_components
            max_tessellation_control_per_vertex_output_components
            max_tessellation_control_per_patch_output_components
            max_tessellation_control_total_output_components
            max_tessellation_evaluation_input_components
            max_tessellation_evaluation_output_components max_geometry_shader_invocations
            max_geometry_input_components max_geometry_output_components
            max_geometry_output_vertices max_geometry_total_output_components
            max_fragment_input_components max_fragment_output_attachments
            max_fragment_dual_src_attachments max_fragment_combined_output_resources
            max_compute_shared_memory_size max_compute_work_group_count[0]
            max_compute_work_group_count[1] max_compute_work_group_count[2]
            max_compute_work_group_invocations max_compute_work_group_size[0]
            max_compute_work_group_size[1] max_compute_work_group_size[2] sub_pixel_precision_bits
            sub_texel_precision_bits mipmap_precision_bits max_draw_indexed_index_value
            max_draw_indirect_count max_sampler_lod_bias max_sampler_anisotropy max_viewports
            max_viewport_dimensions[0] max_viewport_dimensions[1] viewport_bounds_range[1]
            viewport_sub_pixel_bits max_texel_offset max_texel_gather_offset
            max_interpolation_offset sub_pixel_interpolation_offset_bits max_framebuffer_width
            max_framebuffer_height max_framebuffer_layers max_color_attachments
            max_sample_mask_words timestamp_compute_and_graphics max_clip_distances
            max_cull_distances max_combined_clip_and_cull_distances discrete_queue_priorities
            point_size_range[1] line_width_range[1] strict_lines standard_sample_locations
            min_memory_map_alignment
        }
        most {
            buffer_image_granularity viewport_bounds_range[0] min_texel_buffer_offset_alignment
            min_uniform_buffer_offset_alignment min_storage_buffer_offset_alignment min_texel_offset
            min_texel_gather_offset min_interpolation_offset point_size_range[0] line_width_range[0]
            point_size_granularity line_width_granularity optimal_buffer_copy_offset_alignment
            optimal_buffer_copy_row_pitch_alignment non_coherent_atom_size
        }
        shared {
            framebuffer_color_sample_counts framebuffer_depth_sample_counts
            framebuffer_stencil_sample_counts framebuffer_no_attachments_sample_counts
            sampled_image_color_sample_counts sampled_image_integer_sample_counts
            sampled_image_depth_sample_counts sampled_image_stencil_sample_counts
            storage_image_sample_counts
        }
    })
}

pub(crate) fn tighten_image(
    ours: &mut vk::ImageFormatProperties,
    theirs: &vk::ImageFormatProperties,
) {
    let (extent, other) = (&mut ours.max_extent, theirs.max_extent);
    tighten!(extent, other, { least { width height depth } });
    tighten!(ours, theirs, {
        least { max_mip_levels max_array_layers max_resource_size }
        shared { sample_counts }
    })
}

/// Defines `tighten_chain`, which narrows a chain of properties by another GPU's.
macro_rules! chained {
    ($(for $($structure:ident)+ { $($rules:tt)* })*) => {
        pub(crate) unsafe fn tighten_chain(chain: *mut c_void, other: &Connection) {
            $(chained!(@each chain, other, $($structure)+, { $($rules)* });)*
        }
    };
    (@each $chain:ident, $other:ident, $($structure:ident)+, $rules:tt) => {$(
        if let Some(ours) = find_mut::<vk::$structure>($chain) {
            let mut theirs = vk::$structure::default();
            let mut all = vk::PhysicalDeviceProperties2::default().push_next(&mut theirs);
            $other.instance.get_physical_device_properties2($other.physical, &mut all);
            tighten!(ours, theirs, $rules)
        }
    )+};
}

chained! {
    for PhysicalDeviceAccelerationStructurePropertiesKHR {
        least {
            max_geometry_count max_instance_count max_primitive_count
            max_per_stage_descriptor_acceleration_structures
            max_per_stage_descriptor_update_after_bind_acceleration_structures
            max_descriptor_set_acceleration_structures
            max_descriptor_set_update_after_bind_acceleration_structures
        }
        most { min_acceleration_structure_scratch_offset_alignment }
    }
    for PhysicalDeviceVulkan11Properties {
        shared {
            subgroup_supported_stages subgroup_supported_operations
            subgroup_quad_operations_in_all_stages
        }
    }
    for PhysicalDeviceSubgroupProperties {
        shared { supported_stages supported_operations quad_operations_in_all_stages }
    }
    for PhysicalDeviceVulkan11Properties PhysicalDeviceMultiviewProperties {
        least { max_multiview_view_count max_multiview_instance_index }
    }
    for PhysicalDeviceVulkan11Properties PhysicalDeviceMaintenance3Properties {
        least { max_per_set_descriptors max_memory_allocation_size }
    }
    for PhysicalDeviceVulkan12Properties {
        shared { framebuffer_integer_color_sample_counts }
    }
    for PhysicalDeviceVulkan12Properties PhysicalDeviceDescriptorIndexingProperties {
        least {
            max_update_after_bind_descriptors_in_all_pools max_per_stage_update_after_bind_resources
            max_per_stage_descriptor_update_after_bind_samplers
            max_per_stage_descriptor_update_after_bind_uniform_buffers
            max_per_stage_descriptor_update_after_bind_storage_buffers
            max_per_stage_descriptor_update_after_bind_sampled_images
            max_per_stage_descriptor_update_after_bind_storage_images
            max_per_stage_descriptor_update_after_bind_input_attachments
            max_descriptor_set_update_after_bind_samplers
            max_descriptor_set_update_after_bind_uniform_buffers
            max_descriptor_set_update_after_bind_uniform_buffers_dynamic
            max_descriptor_set_update_after_bind_storage_buffers
            max_descriptor_set_update_after_bind_storage_buffers_dynamic
            max_descriptor_set_update_after_bind_sampled_images
            max_descriptor_set_update_after_bind_storage_images
            max_descriptor_set_update_after_bind_input_attachments
            robust_buffer_access_update_after_bind
        }
    }
    for PhysicalDeviceVulkan12Properties PhysicalDeviceFloatControlsProperties {
        shared {
            shader_signed_zero_inf_nan_preserve_float16 shader_signed_zero_inf_nan_preserve_float32
            shader_signed_zero_inf_nan_preserve_float64 shader_denorm_preserve_float16
            shader_denorm_preserve_float32 shader_denorm_preserve_float64
            shader_denorm_flush_to_zero_float16 shader_denorm_flush_to_zero_float32
            shader_denorm_flush_to_zero_float64 shader_rounding_mode_rte_float16
            shader_rounding_mode_rte_float32 shader_rounding_mode_rte_float64
            shader_rounding_mode_rtz_float16 shader_rounding_mode_rtz_float32
            shader_rounding_mode_rtz_float64
        }
    }
    for PhysicalDeviceVulkan12Properties PhysicalDeviceDepthStencilResolveProperties {
        shared {
            supported_depth_resolve_modes supported_stencil_resolve_modes independent_resolve_none
            independent_resolve
        }
    }
    for PhysicalDeviceVulkan13Properties PhysicalDeviceMaintenance4Properties {
        least { max_buffer_size }
    }
    for PhysicalDeviceVulkan13Properties PhysicalDeviceSubgroupSizeControlProperties {
        least { min_subgroup_size max_compute_workgroup_subgroups }
        most { max_subgroup_size }
        shared { required_subgroup_size_stages }
    }
    for PhysicalDeviceVulkan13Properties PhysicalDeviceInlineUniformBlockProperties {
        least {
            max_inline_uniform_block_size max_per_stage_descriptor_inline_uniform_blocks
            max_descriptor_set_inline_uniform_blocks
        }
    }
    for PhysicalDeviceVulkan13Properties PhysicalDeviceTexelBufferAlignmentProperties {
        most {
            storage_texel_buffer_offset_alignment_bytes uniform_texel_buffer_offset_alignment_bytes
        }
        shared {
            storage_texel_buffer_offset_single_texel_alignment
            uniform_texel_buffer_offset_single_texel_alignment
        }
    }
}
