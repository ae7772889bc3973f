//! Images, and the barriers and regions that copying them takes.

use std::sync::Arc;

use ash::vk::{self, ImageAspectFlags as Aspect};
use device_group_plan::rect::URect;
use glam::UVec2;

use super::{
    During, Result,
    gpu::{Gpu, Owned},
    memory::MemoryLocation,
};

/// The format of every canvas, but for those of windows that a game presents to itself.
pub const CANVAS_FORMAT: vk::Format = vk::Format::B8G8R8A8_SRGB;

/// An image with an instance on every device.
pub struct Image {
    /// The image itself.
    pub raw: Owned<vk::Image>,
    _memory: Owned<vk::DeviceMemory>,
}

impl Image {
    /// Describes a 2D image with one mip level, one layer and one sample.
    pub fn describe(
        size: UVec2,
        format: vk::Format,
        usage: vk::ImageUsageFlags,
    ) -> vk::ImageCreateInfo<'static> {
        vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(format)
            .extent(vk::Extent3D { width: size.x, height: size.y, depth: 1 })
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(usage)
    }

    /// # Safety
    /// The device must support `format` for `usage` at `size`, which must not be zero.
    pub unsafe fn new(
        gpu: &Arc<Gpu>,
        size: UVec2,
        format: vk::Format,
        usage: vk::ImageUsageFlags,
    ) -> Result<Self> {
        // SAFETY: the caller's format, usage and size are supported.
        unsafe { Self::described(gpu, &Self::describe(size, format, usage)) }
    }

    /// # Safety
    /// The description must be valid.
    pub unsafe fn described(gpu: &Arc<Gpu>, info: &vk::ImageCreateInfo) -> Result<Self> {
        // SAFETY: the caller's description is valid, and the memory is allocated for this image.
        unsafe {
            let raw = gpu.own("vkCreateImage", gpu.device.create_image(info, None))?;
            let mut wanted = vk::MemoryDedicatedRequirements::default();
            let mut needs = vk::MemoryRequirements2::default().push_next(&mut wanted);
            let info = vk::ImageMemoryRequirementsInfo2::default().image(*raw);
            gpu.device.get_image_memory_requirements2(&info, &mut needs);
            let needs = needs.memory_requirements;
            let dedicated = (wanted.prefers_dedicated_allocation != vk::FALSE).then_some(*raw);
            let memory = gpu.allocate(needs, MemoryLocation::Replicated, dedicated)?;
            gpu.device.bind_image_memory(*raw, *memory, 0).during("vkBindImageMemory")?;
            Ok(Self { raw, _memory: memory })
        }
    }
}

/// One mip level of one layer of an image, and the layout that it is in.
#[derive(Debug, Clone, Copy)]
pub struct Subresource {
    /// The image that it is a part of.
    pub image: vk::Image,
    /// The image's format.
    pub format: vk::Format,
    /// Its present layout, which is the same on every device.
    pub layout: vk::ImageLayout,
    /// Its mip level.
    pub mip: u32,
    /// Its array layer.
    pub layer: u32,
    /// The number of slices: more than 1 for a 3D image.
    pub depth: u32,
}

impl Subresource {
    /// The first layer of an image's first mip level.
    pub fn of(image: vk::Image, format: vk::Format, layout: vk::ImageLayout) -> Self {
        Self { image, format, layout, mip: 0, layer: 0, depth: 1 }
    }

    /// Itself as a range, with all its aspects.
    pub fn range(&self) -> vk::ImageSubresourceRange {
        vk::ImageSubresourceRange {
            aspect_mask: aspects(self.format)
                .fold(Aspect::empty(), |all, (aspect, _)| all | aspect),
            base_mip_level: self.mip,
            level_count: 1,
            base_array_layer: self.layer,
            layer_count: 1,
        }
    }

    /// A rectangle of one aspect, packed at the start of a buffer.
    pub fn region(&self, aspect: Aspect, rect: URect) -> vk::BufferImageCopy {
        let layers = vk::ImageSubresourceLayers {
            aspect_mask: aspect,
            mip_level: self.mip,
            base_array_layer: self.layer,
            layer_count: 1,
        };
        vk::BufferImageCopy::default()
            .image_subresource(layers)
            .image_offset(vk::Offset3D { x: rect.min.x as i32, y: rect.min.y as i32, z: 0 })
            .image_extent(vk::Extent3D {
                width: rect.width(),
                height: rect.height(),
                depth: self.depth,
            })
    }
}

/// The aspects of a format that a shader can write, each with its bytes per texel in a buffer.
/// Empty for any other format.
pub fn aspects(format: vk::Format) -> impl Iterator<Item = (Aspect, u64)> {
    use vk::Format as F;
    let within = |first: F, last: F| (first..=last).contains(&format);
    let main = match format {
        F::D16_UNORM | F::D16_UNORM_S8_UINT => Some((Aspect::DEPTH, 2)),
        F::X8_D24_UNORM_PACK32 | F::D32_SFLOAT | F::D24_UNORM_S8_UINT | F::D32_SFLOAT_S8_UINT => {
            Some((Aspect::DEPTH, 4))
        }
        _ => [
            (within(F::R8_UNORM, F::R8_SRGB), 1),
            (within(F::R8G8_UNORM, F::R8G8_SRGB) || within(F::R16_UNORM, F::R16_SFLOAT), 2),
            (
                within(F::R8G8B8A8_UNORM, F::A2B10G10R10_SINT_PACK32)
                    || within(F::R16G16_UNORM, F::R16G16_SFLOAT),
                4,
            ),
            (
                within(F::R32_UINT, F::R32_SFLOAT)
                    || within(F::B10G11R11_UFLOAT_PACK32, F::E5B9G9R9_UFLOAT_PACK32),
                4,
            ),
            (
                within(F::R16G16B16A16_UNORM, F::R16G16B16A16_SFLOAT)
                    || within(F::R32G32_UINT, F::R32G32_SFLOAT),
                8,
            ),
            (within(F::R64_UINT, F::R64_SFLOAT), 8),
            (within(F::R32G32B32A32_UINT, F::R32G32B32A32_SFLOAT), 16),
        ]
        .into_iter()
        .find_map(|(matches, bytes)| matches.then_some((Aspect::COLOR, bytes))),
    };
    main.into_iter()
        .chain(within(F::S8_UINT, F::D32_SFLOAT_S8_UINT).then_some((Aspect::STENCIL, 1)))
}
