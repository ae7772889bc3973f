//! Every object of wgpu's that a command can name, by its handle.

use std::sync::Arc;

use ash::vk::{self, DescriptorType as Type, Handle};
use device_group_graph::{Resource, ResourceId};
use device_group_shader::ShaderUse;
use device_group_vulkan::{
    image::Subresource,
    timeline::{SyncPoint, SyncPoints},
};
use glam::{UVec2, UVec3};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    bind_group::{
        BindGroup, Binding, Bound, Descriptor, DescriptorInfo, DescriptorPlace, SetLayout,
        is_dynamic,
    },
    buffer::{BufferState, Writers},
    change::{Attachment, Attribute, Change, ComputeRecipe, Object, RenderPass, Sampler},
    counts::RecentCounts,
    image::{ImageState, Level, View},
    uploaded::Uploaded,
};
use crate::command::Barrier;

/// wgpu keeps whatever a submitted command uses alive, so the methods that take a [`Level`]
/// made from such a command always find its image.
#[derive(Default)]
pub struct Resources {
    images: FxHashMap<vk::Image, ImageState>,
    views: FxHashMap<vk::ImageView, View>,
    buffers: FxHashMap<vk::Buffer, BufferState>,
    shared_buffers: FxHashSet<vk::Buffer>,
    /// Those that are not as the default.
    unusual_samplers: FxHashMap<vk::Sampler, Sampler>,
    set_layouts: FxHashMap<vk::DescriptorSetLayout, SetLayout>,
    bind_groups: FxHashMap<vk::DescriptorSet, BindGroup>,
    render_passes: FxHashMap<vk::RenderPass, RenderPass>,
    framebuffers: FxHashMap<vk::Framebuffer, Vec<View>>,
    modules: FxHashMap<vk::ShaderModule, Arc<ShaderUse>>,
    pipelines: FxHashMap<vk::Pipeline, Arc<ShaderUse>>,
    attributes: FxHashMap<vk::Pipeline, Vec<Attribute>>,
    compute: FxHashMap<vk::Pipeline, (ComputeRecipe, RecentCounts)>,
    /// Counts the images and the uniform buffers that have ceased to be unlisted. Each can add to the bindings
    /// that a bind group has to track.
    epoch: u64,
}

/// Applying the journal.
impl Resources {
    /// Gives back an object that has been destroyed, for the driver to be told in due time.
    pub fn apply(&mut self, change: Change) -> Option<Object> {
        match change {
            Change::Image(image, state) => _ = self.images.insert(image, state),
            Change::View(view, image, range) => {
                self.views.extend(self.view(image, range).map(|part| (view, part)))
            }
            Change::Buffer(buffer, state) => _ = self.buffers.insert(buffer, state),
            Change::Shared(buffer) => _ = self.shared_buffers.insert(buffer),
            Change::RenderPass(pass, state) => _ = self.render_passes.insert(pass, state),
            Change::Framebuffer(framebuffer, views) => {
                let views = views.iter().filter_map(|view| self.views.get(view).cloned());
                self.framebuffers.insert(framebuffer, views.collect());
            }
            Change::Module(module, usage) => _ = self.modules.insert(module, usage),
            Change::Pipeline(pipeline, modules) => {
                let stages = modules.iter().filter_map(|module| self.modules.get(module));
                let usage = ShaderUse::merged(stages.map(|stage| &**stage));
                self.pipelines.insert(pipeline, Arc::new(usage));
            }
            Change::Attributes(pipeline, all) => _ = self.attributes.insert(pipeline, all),
            Change::ComputeRecipe(pipeline, it) => {
                _ = self.compute.insert(pipeline, (it, RecentCounts::default()))
            }
            Change::Sampler(handle, it) if it == Sampler::default() => {
                _ = self.unusual_samplers.remove(&handle)
            }
            Change::Sampler(handle, it) => _ = self.unusual_samplers.insert(handle, it),
            Change::SetLayout(handle, layout) => _ = self.set_layouts.insert(handle, layout),
            Change::Set(set, layout, pool) => {
                _ = self.bind_groups.insert(set, BindGroup::new(layout, pool))
            }
            Change::SetName(set, name) => self.bind_groups.get_mut(&set)?.name = Some(name),
            Change::Descriptors(set, new) => {
                let group = self.bind_groups.get_mut(&set)?;
                group.write(new, self.set_layouts.get(&group.layout))
            }
            Change::DescriptorsCopied { from, to, count } => {
                return self.apply(Change::Descriptors(to.0, self.copies(from, to, count)?));
            }
            Change::LayoutOf(..) | Change::PoolReset(_) | Change::Unfollowed(_) => {}
            Change::SetFreed(set) => _ = self.bind_groups.remove(&set),
            Change::BufferFreed(buffer) => self.forget(&Object::Buffer(buffer)),
            Change::Destroyed(object) => {
                self.forget(&object);
                return Some(object);
            }
        }
        None
    }

    fn copies(
        &self,
        from: DescriptorPlace,
        to: DescriptorPlace,
        count: u32,
    ) -> Option<Vec<Descriptor>> {
        let (group, layout) = self.bind_group(from.0)?;
        let copy = |at| {
            let place = layout.locate(from.1, from.2 + at);
            let found = group.descriptors.iter().find(|it| (it.binding, it.element) == place)?;
            Some(Descriptor { binding: to.1, element: to.2 + at, ..*found })
        };
        Some((0..count).filter_map(copy).collect())
    }

    fn forget(&mut self, object: &Object) {
        match *object {
            Object::Image(it) => _ = self.images.remove(&it),
            Object::Canvas(ref it) => _ = self.images.remove(&*it.raw),
            Object::ImageView(it) => _ = self.views.remove(&it),
            Object::Buffer(it) => {
                self.buffers.remove(&it);
                self.shared_buffers.remove(&it);
            }
            Object::RenderPass(it) => _ = self.render_passes.remove(&it),
            Object::Framebuffer(it) => _ = self.framebuffers.remove(&it),
            Object::ShaderModule(it) => _ = self.modules.remove(&it),
            Object::Pipeline(it) => {
                _ = (
                    self.pipelines.remove(&it),
                    self.attributes.remove(&it),
                    self.compute.remove(&it),
                )
            }
            Object::DescriptorSetLayout(it) => _ = self.set_layouts.remove(&it),
            Object::Memory(_) | Object::QueryPool(_) | Object::PipelineLayout(_) => {}
        }
    }
}

/// The resources that the graph names.
impl Resources {
    /// The bytes of each texel of one of its planes.
    pub fn texel_bytes(&self, resource: Resource) -> u64 {
        match resource.id {
            ResourceId::Image(image, mip)
                if let Some(it) = self.images.get(&Handle::from_raw(image)) =>
            {
                it.texel_bytes() * u64::from(it.samples() * it.extent(mip).z)
            }
            _ => 1,
        }
    }

    /// Words by which a programmer can tell it. wgpu passes its label on only in a debug build.
    pub fn describe(&self, resource: Resource) -> Option<String> {
        match resource.id {
            ResourceId::Image(image, _) => {
                let (UVec2 { x, y }, image) =
                    (resource.size, self.images.get(&Handle::from_raw(image))?);
                Some(format!("a {x}x{y} texture of {:?}", image.format()))
            }
            ResourceId::Buffer(it) => {
                Some(format!("a buffer of {} bytes", self.buffer_size(Handle::from_raw(it))))
            }
            _ => None,
        }
    }
}

/// Images.
impl Resources {
    pub fn find_image(&self, image: vk::Image) -> Option<&ImageState> {
        self.images.get(&image)
    }

    pub fn view(&self, image: vk::Image, range: vk::ImageSubresourceRange) -> Option<View> {
        Some(self.images.get(&image)?.view(image, range))
    }

    /// All of an image.
    pub fn levels(&self, image: vk::Image) -> impl Iterator<Item = Level> + use<> {
        let all = vk::ImageSubresourceRange::default()
            .level_count(vk::REMAINING_MIP_LEVELS)
            .layer_count(vk::REMAINING_ARRAY_LAYERS);
        self.view(image, all).into_iter().flat_map(|view| view.levels())
    }

    /// One side of a copy.
    pub fn copied(&self, image: vk::Image, part: vk::ImageSubresourceLayers) -> Option<Level> {
        let range = vk::ImageSubresourceRange {
            aspect_mask: part.aspect_mask,
            base_mip_level: part.mip_level,
            level_count: 1,
            base_array_layer: part.base_array_layer,
            layer_count: part.layer_count,
        };
        self.view(image, range)?.levels().next()
    }

    pub fn clears(&self, render_pass: vk::RenderPass) -> bool {
        self.render_passes[&render_pass].clears
    }

    /// Each subresource that a render pass draws to, with the attachment that it is part of.
    pub fn attached(
        &self,
        render_pass: vk::RenderPass,
        framebuffer: vk::Framebuffer,
    ) -> impl Iterator<Item = (Level, Attachment)> {
        let pass = &self.render_passes[&render_pass];
        let attachments = self.framebuffers[&framebuffer].iter().zip(&pass.attachments);
        attachments.flat_map(|(view, &attachment)| {
            let layers = view.levels().flat_map(|level| {
                level.layers.clone().map(move |layer| Level { layers: layer..layer + 1, ..level })
            });
            let drawn = layers.zip(0..32).filter(|(_, layer)| pass.layers >> layer & 1 == 1);
            drawn.map(move |(level, _)| (level, attachment))
        })
    }

    pub fn image(&self, level: &Level) -> &ImageState {
        &self.images[&level.image]
    }

    pub fn size(&self, level: &Level) -> UVec2 {
        self.image(level).extent(level.mip).truncate()
    }

    /// Its size, and its depth or its layers.
    pub fn extent(&self, level: &Level) -> UVec3 {
        self.image(level).extent(level.mip)
            * UVec3::new(1, 1, (level.layers.end - level.layers.start) as u32)
    }

    /// The bytes of one sample of each of its texels.
    pub fn bytes(&self, level: &Level) -> u64 {
        self.extent(level).as_u64vec3().element_product() * self.image(level).texel_bytes()
    }

    /// A mip level, as the graph knows it.
    pub fn resource(&self, level: &Level) -> Resource {
        self.image(level).resource(level)
    }

    /// Each layer in its current layout, in the form that the backend's copies take.
    pub fn subresources(&self, level: &Level) -> impl Iterator<Item = Subresource> + use<'_> {
        let (state, Level { image, mip, layers }) = (self.image(level), level.clone());
        layers.map(move |layer| state.subresource(image, mip, layer as u32))
    }

    /// Follows a barrier as it is recorded.
    pub fn follow_layouts(&mut self, barrier: &Barrier) {
        for change in barrier.images {
            let Some(state) = self.images.get_mut(&change.image) else { continue };
            for level in state.view(change.image, change.subresource_range).levels() {
                state.set_layout(&level, change.new_layout);
            }
        }
    }

    /// Tells whether the image was unlisted until now.
    pub fn mark_rendered(&mut self, image: vk::Image) -> bool {
        let is_new = self.images.get_mut(&image).is_some_and(ImageState::mark_rendered);
        self.epoch += u64::from(is_new);
        is_new
    }
}

/// Buffers.
impl Resources {
    pub fn buffer_size(&self, buffer: vk::Buffer) -> u64 {
        self.buffers.get(&buffer).map_or(0, |state| state.size)
    }

    /// For a buffer that the host reads, the batches that last wrote it.
    pub fn read_back_writers(&mut self, buffer: vk::Buffer) -> Option<&mut SyncPoints> {
        self.buffers.get_mut(&buffer)?.read_back.as_mut()
    }

    /// The batches that last wrote any buffer that the host reads.
    pub fn all_read_back_writers(&self) -> impl Iterator<Item = &SyncPoint> {
        self.buffers.values().filter_map(|it| it.read_back.as_ref()).flatten()
    }

    /// Whether it has one instance for all devices, and is not only for uploads or only for read-backs.
    pub fn is_shared(&self, buffer: vk::Buffer) -> bool {
        !self.shared_buffers.is_empty() && self.shared_buffers.contains(&buffer)
    }

    /// The host's copy of a buffer of uniforms, vertices or indices. `None` for any other buffer.
    pub fn uploaded(&mut self, buffer: vk::Buffer) -> Option<&mut Uploaded> {
        self.buffers.get_mut(&buffer)?.uploaded.as_deref_mut()
    }

    /// What such a buffer holds at an offset, if the host knows.
    pub fn word(&self, buffer: vk::Buffer, offset: u64) -> Option<u32> {
        self.buffers
            .get(&buffer)
            .filter(|it| it.writers == Writers::Transfers && !self.is_shared(buffer))?
            .uploaded
            .as_ref()?
            .word(offset)
    }

    /// The last frame in which a shader stored to a buffer.
    pub fn stored_in(&self, buffer: vk::Buffer) -> Option<u64> {
        self.buffers.get(&buffer)?.stored_in
    }

    pub fn note_store(&mut self, buffer: vk::Buffer, frame: u64) {
        self.buffers.get_mut(&buffer).into_iter().for_each(|it| it.stored_in = Some(frame));
    }

    pub fn writers(&self, buffer: vk::Buffer) -> Writers {
        self.buffers.get(&buffer).map(|it| it.writers).unwrap_or_default()
    }

    /// Tells whether the buffer was unlisted until now.
    pub fn set_writers(&mut self, buffer: vk::Buffer, writers: Writers) -> bool {
        let Some(state) = self.buffers.get_mut(&buffer) else { return false };
        let is_new = std::mem::replace(&mut state.writers, writers) == Writers::Transfers;
        // Storage bindings are always tracked. Bevy makes new storage buffers in every frame.
        self.epoch += u64::from(is_new && state.uploaded.as_ref().is_some_and(|it| it.is_uniform));
        is_new
    }
}

/// Pipelines and bind groups.
impl Resources {
    pub fn pipeline(&self, pipeline: vk::Pipeline) -> Option<&Arc<ShaderUse>> {
        self.pipelines.get(&pipeline)
    }

    pub fn attributes(&self, pipeline: vk::Pipeline) -> &[Attribute] {
        self.attributes.get(&pipeline).map_or(&[], Vec::as_slice)
    }

    pub fn compute_recipe(&self, pipeline: vk::Pipeline) -> Option<&ComputeRecipe> {
        self.compute.get(&pipeline).map(|it| &it.0)
    }

    /// As [`RecentCounts::note`].
    pub fn repeats_count(&mut self, pipeline: vk::Pipeline, count: UVec3, frame: u64) -> bool {
        self.compute.get_mut(&pipeline).is_some_and(|(_, counts)| counts.note(count, frame))
    }

    /// The descriptor at a binding, with a dynamic offset applied.
    pub fn descriptor(
        &self,
        set: vk::DescriptorSet,
        binding: u32,
        offsets: &[u32],
    ) -> Option<DescriptorInfo> {
        let all = &self.bind_groups.get(&set)?.descriptors;
        let mut found = *all.iter().find(|it| it.binding == binding)?;
        if let (true, DescriptorInfo::Buffer(info)) = (is_dynamic(found.kind), &mut found.info) {
            let earlier =
                all.iter().filter(|it| it.binding < binding && is_dynamic(it.kind)).count();
            info.offset += u64::from(*offsets.get(earlier)?);
        }
        Some(found.info)
    }

    /// The size of a view's first mip level. The third number is its depth, or its layers.
    pub fn view_size(&self, view: vk::ImageView) -> Option<UVec3> {
        Some(self.extent(&self.views.get(&view)?.levels().next()?))
    }

    pub fn sampler(&self, sampler: vk::Sampler) -> Sampler {
        self.unusual_samplers.get(&sampler).copied().unwrap_or_default()
    }

    /// Whether a set has a sampler that does not clamp, or that keeps from the smaller mip levels.
    pub fn has_unusual_sampler(&self, set: vk::DescriptorSet) -> bool {
        let mut descriptors = self.bind_groups.get(&set).into_iter().flat_map(|it| &it.descriptors);
        descriptors.any(|it| match it.info {
            DescriptorInfo::Image(info) => self.unusual_samplers.contains_key(&info.sampler),
            _ => false,
        })
    }

    pub fn bind_group(&self, set: vk::DescriptorSet) -> Option<(&BindGroup, &SetLayout)> {
        let group = self.bind_groups.get(&set)?;
        Some((group, self.set_layouts.get(&group.layout)?))
    }

    pub fn sets_of(&self, pool: vk::DescriptorPool) -> Vec<vk::DescriptorSet> {
        self.bind_groups.iter().filter(|it| it.1.pool == pool).map(|it| *it.0).collect()
    }

    /// The bindings of a set that are not unlisted, or that a shader may write, if it has any.
    pub fn tracked_bindings(&mut self, set: vk::DescriptorSet) -> Option<Arc<[Binding]>> {
        let group = self.bind_groups.get(&set)?;
        if let Some((_, bindings)) = group.tracked.as_ref().filter(|it| it.0 == self.epoch) {
            return bindings.clone();
        }
        let mut all: Vec<_> = group.descriptors.iter().filter_map(|it| self.track(it)).collect();
        // wgpu fills the unused elements of a binding array with one placeholder.
        all.dedup();
        let bindings: Option<Arc<[_]>> = (!all.is_empty()).then(|| all.into());
        self.bind_groups.get_mut(&set)?.tracked = Some((self.epoch, bindings.clone()));
        bindings
    }

    fn track(&self, &Descriptor { binding, kind, info, .. }: &Descriptor) -> Option<Binding> {
        let is_storage = matches!(
            kind,
            Type::STORAGE_IMAGE | Type::STORAGE_BUFFER | Type::STORAGE_BUFFER_DYNAMIC
        );
        let bound = match info {
            DescriptorInfo::Structure(_) | DescriptorInfo::Texels(_) => return None,
            DescriptorInfo::Image(info) => {
                let view = self.views.get(&info.image_view)?;
                let can_differ = self.images.get(&view.image())?.is_rendered();
                (is_storage || can_differ).then(|| Bound::Image(view.clone()))?
            }
            DescriptorInfo::Buffer(vk::DescriptorBufferInfo { buffer, offset, range }) => {
                // A dynamic offset can move the range anywhere up to the buffer's end.
                let end = match kind {
                    Type::STORAGE_BUFFER_DYNAMIC | Type::UNIFORM_BUFFER_DYNAMIC => u64::MAX,
                    _ => offset.saturating_add(range),
                };
                (is_storage || self.writers(buffer) != Writers::Transfers)
                    .then_some(Bound::Buffer(buffer, offset..end))?
            }
        };
        Some(Binding { binding, is_storage, bound })
    }
}
