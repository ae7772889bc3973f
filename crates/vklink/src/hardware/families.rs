//! The group's queue families, and the driver's queue behind each of their queues on every GPU.
//!
//! The group offers a compute or a transfer family if any GPU gains by it. A GPU that lacks such a
//! family runs that work on the nearest queue that it has, so it takes nothing from the others:
//!
//! | the group's | GeForce | Radeon on RADV | Intel on i915 |
//! | --- | --- | --- | --- |
//! | graphics | graphics 0 | graphics 0 | its one queue |
//! | compute | compute 0 and 1 | compute 0 and 2 | the same |
//! | transfer | transfer 0 and 1 | compute 1 and 3 | the same |

use ash::vk::{self, QueueFlags as Flags};
use smallvec::SmallVec;

/// One queue for the program's drawing or copies, and one for what must overtake them.
const MAX_QUEUES: u32 = 2;

/// What a family can do, the most first. A driver's family has the first of these that it can fill.
const ROLES: [Flags; 3] = [
    Flags::from_raw(Flags::GRAPHICS.as_raw() | Flags::COMPUTE.as_raw()),
    Flags::COMPUTE,
    Flags::TRANSFER,
];
const GRAPHICS: usize = 0;
const COMPUTE: usize = 1;
const TRANSFER: usize = 2;

/// A queue: its family, and its index in that.
pub(crate) type Slot = (u32, u32);

/// One of the group's families.
pub(crate) struct Family {
    pub properties: vk::QueueFamilyProperties,
    role: usize,
}

impl Family {
    pub fn only_copies(&self) -> bool {
        self.role == TRANSFER
    }
}

fn find(families: &[vk::QueueFamilyProperties], role: usize) -> Option<usize> {
    // Video and optical-flow engines can copy too, but slowly.
    let general = ROLES[GRAPHICS] | Flags::TRANSFER | Flags::SPARSE_BINDING | Flags::PROTECTED;
    families.iter().position(|&vk::QueueFamilyProperties { queue_flags, .. }| {
        ROLES.into_iter().position(|flags| queue_flags.contains(flags)) == Some(role)
            && (role == GRAPHICS || general.contains(queue_flags))
    })
}

/// The most specialised of a driver's families that can do a role's work.
fn nearest(families: &[vk::QueueFamilyProperties], role: usize) -> usize {
    (0..=role).rev().find_map(|role| find(families, role)).unwrap_or(0)
}

pub(crate) fn can_draw(families: &[vk::QueueFamilyProperties]) -> bool {
    find(families, GRAPHICS).is_some()
}

/// The driver's index for its graphics family.
pub(crate) fn graphics(families: &[vk::QueueFamilyProperties]) -> u32 {
    nearest(families, GRAPHICS) as u32
}

/// The families of a group of `gpus`, the graphics one first.
pub(crate) fn offered_by(gpus: &[&[vk::QueueFamilyProperties]]) -> Vec<Family> {
    let any_has = |role| gpus.iter().any(|families| find(families, role).is_some());
    let graphics_queues =
        || gpus.iter().map(|families| families[nearest(families, GRAPHICS)].queue_count);
    // Only a family can be said not to support a surface. So a second graphics queue, which programs
    // take for presents, is offered only where it is real on every GPU.
    let shared_graphics = graphics_queues().fold(MAX_QUEUES, u32::min);
    let has_spare_graphics = shared_graphics == 1 && graphics_queues().any(|count| count > 1);
    let offered = [
        Some(GRAPHICS),
        (any_has(COMPUTE) || has_spare_graphics).then_some(COMPUTE),
        (any_has(COMPUTE) || any_has(TRANSFER)).then_some(TRANSFER),
    ];
    let family = |role: usize| {
        let mut all = vk::QueueFamilyProperties {
            queue_flags: ROLES[role] | Flags::TRANSFER,
            queue_count: if role == GRAPHICS { shared_graphics } else { MAX_QUEUES },
            // A transfer queue can neither reset queries nor copy their results.
            timestamp_valid_bits: if role == TRANSFER { 0 } else { 64 },
            min_image_transfer_granularity: vk::Extent3D { width: 1, height: 1, depth: 1 },
        };
        for own in gpus.iter().map(|families| families[nearest(families, role)]) {
            all.timestamp_valid_bits = all.timestamp_valid_bits.min(own.timestamp_valid_bits);
            all.min_image_transfer_granularity =
                coarser(all.min_image_transfer_granularity, own.min_image_transfer_granularity);
        }
        Family { properties: all, role }
    };
    offered.into_iter().flatten().map(family).collect()
}

/// Every queue of these families, in order.
pub(crate) fn slots(families: &[Family]) -> impl Iterator<Item = Slot> {
    let numbered = families.iter().zip(0..);
    numbered.flat_map(|(it, family)| (0..it.properties.queue_count).map(move |at| (family, at)))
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

/// Where the group's queues run on one GPU. Several may share one of the driver's.
#[derive(Clone)]
pub(crate) struct QueueMap {
    /// Per family of the group's, the driver's family and the driver's index for each queue.
    families: SmallVec<[(u32, SmallVec<[u32; 2]>); 3]>,
}

impl QueueMap {
    /// Every family gets a driver's queue to itself before any gets a second.
    pub fn new(offered: &[Family], own: &[vk::QueueFamilyProperties]) -> Self {
        let below = |family: &Family| (nearest(own, family.role) as u32, SmallVec::new());
        let (mut map, mut taken) =
            (Self { families: offered.iter().map(below).collect() }, vec![0; own.len()]);
        let mut wanted: Vec<Slot> = slots(offered).collect();
        wanted.sort_by_key(|&(family, index)| (family != 0, index));
        for (family, _) in wanted {
            let (below, indices) = &mut map.families[family as usize];
            let (taken, count) = (&mut taken[*below as usize], own[*below as usize].queue_count);
            let shared = indices.first().copied().unwrap_or(count - 1);
            indices.push(if *taken < count { *taken } else { shared });
            *taken += 1;
        }
        map
    }

    /// Maps all the group's queues onto one of the driver's, for a GPU that only shows windows.
    pub fn onto_one_queue(offered: &[Family], own: &[vk::QueueFamilyProperties]) -> Self {
        let below =
            |it: &Family| (graphics(own), (0..it.properties.queue_count).map(|_| 0).collect());
        Self { families: offered.iter().map(below).collect() }
    }

    /// The driver's index for a family. The special values, such as IGNORED, stay.
    #[inline]
    pub fn family(&self, family: u32) -> u32 {
        self.families.get(family as usize).map_or(family, |below| below.0)
    }

    pub fn queue(&self, (family, index): Slot) -> Slot {
        let (below, indices) = &self.families[family as usize];
        (*below, indices[index as usize])
    }

    /// Whether a family's work can run beside the first graphics queue's.
    pub fn runs_beside_drawing(&self, family: u32) -> bool {
        self.queue((family, 0)) != self.queue((0, 0))
    }

    /// The driver's families behind some of the group's, each once.
    pub fn distinct(&self, families: impl IntoIterator<Item = u32>) -> SmallVec<[u32; 3]> {
        let mut below: SmallVec<[u32; 3]> =
            families.into_iter().map(|family| self.family(family)).collect();
        below.sort_unstable();
        below.dedup();
        below
    }

    /// The driver's families that are in use.
    pub fn in_use(&self) -> SmallVec<[u32; 3]> {
        self.distinct(0..self.families.len() as u32)
    }

    /// How many queues of one of the driver's families are in use.
    pub fn count(&self, below: u32) -> usize {
        let own = self.families.iter().filter(|family| family.0 == below);
        own.flat_map(|family| &family.1).max().map_or(0, |&last| last as usize + 1)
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

    /// For each GPU, the driver's queue behind each of the group's.
    fn queues(gpus: &[&[vk::QueueFamilyProperties]]) -> Vec<Vec<Slot>> {
        let offered = offered_by(gpus);
        let maps = gpus.iter().map(|own| QueueMap::new(&offered, own));
        maps.map(|map| slots(&offered).map(|slot| map.queue(slot)).collect()).collect()
    }

    #[test]
    fn each_gpu_uses_the_best_queue_that_it_has() {
        let video = family(Flags::TRANSFER | Flags::VIDEO_DECODE_KHR, 1, 1);
        let geforce = [family(ROLES[0], 16, 1), video, family(Flags::TRANSFER, 2, 8)];
        let radeon = [family(ROLES[0], 1, 1), family(Flags::COMPUTE, 4, 1)];
        let intel = [family(ROLES[0], 1, 1)];
        assert_eq!(
            queues(&[&geforce, &radeon, &intel]),
            [
                [(0, 0), (0, 1), (0, 2), (2, 0), (2, 1)],
                [(0, 0), (1, 0), (1, 2), (1, 1), (1, 3)],
                [(0, 0); 5]
            ]
        );
        assert_eq!(queues(&[&geforce, &geforce])[1], [(0, 0), (0, 1), (2, 0), (2, 1)]);
        assert_eq!(queues(&[&intel, &intel]), [[(0, 0)]; 2]);
        let copies = &offered_by(&[&intel, &geforce])[2];
        assert!(copies.only_copies());
        assert_eq!(copies.properties.min_image_transfer_granularity.width, 8);
    }

    #[test]
    fn scarce_queues_keep_copies_apart_from_presents_and_both_from_drawing() {
        let few = [family(Flags::COMPUTE, 2, 1), family(ROLES[0], 1, 1)];
        assert_eq!(queues(&[&few]), [[(1, 0), (0, 0), (0, 0), (0, 1), (0, 1)]]);
    }
}
