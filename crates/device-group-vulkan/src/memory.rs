//! Allocating memory, and the buffers through which pixels leave a device.

use std::sync::Arc;

use ash::vk::{self, MemoryPropertyFlags as Flags};
use device_group_plan::DeviceGroupError;

use super::{
    During, Result,
    gpu::{Gpu, Owned},
};

#[derive(Clone, Copy, PartialEq)]
pub enum MemoryLocation {
    /// An instance on every device.
    Replicated,
    /// One instance, on this device, to which the others can copy.
    Inbox(usize),
    /// One instance, on this device, for it alone.
    Outbox(usize),
    /// One instance, which the host can read.
    Host,
}

impl Gpu {
    fn memory_type(&self, allowed: u32, location: MemoryLocation) -> Option<u32> {
        let memory = &self.group.memory;
        let suits = |&index: &u32| {
            let vk::MemoryType { property_flags, heap_index } = memory.memory_types[index as usize];
            let replicated = self.all().len() > 1
                && memory.memory_heaps[heap_index as usize]
                    .flags
                    .contains(vk::MemoryHeapFlags::MULTI_INSTANCE);
            let accepts_copies = |owner: usize, sender: usize| {
                // SAFETY: the heap exists, and the two device indices exist and differ.
                let features = unsafe {
                    self.device.get_device_group_peer_memory_features(
                        heap_index,
                        sender as u32,
                        owner as u32,
                    )
                };
                features.contains(vk::PeerMemoryFeatureFlags::COPY_DST)
            };
            let local = property_flags.contains(Flags::DEVICE_LOCAL);
            match location {
                MemoryLocation::Replicated => local && (replicated || self.all().len() == 1),
                MemoryLocation::Outbox(_) => local,
                MemoryLocation::Inbox(owner) => {
                    local
                        && self
                            .all()
                            .iter()
                            .all(|sender| sender == owner || accepts_copies(owner, sender))
                }
                // VUID-vkMapMemory-memory-00683: replicated memory cannot be mapped.
                MemoryLocation::Host => {
                    property_flags.contains(Flags::HOST_VISIBLE | Flags::HOST_COHERENT)
                        && !replicated
                }
            }
        };
        // The CPU is very slow to read memory that is not cached.
        let is_slow = |&index: &u32| {
            let flags = memory.memory_types[index as usize].property_flags;
            location == MemoryLocation::Host && !flags.contains(Flags::HOST_CACHED)
        };
        let types = (0..memory.memory_type_count).filter(|index| allowed & (1 << index) != 0);
        types.filter(suits).min_by_key(is_slow)
    }

    pub(super) fn allocate(
        self: &Arc<Self>,
        needs: vk::MemoryRequirements,
        location: MemoryLocation,
        dedicated_to: Option<vk::Image>,
    ) -> Result<Owned<vk::DeviceMemory>> {
        let memory_type = self.memory_type(needs.memory_type_bits, location).ok_or(
            DeviceGroupError::Unsupported(match location {
                MemoryLocation::Replicated | MemoryLocation::Outbox(_) => {
                    "the group has no device-local memory with an instance per device"
                }
                MemoryLocation::Inbox(_) => {
                    "the group has no device-local memory that peers can copy to"
                }
                MemoryLocation::Host => "the group has no coherent host memory",
            }),
        )?;
        let mut instances = vk::MemoryAllocateFlagsInfo::default();
        if let MemoryLocation::Inbox(owner) | MemoryLocation::Outbox(owner) = location {
            instances =
                instances.flags(vk::MemoryAllocateFlags::DEVICE_MASK).device_mask(1 << owner);
        }
        let mut info = vk::MemoryAllocateInfo::default()
            .allocation_size(needs.size)
            .memory_type_index(memory_type)
            .push_next(&mut instances);
        let mut dedicated =
            dedicated_to.map(|it| vk::MemoryDedicatedAllocateInfo::default().image(it));
        if let Some(dedicated) = &mut dedicated {
            info = info.push_next(dedicated);
        }
        // SAFETY: the type and the mask are of this device, and the size is a resource's.
        self.own("vkAllocateMemory", unsafe { self.device.allocate_memory(&info, None) })
    }
}

/// A transfer buffer with its own memory, which any queue may use.
pub struct Buffer {
    pub raw: Owned<vk::Buffer>,
    pub memory: Owned<vk::DeviceMemory>,
    pub size: u64,
}

impl Buffer {
    pub fn new(gpu: &Arc<Gpu>, size: u64, location: MemoryLocation) -> Result<Self> {
        let mut info = vk::BufferCreateInfo::default()
            .size(size.max(1))
            .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST);
        if location == MemoryLocation::Replicated {
            info.usage |=
                vk::BufferUsageFlags::STORAGE_BUFFER | vk::BufferUsageFlags::INDIRECT_BUFFER;
        }
        if gpu.families.len() > 1 {
            info =
                info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&gpu.families);
        }
        let instances: Vec<u32> = match location {
            MemoryLocation::Inbox(owner) | MemoryLocation::Outbox(owner) => {
                vec![owner as u32; gpu.all().len()]
            }
            _ => Vec::new(),
        };
        // SAFETY: the memory is allocated for this buffer, with an instance on each listed device.
        unsafe {
            let raw = gpu.own("vkCreateBuffer", gpu.device.create_buffer(&info, None))?;
            let memory =
                gpu.allocate(gpu.device.get_buffer_memory_requirements(*raw), location, None)?;
            let mut peers =
                vk::BindBufferMemoryDeviceGroupInfo::default().device_indices(&instances);
            let mut bind = vk::BindBufferMemoryInfo::default().buffer(*raw).memory(*memory);
            // An empty list has a dangling pointer, which AMD's driver (xgl) reads unless it is null.
            if !instances.is_empty() {
                bind = bind.push_next(&mut peers);
            }
            gpu.device.bind_buffer_memory2(&[bind]).during("vkBindBufferMemory2")?;
            Ok(Self { raw, memory, size })
        }
    }
}
