//! Rewriting `pNext` chains.

use std::{ffi::c_void, mem::MaybeUninit};

use ash::vk::{self, TaggedStructure};

use super::lower::{Lower, Target};
use crate::raw::nodes;

macro_rules! structures {
    (
        translated: $($translated:ident)*; consumed: $($consumed:ident)*; copied: $($copied:ident)*;
        features: $($features:ident)*;
    ) => {
        /// The size of a structure that holds nothing but features.
        pub(crate) fn size_of_features(tag: vk::StructureType) -> Option<usize> {
            let sizes = [$((vk::$features::STRUCTURE_TYPE, size_of::<vk::$features>())),*];
            sizes.into_iter().find_map(|(known, size)| (known == tag).then_some(size))
        }

        fn must_change(tag: vk::StructureType) -> bool {
            $(tag == vk::$translated::STRUCTURE_TYPE)||* || $(tag == vk::$consumed::STRUCTURE_TYPE)||*
        }

        /// The driver's copy of one node. There is none for a structure that only a group
        /// understands, or that belongs to nothing on offer.
        unsafe fn copy(node: *const vk::BaseOutStructure, to: &Target) -> Option<*mut c_void> {
            let tag = (*node).s_type;
            $(if tag == vk::$translated::STRUCTURE_TYPE {
                let copy = to.arena.alloc(*node.cast::<vk::$translated>());
                copy.lower(to);
                return Some(std::ptr::from_mut(copy).cast());
            })*
            $(if tag == vk::$copied::STRUCTURE_TYPE {
                return Some(std::ptr::from_mut(to.arena.alloc(*node.cast::<vk::$copied>())).cast());
            })*
            let count = size_of_features(tag)? / size_of::<usize>();
            let words = std::slice::from_raw_parts(node.cast::<MaybeUninit<usize>>(), count);
            Some(to.arena.alloc_slice_copy(words).as_mut_ptr().cast())
        }
    };
}

structures! {
    translated: RenderPassAttachmentBeginInfo SamplerYcbcrConversionInfo ShaderModuleCreateInfo
        WriteDescriptorSetAccelerationStructureKHR;
    consumed:
        DeviceGroupDeviceCreateInfo DeviceGroupCommandBufferBeginInfo DeviceGroupRenderPassBeginInfo
        ImageSwapchainCreateInfoKHR ExternalMemoryBufferCreateInfo ExternalMemoryImageCreateInfo
        DevicePrivateDataCreateInfo;
    copied:
        CommandBufferInheritanceRenderingInfo ImageFormatListCreateInfo ImageStencilUsageCreateInfo
        ImageViewUsageCreateInfo SamplerReductionModeCreateInfo SamplerCustomBorderColorCreateInfoEXT
        PipelineShaderStageRequiredSubgroupSizeCreateInfo PhysicalDeviceFeatures2;
    features:
        PhysicalDeviceVulkan11Features PhysicalDeviceVulkan12Features PhysicalDeviceVulkan13Features
        PhysicalDevice16BitStorageFeatures PhysicalDevice8BitStorageFeatures
        PhysicalDeviceMultiviewFeatures PhysicalDeviceVariablePointersFeatures
        PhysicalDeviceSamplerYcbcrConversionFeatures PhysicalDeviceShaderDrawParametersFeatures
        PhysicalDeviceShaderAtomicInt64Features PhysicalDeviceShaderFloat16Int8Features
        PhysicalDeviceDescriptorIndexingFeatures PhysicalDeviceScalarBlockLayoutFeatures
        PhysicalDeviceImagelessFramebufferFeatures PhysicalDeviceUniformBufferStandardLayoutFeatures
        PhysicalDeviceShaderSubgroupExtendedTypesFeatures PhysicalDeviceHostQueryResetFeatures
        PhysicalDeviceSeparateDepthStencilLayoutsFeatures PhysicalDeviceTimelineSemaphoreFeatures
        PhysicalDeviceVulkanMemoryModelFeatures PhysicalDeviceShaderTerminateInvocationFeatures
        PhysicalDeviceShaderDemoteToHelperInvocationFeatures PhysicalDevicePrivateDataFeatures
        PhysicalDevicePipelineCreationCacheControlFeatures PhysicalDeviceSynchronization2Features
        PhysicalDeviceZeroInitializeWorkgroupMemoryFeatures PhysicalDeviceImageRobustnessFeatures
        PhysicalDeviceSubgroupSizeControlFeatures PhysicalDeviceInlineUniformBlockFeatures
        PhysicalDeviceTextureCompressionASTCHDRFeatures PhysicalDeviceDynamicRenderingFeatures
        PhysicalDeviceShaderIntegerDotProductFeatures PhysicalDeviceMaintenance4Features
        PhysicalDeviceExtendedDynamicStateFeaturesEXT PhysicalDevice4444FormatsFeaturesEXT
        PhysicalDeviceTexelBufferAlignmentFeaturesEXT PhysicalDeviceRobustness2FeaturesEXT
        PhysicalDeviceDepthClipEnableFeaturesEXT PhysicalDeviceCustomBorderColorFeaturesEXT
        PhysicalDeviceShaderAtomicFloatFeaturesEXT PhysicalDeviceShaderImageAtomicInt64FeaturesEXT
        PhysicalDeviceBufferDeviceAddressFeatures PhysicalDeviceAccelerationStructureFeaturesKHR
        PhysicalDeviceRayQueryFeaturesKHR PhysicalDevicePresentIdFeaturesKHR
        PhysicalDevicePresentWaitFeaturesKHR;
}

/// The chain as the driver must see it. Most chains need no change, and are not copied.
#[inline]
pub(crate) unsafe fn lower(first: *const c_void, to: &Target) -> *const c_void {
    if nodes(first).any(|node| must_change((*node).s_type)) { rebuild(first, to) } else { first }
}

/// A copy of the chain with only the structures that the driver should see, in reverse order.
pub(crate) unsafe fn rebuild(first: *const c_void, to: &Target) -> *const c_void {
    nodes(first).filter_map(|node| copy(node, to)).fold(std::ptr::null(), |rest, copy| {
        (*copy.cast::<vk::BaseInStructure>()).p_next = rest.cast();
        copy
    })
}
