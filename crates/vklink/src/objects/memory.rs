//! Heaps and allocations. Device memory has one instance per device; host memory has one in all,
//! which every device imports.

use std::ffi::c_void;

use ash::{prelude::VkResult, vk, vk::Handle};
use parking_lot::Mutex;

use crate::{
    MAX_DEVICES,
    objects::chain,
    objects::device::Device,
    objects::handle::{Below, Wrapped, indices},
    transport::host::Pages,
};

const DEVICE_HEAP: u32 = 0;
const HOST_HEAP: u32 = 1;

/// The group's memory types: one per device-local type of the driver, then host memory, then
/// device memory that the host can map, as discrete GPUs have.
pub(crate) struct MemoryTypes {
    local: Vec<u32>,
    heap_sizes: [u64; 2],
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// Holds the driver's memory type.
    Local(u32),
    Host,
    MappableLocal,
}

impl MemoryTypes {
    pub fn new(driver: &vk::PhysicalDeviceMemoryProperties) -> Self {
        use vk::MemoryPropertyFlags as F;
        let types = driver.memory_types_as_slice();
        let matching = |test: fn(F) -> bool| -> Vec<u32> {
            (0..types.len() as u32)
                .filter(|&i| test(types[i as usize].property_flags))
                .take(30)
                .collect()
        };
        let mut local = matching(|flags| flags == F::DEVICE_LOCAL);
        if local.is_empty() {
            local = matching(|flags| flags.contains(F::DEVICE_LOCAL));
        }
        let heap = |of: &[u32]| {
            of.first()
                .map_or(0, |&i| driver.memory_heaps[types[i as usize].heap_index as usize].size)
        };
        Self {
            heap_sizes: [heap(&local), heap(&matching(|flags| flags.contains(F::HOST_COHERENT)))],
            local,
        }
    }

    pub fn properties(&self, several_devices: bool) -> vk::PhysicalDeviceMemoryProperties {
        use vk::{MemoryHeapFlags as H, MemoryPropertyFlags as F};
        let mappable = F::HOST_VISIBLE | F::HOST_COHERENT;
        let types: Vec<_> = (self.local.iter().map(|_| (F::DEVICE_LOCAL, DEVICE_HEAP)))
            .chain([
                (mappable | F::HOST_CACHED, HOST_HEAP),
                (mappable | F::DEVICE_LOCAL, DEVICE_HEAP),
            ])
            .map(|(property_flags, heap_index)| vk::MemoryType { property_flags, heap_index })
            .collect();
        let instances = if several_devices { H::MULTI_INSTANCE } else { H::empty() };
        vk::PhysicalDeviceMemoryProperties::default().memory_types(&types).memory_heaps(&[
            vk::MemoryHeap { size: self.heap_sizes[0], flags: H::DEVICE_LOCAL | instances },
            vk::MemoryHeap { size: self.heap_sizes[1], flags: H::empty() },
        ])
    }

    fn kind(&self, index: u32) -> Kind {
        match self.local.get(index as usize) {
            Some(&driver_type) => Kind::Local(driver_type),
            None if index as usize == self.local.len() => Kind::Host,
            None => Kind::MappableLocal,
        }
    }

    /// The group's type bits for a resource with the driver's `bits`.
    pub fn translate(&self, bits: u32, fits_host_memory: bool) -> u32 {
        let local: u32 =
            self.local.iter().enumerate().map(|(ours, &theirs)| (bits >> theirs & 1) << ours).sum();
        local | if fits_host_memory { 0b11 << self.local.len() } else { 0 }
    }
}

pub(crate) struct Memory {
    pub kind: Kind,
    /// The devices that hold an instance.
    pub instances: u32,
    pub size: u64,
    /// The driver's memory on each device. A device with no instance gets a stand-in when a
    /// resource is first bound, because the driver wants every resource bound.
    below: Mutex<[vk::DeviceMemory; MAX_DEVICES]>,
    pages: Mutex<Vec<Pages>>,
}

pub(crate) unsafe fn allocate(
    device: &Device,
    info: &vk::MemoryAllocateInfo,
) -> VkResult<vk::DeviceMemory> {
    let types = &device.members[0].types;
    let kind = types.kind(info.memory_type_index);
    if info.allocation_size > types.heap_sizes[usize::from(kind == Kind::Host)] {
        return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
    }
    let mask = chain::find::<vk::MemoryAllocateFlagsInfo>(info.p_next)
        .filter(|flags| flags.flags.contains(vk::MemoryAllocateFlags::DEVICE_MASK))
        .map(|flags| {
            device.check_mask(
                flags.device_mask,
                "VUID-VkMemoryAllocateFlagsInfo-deviceMask-00675",
                "VUID-VkMemoryAllocateFlagsInfo-deviceMask-00676",
            )
        });
    let instances = mask.filter(|&mask| mask != 0 && kind != Kind::Host).unwrap_or(device.all());
    // Whole pages, so that a buffer over the allocation can fill it.
    let size = info.allocation_size.next_multiple_of(4096);
    let handle: vk::DeviceMemory = device.adopt(
        Below::default(),
        Memory { kind, instances, size, below: Mutex::default(), pages: Mutex::default() },
    );
    let made =
        indices(instances).try_for_each(|index| handle.data().backing(device, index).map(drop));
    made.map(|()| handle).inspect_err(|_| free(device, handle))
}

impl Memory {
    /// The driver's memory on one device.
    pub unsafe fn backing(&self, device: &Device, index: usize) -> VkResult<vk::DeviceMemory> {
        let member = &device.members[index];
        let below = &mut self.below.lock()[index];
        if !below.is_null() {
            return Ok(*below);
        }
        if let Kind::Local(driver_type) = self.kind {
            let info = vk::MemoryAllocateInfo::default()
                .allocation_size(self.size)
                .memory_type_index(driver_type);
            *below = member.device.allocate_memory(&info, None)?;
            if device.shared().config.strict {
                member.make_loud(*below, driver_type, self.size)?;
            }
        } else {
            let mut pages = self.pages.lock();
            if self.kind == Kind::MappableLocal || pages.is_empty() {
                pages.push(Pages::new(self.size, member.import_alignment)?);
            }
            *below = member.import(&pages[pages.len() - 1])?;
        }
        Ok(*below)
    }
}

pub(crate) unsafe fn free(device: &Device, handle: vk::DeviceMemory) {
    if let Some(memory) = device.retire(handle) {
        device.settle_peer_writes();
        for (member, &below) in device.members.iter().zip(memory.below.lock().iter()) {
            member.device.free_memory(below, None);
        }
    }
}

pub(crate) unsafe fn map(device: &Device, memory: &Memory, offset: u64) -> VkResult<*mut c_void> {
    let single = memory.kind == Kind::Host || memory.instances.is_power_of_two();
    let pages = memory.pages.lock();
    let allowed = require!(
        device.shared(),
        !pages.is_empty(),
        "VUID-vkMapMemory-memory-00682",
        "the memory is not host-visible"
    ) && require!(
        device.shared(),
        single,
        "VUID-vkMapMemory-memory-00683",
        "the memory has instances on devices {:#b}",
        memory.instances
    );
    if allowed {
        Ok(pages[0].start().add(offset as usize).cast())
    } else {
        Err(vk::Result::ERROR_MEMORY_MAP_FAILED)
    }
}

pub(crate) fn peer_features(
    device: &Device,
    heap: u32,
    local: u32,
    remote: u32,
) -> vk::PeerMemoryFeatureFlags {
    use vk::PeerMemoryFeatureFlags as F;
    require!(
        device.shared(),
        heap <= HOST_HEAP,
        "VUID-vkGetDeviceGroupPeerMemoryFeatures-heapIndex-00691",
        "there is no heap {heap}"
    );
    device.check_index(local, "VUID-vkGetDeviceGroupPeerMemoryFeatures-localDeviceIndex-00692");
    device.check_index(remote, "VUID-vkGetDeviceGroupPeerMemoryFeatures-remoteDeviceIndex-00693");
    require!(
        device.shared(),
        local != remote,
        "VUID-vkGetDeviceGroupPeerMemoryFeatures-localDeviceIndex-00694",
        "both indices are {local}"
    );
    if heap == HOST_HEAP {
        F::COPY_SRC | F::COPY_DST | F::GENERIC_SRC | F::GENERIC_DST
    } else {
        F::COPY_DST
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use vk::MemoryPropertyFlags as F;

    #[test]
    fn a_discrete_gpus_types_are_renumbered() {
        let mappable = F::HOST_VISIBLE | F::HOST_COHERENT;
        let types = [
            (F::empty(), 1),
            (F::DEVICE_LOCAL, 0),
            (F::DEVICE_LOCAL, 0),
            (mappable, 1),
            (mappable | F::DEVICE_LOCAL, 2),
        ]
        .map(|(property_flags, heap_index)| vk::MemoryType { property_flags, heap_index });
        let heaps = [8, 16, 1].map(|size| vk::MemoryHeap { size, ..Default::default() });
        let ours = MemoryTypes::new(
            &vk::PhysicalDeviceMemoryProperties::default()
                .memory_types(&types)
                .memory_heaps(&heaps),
        );
        assert_eq!(ours.heap_sizes, [8, 16]);
        assert!(ours.kind(1) == Kind::Local(2) && ours.kind(2) == Kind::Host);
        assert_eq!(ours.translate(0b00100, false), 0b0010);
        assert_eq!(ours.translate(0b11011, true), 0b1101);
    }
}
