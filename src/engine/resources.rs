//! wgpu's objects as the analysis sees them, and which devices hold their latest contents.

use std::{ops::Range, sync::Arc};

use ash::vk;
use bevy_math::{UVec2, UVec3};
use bevy_platform::collections::HashMap;
use smallvec::SmallVec;

use super::{
    bind_groups::{BindGroups, Descriptor, Info},
    evolved::Evolved,
    holdings::Holdings,
    journal::Object,
    shader::ShaderUse,
    standby::Backlog,
};
use crate::{
    DeviceMask,
    vulkan::{
        exchange::Parcel,
        image::{Subresource, aspects},
        timeline::Ticket,
    },
};

/// A subresource counts as history for this many frames after one last read its past.
const HISTORY_FRAMES: u64 = 8;

/// One mip level of one layer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubresourceId {
    pub image: vk::Image,
    pub mip: u32,
    pub layer: u32,
}

#[derive(Default)]
pub struct SubresourceState {
    pub layout: vk::ImageLayout,
    /// `None` where every device that is awake holds all of it.
    pub held: Option<Holdings>,
    /// Its latest pixels, sent ahead to devices that will need them.
    pub inbound: Vec<Parcel>,
    /// The last submission that wrote it, and its frame.
    pub written_in: Option<(u64, u64)>,
    /// What it holds was made from a camera's picture.
    pub shows_scene: bool,
    /// The shadow cascade that it holds.
    pub cascade: Option<u8>,
    /// The last frame that read what an earlier frame left in it, and the devices that read all of it.
    pub history: Option<(u64, DeviceMask)>,
}

impl SubresourceState {
    /// If it is history, the devices that read all of it.
    pub fn history_readers(&self, frame: u64) -> Option<DeviceMask> {
        self.history.filter(|history| frame - history.0 < HISTORY_FRAMES).map(|history| history.1)
    }
}

pub struct ImageState {
    format: vk::Format,
    extent: UVec3,
    mips: u32,
    layers: u32,
    pub samples: u32,
    /// It can be sent between devices.
    pub transferable: bool,
    /// The devices have written it, so their instances may differ.
    pub rendered: bool,
    subresources: Vec<SubresourceState>,
}

impl ImageState {
    pub fn new(info: &vk::ImageCreateInfo, transferable: bool) -> Self {
        Self {
            format: info.format,
            extent: UVec3::new(info.extent.width, info.extent.height, info.extent.depth),
            mips: info.mip_levels,
            layers: info.array_layers,
            samples: info.samples.as_raw(),
            transferable,
            rendered: false,
            subresources: (0..info.mip_levels * info.array_layers)
                .map(|_| Default::default())
                .collect(),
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

    /// Plain copies can move it.
    pub fn is_copyable(&self) -> bool {
        self.transferable && self.samples == 1
    }
}

pub struct BufferState {
    pub size: u64,
    /// The host reads it, so it has one instance. These are its latest writers.
    pub read_back: Option<SmallVec<[Ticket; 2]>>,
    /// See [`is_fragment_list`](super::known_passes::is_fragment_list).
    pub is_fragment_list: bool,
}

impl BufferState {
    pub fn new(size: u64, is_read_back: bool) -> Self {
        Self { size, read_back: is_read_back.then(SmallVec::new), is_fragment_list: false }
    }
}

/// Some subresources of an image.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct View {
    pub image: vk::Image,
    mips: Range<u32>,
    layers: Range<u32>,
}

impl View {
    pub fn subresources(&self) -> impl Iterator<Item = SubresourceId> + use<> {
        let Self { image, mips, layers } = self.clone();
        mips.flat_map(move |mip| {
            layers.clone().map(move |layer| SubresourceId { image, mip, layer })
        })
    }
}

#[derive(PartialEq)]
pub enum Bound {
    Image(View),
    Buffer(vk::Buffer, Range<u64>),
}

#[derive(PartialEq)]
pub struct Binding {
    pub binding: u32,
    pub is_storage: bool,
    pub bound: Bound,
}

#[derive(Debug, Clone, Copy)]
pub struct Attachment {
    pub loads: bool,
    pub read_only: bool,
}

pub struct RenderPass {
    pub attachments: Vec<Attachment>,
    /// A mask of the layers of each attachment that it draws.
    pub layers: u32,
}

#[derive(Default)]
pub struct Resources {
    pub images: HashMap<vk::Image, ImageState>,
    pub views: HashMap<vk::ImageView, View>,
    pub buffers: HashMap<vk::Buffer, BufferState>,
    /// The buffers that not every device writes. All others are alike everywhere.
    pub evolved: HashMap<vk::Buffer, Evolved>,
    pub bind_groups: BindGroups,
    pub render_passes: HashMap<vk::RenderPass, RenderPass>,
    pub framebuffers: HashMap<vk::Framebuffer, Vec<View>>,
    pub modules: HashMap<vk::ShaderModule, Arc<ShaderUse>>,
    pub pipelines: HashMap<vk::Pipeline, Arc<ShaderUse>>,
    /// Per query, the device that last wrote it.
    pub query_owners: HashMap<vk::QueryPool, Vec<u8>>,
    pub backlog: Backlog,
    /// The last batch that used objects with no submission of wgpu's to keep them alive.
    pub used_until: Option<Ticket>,
    /// What wgpu has given up, and the driver still has.
    pub discarded: Vec<Object>,
    /// Counts the images that have become rendered, and the buffers that have become evolved.
    epoch: u64,
}

/// wgpu keeps whatever a submitted command uses alive, so an id made from a [`View`] of a command
/// is always found.
impl Resources {
    pub fn view(&self, image: vk::Image, range: vk::ImageSubresourceRange) -> Option<View> {
        let state = self.images.get(&image)?;
        let span = |start: u32, count: u32, most: u32| start..start.saturating_add(count).min(most);
        // The "layers" of a 3D image are slices of its one subresource.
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

    pub fn subresources(&self, image: vk::Image) -> impl Iterator<Item = SubresourceId> + use<> {
        let (mips, layers) = self.images.get(&image).map_or((0, 0), |it| (it.mips, it.layers));
        View { image, mips: 0..mips, layers: 0..layers }.subresources()
    }

    /// The subresources of one side of a copy.
    pub fn copied(
        &self,
        image: vk::Image,
        part: vk::ImageSubresourceLayers,
    ) -> impl Iterator<Item = SubresourceId> + use<> {
        let range = vk::ImageSubresourceRange {
            aspect_mask: part.aspect_mask,
            base_mip_level: part.mip_level,
            level_count: 1,
            base_array_layer: part.base_array_layer,
            layer_count: part.layer_count,
        };
        self.view(image, range).into_iter().flat_map(|view| view.subresources())
    }

    pub fn image(&self, id: SubresourceId) -> &ImageState {
        &self.images[&id.image]
    }

    pub fn size(&self, id: SubresourceId) -> UVec2 {
        self.image(id).extent(id.mip).truncate()
    }

    pub fn state(&self, id: SubresourceId) -> &SubresourceState {
        let image = self.image(id);
        &image.subresources[(id.mip * image.layers + id.layer) as usize]
    }

    pub fn state_mut(&mut self, id: SubresourceId) -> &mut SubresourceState {
        let image = self.images.get_mut(&id.image).expect("a submitted image is alive");
        &mut image.subresources[(id.mip * image.layers + id.layer) as usize]
    }

    pub fn subresource(&self, id: SubresourceId) -> Subresource {
        let (SubresourceId { image, mip, layer }, state) = (id, self.image(id));
        let (layout, depth) = (self.state(id).layout, state.extent(mip).z);
        Subresource { image, format: state.format, layout, mip, layer, depth }
    }

    pub fn mark_rendered(&mut self, image: vk::Image) {
        let state = self.images.get_mut(&image);
        self.epoch += u64::from(state.is_some_and(|it| !std::mem::replace(&mut it.rendered, true)));
    }

    /// Starts to follow which devices hold a buffer's bytes. Until now `all` did.
    pub fn mark_evolved(&mut self, buffer: vk::Buffer, all: DeviceMask) {
        if let Some(state) =
            self.buffers.get(&buffer).filter(|_| !self.evolved.contains_key(&buffer))
        {
            self.evolved.insert(buffer, Evolved::new(state.size, all));
            self.epoch += 1;
        }
    }

    /// The bindings of a set that can differ between devices, if it has any.
    pub fn live_bindings(&mut self, set: vk::DescriptorSet) -> Option<Arc<[Binding]>> {
        use vk::DescriptorType as Type;
        let group = self.bind_groups.get_mut(set)?;
        if group.live.0 != Some(self.epoch) {
            let if_live = |&Descriptor { binding, kind, info }: &Descriptor| {
                let is_storage = matches!(
                    kind,
                    Type::STORAGE_IMAGE | Type::STORAGE_BUFFER | Type::STORAGE_BUFFER_DYNAMIC
                );
                let bound = match info {
                    Info::Image(it) => {
                        let view = self.views.get(&it.image_view)?;
                        let is_live = self.images.get(&view.image)?.rendered || is_storage;
                        is_live.then(|| Bound::Image(view.clone()))?
                    }
                    Info::Buffer(vk::DescriptorBufferInfo { buffer, offset, range }) => {
                        let slides = matches!(
                            kind,
                            Type::STORAGE_BUFFER_DYNAMIC | Type::UNIFORM_BUFFER_DYNAMIC
                        );
                        let end = if slides { u64::MAX } else { offset.saturating_add(range) };
                        let is_live = is_storage || self.evolved.contains_key(&buffer);
                        is_live.then_some(Bound::Buffer(buffer, offset..end))?
                    }
                };
                Some(Binding { binding, is_storage, bound })
            };
            let mut live: Vec<_> = group.descriptors.iter().filter_map(if_live).collect();
            // An array's unused places all hold one stand-in.
            live.dedup();
            group.live = (Some(self.epoch), (!live.is_empty()).then(|| live.into()));
        }
        group.live.1.clone()
    }
}
