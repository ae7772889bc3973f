//! Barriers, in each member's own handles and queue families.

use ash::vk;

use super::Recording;
use crate::{
    hardware::member::Member,
    objects::{handle::Wrapped, lower::Target},
    raw::slice,
};

/// A barrier on one buffer or image.
pub(crate) trait Barrier: Copy {
    /// `None` where the device has no such resource.
    unsafe fn on(self, device: usize, member: &Member) -> Option<Self>;

    /// The devices that would change an image's layout through a peer binding.
    unsafe fn peer_transitions(&self) -> u32;
}

macro_rules! barriers {
    ($($ty:ident)*: $resource:ident, |$barrier:ident| $peer_transitions:expr) => {$(
        impl Barrier for vk::$ty<'_> {
            #[inline]
            unsafe fn on(mut self, device: usize, member: &Member) -> Option<Self> {
                self.$resource = self.$resource.on(device);
                self.src_queue_family_index = member.family(self.src_queue_family_index);
                self.dst_queue_family_index = member.family(self.dst_queue_family_index);
                (!vk::Handle::is_null(self.$resource)).then_some(self)
            }

            #[inline]
            unsafe fn peer_transitions(&self) -> u32 {
                let $barrier = self;
                $peer_transitions
            }
        }
    )*};
}

barriers!(BufferMemoryBarrier BufferMemoryBarrier2: buffer, |_barrier| 0);
barriers!(ImageMemoryBarrier ImageMemoryBarrier2: image, |barrier| {
    if barrier.old_layout == barrier.new_layout { 0 } else { barrier.image.data().binding.remote }
});

impl Recording {
    /// The barriers as one device's driver must see them.
    pub unsafe fn barriers<'a, B: Barrier>(&self, all: &[B], to: &Target<'a>) -> &'a [B] {
        let member = &self.device.members[to.device];
        let (lowered, mut kept) = (to.arena.alloc_slice_copy(all), 0);
        for barrier in all.iter().filter_map(|barrier| barrier.on(to.device, member)) {
            lowered[kept] = barrier;
            kept += 1;
        }
        &lowered[..kept]
    }

    pub unsafe fn dependency<'a>(
        &self,
        info: &vk::DependencyInfo<'a>,
        to: &Target<'a>,
    ) -> vk::DependencyInfo<'a> {
        let buffers = slice(info.p_buffer_memory_barriers, info.buffer_memory_barrier_count);
        info.buffer_memory_barriers(self.barriers(buffers, to))
            .image_memory_barriers(self.barriers(image_barriers(info), to))
    }

    pub unsafe fn check_transitions(&mut self, barriers: &[impl Barrier]) {
        self.forbid_peer(
            barriers.iter().fold(0, |devices, barrier| devices | barrier.peer_transitions()),
            "a layout transition through a peer binding needs GENERIC_SRC and GENERIC_DST",
        );
    }
}

pub(crate) unsafe fn image_barriers<'a>(
    info: &vk::DependencyInfo<'a>,
) -> &'a [vk::ImageMemoryBarrier2<'a>] {
    slice(info.p_image_memory_barriers, info.image_memory_barrier_count)
}
