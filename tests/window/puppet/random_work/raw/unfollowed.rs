//! Raw Vulkan that leaves the game on one device.

use ash::vk::{self, BufferUsageFlags as Usage, PipelineStageFlags as Stage};
use wgpu::{CommandBuffer, CommandEncoder, TextureUses as Uses};

use super::{HOST, Kernel, TARGET, barrier, fill_part};
use crate::puppet::random_work::{
    bench::Bench,
    operands::{Part, SIZE},
};

const COUNTER: &str = "
    @group(0) @binding(0) var<storage, read_write> state: array<u32>;
    @compute @workgroup_size(64) fn main(@builtin(global_invocation_id) at: vec3u) { state[at.x] += 3; }";
const VERTEX: &str = "
    @vertex fn main(@builtin(vertex_index) at: u32) -> @builtin(position) vec4f {
        return vec4f(f32(at % 2) * 4.0 - 1.0, f32(at / 2) * 4.0 - 1.0, 0.0, 1.0);
    }";
const FRAGMENT: &str =
    "@fragment fn main() -> @location(0) vec4f { return vec4f(0.2, 1.0, 0.4, 1.0); }";

impl Bench {
    /// The result runs after what is in `encoder`.
    pub fn go_beyond_wgpu(&mut self, encoder: &mut CommandEncoder, name: &str) -> CommandBuffer {
        match name {
            "host state" => self.count_in_host_memory(),
            "aliasing" => self.alias_buffers(encoder),
            "events" => self.wait_for_an_event(encoder),
            "pass" => self.draw_own_pass(encoder),
            _ => panic!("{name}"),
        }
    }

    fn count_in_host_memory(&mut self) -> CommandBuffer {
        let (raw, kind, point) =
            (&mut self.raw, vk::DescriptorType::STORAGE_BUFFER, vk::PipelineBindPoint::COMPUTE);
        let Kernel { pipeline, layout, sets, set_layouts } = raw.kernel(COUNTER, &[&[kind]]);
        raw.own(Ok(set_layouts[0]), ash::Device::destroy_descriptor_set_layout);
        let (buffer, memory) = raw.buffer(Usage::STORAGE_BUFFER, HOST, 5);
        raw.results.push(memory);
        let state = [vk::DescriptorBufferInfo::default().buffer(buffer).range(vk::WHOLE_SIZE)];
        let write = vk::WriteDescriptorSet::default()
            .dst_set(sets[0])
            .descriptor_type(kind)
            .buffer_info(&state);
        // SAFETY: the set is written before it is bound, and the buffer has a word for each invocation.
        raw.record(|api, it| unsafe {
            api.update_descriptor_sets(&[write], &[]);
            api.cmd_bind_pipeline(it, point, pipeline);
            api.cmd_bind_descriptor_sets(it, point, layout, 0, &sets, &[]);
            api.cmd_dispatch(it, 4, 1, 1);
            barrier(api, it)
        })
    }

    fn alias_buffers(&mut self, encoder: &mut CommandEncoder) -> CommandBuffer {
        let part = Part::base(&self.state.textures[2]);
        let (image, usage) = (
            self.hand_over(encoder, &part, Uses::COPY_DST),
            Usage::TRANSFER_SRC | Usage::TRANSFER_DST,
        );
        let (written, memory) = self.raw.buffer(usage, vk::MemoryPropertyFlags::DEVICE_LOCAL, 0);
        let read = self.raw.unbound_buffer(usage);
        // SAFETY: the buffers are alike, so the memory suits both. The image is ready.
        self.raw.record(|api, it| unsafe {
            let _ = api.get_buffer_memory_requirements(read);
            api.bind_buffer_memory(read, memory, 0).unwrap();
            api.cmd_fill_buffer(it, written, 0, vk::WHOLE_SIZE, 0x1234_5678);
            fill_part(api, it, read, image, &part)
        })
    }

    /// It also resolves all the queries so far, which other devices may have written.
    fn wait_for_an_event(&mut self, encoder: &mut CommandEncoder) -> CommandBuffer {
        let state = &self.state;
        assert!(state.queries_used > 0);
        encoder.resolve_query_set(&state.queries, 0..state.queries_used, &state.buffers[0], 0);
        encoder.copy_buffer_to_buffer(&state.buffers[0].clone(), 0, self.read_back(), 0, 256);
        // SAFETY: the event is set before it is waited for, at the same stage.
        unsafe {
            let event = self.raw.own(
                self.raw.api.create_event(&Default::default(), None),
                ash::Device::destroy_event,
            );
            self.raw.record(|api, it| {
                api.cmd_set_event(it, event, Stage::TRANSFER);
                api.cmd_wait_events(it, &[event], Stage::TRANSFER, Stage::TRANSFER, &[], &[], &[])
            })
        }
    }

    /// Two subpasses that change the layout, an area with an offset, and a pipeline with a scissor of its own.
    fn draw_own_pass(&mut self, encoder: &mut CommandEncoder) -> CommandBuffer {
        let part = Part::base(&self.state.textures[2]);
        self.hand_over(encoder, &part, Uses::COPY_DST);
        let (raw, one) = (&mut self.raw, vk::SampleCountFlags::TYPE_1);
        let rect = |x, y, width, height| vk::Rect2D {
            offset: vk::Offset2D { x, y },
            extent: vk::Extent2D { width, height },
        };
        let attachment =
            vk::AttachmentDescription::default().format(vk::Format::R8G8B8A8_UNORM).samples(one);
        let attachments = [attachment.initial_layout(TARGET).final_layout(TARGET)];
        let colour = [vk::AttachmentReference {
            attachment: 0,
            layout: vk::ImageLayout::COLOR_ATTACHMENT_OPTIMAL,
        }];
        let subpasses = [vk::SubpassDescription::default().color_attachments(&colour); 2];
        let dependencies =
            [(vk::SUBPASS_EXTERNAL, 0), (0, 1), (1, vk::SUBPASS_EXTERNAL)].map(|(from, to)| {
                let stages = |subpass| {
                    if subpass == vk::SUBPASS_EXTERNAL {
                        Stage::ALL_COMMANDS
                    } else {
                        Stage::ALL_GRAPHICS
                    }
                };
                let it = vk::SubpassDependency::default().src_subpass(from).dst_subpass(to);
                let it = it
                    .src_stage_mask(stages(from))
                    .dst_stage_mask(stages(to))
                    .src_access_mask(vk::AccessFlags::MEMORY_WRITE);
                it.dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)
            });
        let stages =
            [(vk::ShaderStageFlags::VERTEX, VERTEX), (vk::ShaderStageFlags::FRAGMENT, FRAGMENT)]
                .map(|(stage, source)| {
                    vk::PipelineShaderStageCreateInfo::default()
                        .stage(stage)
                        .module(raw.module(source))
                        .name(c"main")
                });
        let (viewports, scissors) = (
            [vk::Viewport::default().width(32.0).height(24.0).max_depth(1.0)],
            [rect(9, 5, 11, 15)],
        );
        let blended = [vk::PipelineColorBlendAttachmentState::default()
            .color_write_mask(vk::ColorComponentFlags::RGBA)];
        let (views, api, vertices) = ([raw.view(&part)], raw.api.clone(), Default::default());
        let assembly = vk::PipelineInputAssemblyStateCreateInfo::default()
            .topology(vk::PrimitiveTopology::TRIANGLE_LIST);
        let clip = vk::PipelineViewportStateCreateInfo::default()
            .viewports(&viewports)
            .scissors(&scissors);
        let rasterization = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
        let samples = vk::PipelineMultisampleStateCreateInfo::default().rasterization_samples(one);
        let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&blended);
        // SAFETY: the descriptions are valid and fit one another, and the image is in the pass's first layout.
        unsafe {
            let info =
                vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
            let pass = raw.own(
                api.create_render_pass(&info.dependencies(&dependencies), None),
                ash::Device::destroy_render_pass,
            );
            let info = vk::FramebufferCreateInfo::default()
                .render_pass(pass)
                .attachments(&views)
                .width(SIZE.x)
                .height(SIZE.y);
            let framebuffer = raw.own(
                api.create_framebuffer(&info.layers(1), None),
                ash::Device::destroy_framebuffer,
            );
            let layout = raw.own(
                api.create_pipeline_layout(&Default::default(), None),
                ash::Device::destroy_pipeline_layout,
            );
            let info = vk::GraphicsPipelineCreateInfo::default()
                .stages(&stages)
                .vertex_input_state(&vertices)
                .input_assembly_state(&assembly)
                .viewport_state(&clip)
                .rasterization_state(&rasterization)
                .multisample_state(&samples)
                .color_blend_state(&blend)
                .layout(layout)
                .render_pass(pass)
                .subpass(1);
            let made = api.create_graphics_pipelines(Default::default(), &[info], None).unwrap();
            let pipeline = raw.own(Ok(made[0]), ash::Device::destroy_pipeline);
            let begin = vk::RenderPassBeginInfo::default()
                .render_pass(pass)
                .framebuffer(framebuffer)
                .render_area(rect(2, 3, 28, 20));
            let clear_value =
                vk::ClearValue { color: vk::ClearColorValue { float32: [1.0, 0.0, 0.2, 1.0] } };
            let clear = vk::ClearAttachment {
                aspect_mask: vk::ImageAspectFlags::COLOR,
                color_attachment: 0,
                clear_value,
            };
            raw.record(|api, it| {
                api.cmd_begin_render_pass(it, &begin, vk::SubpassContents::INLINE);
                api.cmd_clear_attachments(
                    it,
                    &[clear],
                    &[vk::ClearRect::default().rect(rect(4, 4, 9, 17)).layer_count(1)],
                );
                api.cmd_next_subpass(it, vk::SubpassContents::INLINE);
                api.cmd_bind_pipeline(it, vk::PipelineBindPoint::GRAPHICS, pipeline);
                api.cmd_draw(it, 3, 1, 0, 0);
                api.cmd_end_render_pass(it)
            })
        }
    }
}
