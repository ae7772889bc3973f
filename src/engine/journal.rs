//! What wgpu has made and destroyed since the executor last looked.

use std::{ffi::CString, sync::Arc};

use ash::vk;

use super::{
    bind_groups::{Descriptor, Shelf},
    known_passes,
    resources::{BufferState, ImageState, RenderPass, Resources},
    shader::ShaderUse,
};

pub enum Change {
    Image(vk::Image, ImageState),
    View(vk::ImageView, vk::Image, vk::ImageSubresourceRange),
    Buffer(vk::Buffer, BufferState),
    /// A buffer has been named as one of order-independent transparency's.
    FragmentList(vk::Buffer),
    RenderPass(vk::RenderPass, RenderPass),
    Framebuffer(vk::Framebuffer, Vec<vk::ImageView>),
    Module(vk::ShaderModule, Arc<ShaderUse>),
    Pipeline(vk::Pipeline, Vec<vk::ShaderModule>),
    /// A pipeline has been named as one of `StandardMaterial`'s.
    StandardPipeline(vk::Pipeline),
    Layout(vk::DescriptorSetLayout, Box<Shelf>),
    Set(vk::DescriptorSet, vk::DescriptorSetLayout),
    SetName(vk::DescriptorSet, CString),
    Descriptors(vk::DescriptorSet, Vec<Descriptor>),
    Destroyed(Object),
}

pub enum Object {
    Image(vk::Image),
    ImageView(vk::ImageView),
    Buffer(vk::Buffer),
    RenderPass(vk::RenderPass),
    Framebuffer(vk::Framebuffer),
    ShaderModule(vk::ShaderModule),
    Pipeline(vk::Pipeline),
    QueryPool(vk::QueryPool),
    DescriptorSetLayout(vk::DescriptorSetLayout),
    Set(vk::DescriptorSet),
}

impl Resources {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Image(image, state) => _ = self.images.insert(image, state),
            Change::View(view, image, range) => {
                self.views.extend(self.view(image, range).map(|part| (view, part)))
            }
            Change::Buffer(buffer, state) => _ = self.buffers.insert(buffer, state),
            Change::FragmentList(buffer) => {
                self.buffers.get_mut(&buffer).into_iter().for_each(|it| it.is_fragment_list = true)
            }
            Change::RenderPass(pass, state) => _ = self.render_passes.insert(pass, state),
            Change::Framebuffer(framebuffer, views) => {
                let views = views.iter().filter_map(|view| self.views.get(view).cloned());
                self.framebuffers.insert(framebuffer, views.collect());
            }
            Change::Module(module, usage) => _ = self.modules.insert(module, usage),
            Change::Pipeline(pipeline, modules) => {
                let stages = modules.iter().filter_map(|module| self.modules.get(module));
                self.pipelines
                    .insert(pipeline, Arc::new(ShaderUse::merged(stages.map(|it| &**it))));
            }
            Change::StandardPipeline(pipeline) => {
                if let Some(usage) = self.pipelines.get_mut(&pipeline).and_then(Arc::get_mut) {
                    // A morph can leave its mesh's box.
                    usage.picks_cascades = !known_passes::may_morph(usage);
                }
            }
            Change::Layout(layout, shelf) => _ = self.bind_groups.shelves.insert(layout, *shelf),
            Change::Set(set, layout) => self.bind_groups.add(set, layout),
            Change::SetName(set, name) => {
                _ = self.bind_groups.get_mut(set).map(|group| group.name = Some(name))
            }
            Change::Descriptors(set, all) => {
                _ = self.bind_groups.get_mut(set).map(|group| group.descriptors = all)
            }
            Change::Destroyed(object) => self.forget(object),
        }
    }

    fn forget(&mut self, object: Object) {
        match object {
            Object::Image(it) => _ = self.images.remove(&it),
            Object::ImageView(it) => _ = self.views.remove(&it),
            Object::Buffer(it) => _ = (self.buffers.remove(&it), self.evolved.remove(&it)),
            Object::RenderPass(it) => _ = self.render_passes.remove(&it),
            Object::Framebuffer(it) => _ = self.framebuffers.remove(&it),
            Object::ShaderModule(it) => _ = self.modules.remove(&it),
            Object::Pipeline(it) => _ = self.pipelines.remove(&it),
            Object::QueryPool(it) => _ = self.query_owners.remove(&it),
            Object::DescriptorSetLayout(it) => _ = self.bind_groups.shelves.remove(&it),
            Object::Set(it) => self.bind_groups.remove(it),
        }
    }
}
