//! The entries of the journal: what wgpu has made, named and destroyed.

use std::{ffi::CString, sync::Arc};

use ash::vk;
use device_group_shader::{ShaderUse, reach::Addressing};
use device_group_vulkan::image::Image;

use super::{
    bind_group::{Descriptor, DescriptorPlace, SetLayout},
    buffer::BufferState,
    image::ImageState,
};

pub enum Change {
    Image(vk::Image, ImageState),
    View(vk::ImageView, vk::Image, vk::ImageSubresourceRange),
    Buffer(vk::Buffer, BufferState),
    /// The buffer is [shared](super::Resources::is_shared).
    Shared(vk::Buffer),
    Sampler(vk::Sampler, Sampler),
    RenderPass(vk::RenderPass, RenderPass),
    Framebuffer(vk::Framebuffer, Vec<vk::ImageView>),
    Module(vk::ShaderModule, Arc<ShaderUse>),
    Pipeline(vk::Pipeline, Vec<vk::ShaderModule>),
    /// A pipeline that fills separate triangles has these attributes.
    Attributes(vk::Pipeline, Vec<Attribute>),
    ComputeRecipe(vk::Pipeline, ComputeRecipe),
    LayoutOf(vk::Pipeline, vk::PipelineLayout),
    SetLayout(vk::DescriptorSetLayout, SetLayout),
    Set(vk::DescriptorSet, vk::DescriptorSetLayout, vk::DescriptorPool),
    SetName(vk::DescriptorSet, CString),
    Descriptors(vk::DescriptorSet, Vec<Descriptor>),
    DescriptorsCopied {
        from: DescriptorPlace,
        to: DescriptorPlace,
        count: u32,
    },
    SetFreed(vk::DescriptorSet),
    /// All of its sets are freed.
    PoolReset(vk::DescriptorPool),
    /// The driver has destroyed it already.
    BufferFreed(vk::Buffer),
    Destroyed(Object),
    /// Something of the game's own whose effects are not known, worded to follow "the game uses".
    Unfollowed(&'static str),
}

/// Something that wgpu has given up, and that the driver still has.
pub enum Object {
    Image(vk::Image),
    ImageView(vk::ImageView),
    Buffer(vk::Buffer),
    RenderPass(vk::RenderPass),
    Framebuffer(vk::Framebuffer),
    ShaderModule(vk::ShaderModule),
    Pipeline(vk::Pipeline),
    PipelineLayout(vk::PipelineLayout),
    QueryPool(vk::QueryPool),
    DescriptorSetLayout(vk::DescriptorSetLayout),
    Memory(vk::DeviceMemory),
    Canvas(Box<Image>),
}

#[derive(Debug, Clone, Copy)]
pub struct Attachment {
    /// The pass keeps what was there, and so reads it.
    pub loads: bool,
    pub read_only: bool,
}

#[derive(Clone, Copy, PartialEq, Default)]
pub struct Sampler {
    pub addressing: Addressing,
    /// It keeps from the smaller mip levels.
    pub limits_mips: bool,
}

/// A vertex attribute of 32-bit floats.
pub struct Attribute {
    pub location: u32,
    pub floats: u32,
    pub binding: u32,
    pub offset: u32,
    pub stride: u32,
    pub is_per_instance: bool,
}

pub struct RenderPass {
    pub attachments: Vec<Attachment>,
    /// A mask of the layers of each attachment that it draws.
    pub layers: u32,
    /// It starts by clearing some attachment.
    pub clears: bool,
}

/// What it takes to make a compute pipeline again, beside its code. The layout is [held](super::Holds).
pub struct ComputeRecipe {
    pub layout: vk::PipelineLayout,
    pub entry: CString,
    pub flags: vk::PipelineShaderStageCreateFlags,
}
