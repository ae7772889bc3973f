//! Barriers, which are watched for layout changes.

use ash::vk;

use super::{Note, Recording};
use crate::{api::export::slice, objects::handle::Wrapped};

impl Recording {
    pub(crate) unsafe fn watch(&mut self, barriers: &[vk::ImageMemoryBarrier]) {
        barriers.iter().for_each(|b| self.transition(b.image, b.old_layout, b.new_layout));
    }

    pub(crate) unsafe fn watch2(&mut self, info: &vk::DependencyInfo) {
        let barriers = slice(info.p_image_memory_barriers, info.image_memory_barrier_count);
        barriers.iter().for_each(|b| self.transition(b.image, b.old_layout, b.new_layout));
    }

    unsafe fn transition(&mut self, image: vk::Image, old: vk::ImageLayout, new: vk::ImageLayout) {
        if old != new {
            self.forbid_peer(
                image.data().binding.remote,
                "a layout transition through a peer binding needs GENERIC_SRC and GENERIC_DST",
            );
            if let Some(slot) = &image.data().slot {
                self.note(Note::Layout(slot.clone(), new));
            }
        }
    }
}
