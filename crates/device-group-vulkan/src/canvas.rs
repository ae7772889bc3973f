//! The native path's render passes, and the images that they draw into.

use std::{
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
};

use ash::vk::{self, ImageLayout as Layout, ImageUsageFlags as Usage};
use device_group_plan::{DeviceMask, layout::Areas, rect::URect, rules::ValidPass};
use glam::UVec2;

use super::{
    Result,
    commands::Commands,
    gpu::{Gpu, Owned},
    image::{CANVAS_FORMAT, Image, Subresource},
    rect_2d,
};

/// Two compatible render passes: one clears the colour and one keeps it. Both clear the depth.
pub struct Passes {
    /// The one that clears its areas first.
    pub clearing: Owned<vk::RenderPass>,
    keeping: Owned<vk::RenderPass>,
    depth_format: vk::Format,
}

impl Passes {
    /// Makes the render passes on this device.
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        // Vulkan guarantees one of the two.
        // SAFETY: a query on a physical device of the instance.
        let d32 = unsafe {
            gpu.group
                .instance
                .raw
                .get_physical_device_format_properties(gpu.group.devices[0], vk::Format::D32_SFLOAT)
        };
        let has_d32 =
            d32.optimal_tiling_features.contains(vk::FormatFeatureFlags::DEPTH_STENCIL_ATTACHMENT);
        let depth_format =
            if has_d32 { vk::Format::D32_SFLOAT } else { vk::Format::X8_D24_UNORM_PACK32 };
        let pass = |load| {
            let attachment = |format, layout| {
                vk::AttachmentDescription::default()
                    .format(format)
                    .samples(vk::SampleCountFlags::TYPE_1)
                    .initial_layout(layout)
                    .final_layout(layout)
            };
            let colour = [vk::AttachmentReference {
                attachment: 0,
                layout: Layout::COLOR_ATTACHMENT_OPTIMAL,
            }];
            let depth = vk::AttachmentReference {
                attachment: 1,
                layout: Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL,
            };
            let attachments = [
                attachment(CANVAS_FORMAT, colour[0].layout).load_op(load),
                attachment(depth_format, depth.layout)
                    .load_op(vk::AttachmentLoadOp::CLEAR)
                    .store_op(vk::AttachmentStoreOp::DONT_CARE),
            ];
            let subpasses = [vk::SubpassDescription::default()
                .color_attachments(&colour)
                .depth_stencil_attachment(&depth)];
            let info =
                vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
            // SAFETY: both formats are supported as attachments.
            gpu.own("vkCreateRenderPass", unsafe { gpu.device.create_render_pass(&info, None) })
        };
        Ok(Self {
            clearing: pass(vk::AttachmentLoadOp::CLEAR)?,
            keeping: pass(vk::AttachmentLoadOp::LOAD)?,
            depth_format,
        })
    }
}

/// The image that is drawn in place of a window's swapchain image. Each device has an instance.
pub struct Canvas {
    /// In pixels.
    pub size: UVec2,
    framebuffer: Owned<vk::Framebuffer>,
    _views: [Owned<vk::ImageView>; 2],
    /// The colour and the depth, in the layouts that the passes want.
    subresources: [Subresource; 2],
    _images: [Image; 2],
}

impl Canvas {
    /// # Safety
    /// `size` must be at least 1x1 and within the framebuffer limit.
    pub unsafe fn new(gpu: &Arc<Gpu>, passes: &Passes, size: UVec2) -> Result<Self> {
        // SAFETY: the caller's size is within the limits, and every device can draw to and copy both formats.
        unsafe {
            let colour = Image::new(
                gpu,
                size,
                CANVAS_FORMAT,
                Usage::COLOR_ATTACHMENT | Usage::TRANSFER_SRC | Usage::TRANSFER_DST,
            )?;
            let depth =
                Image::new(gpu, size, passes.depth_format, Usage::DEPTH_STENCIL_ATTACHMENT)?;
            let subresources = [
                Subresource::of(*colour.raw, CANVAS_FORMAT, Layout::COLOR_ATTACHMENT_OPTIMAL),
                Subresource::of(
                    *depth.raw,
                    passes.depth_format,
                    Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL,
                ),
            ];
            let view = |subresource: Subresource| {
                let info = vk::ImageViewCreateInfo::default()
                    .image(subresource.image)
                    .view_type(vk::ImageViewType::TYPE_2D)
                    .format(subresource.format)
                    .subresource_range(subresource.range());
                gpu.own("vkCreateImageView", gpu.device.create_image_view(&info, None))
            };
            let views = [view(subresources[0])?, view(subresources[1])?];
            let attachments = [*views[0], *views[1]];
            let info = vk::FramebufferCreateInfo::default()
                .render_pass(*passes.clearing)
                .attachments(&attachments)
                .width(size.x)
                .height(size.y)
                .layers(1);
            let framebuffer =
                gpu.own("vkCreateFramebuffer", gpu.device.create_framebuffer(&info, None))?;
            Ok(Self { size, framebuffer, _views: views, subresources, _images: [colour, depth] })
        }
    }

    /// Its colour image, in the layout that it has between passes.
    pub fn colour(&self) -> Subresource {
        self.subresources[0]
    }

    /// Drops the last frame on every device. The devices of `background` then fill the canvas.
    pub fn begin_frame(&self, commands: Commands, background: Option<(DeviceMask, [f32; 4])>) {
        // SAFETY: the images live as long as `self`, and any layout may be called undefined.
        unsafe {
            for subresource in self.subresources {
                commands.transition(
                    Subresource { layout: Layout::UNDEFINED, ..subresource },
                    subresource.layout,
                );
            }
            if let Some((devices, float32)) = background {
                let subresource =
                    commands.on(devices).transition(self.colour(), Layout::TRANSFER_DST_OPTIMAL);
                commands.device.cmd_clear_color_image(
                    commands.raw,
                    subresource.image,
                    subresource.layout,
                    &vk::ClearColorValue { float32 },
                    &[subresource.range()],
                );
                commands.transition(subresource, self.colour().layout);
            }
        }
    }

    /// Records one camera's pass, with `draw` inside it.
    ///
    /// # Safety
    /// The scissors must lie in the pass's areas, those in the canvas, and the viewport within the device's limits.
    pub unsafe fn draw(
        &self,
        commands: Commands,
        passes: &Passes,
        pass: &ValidPass,
        scissors: &Areas,
        viewport: URect,
        clear: Option<[f32; 4]>,
        draw: impl FnOnce(),
    ) {
        let values = [
            vk::ClearValue { color: vk::ClearColorValue { float32: clear.unwrap_or_default() } },
            vk::ClearValue { depth_stencil: vk::ClearDepthStencilValue { depth: 0.0, stencil: 0 } },
        ];
        let render_pass = if clear.is_some() { &passes.clearing } else { &passes.keeping };
        let (corner, size) = (viewport.min.as_vec2(), viewport.size().as_vec2());
        let viewport = vk::Viewport {
            x: corner.x,
            y: corner.y,
            width: size.x,
            height: size.y,
            min_depth: 0.0,
            max_depth: 1.0,
        };
        // SAFETY: the caller's areas lie in this canvas, whose framebuffer suits both render passes.
        unsafe {
            commands.on(pass.mask()).barrier();
            commands.begin_pass(
                vk::RenderPassBeginInfo::default()
                    .render_pass(**render_pass)
                    .framebuffer(*self.framebuffer)
                    .clear_values(&values),
                pass,
            );
            commands.device.cmd_set_viewport(commands.raw, 0, &[viewport]);
            // A render area does not clip drawing. The scissor does, and may differ per device.
            for device in pass.mask().iter() {
                commands.on(DeviceMask::only(device)).device.cmd_set_scissor(
                    commands.raw,
                    0,
                    &[rect_2d(scissors.rects[device])],
                );
            }
            commands.on(pass.mask());
            // The pass must end even after a panic, so that the command buffer stays valid.
            let drawn = catch_unwind(AssertUnwindSafe(draw));
            commands.on(pass.mask()).device.cmd_end_render_pass(commands.raw);
            drawn.unwrap_or_else(|panic| resume_unwind(panic));
        }
    }
}
