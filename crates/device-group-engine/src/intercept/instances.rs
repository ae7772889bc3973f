//! Leading from a handle that wgpu passes to the instance that it is of.

use std::sync::{Arc, Weak};

use ash::vk;
use device_group_vulkan::group::Instance;
use parking_lot::RwLock;

struct Entry {
    instance: Weak<Instance>,
    /// All that it lists. A game can ask for an adapter outside of the group.
    physical_devices: Vec<vk::PhysicalDevice>,
    /// The devices that the game has opened for itself, with `request_device`.
    own_devices: Vec<vk::Device>,
}

static INSTANCES: RwLock<Vec<Entry>> = RwLock::new(Vec::new());

pub fn add(instance: &Arc<Instance>) {
    // SAFETY: the instance is alive.
    let physical_devices = unsafe { instance.raw.enumerate_physical_devices() }.unwrap_or_default();
    let mut all = INSTANCES.write();
    all.retain(|entry| entry.instance.strong_count() > 0);
    all.push(Entry {
        instance: Arc::downgrade(instance),
        physical_devices,
        own_devices: Vec::new(),
    });
}

/// A driver can give a new device the handle of one that is gone.
pub fn add_own_device(physical_device: vk::PhysicalDevice, device: vk::Device) {
    for entry in INSTANCES.write().iter_mut() {
        entry.own_devices.retain(|&known| known != device);
        entry
            .own_devices
            .extend(entry.physical_devices.contains(&physical_device).then_some(device));
    }
}

fn find(matches: impl Fn(&Entry, &Instance) -> bool) -> Option<Arc<Instance>> {
    INSTANCES
        .read()
        .iter()
        .find_map(|entry| entry.instance.upgrade().filter(|it| matches(entry, it)))
}

pub fn by_handle(handle: vk::Instance) -> Option<Arc<Instance>> {
    find(|_, instance| instance.raw.handle() == handle)
}

pub fn by_physical_device(device: vk::PhysicalDevice) -> Option<Arc<Instance>> {
    find(|entry, _| entry.physical_devices.contains(&device))
}

pub fn by_own_device(device: vk::Device) -> Option<Arc<Instance>> {
    find(|entry, _| entry.own_devices.contains(&device))
}
