//! Destroying what wgpu has given up, between submissions.
//!
//! So whatever the engine knows of is alive while it records, and the render thread is spared the calls.

use super::change::Object;
use crate::vulkan::{
    gpu::{Destroy, Gpu},
    timeline::SyncPoint,
};

#[derive(Default)]
pub struct DeletionQueue {
    objects: Vec<Object>,
    /// The last batch of the engine's own, whose objects no submission of wgpu's keeps alive.
    held_until: Option<SyncPoint>,
}

impl DeletionQueue {
    pub fn push(&mut self, object: Object) {
        self.objects.push(object);
    }

    /// Destroys nothing before this batch is done.
    pub fn hold_until(&mut self, batch: SyncPoint) {
        self.held_until = Some(batch);
    }

    pub fn flush(&mut self, gpu: &Gpu) {
        // A lost device uses nothing.
        self.held_until.take_if(|batch| batch.is_done().unwrap_or(true));
        if self.held_until.is_some() {
            return;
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
        self.held_until = None;
        self.flush(gpu);
    }
}
