//! The group's queue families: one for each role that every GPU has a family for.

use ash::vk::{self, QueueFlags as Flags};

use crate::MAX_DEVICES;

/// One queue for the program's drawing or copies, and one for what must overtake them.
const MOST_QUEUES: u32 = 2;

/// What a family can do. A driver's family has the first of these that it can fill.
const ROLES: [Flags; 3] = [
    Flags::from_raw(Flags::GRAPHICS.as_raw() | Flags::COMPUTE.as_raw()),
    Flags::COMPUTE,
    Flags::TRANSFER,
];

pub(crate) struct Family {
    pub properties: vk::QueueFamilyProperties,
    /// The driver's index for it, on each physical device of the group.
    pub below: [u32; MAX_DEVICES],
}

impl Family {
    pub fn only_copies(&self) -> bool {
        self.properties.queue_flags == Flags::TRANSFER
    }
}

fn find(families: &[vk::QueueFamilyProperties], role: Flags) -> Option<usize> {
    // Video and optical-flow engines can copy too, but slowly.
    let general = ROLES[0] | Flags::TRANSFER | Flags::SPARSE_BINDING | Flags::PROTECTED;
    families.iter().position(|&vk::QueueFamilyProperties { queue_flags, .. }| {
        ROLES.into_iter().find(|&role| queue_flags.contains(role)) == Some(role)
            && (role == ROLES[0] || general.contains(queue_flags))
    })
}

pub(crate) fn can_draw(families: &[vk::QueueFamilyProperties]) -> bool {
    find(families, ROLES[0]).is_some()
}

/// The families that `gpus` share, the graphics one first.
pub(crate) fn shared_by(gpus: &[&[vk::QueueFamilyProperties]]) -> Vec<Family> {
    let family = |role: Flags| {
        let mut below = [0; MAX_DEVICES];
        let mut all = vk::QueueFamilyProperties {
            queue_flags: role | Flags::TRANSFER,
            queue_count: MOST_QUEUES,
            // A transfer queue can neither reset queries nor copy their results.
            timestamp_valid_bits: if role == Flags::TRANSFER { 0 } else { 64 },
            min_image_transfer_granularity: vk::Extent3D { width: 1, height: 1, depth: 1 },
        };
        for (index, families) in below.iter_mut().zip(gpus) {
            let found = find(families, role)?;
            let own = families[found];
            *index = found as u32;
            all.queue_count = all.queue_count.min(own.queue_count);
            all.timestamp_valid_bits = all.timestamp_valid_bits.min(own.timestamp_valid_bits);
            all.min_image_transfer_granularity =
                coarser(all.min_image_transfer_granularity, own.min_image_transfer_granularity);
        }
        Some(Family { properties: all, below })
    };
    ROLES.into_iter().filter_map(family).collect()
}

/// A granularity is a power of two, or zero for whole mip levels only.
fn coarser(a: vk::Extent3D, b: vk::Extent3D) -> vk::Extent3D {
    let side = |a: u32, b: u32| if a.min(b) == 0 { 0 } else { a.max(b) };
    vk::Extent3D {
        width: side(a.width, b.width),
        height: side(a.height, b.height),
        depth: side(a.depth, b.depth),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn family(queue_flags: Flags, queue_count: u32, side: u32) -> vk::QueueFamilyProperties {
        vk::QueueFamilyProperties {
            queue_flags,
            queue_count,
            timestamp_valid_bits: 64,
            min_image_transfer_granularity: vk::Extent3D { width: side, height: side, depth: 1 },
        }
    }

    #[test]
    fn only_roles_that_every_gpu_fills_are_offered() {
        let video = Flags::TRANSFER | Flags::VIDEO_DECODE_KHR;
        let first = [family(ROLES[0], 16, 1), family(video, 1, 1), family(Flags::TRANSFER, 2, 1)];
        let second =
            [family(Flags::TRANSFER, 1, 8), family(ROLES[0], 1, 1), family(Flags::COMPUTE, 4, 1)];
        let [graphics, transfer] = &shared_by(&[&first, &second])[..] else { panic!() };
        assert_eq!((graphics.properties.queue_count, &graphics.below[..2]), (1, &[0, 1][..]));
        assert!(transfer.only_copies() && transfer.below[..2] == [2, 0]);
        assert_eq!(transfer.properties.min_image_transfer_granularity.width, 8);
    }
}
