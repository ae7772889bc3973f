//! Images, and the layout of each of their subresources.

use std::ops::Range;

use ash::vk::{self, Handle};
use device_group_graph::{Mobility, Resource, ResourceId};
use device_group_vulkan::image::{Subresource, aspects};
use glam::UVec3;

/// Some layers of one mip level.
#[derive(Debug, Clone, PartialEq)]
pub struct Level {
    pub image: vk::Image,
    pub mip: u32,
    pub layers: Range<u64>,
}

impl Level {
    pub fn id(&self) -> ResourceId {
        ResourceId::Image(self.image.as_raw(), self.mip)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.id() == other.id()
            && self.layers.start < other.layers.end
            && other.layers.start < self.layers.end
    }
}

/// Some subresources of an image.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct View {
    image: vk::Image,
    mips: Range<u32>,
    layers: Range<u32>,
}

impl View {
    pub fn image(&self) -> vk::Image {
        self.image
    }

    pub fn ends_with_mip(&self, mip: u32) -> bool {
        mip + 1 == self.mips.end
    }

    pub fn levels(&self) -> impl Iterator<Item = Level> + Clone + use<> {
        let (image, layers) =
            (self.image, u64::from(self.layers.start)..u64::from(self.layers.end));
        self.mips.clone().map(move |mip| Level { image, mip, layers: layers.clone() })
    }
}

pub struct ImageState {
    format: vk::Format,
    extent: UVec3,
    mips: u32,
    layers: u32,
    samples: u32,
    is_transferable: bool,
    is_transient: bool,
    is_rendered: bool,
    /// Barriers run on every device, so all instances of a subresource are in one layout.
    layouts: Vec<vk::ImageLayout>,
}

impl ImageState {
    pub fn new(info: &vk::ImageCreateInfo, is_transferable: bool) -> Self {
        Self {
            format: info.format,
            extent: UVec3::new(info.extent.width, info.extent.height, info.extent.depth),
            mips: info.mip_levels,
            layers: info.array_layers,
            samples: info.samples.as_raw(),
            is_transferable,
            is_transient: info.usage.contains(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT),
            is_rendered: false,
            layouts: vec![
                vk::ImageLayout::UNDEFINED;
                (info.mip_levels * info.array_layers) as usize
            ],
        }
    }

    pub fn aspects(&self) -> vk::ImageAspectFlags {
        aspects(self.format).fold(Default::default(), |all, (aspect, _)| all | aspect)
    }

    pub fn format(&self) -> vk::Format {
        self.format
    }

    pub fn texel_bytes(&self) -> u64 {
        aspects(self.format).map(|(_, bytes)| bytes).sum()
    }

    pub fn extent(&self, mip: u32) -> UVec3 {
        (self.extent >> mip).max(UVec3::ONE)
    }

    pub fn samples(&self) -> u32 {
        self.samples
    }

    /// Whether it can be sent between devices, by copies or through a shader.
    pub fn is_transferable(&self) -> bool {
        self.is_transferable
    }

    /// Whether it holds nothing once its render pass has ended.
    pub fn is_transient(&self) -> bool {
        self.is_transient
    }

    /// Whether plain copies can move it.
    pub fn is_copyable(&self) -> bool {
        self.is_transferable && self.samples == 1
    }

    /// Whether more than uploads have written it, so that its instances may differ.
    pub fn is_rendered(&self) -> bool {
        self.is_rendered
    }

    /// Notes that a device has drawn to it. Tells whether that is the first time.
    pub(super) fn mark_rendered(&mut self) -> bool {
        !std::mem::replace(&mut self.is_rendered, true)
    }

    pub(super) fn view(&self, image: vk::Image, range: vk::ImageSubresourceRange) -> View {
        let span = |start: u32, count: u32, most: u32| start..start.saturating_add(count).min(most);
        // The "layers" of a 3D image are slices of its one subresource.
        let layers = match self.layers {
            1 => 0..1,
            layers => span(range.base_array_layer, range.layer_count, layers),
        };
        View { image, mips: span(range.base_mip_level, range.level_count, self.mips), layers }
    }

    pub(super) fn resource(&self, level: &Level) -> Resource {
        let mobility = match (self.is_transferable, self.samples) {
            (false, _) => Mobility::Replicated,
            (true, 1) => Mobility::Copyable,
            (true, _) => Mobility::Multisampled,
        };
        Resource { id: level.id(), size: self.extent(level.mip).truncate(), mobility }
    }

    pub(super) fn set_layout(&mut self, level: &Level, layout: vk::ImageLayout) {
        let first = (level.mip * self.layers) as usize;
        self.layouts[first..][level.layers.start as usize..level.layers.end as usize].fill(layout);
    }

    pub(super) fn subresource(&self, image: vk::Image, mip: u32, layer: u32) -> Subresource {
        let (layout, depth) =
            (self.layouts[(mip * self.layers + layer) as usize], self.extent(mip).z);
        Subresource { image, format: self.format, layout, mip, layer, depth }
    }
}
