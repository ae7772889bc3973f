//! wgpu's commands, kept until they are submitted: only then is it known who needs their results.

use ash::vk;
use bevy_math::{URect, UVec2};
use smallvec::SmallVec;

use crate::vulkan::commands::Commands;

pub struct Command {
    pub meaning: Meaning,
    /// Records it as wgpu did. Does nothing for the commands that the replay rewrites.
    pub record: Box<dyn Fn(Commands)>,
}

/// What the analysis needs to know of a command.
pub enum Meaning {
    Label(Box<str>),
    EndLabel,
    Barrier(Box<Barrier>),
    BeginPass(Box<BeginPass>),
    EndPass,
    Viewport(URect),
    Scissor(URect),
    BindSet(u32, vk::DescriptorSet),
    /// Any other state.
    State,
    Draw,
    Dispatch,
    Query,
    /// From a buffer into an image.
    Upload,
    /// Into a buffer, from these texels or from none.
    Download(vk::Buffer, Option<Box<Texels>>),
    CopyImage(Box<[Texels; 2]>),
}

pub struct Barrier {
    pub stages: [vk::PipelineStageFlags; 2],
    pub memory: Vec<vk::MemoryBarrier<'static>>,
    pub buffers: Vec<vk::BufferMemoryBarrier<'static>>,
    pub images: Vec<vk::ImageMemoryBarrier<'static>>,
}

pub struct BeginPass {
    pub render_pass: vk::RenderPass,
    pub framebuffer: vk::Framebuffer,
    pub size: UVec2,
    pub clear_values: Vec<vk::ClearValue>,
}

/// One side of a copy.
pub struct Texels {
    pub image: vk::Image,
    pub regions: SmallVec<[(vk::ImageSubresourceLayers, vk::Extent3D); 1]>,
}
