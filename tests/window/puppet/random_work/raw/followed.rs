//! Raw Vulkan whose effects the engine knows, so that the devices go on sharing the work.

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type};
use wgpu::{CommandBuffer, CommandEncoder, TextureUses as Uses, hal::api::Vulkan};

use super::{HOST, Kernel, SOURCE, TARGET, barrier, fill_part, layers, range, whole};
use crate::puppet::random_work::{
    bench::Bench,
    operands::{Dice, Operands, Part, SIZE},
};

const MIXER: &str = "
    @group(0) @binding(0) var source: texture_2d<f32>;
    @group(0) @binding(1) var<uniform> shift: vec4u;
    @group(1) @binding(0) var result: texture_storage_2d<rgba8unorm, write>;
    @group(1) @binding(1) var<uniform> tint: vec4u;
    @compute @workgroup_size(8, 8) fn main(@builtin(global_invocation_id) at: vec3u) {
        if any(at.xy >= textureDimensions(result)) { return; }
        let seen = textureLoad(source, (at.xy + shift.xy % 256) % textureDimensions(source), 0);
        textureStore(result, at.xy, vec4f(seen.gb, vec2f(tint.xy % 256) / 255.0));
    }";

impl Bench {
    /// The result runs after what is in `encoder`.
    pub fn use_vulkan(
        &mut self,
        encoder: &mut CommandEncoder,
        it: &Operands,
        mut dice: Dice,
    ) -> CommandBuffer {
        let (kind, seed) = (dice.below(6), dice.below(256));
        match kind {
            0 => self.clear_colour(encoder, &it.target, seed),
            1 => self.clear_depth(encoder, seed),
            2 => self.blit(encoder, it, seed),
            3 => self.resolve(encoder, it),
            4 => self.upload_through_own_buffers(encoder, &it.target, seed),
            _ => self.dispatch_own_kernel(encoder, it, seed),
        }
    }

    fn clear_colour(
        &mut self,
        encoder: &mut CommandEncoder,
        part: &Part,
        seed: u32,
    ) -> CommandBuffer {
        let image = self.hand_over(encoder, part, Uses::COPY_DST);
        let colour = vk::ClearColorValue { float32: [seed as f32 / 255.0, 0.2, 1.0, 0.6] };
        // SAFETY: the image is ready to be cleared.
        self.raw.record(|api, it| unsafe {
            api.cmd_clear_color_image(it, image, TARGET, &colour, &[range(part)])
        })
    }

    fn clear_depth(&mut self, encoder: &mut CommandEncoder, seed: u32) -> CommandBuffer {
        let part = Part::base(&self.state.depths[0]);
        let image = self.hand_over(encoder, &part, Uses::COPY_DST);
        let value = vk::ClearDepthStencilValue { depth: seed as f32 / 256.0, stencil: 0 };
        let ranges = [range(&part).aspect_mask(vk::ImageAspectFlags::DEPTH)];
        // SAFETY: the image is ready to be cleared.
        self.raw.record(|api, it| unsafe {
            api.cmd_clear_depth_stencil_image(it, image, TARGET, &value, &ranges)
        })
    }

    /// Turns the source upside down, into the left half of the target.
    fn blit(&mut self, encoder: &mut CommandEncoder, it: &Operands, seed: u32) -> CommandBuffer {
        let from = self.hand_over(encoder, &it.source, Uses::COPY_SRC);
        let to = self.hand_over(encoder, &it.target, Uses::COPY_DST);
        let ([source, target], filter) =
            ([&it.source, &it.target].map(|it| it.size().as_ivec2()), vk::Filter::NEAREST);
        let corner = |x, y, z| vk::Offset3D { x, y, z };
        let (src_subresource, dst_subresource) = (layers(&it.source), layers(&it.target));
        let src_offsets = [corner(0, source.y, 0), corner(source.x, 0, 1)];
        let dst_offsets = [corner(0, 0, 0), corner(target.x / 2, target.y, 1)];
        let first = [vk::ImageBlit { src_subresource, src_offsets, dst_subresource, dst_offsets }];
        let second = [vk::ImageBlit2 {
            src_subresource,
            src_offsets,
            dst_subresource,
            dst_offsets,
            ..Default::default()
        }];
        let info =
            vk::BlitImageInfo2::default().src_image(from).src_image_layout(SOURCE).dst_image(to);
        // SAFETY: both images are ready, and hold their regions.
        self.raw.record(|api, it| unsafe {
            match seed % 2 {
                0 => api.cmd_blit_image(it, from, SOURCE, to, TARGET, &first, filter),
                _ => api.cmd_blit_image2(
                    it,
                    &info.dst_image_layout(TARGET).regions(&second).filter(filter),
                ),
            }
        })
    }

    fn resolve(&mut self, encoder: &mut CommandEncoder, it: &Operands) -> CommandBuffer {
        let [source, target] = [&it.samples[0], &it.target.texture].map(Part::base);
        let from = self.hand_over(encoder, &source, Uses::COPY_SRC);
        let to = self.hand_over(encoder, &target, Uses::COPY_DST);
        let region = vk::ImageResolve::default()
            .src_subresource(layers(&source))
            .dst_subresource(layers(&target));
        let region = region.extent(vk::Extent3D { width: SIZE.x, height: SIZE.y, depth: 1 });
        // SAFETY: both images are ready, and are of this size.
        self.raw.record(|api, it| unsafe {
            api.cmd_resolve_image(it, from, SOURCE, to, TARGET, &[region])
        })
    }

    fn upload_through_own_buffers(
        &mut self,
        encoder: &mut CommandEncoder,
        part: &Part,
        seed: u32,
    ) -> CommandBuffer {
        let image = self.hand_over(encoder, part, Uses::COPY_DST);
        let (staging, _) = self.raw.buffer(Usage::TRANSFER_SRC, HOST, seed);
        let local = vk::MemoryPropertyFlags::DEVICE_LOCAL;
        let (between, _) = self.raw.buffer(Usage::TRANSFER_SRC | Usage::TRANSFER_DST, local, 0);
        let regions = [vk::BufferCopy2::default().src_offset(64).size(1024)];
        let copy = vk::CopyBufferInfo2::default()
            .src_buffer(staging)
            .dst_buffer(between)
            .regions(&regions);
        // SAFETY: the buffers hold these bytes, and the image is ready.
        self.raw.record(|api, it| unsafe {
            api.cmd_copy_buffer2(it, &copy);
            api.cmd_fill_buffer(it, between, 1024, vk::WHOLE_SIZE, seed * 0x0001_0203);
            barrier(api, it);
            api.cmd_update_buffer(it, between, 260, &[seed as u8; 12]);
            fill_part(api, it, between, image, part)
        })
    }

    /// The sets are written in each way that Vulkan has, and outlive their layouts.
    fn dispatch_own_kernel(
        &mut self,
        encoder: &mut CommandEncoder,
        it: &Operands,
        seed: u32,
    ) -> CommandBuffer {
        self.hand_over(encoder, &it.source, Uses::RESOURCE);
        self.hand_over(encoder, &it.target, Uses::STORAGE_WRITE_ONLY);
        let (raw, uniform) = (&mut self.raw, Type::UNIFORM_BUFFER_DYNAMIC);
        let Kernel { pipeline, layout, sets, set_layouts } =
            raw.kernel(MIXER, &[&[Type::SAMPLED_IMAGE, uniform], &[Type::STORAGE_IMAGE, uniform]]);
        let numbers = [vk::DescriptorBufferInfo::default()
            .buffer(raw.buffer(Usage::UNIFORM_BUFFER, HOST, seed).0)
            .range(16)];
        let [source, target] = [
            (&it.source, vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL),
            (&it.target, vk::ImageLayout::GENERAL),
        ]
        .map(|(part, layout)| {
            [vk::DescriptorImageInfo::default().image_view(raw.view(part)).image_layout(layout)]
        });
        let entries = [vk::DescriptorUpdateTemplateEntry::default()
            .descriptor_type(Type::STORAGE_IMAGE)
            .descriptor_count(1)];
        let template =
            vk::DescriptorUpdateTemplateCreateInfo::default().descriptor_update_entries(&entries);
        let write = vk::WriteDescriptorSet::default().dst_set(sets[0]);
        let copy = vk::CopyDescriptorSet::default()
            .src_set(sets[0])
            .src_binding(1)
            .dst_set(sets[1])
            .dst_binding(1);
        // SAFETY: every descriptor is written before the sets are bound, and the images are ready.
        unsafe {
            let api = &raw.api;
            api.update_descriptor_sets(
                &[write.dst_binding(1).descriptor_type(uniform).buffer_info(&numbers)],
                &[],
            );
            api.update_descriptor_sets(
                &[write.descriptor_type(Type::SAMPLED_IMAGE).image_info(&source)],
                &[copy.descriptor_count(1)],
            );
            let template = api
                .create_descriptor_update_template(
                    &template.descriptor_set_layout(set_layouts[1]),
                    None,
                )
                .unwrap();
            api.update_descriptor_set_with_template(sets[1], template, target.as_ptr().cast());
            api.destroy_descriptor_update_template(template, None);
            set_layouts.into_iter().for_each(|it| api.destroy_descriptor_set_layout(it, None));
            raw.record(|api, it| {
                api.cmd_bind_pipeline(it, vk::PipelineBindPoint::COMPUTE, pipeline);
                api.cmd_bind_descriptor_sets(
                    it,
                    vk::PipelineBindPoint::COMPUTE,
                    layout,
                    0,
                    &sets,
                    &[256, 1024],
                );
                api.cmd_dispatch(it, SIZE.x / 8, SIZE.y / 8, 1)
            })
        }
    }

    /// Reads a texture back in a submission of its own, which waits for wgpu's and for the host.
    pub fn submit_beside_wgpu(&mut self, queue: &wgpu::Queue) {
        let (mut encoder, part) = (
            self.device.create_command_encoder(&Default::default()),
            Part::base(&self.state.textures[1]),
        );
        let (image, raw) = (self.hand_over(&mut encoder, &part, Uses::COPY_SRC), &mut self.raw);
        let ((target, memory), api) = (raw.buffer(Usage::TRANSFER_DST, HOST, 0), raw.api.clone());
        raw.results.push(memory);
        // SAFETY: only this thread uses the queue. Each wait has a signal, and the image is ready once wgpu's has come.
        unsafe {
            let [ready, gate] =
                [vk::SemaphoreType::BINARY, vk::SemaphoreType::TIMELINE].map(|kind| {
                    let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(kind);
                    let made = api.create_semaphore(
                        &vk::SemaphoreCreateInfo::default().push_next(&mut kind),
                        None,
                    );
                    raw.own(made, ash::Device::destroy_semaphore)
                });
            let fence =
                raw.own(api.create_fence(&Default::default(), None), ash::Device::destroy_fence);
            let info = vk::CommandPoolCreateInfo::default().queue_family_index(raw.family);
            let pool =
                raw.own(api.create_command_pool(&info, None), ash::Device::destroy_command_pool);
            let [primary, secondary] =
                [vk::CommandBufferLevel::PRIMARY, vk::CommandBufferLevel::SECONDARY].map(|level| {
                    let info = vk::CommandBufferAllocateInfo::default()
                        .command_pool(pool)
                        .level(level)
                        .command_buffer_count(1);
                    let (buffer, inherited) =
                        (api.allocate_command_buffers(&info).unwrap()[0], Default::default());
                    api.begin_command_buffer(
                        buffer,
                        &vk::CommandBufferBeginInfo::default().inheritance_info(&inherited),
                    )
                    .unwrap();
                    [buffer]
                });
            let (info, regions) =
                (vk::CopyImageToBufferInfo2::default().src_image(image), [whole(&part)]);
            api.cmd_copy_image_to_buffer2(
                secondary[0],
                &info.src_image_layout(SOURCE).dst_buffer(target).regions(&regions),
            );
            api.end_command_buffer(secondary[0]).unwrap();
            api.cmd_execute_commands(primary[0], &secondary);
            barrier(&api, primary[0]);
            api.end_command_buffer(primary[0]).unwrap();

            queue.as_hal::<Vulkan>().unwrap().add_signal_semaphore(ready, None);
            queue.submit([encoder.finish()]);
            let (waits, stages) = ([ready, gate], [vk::PipelineStageFlags::ALL_COMMANDS; 2]);
            let mut values = vk::TimelineSemaphoreSubmitInfo::default()
                .wait_semaphore_values(&[0, 1])
                .signal_semaphore_values(&[2]);
            let info = vk::SubmitInfo::default()
                .wait_semaphores(&waits)
                .wait_dst_stage_mask(&stages)
                .command_buffers(&primary);
            api.queue_submit(
                raw.queue,
                &[info.signal_semaphores(&waits[1..]).push_next(&mut values)],
                fence,
            )
            .unwrap();
            assert_eq!(api.wait_for_fences(&[fence], true, 30_000_000), Err(vk::Result::TIMEOUT));
            api.signal_semaphore(&vk::SemaphoreSignalInfo::default().semaphore(gate).value(1))
                .unwrap();
            api.wait_semaphores(
                &vk::SemaphoreWaitInfo::default().semaphores(&[gate]).values(&[2]),
                u64::MAX,
            )
            .unwrap();
            api.wait_for_fences(&[fence], true, u64::MAX).unwrap();
            assert_eq!(api.get_semaphore_counter_value(gate), Ok(2));
            api.free_command_buffers(pool, &[primary[0], secondary[0]]);
        }
    }
}
