//! What wgpu has made and destroyed since the executor last looked.
//!
//! It is the executor that tells the driver to destroy. So whatever it knows of is alive, and the render
//! thread is spared the calls.

use std::{ffi::CString, sync::Arc};

use ash::vk;

use super::{
    bind_groups::{Descriptor, Shelf},
    known_passes,
    resources::{BufferState, ImageState, RenderPass, Resources},
    shader::ShaderUse,
};
use crate::vulkan::{
    gpu::{Destroy, Gpu, Owned},
    image::Image,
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
    SetFreed(vk::DescriptorSet),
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
    /// With the buffer that spans it, if it has one.
    Memory(vk::DeviceMemory, Option<Owned<vk::Buffer>>),
    Canvas(Box<Image>),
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
            Change::SetFreed(set) => self.bind_groups.remove(set),
            Change::Destroyed(object) => {
                self.forget(&object);
                self.discarded.push(object);
            }
        }
    }

    fn forget(&mut self, object: &Object) {
        match *object {
            Object::Image(it) => self.forget_image(it),
            Object::Canvas(ref it) => self.forget_image(*it.raw),
            Object::ImageView(it) => _ = self.views.remove(&it),
            Object::Buffer(it) => {
                self.buffers.remove(&it);
                self.evolved.remove(&it);
                self.backlog.buffers.remove(&it);
            }
            Object::RenderPass(it) => _ = self.render_passes.remove(&it),
            Object::Framebuffer(it) => _ = self.framebuffers.remove(&it),
            Object::ShaderModule(it) => _ = self.modules.remove(&it),
            Object::Pipeline(it) => _ = self.pipelines.remove(&it),
            Object::QueryPool(it) => _ = self.query_owners.remove(&it),
            Object::DescriptorSetLayout(it) => _ = self.bind_groups.shelves.remove(&it),
            Object::Memory(..) => {}
        }
    }

    fn forget_image(&mut self, image: vk::Image) {
        self.images.remove(&image);
        self.backlog.images.remove(&image);
    }

    /// Destroys what wgpu has given up, unless a batch of the executor's own may still use it.
    pub fn destroy_discarded(&mut self, gpu: &Gpu) {
        // A lost device uses nothing.
        self.used_until.take_if(|batch| batch.is_done().unwrap_or(true));
        if self.used_until.is_some() {
            return;
        }
        for object in self.discarded.drain(..) {
            // SAFETY: wgpu gives an object up once, after its last submission with it.
            unsafe {
                match object {
                    Object::Image(it) => it.destroy(gpu),
                    Object::ImageView(it) => it.destroy(gpu),
                    Object::Buffer(it) => it.destroy(gpu),
                    Object::RenderPass(it) => it.destroy(gpu),
                    Object::Framebuffer(it) => it.destroy(gpu),
                    Object::ShaderModule(it) => it.destroy(gpu),
                    Object::Pipeline(it) => it.destroy(gpu),
                    Object::QueryPool(it) => it.destroy(gpu),
                    Object::DescriptorSetLayout(it) => it.destroy(gpu),
                    Object::Memory(it, span) => {
                        drop(span);
                        it.destroy(gpu)
                    }
                    Object::Canvas(it) => drop(it),
                }
            }
        }
    }
}
