//! wgpu's objects as the analysis sees them, and which devices hold each image's latest contents.
//!
//! Buffers need no such record: whatever writes one runs on every device.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
};

use ash::vk;
use bevy_math::{UVec2, UVec3};

use super::holdings::Holdings;
use crate::vulkan::image::{Plane, aspects};

/// One mip level of one layer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct PlaneId {
    pub image: vk::Image,
    pub mip: u32,
    pub layer: u32,
}

#[derive(Debug, Clone, Default)]
pub struct PlaneState {
    pub layout: vk::ImageLayout,
    /// `None` where every device holds all of it.
    pub held: Option<Holdings>,
    /// The last submission that wrote it.
    pub written_in: u64,
    /// The last frame in which it was made from a camera's picture.
    pub pictured_in: Option<u64>,
}

pub struct ImageState {
    format: vk::Format,
    extent: UVec3,
    mips: u32,
    layers: u32,
    pub multisampled: bool,
    /// It can be copied between devices.
    pub portable: bool,
    /// The devices have written it, so their instances may differ.
    pub varies: bool,
    /// The last frame that read an earlier submission's contents, for one that is not portable.
    pub remembered_in: Option<u64>,
    planes: Vec<PlaneState>,
}

impl ImageState {
    pub fn new(info: &vk::ImageCreateInfo) -> Self {
        let copies = vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST;
        let multisampled = info.samples != vk::SampleCountFlags::TYPE_1;
        Self {
            format: info.format,
            extent: UVec3::new(info.extent.width, info.extent.height, info.extent.depth),
            mips: info.mip_levels,
            layers: info.array_layers,
            multisampled,
            portable: !multisampled
                && info.usage.contains(copies)
                && aspects(info.format).next().is_some(),
            varies: false,
            remembered_in: None,
            planes: vec![PlaneState::default(); (info.mip_levels * info.array_layers) as usize],
        }
    }

    pub fn aspects(&self) -> vk::ImageAspectFlags {
        aspects(self.format).fold(Default::default(), |all, (aspect, _)| all | aspect)
    }

    pub fn extent(&self, mip: u32) -> UVec3 {
        (self.extent >> mip).max(UVec3::ONE)
    }
}

/// Some planes of an image.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct View {
    pub image: vk::Image,
    mips: Range<u32>,
    layers: Range<u32>,
}

impl View {
    pub fn planes(&self) -> impl Iterator<Item = PlaneId> + use<> {
        let Self { image, mips, layers } = self.clone();
        mips.flat_map(move |mip| layers.clone().map(move |layer| PlaneId { image, mip, layer }))
    }
}

#[derive(Default)]
pub struct DescriptorSet {
    pub sampled: HashSet<View>,
    pub storage_images: HashSet<View>,
    pub storage_buffers: HashSet<vk::Buffer>,
}

#[derive(Debug, Clone, Copy)]
pub struct Attachment {
    pub loads: bool,
    pub read_only: bool,
}

#[derive(Default)]
pub struct Resources {
    pub images: HashMap<vk::Image, ImageState>,
    pub views: HashMap<vk::ImageView, View>,
    pub sets: HashMap<vk::DescriptorSet, DescriptorSet>,
    pub render_passes: HashMap<vk::RenderPass, Vec<Attachment>>,
    pub framebuffers: HashMap<vk::Framebuffer, Vec<View>>,
    /// Buffers that the host reads. They have one instance, which device 0 writes.
    pub read_backs: HashSet<vk::Buffer>,
    /// Buffers whose last barrier lets shaders write them.
    pub writable: HashSet<vk::Buffer>,
}

/// wgpu keeps whatever a submitted command uses alive, so an id made from a [`View`] of a command
/// is always found.
impl Resources {
    pub fn view(&self, image: vk::Image, range: vk::ImageSubresourceRange) -> Option<View> {
        let state = self.images.get(&image)?;
        let span = |start: u32, count: u32, most: u32| start..start.saturating_add(count).min(most);
        // The "layers" of a 3D image are slices of its one plane.
        let layers = if state.layers == 1 {
            0..1
        } else {
            span(range.base_array_layer, range.layer_count, state.layers)
        };
        Some(View {
            image,
            mips: span(range.base_mip_level, range.level_count, state.mips),
            layers,
        })
    }

    pub fn image(&self, id: PlaneId) -> &ImageState {
        &self.images[&id.image]
    }

    pub fn image_mut(&mut self, id: PlaneId) -> &mut ImageState {
        self.images.get_mut(&id.image).expect("a submitted image is alive")
    }

    pub fn size(&self, id: PlaneId) -> UVec2 {
        self.image(id).extent(id.mip).truncate()
    }

    pub fn state(&mut self, id: PlaneId) -> &mut PlaneState {
        let image = self.image_mut(id);
        &mut image.planes[(id.mip * image.layers + id.layer) as usize]
    }

    pub fn plane(&mut self, id: PlaneId) -> Plane {
        let (layout, image) = (self.state(id).layout, self.image(id));
        Plane {
            image: id.image,
            format: image.format,
            layout,
            mip: id.mip,
            layer: id.layer,
            depth: image.extent(id.mip).z,
        }
    }
}
