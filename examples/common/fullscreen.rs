//! A Vulkan pipeline that covers the viewport with one WGSL shader, fed by push constants.

use bevy::ecs::error::Result;
use bevy_device_group::{
    ash::vk,
    native::{CameraPass, GroupDevice},
};

pub struct Fullscreen {
    gpu: GroupDevice,
    layout: vk::PipelineLayout,
    pipeline: vk::Pipeline,
}

const VERTEX: &str = "
@vertex
fn vertex(@builtin(vertex_index) corner: u32) -> @builtin(position) vec4f {
    return vec4f(vec2f(vec2u(corner & 1u, corner >> 1u)) * 4.0 - 1.0, 0.0, 1.0);
}";

impl Fullscreen {
    /// `fragment` is WGSL with an entry point of that name, and up to 128 bytes of immediates.
    pub fn new(gpu: &GroupDevice, fragment: &str) -> Result<Self> {
        let source = format!("{fragment}{VERTEX}");
        let module =
            naga::front::wgsl::parse_str(&source).map_err(|error| error.emit_to_string(&source))?;
        let checked = naga::valid::Validator::new(
            naga::valid::ValidationFlags::all(),
            naga::valid::Capabilities::IMMEDIATES,
        )
        .validate(&module)?;
        let code = naga::back::spv::write_vec(
            &module,
            &checked,
            &naga::back::spv::Options { force_loop_bounding: false, ..Default::default() },
            None,
        )?;

        let mut made = Self {
            gpu: gpu.clone(),
            layout: vk::PipelineLayout::null(),
            pipeline: vk::Pipeline::null(),
        };
        let constants = [vk::PushConstantRange {
            stage_flags: vk::ShaderStageFlags::FRAGMENT,
            offset: 0,
            size: 128,
        }];
        // SAFETY: naga has validated the code, and every structure outlives its call.
        unsafe {
            made.layout = gpu.device().create_pipeline_layout(
                &vk::PipelineLayoutCreateInfo::default().push_constant_ranges(&constants),
                None,
            )?;
            let shader = gpu
                .device()
                .create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&code), None)?;
            let pipeline = made.create_pipeline(shader);
            gpu.device().destroy_shader_module(shader, None);
            made.pipeline = pipeline?;
        }
        Ok(made)
    }

    unsafe fn create_pipeline(&self, shader: vk::ShaderModule) -> Result<vk::Pipeline, vk::Result> {
        let stage = |stage, name| {
            vk::PipelineShaderStageCreateInfo::default().stage(stage).module(shader).name(name)
        };
        let stages = [
            stage(vk::ShaderStageFlags::VERTEX, c"vertex"),
            stage(vk::ShaderStageFlags::FRAGMENT, c"fragment"),
        ];
        let assembly = vk::PipelineInputAssemblyStateCreateInfo::default()
            .topology(vk::PrimitiveTopology::TRIANGLE_LIST);
        let viewport =
            vk::PipelineViewportStateCreateInfo::default().viewport_count(1).scissor_count(1);
        let raster = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
        let samples = vk::PipelineMultisampleStateCreateInfo::default()
            .rasterization_samples(vk::SampleCountFlags::TYPE_1);
        let colour = [vk::PipelineColorBlendAttachmentState::default()
            .color_write_mask(vk::ColorComponentFlags::RGBA)];
        let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&colour);
        let dynamic = vk::PipelineDynamicStateCreateInfo::default()
            .dynamic_states(&[vk::DynamicState::VIEWPORT, vk::DynamicState::SCISSOR]);
        let (no_vertices, no_depth) = Default::default();
        let info = vk::GraphicsPipelineCreateInfo::default()
            .stages(&stages)
            .vertex_input_state(&no_vertices)
            .input_assembly_state(&assembly)
            .viewport_state(&viewport)
            .rasterization_state(&raster)
            .multisample_state(&samples)
            .depth_stencil_state(&no_depth)
            .color_blend_state(&blend)
            .dynamic_state(&dynamic)
            .layout(self.layout)
            .render_pass(self.gpu.render_pass());
        // SAFETY: the shader has both entry points, and the pipeline suits the plugin's render pass.
        unsafe {
            self.gpu.device().create_graphics_pipelines(vk::PipelineCache::null(), &[info], None)
        }
        .map(|made| made[0])
        .map_err(|(_, error)| error)
    }

    /// Draws on each device with the constants that `constants` gives for it.
    pub fn draw<T: bytemuck::Pod>(&self, pass: &CameraPass, constants: impl Fn(usize) -> T) {
        let (device, commands) = (pass.device(), pass.command_buffer());
        // SAFETY: the pass is recording on the device that the pipeline was made on.
        unsafe {
            device.cmd_bind_pipeline(commands, vk::PipelineBindPoint::GRAPHICS, self.pipeline);
            pass.for_each_device(|index| {
                device.cmd_push_constants(
                    commands,
                    self.layout,
                    vk::ShaderStageFlags::FRAGMENT,
                    0,
                    bytemuck::bytes_of(&constants(index)),
                );
                device.cmd_draw(commands, 3, 1, 0, 0);
            });
        }
    }
}

impl Drop for Fullscreen {
    fn drop(&mut self) {
        // SAFETY: the plugin drops a painter only when the devices are idle.
        unsafe {
            self.gpu.device().destroy_pipeline(self.pipeline, None);
            self.gpu.device().destroy_pipeline_layout(self.layout, None);
        }
    }
}
