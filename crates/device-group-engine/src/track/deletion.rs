//! Destroying what wgpu has given up, between submissions.
//!
//! So whatever the engine knows of is alive while it records, and the render thread is spared the calls.

use std::collections::VecDeque;

use device_group_vulkan::{
    gpu::{Destroy, Gpu},
    timeline::SyncPoint,
};

use super::change::Object;

#[derive(Default)]
pub struct DeletionQueue {
    objects: Vec<Object>,
    /// The engine's own batches, whose objects no submission of wgpu's keeps alive. Each has those that
    /// were given up between it and the next.
    held: VecDeque<(SyncPoint, Vec<Object>)>,
}

impl DeletionQueue {
    pub fn push(&mut self, object: Object) {
        self.held.back_mut().map_or(&mut self.objects, |held| &mut held.1).push(object);
    }

    /// Destroys nothing that is given up from now on before this batch is done.
    pub fn hold_until(&mut self, batch: SyncPoint) {
        self.held.push_back((batch, Vec::new()));
    }

    pub fn flush(&mut self, gpu: &Gpu) {
        // A lost device uses nothing.
        while let Some((_, objects)) = self.held.pop_front_if(|it| it.0.is_done().unwrap_or(true)) {
            self.objects.extend(objects);
        }
        for object in self.objects.drain(..) {
            // SAFETY: the object is idle. wgpu gives it up once, after its own last submission with it
            // is done, and the engine's own batches were checked above.
            unsafe {
                match object {
                    Object::Image(it) => it.destroy(gpu),
                    Object::ImageView(it) => it.destroy(gpu),
                    Object::Buffer(it) => it.destroy(gpu),
                    Object::RenderPass(it) => it.destroy(gpu),
                    Object::Framebuffer(it) => it.destroy(gpu),
                    Object::ShaderModule(it) => it.destroy(gpu),
                    Object::Pipeline(it) => it.destroy(gpu),
                    Object::PipelineLayout(it) => it.destroy(gpu),
                    Object::QueryPool(it) => it.destroy(gpu),
                    Object::DescriptorSetLayout(it) => it.destroy(gpu),
                    Object::Memory(it) => it.destroy(gpu),
                    Object::Canvas(it) => drop(it),
                }
            }
        }
    }

    /// As [`flush`](Self::flush), once the devices have finished everything.
    pub fn drain(&mut self, gpu: &Gpu) {
        gpu.drain();
        self.objects.extend(self.held.drain(..).flat_map(|(_, objects)| objects));
        self.flush(gpu);
    }
}
