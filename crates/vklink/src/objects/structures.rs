//! How each of Vulkan's structures is [lowered](super::lower).

use ash::vk;

use super::{
    chain,
    lower::{Lower, Target},
    spirv,
};
use crate::raw::slice;

/// Lists the fields to lower: `a` is a value, `a[1]` a pointer and `a[n]` an array of `n` elements.
/// `..` stands for a `pNext` chain that may need work. `if` guards a field that Vulkan may ignore,
/// which then may hold anything.
macro_rules! lower {
    ($($ty:ident { $($field:ident $([$len:tt])? $(if $used:expr)?),* $(; $chain:tt)? })*) => {$(
        impl Lower for vk::$ty<'_> {
            #[inline]
            unsafe fn lower(&mut self, to: &Target) {
                $(if true $(&& ($used as fn(&Self) -> bool)(self))? {
                    lower!(@field self, to, $field $($len)?);
                } else {
                    self.$field = std::mem::zeroed();
                })*
                $(lower!(@chain self, to, $chain);)?
            }
        }
    )*};
    (@field $this:ident, $to:ident, $field:ident) => { $this.$field.lower($to) };
    (@field $this:ident, $to:ident, $field:ident 1) => { $this.$field = $to.array($this.$field, 1) };
    (@field $this:ident, $to:ident, $field:ident $len:ident) => { $this.$field = $to.array($this.$field, $this.$len) };
    (@chain $this:ident, $to:ident, ..) => { $this.p_next = chain::lower($this.p_next, $to) };
}

lower! {
    BlitImageInfo2 { src_image, dst_image }
    BufferViewCreateInfo { buffer }
    ComputePipelineCreateInfo { stage, layout }
    CopyDescriptorSet { src_set, dst_set }
    DescriptorSetAllocateInfo { descriptor_pool, p_set_layouts[descriptor_set_count] }
    DescriptorSetLayoutBinding {
        p_immutable_samplers[descriptor_count] if |b| super::descriptor::takes_sampler(b.descriptor_type)
    }
    DescriptorSetLayoutCreateInfo { p_bindings[binding_count] }
    FramebufferCreateInfo {
        render_pass,
        p_attachments[attachment_count] if |i| !i.flags.contains(vk::FramebufferCreateFlags::IMAGELESS)
    }
    GraphicsPipelineCreateInfo {
        p_stages[stage_count], layout, render_pass
    }
    ImageViewCreateInfo { image; .. }
    PipelineLayoutCreateInfo { p_set_layouts[set_layout_count] }
    PipelineShaderStageCreateInfo { module; .. }
    RenderingAttachmentInfo {
        image_view, resolve_image_view if |a| a.resolve_mode != vk::ResolveModeFlags::NONE
    }
    RenderingInfo {
        p_color_attachments[color_attachment_count], p_depth_attachment[1], p_stencil_attachment[1]; ..
    }
    RenderPassAttachmentBeginInfo { p_attachments[attachment_count] }
    RenderPassBeginInfo { render_pass, framebuffer; .. }
    ResolveImageInfo2 { src_image, dst_image }
    SamplerCreateInfo { ; .. }
    SamplerYcbcrConversionInfo { conversion }
    WriteDescriptorSetAccelerationStructureKHR { p_acceleration_structures[acceleration_structure_count] }
}

impl Lower for vk::DescriptorBufferInfo {
    unsafe fn lower(&mut self, to: &Target) {
        self.buffer.lower(to);
    }
}

impl Lower for vk::ShaderModuleCreateInfo<'_> {
    unsafe fn lower(&mut self, to: &Target) {
        let words = slice(self.p_code, (self.code_size / 4) as u32);
        if let Some(patched) = spirv::fix_device_index(words, to.device as u32) {
            self.code_size = patched.len() * 4;
            self.p_code = to.arena.alloc_slice_copy(&patched).as_ptr();
        }
    }
}
