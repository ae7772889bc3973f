//! Surfaces that cannot take a canvas bit for bit: those of another format, and rotated ones.
//!
//! The picture is then put together in a stage that is like a canvas, and blitted from there.

use std::sync::Arc;

use ash::vk::{
    self, ColorSpaceKHR as Space, Format, ImageLayout as Layout, ImageUsageFlags as Usage,
    SurfaceTransformFlagsKHR as Transform,
};
use device_group_plan::layout::full;
use glam::{UVec2, Vec2Swizzles};

use super::{
    Result,
    commands::Commands,
    gpu::Gpu,
    image::{CANVAS_FORMAT, Image, Subresource},
    memory::{Buffer, MemoryLocation},
};

/// A canvas's bytes, read as they are and not decoded.
const ENCODED: Format = Format::B8G8R8A8_UNORM;

/// The best first, each with the format of the stage whose blit gives it the right values.
const FORMATS: [(Format, Space, Format); 10] = [
    (CANVAS_FORMAT, Space::SRGB_NONLINEAR, CANVAS_FORMAT),
    (ENCODED, Space::SRGB_NONLINEAR, ENCODED),
    (Format::R8G8B8A8_UNORM, Space::SRGB_NONLINEAR, ENCODED),
    (Format::R8G8B8A8_SRGB, Space::SRGB_NONLINEAR, CANVAS_FORMAT),
    (Format::A8B8G8R8_UNORM_PACK32, Space::SRGB_NONLINEAR, ENCODED),
    (Format::A8B8G8R8_SRGB_PACK32, Space::SRGB_NONLINEAR, CANVAS_FORMAT),
    (Format::A2B10G10R10_UNORM_PACK32, Space::SRGB_NONLINEAR, ENCODED),
    (Format::A2R10G10B10_UNORM_PACK32, Space::SRGB_NONLINEAR, ENCODED),
    (Format::R16G16B16A16_SFLOAT, Space::EXTENDED_SRGB_LINEAR_EXT, CANVAS_FORMAT),
    (Format::R16G16B16A16_SFLOAT, Space::SRGB_NONLINEAR, ENCODED),
];

/// What a swapchain's images are like, beside a canvas.
#[derive(Clone, Copy)]
pub struct Conversion {
    pub format: vk::SurfaceFormatKHR,
    stage_format: Format,
    pub transform: Transform,
    /// The transform is a swap of the axes, if this is set, and then a flip of each that is set.
    transposes: bool,
    flips: [bool; 2],
}

impl Conversion {
    /// `None` if the surface has no format that a canvas can be shown in.
    pub fn choose(
        offered: &[vk::SurfaceFormatKHR],
        limits: &vk::SurfaceCapabilitiesKHR,
        can_blit_to: impl Fn(Format) -> bool,
    ) -> Option<Self> {
        let listed =
            |(format, color_space, stage)| (vk::SurfaceFormatKHR { format, color_space }, stage);
        let usable =
            |(it, _): &(vk::SurfaceFormatKHR, _)| offered.contains(it) && can_blit_to(it.format);
        let (format, stage_format) = FORMATS.into_iter().map(listed).find(usable)?;
        // Where it can, the presentation engine turns the picture, as it does for stock Bevy.
        let turns_itself = limits.supported_transforms.contains(Transform::IDENTITY);
        let transform = if turns_itself { Transform::IDENTITY } else { limits.current_transform };
        let (transposes, flips) = match transform {
            Transform::ROTATE_90 => (true, [true, false]),
            Transform::ROTATE_180 => (false, [true, true]),
            Transform::ROTATE_270 => (true, [false, true]),
            Transform::HORIZONTAL_MIRROR => (false, [true, false]),
            Transform::HORIZONTAL_MIRROR_ROTATE_90 => (true, [true, true]),
            Transform::HORIZONTAL_MIRROR_ROTATE_180 => (false, [false, true]),
            Transform::HORIZONTAL_MIRROR_ROTATE_270 => (true, [false, false]),
            _ => (false, [false, false]),
        };
        Some(Self { format, stage_format, transform, transposes, flips })
    }

    pub fn turns(&self) -> bool {
        self.transposes || self.flips.contains(&true)
    }

    pub fn is_needed(&self) -> bool {
        self.turns() || self.format.format != self.stage_format
    }

    /// The size of an upright picture once it is turned.
    pub fn turned(&self, size: UVec2) -> UVec2 {
        if self.transposes { size.yx() } else { size }
    }
}

/// The stage of one swapchain image.
pub struct Stage {
    conversion: Conversion,
    upright: Image,
    size: UVec2,
    /// A blit cannot swap the axes, but a copy from a buffer can lay each row down as a column.
    transposed: Option<(Buffer, Image)>,
    target_size: UVec2,
}

impl Stage {
    /// # Safety
    /// Neither side of `size` may be zero or beyond the limit for images.
    pub unsafe fn new(
        gpu: &Arc<Gpu>,
        conversion: Conversion,
        size: UVec2,
        target_size: UVec2,
    ) -> Result<Self> {
        let usage = Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        // SAFETY: the caller's sizes are within the limits, and every device can copy and blit both formats.
        let image = |size| unsafe { Image::new(gpu, size, conversion.stage_format, usage) };
        let bytes = 4 * size.as_u64vec2().element_product();
        let transposed = || {
            Result::<_>::Ok((
                Buffer::new(gpu, bytes, MemoryLocation::Replicated)?,
                image(size.yx())?,
            ))
        };
        let transposed = conversion.transposes.then(transposed).transpose()?;
        Ok(Self { conversion, upright: image(size)?, size, transposed, target_size })
    }

    /// Where the picture is put together.
    pub fn upright(&self) -> Subresource {
        Subresource::of(*self.upright.raw, self.conversion.stage_format, Layout::UNDEFINED)
    }

    /// Records the blit into the swapchain's image, and gives that.
    ///
    /// # Safety
    /// `upright` must be this stage's, in its layout, and the image acquired. The queue must draw.
    pub unsafe fn blit(
        &self,
        commands: Commands,
        upright: Subresource,
        image: vk::Image,
    ) -> Subresource {
        let (device, raw, colour) = (commands.device, commands.raw, vk::ImageAspectFlags::COLOR);
        let whole = upright.region(colour, full(self.size));
        let corner = |at: UVec2, z| vk::Offset3D { x: at.x as i32, y: at.y as i32, z };
        let start = UVec2::select(self.conversion.flips.into(), self.target_size, UVec2::ZERO);
        let blit = vk::ImageBlit {
            src_subresource: whole.image_subresource,
            src_offsets: [corner(UVec2::ZERO, 0), corner(self.conversion.turned(self.size), 1)],
            dst_subresource: whole.image_subresource,
            dst_offsets: [corner(start, 0), corner(self.target_size - start, 1)],
        };
        // SAFETY: the caller keeps both images alive and in their layouts, and every region lies within both
        // its ends.
        unsafe {
            let mut source = commands.transition(upright, Layout::TRANSFER_SRC_OPTIMAL);
            if let Some((rows, transposed)) = &self.transposed {
                device.cmd_copy_image_to_buffer(
                    raw,
                    source.image,
                    source.layout,
                    *rows.raw,
                    &[whole],
                );
                commands.barrier();
                let column = |row: u32| {
                    let region = whole.buffer_offset(4 * u64::from(row) * u64::from(self.size.x));
                    let extent = vk::Extent3D { width: 1, height: self.size.x, depth: 1 };
                    region.image_offset(corner(UVec2::new(row, 0), 0)).image_extent(extent)
                };
                let columns: Vec<_> = (0..self.size.y).map(column).collect();
                let turned = Subresource { image: *transposed.raw, ..self.upright() };
                let turned = commands.transition(turned, Layout::TRANSFER_DST_OPTIMAL);
                device.cmd_copy_buffer_to_image(
                    raw,
                    *rows.raw,
                    turned.image,
                    turned.layout,
                    &columns,
                );
                source = commands.transition(turned, Layout::TRANSFER_SRC_OPTIMAL);
            }
            let target = Subresource::of(image, self.conversion.format.format, Layout::UNDEFINED);
            let target = commands.transition(target, Layout::TRANSFER_DST_OPTIMAL);
            let filter = vk::Filter::NEAREST;
            device.cmd_blit_image(
                raw,
                source.image,
                source.layout,
                image,
                target.layout,
                &[blit],
                filter,
            );
            target
        }
    }
}
