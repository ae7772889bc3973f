//! Images, and the residency of each of their subresources.

use std::ops::Range;

use ash::vk;
use device_group_plan::{DeviceMask, layout::Cell, negotiate::Move};
use device_group_vulkan::{
    exchange::StagedCopy,
    image::{Subresource, aspects},
};
use glam::UVec3;

use super::regions::Regions;

/// A subresource counts as history for this many frames after one last read its past.
const HISTORY_FRAMES: u64 = 8;

/// One mip level of one layer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubresourceId {
    pub image: vk::Image,
    pub mip: u32,
    pub layer: u32,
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

    /// How many subresources it has.
    pub fn len(&self) -> usize {
        self.mips.len() * self.layers.len()
    }

    pub fn ends_with_mip(&self, mip: u32) -> bool {
        mip + 1 == self.mips.end
    }

    pub fn subresources(&self) -> impl Iterator<Item = SubresourceId> + use<> {
        let Self { image, mips, layers } = self.clone();
        mips.flat_map(move |mip| {
            layers.clone().map(move |layer| SubresourceId { image, mip, layer })
        })
    }
}

/// What a subresource's last writer put in it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Contents {
    /// The writer's frame. `None` while it holds only wgpu's zeroes, or an upload.
    pub written_in: Option<u64>,
    /// It was made from a camera's picture.
    pub shows_scene: bool,
}

#[derive(Default)]
pub struct SubresourceState {
    layout: vk::ImageLayout,
    residency: Option<Regions>,
    /// Its latest pixels, on their way to devices that are expected to need them.
    prefetched: Vec<StagedCopy>,
    contents: Contents,
    /// The last frame that read what an earlier frame left in it, and the devices that read all of it.
    history: Option<(u64, DeviceMask)>,
}

impl SubresourceState {
    /// `None` where every device that is awake holds all of it.
    pub fn residency(&self) -> Option<&Regions> {
        self.residency.as_ref()
    }

    pub fn set_residency(&mut self, residency: Option<Regions>) {
        self.residency = residency;
    }

    pub fn contents(&self) -> Contents {
        self.contents
    }

    pub fn set_contents(&mut self, contents: Contents) {
        self.contents = contents;
    }

    /// An empty list drops copies that a write has made stale.
    pub fn set_prefetched(&mut self, copies: Vec<StagedCopy>) {
        self.prefetched = copies;
    }

    /// Follows a barrier. One from the undefined layout discards the contents on every device.
    pub fn transition(&mut self, old: vk::ImageLayout, new: vk::ImageLayout) {
        self.layout = new;
        if old == vk::ImageLayout::UNDEFINED {
            (self.residency, self.prefetched) = (None, Vec::new());
        }
    }

    /// If recent frames have read what an earlier one left in it, the devices that read all of it.
    pub fn history_readers(&self, frame: u64) -> Option<DeviceMask> {
        self.history.filter(|history| frame - history.0 < HISTORY_FRAMES).map(|history| history.1)
    }

    pub fn note_history_read(&mut self, frame: u64, readers_of_all: DeviceMask) {
        let others = self.history.filter(|history| history.0 == frame).unwrap_or_default().1;
        self.history = Some((frame, others | readers_of_all));
    }

    /// Counts `need` as resident. Gives what the caller must do to make that true: the prefetched
    /// copies to unpack, and the moves to make.
    pub fn supply(&mut self, need: &Regions) -> (Vec<StagedCopy>, Vec<Move>) {
        let Some(residency) = &mut self.residency else { return Default::default() };
        let lacking: DeviceMask =
            need.devices().iter().filter(|&device| residency.lacks(need, device)).collect();
        if lacking.is_empty() {
            return Default::default();
        }
        // A prefetched copy is unpacked after the moves are packed, so it cannot be their source.
        let sources = residency.clone();
        let arrived: Vec<_> =
            self.prefetched.extract_if(.., |copy| lacking.contains(copy.route.to)).collect();
        for copy in &arrived {
            residency.add_cell(Cell { rect: copy.route.rect, device: copy.route.to });
        }
        (arrived, residency.supply(need, &sources))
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
    subresources: Vec<SubresourceState>,
}

impl ImageState {
    pub fn new(info: &vk::ImageCreateInfo, is_transferable: bool) -> Self {
        let count = info.mip_levels * info.array_layers;
        Self {
            format: info.format,
            extent: UVec3::new(info.extent.width, info.extent.height, info.extent.depth),
            mips: info.mip_levels,
            layers: info.array_layers,
            samples: info.samples.as_raw(),
            is_transferable,
            is_transient: info.usage.contains(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT),
            is_rendered: false,
            subresources: (0..count).map(|_| SubresourceState::default()).collect(),
        }
    }

    pub fn aspects(&self) -> vk::ImageAspectFlags {
        aspects(self.format).fold(Default::default(), |all, (aspect, _)| all | aspect)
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

    fn index(&self, id: SubresourceId) -> usize {
        (id.mip * self.layers + id.layer) as usize
    }

    pub(super) fn state(&self, id: SubresourceId) -> &SubresourceState {
        &self.subresources[self.index(id)]
    }

    pub(super) fn state_mut(&mut self, id: SubresourceId) -> &mut SubresourceState {
        let index = self.index(id);
        &mut self.subresources[index]
    }

    pub(super) fn subresource(&self, id: SubresourceId) -> Subresource {
        let SubresourceId { image, mip, layer } = id;
        let (layout, depth) = (self.state(id).layout, self.extent(mip).z);
        Subresource { image, format: self.format, layout, mip, layer, depth }
    }
}
