//! How full each GPU's memory is, by `VK_EXT_memory_budget` where its driver has that.
//!
//! Every GPU holds a copy of most things, so the group is full when its smallest GPU is.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ash::vk;

use super::{
    extensions,
    gpu::{Connection, Gpu},
};

/// A driver starts to move memory to the host about here, so a warning must come no later.
const NEARLY_FULL: f64 = 0.9;

/// One of a driver's heaps, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub used: u64,
    pub available: u64,
}

impl Budget {
    pub fn room(self) -> u64 {
        self.available.saturating_sub(self.used)
    }

    pub fn is_nearly_full_with(self, more: u64) -> bool {
        self.used.saturating_add(more) as f64 > NEARLY_FULL * self.available as f64
    }
}

/// What vklink has allocated in each of one GPU's heaps, for a driver that does not tell.
#[derive(Default)]
pub(crate) struct Allocated([AtomicU64; vk::MAX_MEMORY_HEAPS]);

impl Allocated {
    pub fn add(&self, heap: u32, bytes: u64) {
        self.0[heap as usize].fetch_add(bytes, Relaxed);
    }

    pub fn remove(&self, heap: u32, bytes: u64) {
        self.0[heap as usize].fetch_sub(bytes, Relaxed);
    }

    pub unsafe fn budget(&self, gpu: &Gpu, connection: &Connection, heap: u32) -> Budget {
        let heap = heap as usize;
        if !extensions::has(&gpu.device_extensions, ash::ext::memory_budget::NAME) {
            let available = gpu.memory.memory_heaps[heap].size;
            return Budget { used: self.0[heap].load(Relaxed), available };
        }
        let mut told = vk::PhysicalDeviceMemoryBudgetPropertiesEXT::default();
        let mut all = vk::PhysicalDeviceMemoryProperties2::default().push_next(&mut told);
        connection.instance.get_physical_device_memory_properties2(connection.physical, &mut all);
        Budget { used: told.heap_usage[heap], available: told.heap_budget[heap] }
    }
}
