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
    /// The barrier as one member's driver takes it, in a command buffer of the group's `family`.
    /// `None` if that member has no such resource.
    unsafe fn on(self, device: usize, member: &Member, family: u32) -> Option<Self>;

    /// The devices that would change an image's layout through a peer binding.
    unsafe fn peer_transitions(&self) -> u32;
}

/// `unowned` gives the devices on which no family of the program's owns the resource, and `settle`
/// takes the layout transition out of a barrier.
macro_rules! barriers {
    (
        $($ty:ident)*: $resource:ident, |$barrier:ident| {
            unowned: $unowned:expr, settle: $settle:expr, peer_transitions: $peer_transitions:expr,
        }
    ) => {$(
        impl Barrier for vk::$ty<'_> {
            #[inline]
            unsafe fn on(self, device: usize, member: &Member, family: u32) -> Option<Self> {
                let mut $barrier = self;
                let asked = [self.src_queue_family_index, self.dst_queue_family_index];
                let mut below = asked.map(|family| member.queues.family(family));
                let is_transfer = asked[0] != asked[1];
                // With no owner to change, a release and its acquire become plain barriers. Both name
                // the layout transition, which must happen once.
                if $unowned >> device & 1 == 1 || (is_transfer && below[0] == below[1]) {
                    below = [vk::QUEUE_FAMILY_IGNORED; 2];
                    if is_transfer && family == asked[0] {
                        $barrier.dst_access_mask = Default::default();
                    } else if is_transfer && family == asked[1] {
                        $barrier.src_access_mask = Default::default();
                        $settle;
                    }
                }
                [$barrier.src_queue_family_index, $barrier.dst_queue_family_index] = below;
                $barrier.$resource = self.$resource.on(device);
                (!vk::Handle::is_null($barrier.$resource)).then_some($barrier)
            }

            #[inline]
            unsafe fn peer_transitions(&self) -> u32 {
                let $barrier = self;
                $peer_transitions
            }
        }
    )*};
}

barriers!(BufferMemoryBarrier BufferMemoryBarrier2: buffer, |_barrier| {
    unowned: _barrier.buffer.data().handed_over,
    settle: {},
    peer_transitions: 0,
});
barriers!(ImageMemoryBarrier ImageMemoryBarrier2: image, |barrier| {
    unowned: barrier.image.data().shared_on,
    settle: barrier.old_layout = barrier.new_layout,
    peer_transitions: match barrier.old_layout == barrier.new_layout {
        true => 0,
        false => barrier.image.data().binding.remote,
    },
});

impl Recording {
    /// The barriers as one device's driver must see them.
    pub unsafe fn barriers<'a, B: Barrier>(&self, all: &[B], to: &Target<'a>) -> &'a [B] {
        let member = &self.device.members[to.device];
        let (lowered, mut kept) = (to.arena.alloc_slice_copy(all), 0);
        for barrier in all.iter().filter_map(|barrier| barrier.on(to.device, member, self.family)) {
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
