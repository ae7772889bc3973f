//! Sending multisampled pixels between devices.
//!
//! Vulkan cannot copy such an image to a buffer. So a compute shader on the sender reads each sample
//! into one, and the receiver draws each back under a sample mask. That is several times the bytes
//! of a plain gather, so the placer avoids it where it can.

mod pipelines;
mod shaders;

use std::{collections::hash_map::Entry, sync::Arc};

use ash::vk::{self, ImageAspectFlags as Aspect};
use device_group_plan::{
    DeviceMask,
    layout::{Areas, area},
    negotiate::Move,
    rect::URect,
    rules::ValidPass,
};
use device_group_vulkan::{
    During, Result,
    commands::Commands,
    exchange::{Due, Exchange, StagedCopy},
    gpu::{Gpu, Owned},
    image::{Subresource, aspects},
    rect_2d,
    timing::Work,
};
use pipelines::{DESCRIPTORS, LAYOUT, Pipelines, STAGES};
use rustc_hash::FxHashMap;

pub use shaders::CompileWgsl;

/// A quarter of the smallest storage buffer that a driver may offer.
const LARGEST_COPY: u64 = 32 << 20;

pub struct SampleCopier {
    compile: CompileWgsl,
    pipelines: FxHashMap<(vk::Format, u32, Aspect), Arc<Pipelines>>,
}

/// What one staged copy's commands use.
struct Bindings {
    set: vk::DescriptorSet,
    _pool: Owned<vk::DescriptorPool>,
    /// A view of one aspect, to read samples from, and a view of all aspects, to draw to.
    views: [Owned<vk::ImageView>; 2],
    pipelines: Arc<Pipelines>,
}

fn bytes_of(rect: URect, samples: u32, aspect: Aspect) -> u64 {
    area(rect) * u64::from(samples) * shaders::sample_bytes(aspect)
}

impl SampleCopier {
    pub fn new(compile: CompileWgsl) -> Self {
        Self { compile, pipelines: FxHashMap::default() }
    }

    /// Records the sender's half of a move, as staged copies of one aspect each.
    ///
    /// # Safety
    /// The subresource must be alive, in its layout, sampled, an attachment with this many samples, and
    /// hold the rectangle. The two devices must exist.
    pub unsafe fn pack(
        &mut self,
        exchange: &mut Exchange,
        image: Subresource,
        samples: u32,
        route: Move,
    ) -> Result<Vec<(Aspect, StagedCopy)>> {
        let (URect { min, max }, mut staged_copies) = (route.rect, Vec::new());
        for (aspect, _) in aspects(image.format) {
            let rows = (LARGEST_COPY / bytes_of(URect::new(min.x, 0, max.x, 1), samples, aspect))
                .max(1) as u32;
            for top in (min.y..max.y).step_by(rows as usize) {
                let rect = URect::new(min.x, top, max.x, max.y.min(top + rows));
                let (bytes, groups) = (bytes_of(rect, samples, aspect), (rect.size() + 7) / 8);
                let buffer = exchange.scratch(bytes)?;
                // SAFETY: the caller's contract covers the image. The buffer has room for every sample of the
                // rectangle, and the batch keeps it and the bindings.
                unsafe {
                    let bindings =
                        self.bind(&exchange.draw.gpu, image, samples, aspect, *buffer.raw)?;
                    let commands =
                        exchange.draw.record_apart(Work::Gather, DeviceMask::only(route.from))?;
                    commands.in_layout(image, LAYOUT, || {
                        bindings.record(commands, vk::PipelineBindPoint::COMPUTE, rect, 0);
                        commands.device().cmd_dispatch(commands.raw(), groups.x, groups.y, samples);
                    });
                    exchange.draw.keep(&bindings);
                    exchange.draw.keep(&buffer);
                    let route = Move { rect, ..route };
                    staged_copies.push((
                        aspect,
                        exchange.pack_bytes(&[(*buffer.raw, 0..bytes)], route, Due::Now)?,
                    ));
                }
            }
        }
        Ok(staged_copies)
    }

    /// Records the receiver's half, for a staged copy that has been dispatched.
    ///
    /// # Safety
    /// As for [`pack`](Self::pack), with the same image and the staged copy's aspect.
    pub unsafe fn unpack(
        &mut self,
        exchange: &mut Exchange,
        staged: &StagedCopy,
        image: Subresource,
        samples: u32,
        aspect: Aspect,
    ) -> Result<()> {
        let (gpu, Move { rect, to, .. }) = (exchange.draw.gpu.clone(), staged.route);
        let (bytes, pass) = (
            bytes_of(rect, samples, aspect),
            ValidPass::new(&gpu.capabilities, &Areas::whole(rect, to))?,
        );
        let (buffer, size) = (exchange.scratch(bytes)?, rect.max.as_vec2());
        // SAFETY: the caller's contract covers the image. The framebuffer ends with the rectangle, so it fits
        // the image, and the batch keeps all that is made here.
        unsafe {
            staged.unpack_bytes(
                &mut exchange.draw,
                &[(*buffer.raw, vk::BufferCopy::default().size(bytes))],
            )?;
            let bindings = self.bind(&gpu, image, samples, aspect, *buffer.raw)?;
            let (render_pass, views) = (*bindings.pipelines.render_pass, [*bindings.views[1]]);
            let info = vk::FramebufferCreateInfo {
                render_pass,
                width: rect.max.x,
                height: rect.max.y,
                layers: 1,
                ..Default::default()
            };
            let made = gpu.device.create_framebuffer(&info.attachments(&views), None);
            let framebuffer = Arc::new(gpu.own("vkCreateFramebuffer", made)?);
            let commands = exchange.draw.record_apart(Work::Gather, pass.mask())?;
            let (device, raw) = (commands.device(), commands.raw());
            commands.in_layout(image, LAYOUT, || {
                let begin = vk::RenderPassBeginInfo::default()
                    .render_pass(render_pass)
                    .framebuffer(**framebuffer);
                commands.begin_pass(begin, &pass);
                let viewport = vk::Viewport::default().width(size.x).height(size.y).max_depth(1.0);
                device.cmd_set_viewport(raw, 0, &[viewport]);
                device.cmd_set_scissor(raw, 0, &[rect_2d(rect)]);
                if aspect == Aspect::STENCIL {
                    let zero = vk::ClearAttachment::default().aspect_mask(aspect);
                    device.cmd_clear_attachments(
                        raw,
                        &[zero],
                        &[vk::ClearRect::default().rect(rect_2d(rect)).layer_count(1)],
                    );
                }
                for bit in 0..if aspect == Aspect::STENCIL { 8 } else { 1 } {
                    bindings.record(commands, vk::PipelineBindPoint::GRAPHICS, rect, bit);
                    device.cmd_set_stencil_write_mask(
                        raw,
                        vk::StencilFaceFlags::FRONT_AND_BACK,
                        1 << bit,
                    );
                    for (sample, unpack) in (0..).zip(&bindings.pipelines.unpack) {
                        device.cmd_bind_pipeline(raw, vk::PipelineBindPoint::GRAPHICS, **unpack);
                        device.cmd_draw(raw, 3, 1, 0, sample);
                    }
                }
                device.cmd_end_render_pass(raw);
            });
            exchange.draw.keep(&framebuffer);
            exchange.draw.keep(&bindings);
            exchange.draw.keep(&buffer);
        }
        Ok(())
    }

    unsafe fn bind(
        &mut self,
        gpu: &Arc<Gpu>,
        image: Subresource,
        samples: u32,
        aspect: Aspect,
        buffer: vk::Buffer,
    ) -> Result<Arc<Bindings>> {
        let sizes = DESCRIPTORS.map(|ty| vk::DescriptorPoolSize { ty, descriptor_count: 1 });
        // SAFETY: `pack` and `unpack` require a live image that can be sampled and drawn to, and pass
        // a storage buffer.
        unsafe {
            let pipelines = match self.pipelines.entry((image.format, samples, aspect)) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(new) => new
                    .insert(Arc::new(Pipelines::new(
                        gpu,
                        self.compile,
                        image.format,
                        samples,
                        aspect,
                    )?))
                    .clone(),
            };
            let view = |range| {
                let info = vk::ImageViewCreateInfo::default()
                    .image(image.image)
                    .view_type(vk::ImageViewType::TYPE_2D);
                let made = gpu
                    .device
                    .create_image_view(&info.format(image.format).subresource_range(range), None);
                gpu.own("vkCreateImageView", made)
            };
            let views = [view(image.range().aspect_mask(aspect))?, view(image.range())?];
            let info = vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes);
            let pool =
                gpu.own("vkCreateDescriptorPool", gpu.device.create_descriptor_pool(&info, None))?;
            let layouts = [*pipelines.set_layout];
            let info = vk::DescriptorSetAllocateInfo::default()
                .descriptor_pool(*pool)
                .set_layouts(&layouts);
            let set =
                gpu.device.allocate_descriptor_sets(&info).during("vkAllocateDescriptorSets")?[0];
            let images =
                [vk::DescriptorImageInfo::default().image_view(*views[0]).image_layout(LAYOUT)];
            let buffers =
                [vk::DescriptorBufferInfo::default().buffer(buffer).range(vk::WHOLE_SIZE)];
            let write = |at: u32| {
                vk::WriteDescriptorSet::default()
                    .dst_set(set)
                    .dst_binding(at)
                    .descriptor_type(DESCRIPTORS[at as usize])
            };
            gpu.device.update_descriptor_sets(
                &[write(0).image_info(&images), write(1).buffer_info(&buffers)],
                &[],
            );
            Ok(Arc::new(Bindings { set, _pool: pool, views, pipelines }))
        }
    }
}

impl Bindings {
    unsafe fn record(
        &self,
        commands: Commands,
        point: vk::PipelineBindPoint,
        rect: URect,
        bit: u32,
    ) {
        let (device, raw) = (commands.device(), commands.raw());
        let Pipelines { pack, layout, .. } = &*self.pipelines;
        let constants =
            [rect.min.x, rect.min.y, rect.width(), rect.height(), bit, 0].map(u32::to_ne_bytes);
        // SAFETY: the buffer is recording, and the set and the constants suit the layout.
        unsafe {
            if point == vk::PipelineBindPoint::COMPUTE {
                device.cmd_bind_pipeline(raw, point, **pack);
            }
            device.cmd_bind_descriptor_sets(raw, point, **layout, 0, &[self.set], &[]);
            device.cmd_push_constants(raw, **layout, STAGES, 0, constants.as_flattened());
        }
    }
}
