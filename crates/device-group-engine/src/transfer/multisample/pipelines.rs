//! The pipelines that move one aspect of multisampled images of one format.

use std::sync::Arc;

use ash::vk::{self, ImageAspectFlags as Aspect, ShaderStageFlags as Stage};
use device_group_vulkan::{
    Result,
    gpu::{Gpu, Owned},
};

use super::shaders;

pub const STAGES: Stage = Stage::from_raw(Stage::COMPUTE.as_raw() | Stage::FRAGMENT.as_raw());
/// The types of the two bindings: the multisampled image, and the buffer of its samples.
pub const DESCRIPTORS: [vk::DescriptorType; 2] =
    [vk::DescriptorType::SAMPLED_IMAGE, vk::DescriptorType::STORAGE_BUFFER];
pub const LAYOUT: vk::ImageLayout = vk::ImageLayout::GENERAL;

pub struct Pipelines {
    pub pack: Owned<vk::Pipeline>,
    /// One pipeline for each sample index.
    pub unpack: Vec<Owned<vk::Pipeline>>,
    pub render_pass: Owned<vk::RenderPass>,
    pub layout: Owned<vk::PipelineLayout>,
    pub set_layout: Owned<vk::DescriptorSetLayout>,
}

impl Pipelines {
    /// # Safety
    /// The format must have the aspect, and be an attachment's with this many samples.
    pub unsafe fn new(
        gpu: &Arc<Gpu>,
        compile: shaders::CompileWgsl,
        format: vk::Format,
        samples: u32,
        aspect: Aspect,
    ) -> Result<Self> {
        let (device, samples) = (&gpu.device, vk::SampleCountFlags::from_raw(samples));
        let bindings = [0, 1].map(|at| {
            let binding = vk::DescriptorSetLayoutBinding::default().binding(at).descriptor_count(1);
            binding.descriptor_type(DESCRIPTORS[at as usize]).stage_flags(STAGES)
        });
        let constants = [vk::PushConstantRange { stage_flags: STAGES, offset: 0, size: 24 }];
        // SAFETY: the caller has an image of this format and sample count, so the device supports them.
        // naga has validated the shaders, which suit these layouts.
        unsafe {
            let (set_layout, layout) = gpu.create_layouts(&bindings, &constants)?;
            let [pack, unpack] = shaders::modules(compile, format, aspect)?.map(|code| {
                let info = vk::ShaderModuleCreateInfo::default().code(&code);
                gpu.own("vkCreateShaderModule", device.create_shader_module(&info, None))
            });
            let (pack, unpack) = (pack?, unpack?);
            let info = vk::ComputePipelineCreateInfo::default()
                .stage(stage(Stage::COMPUTE, *pack, c"pack"))
                .layout(*layout);
            let made = device.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
            let pack =
                gpu.own("vkCreateComputePipelines", made.map(|it| it[0]).map_err(|it| it.1))?;
            let render_pass = render_pass(gpu, format, samples, aspect)?;
            let target =
                vk::GraphicsPipelineCreateInfo::default().layout(*layout).render_pass(*render_pass);
            let unpacker = |sample| unpacker(gpu, target, *unpack, (sample, samples), aspect);
            let unpack = (0..samples.as_raw()).map(unpacker).collect::<Result<_>>()?;
            Ok(Self { pack, unpack, render_pass, layout, set_layout })
        }
    }
}

fn stage(
    stage: Stage,
    module: vk::ShaderModule,
    name: &std::ffi::CStr,
) -> vk::PipelineShaderStageCreateInfo<'_> {
    vk::PipelineShaderStageCreateInfo::default().stage(stage).module(module).name(name)
}

unsafe fn render_pass(
    gpu: &Arc<Gpu>,
    format: vk::Format,
    samples: vk::SampleCountFlags,
    aspect: Aspect,
) -> Result<Owned<vk::RenderPass>> {
    // By default every aspect is loaded and stored.
    let attachments = [vk::AttachmentDescription {
        format,
        samples,
        initial_layout: LAYOUT,
        final_layout: LAYOUT,
        ..Default::default()
    }];
    let references = [vk::AttachmentReference { attachment: 0, layout: LAYOUT }];
    let subpasses = [match aspect {
        Aspect::COLOR => vk::SubpassDescription::default().color_attachments(&references),
        _ => vk::SubpassDescription::default().depth_stencil_attachment(&references[0]),
    }];
    let info = vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
    // SAFETY: `Pipelines::new` requires that the device can draw to this format with these samples.
    gpu.own("vkCreateRenderPass", unsafe { gpu.device.create_render_pass(&info, None) })
}

unsafe fn unpacker(
    gpu: &Arc<Gpu>,
    target: vk::GraphicsPipelineCreateInfo,
    module: vk::ShaderModule,
    (sample, samples): (u32, vk::SampleCountFlags),
    aspect: Aspect,
) -> Result<Owned<vk::Pipeline>> {
    use vk::DynamicState as Dynamic;
    let stages =
        [stage(Stage::VERTEX, module, c"cover"), stage(Stage::FRAGMENT, module, c"unpack")];
    let set_bits = vk::StencilOpState {
        pass_op: vk::StencilOp::REPLACE,
        compare_op: vk::CompareOp::ALWAYS,
        reference: 0xff,
        ..Default::default()
    };
    let depth_stencil = vk::PipelineDepthStencilStateCreateInfo {
        front: set_bits,
        back: set_bits,
        ..Default::default()
    }
    .depth_test_enable(aspect == Aspect::DEPTH)
    .depth_write_enable(aspect == Aspect::DEPTH)
    .depth_compare_op(vk::CompareOp::ALWAYS)
    .stencil_test_enable(aspect == Aspect::STENCIL);
    let colour = [vk::PipelineColorBlendAttachmentState::default()
        .color_write_mask(vk::ColorComponentFlags::RGBA)];
    let blend = vk::PipelineColorBlendStateCreateInfo::default()
        .attachments(&colour[..usize::from(aspect == Aspect::COLOR)]);
    let vertices = vk::PipelineVertexInputStateCreateInfo::default();
    let triangles = vk::PipelineInputAssemblyStateCreateInfo::default()
        .topology(vk::PrimitiveTopology::TRIANGLE_LIST);
    let viewport =
        vk::PipelineViewportStateCreateInfo::default().viewport_count(1).scissor_count(1);
    let raster = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
    let mask = [1 << sample];
    let multisample = vk::PipelineMultisampleStateCreateInfo::default()
        .rasterization_samples(samples)
        .sample_mask(&mask);
    let dynamic = vk::PipelineDynamicStateCreateInfo::default().dynamic_states(&[
        Dynamic::VIEWPORT,
        Dynamic::SCISSOR,
        Dynamic::STENCIL_WRITE_MASK,
    ]);
    let info = target
        .stages(&stages)
        .vertex_input_state(&vertices)
        .input_assembly_state(&triangles)
        .viewport_state(&viewport)
        .rasterization_state(&raster)
        .multisample_state(&multisample)
        .depth_stencil_state(&depth_stencil)
        .color_blend_state(&blend)
        .dynamic_state(&dynamic);
    // SAFETY: `Pipelines::new` made the modules, the layout and the render pass for each other.
    let made =
        unsafe { gpu.device.create_graphics_pipelines(vk::PipelineCache::null(), &[info], None) };
    gpu.own("vkCreateGraphicsPipelines", made.map(|it| it[0]).map_err(|it| it.1))
}
