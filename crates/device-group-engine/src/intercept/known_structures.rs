//! What the hooks for acceleration structures have to remember.

use std::collections::BTreeMap;

use ash::vk;
use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct KnownStructures {
    /// The size in bytes that each structure was created with.
    pub sizes: FxHashMap<vk::AccelerationStructureKHR, u64>,
    /// The buffers whose addresses wgpu has asked for. Its allocator lets no two overlap.
    buffers: BTreeMap<u64, vk::Buffer>,
    addresses: FxHashMap<vk::Buffer, u64>,
}

impl KnownStructures {
    pub fn note_address(&mut self, buffer: vk::Buffer, address: u64) {
        self.buffers.insert(address, buffer);
        self.addresses.insert(buffer, address);
    }

    pub fn forget(&mut self, buffer: vk::Buffer) {
        self.addresses.remove(&buffer).into_iter().for_each(|it| _ = self.buffers.remove(&it));
    }

    /// The buffer that a valid address leads into. `None` for null.
    pub fn buffer_at(&self, address: u64) -> Option<vk::Buffer> {
        self.buffers.range(..=address).next_back().map(|(_, &buffer)| buffer)
    }
}
