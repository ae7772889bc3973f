//! Buffers that each device builds for itself, such as the results of culling.
//!
//! A *local list* is built only by the devices that read it, each in an order of its own, and by the leader,
//! unless one device builds it for all. So the instances differ, but those on one device agree with each other.
//! That is enough for the passes of the same submission. For any other use, all the lists are first *levelled*:
//! copied from their holders to every other device, which makes them ordinary buffers again.

use ash::vk;
use rustc_hash::FxHashMap;

/// The numbers of a frame and of a submission.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Clock {
    pub frame: u64,
    pub submission: u64,
}

#[derive(Debug, Clone, Copy)]
pub struct LocalList {
    /// The device that has built all of it.
    pub holder: usize,
    pub built: Clock,
}

pub type LocalLists = FxHashMap<vk::Buffer, LocalList>;
