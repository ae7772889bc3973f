//! What lies where in device memory.
//!
//! Residency is kept for each resource, and takes it to have an instance on each device that nothing else
//! touches. wgpu's allocator sees to that, but a game that binds memory itself may not.

use std::{collections::BTreeMap, ops::Range};

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;

#[derive(Default)]
struct Allocation {
    is_shared: bool,
    /// The end of each resource, by its start.
    occupied: BTreeMap<u64, u64>,
}

#[derive(Default)]
pub struct Allocations {
    all: FxHashMap<vk::DeviceMemory, Allocation>,
    places: FxHashMap<(vk::ObjectType, u64), (vk::DeviceMemory, u64)>,
}

impl Allocations {
    /// `is_shared` if it has one instance for all devices, or if another API can reach it.
    pub fn add(&mut self, memory: vk::DeviceMemory, is_shared: bool) {
        self.all.insert(memory, Allocation { is_shared, ..Allocation::default() });
    }

    pub fn remove(&mut self, memory: vk::DeviceMemory) {
        self.all.remove(&memory);
    }

    pub fn is_shared(&self, memory: vk::DeviceMemory) -> bool {
        self.all.get(&memory).is_some_and(|it| it.is_shared)
    }

    /// Tells whether the resource has the bytes to itself.
    pub fn occupy<H: Handle>(
        &mut self,
        resource: H,
        memory: vk::DeviceMemory,
        bytes: Range<u64>,
    ) -> bool {
        let Some(Allocation { occupied, .. }) = self.all.get_mut(&memory) else { return true };
        let is_free =
            occupied.range(..bytes.end).next_back().is_none_or(|(_, &end)| end <= bytes.start);
        if is_free {
            occupied.insert(bytes.start, bytes.end);
            self.places.insert((H::TYPE, resource.as_raw()), (memory, bytes.start));
        }
        is_free
    }

    pub fn vacate<H: Handle>(&mut self, resource: H) {
        if let Some((memory, start)) = self.places.remove(&(H::TYPE, resource.as_raw()))
            && let Some(allocation) = self.all.get_mut(&memory)
        {
            allocation.occupied.remove(&start);
        }
    }
}
