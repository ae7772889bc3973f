//! A buffer of vklink's own on one member, which shaders reach by its address.

use std::sync::Arc;

use ash::{
    prelude::VkResult,
    vk::{self, BufferUsageFlags as Usage, MemoryPropertyFlags as Flags},
};

use crate::{hardware::member::Member, raw::indices};

pub(crate) struct OwnBuffer {
    pub address: u64,
    pub size: u64,
    /// The host address at which it is mapped, or zero if it is not.
    mapped: usize,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    member: Arc<Member>,
}

impl OwnBuffer {
    /// The member must have acceleration structures enabled.
    pub unsafe fn new(member: &Arc<Member>, size: u64, is_mapped: bool) -> VkResult<Self> {
        let (device, families) = (&member.device, member.queues.in_use());
        let usage =
            Usage::SHADER_DEVICE_ADDRESS | Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR;
        let mut info = vk::BufferCreateInfo::default().size(size).usage(usage);
        if families.len() > 1 {
            info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&families);
        }
        let (buffer, memory) = (device.create_buffer(&info, None)?, vk::DeviceMemory::null());
        let mut this = Self { address: 0, size, mapped: 0, buffer, memory, member: member.clone() };

        let needs = device.get_buffer_memory_requirements(buffer);
        let wanted = if is_mapped { Flags::HOST_COHERENT } else { Flags::DEVICE_LOCAL };
        let has = |&at: &usize| member.gpu.memory.memory_types[at].property_flags.contains(wanted);
        let kind = indices(needs.memory_type_bits).find(has);
        let mut flags =
            vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let info = vk::MemoryAllocateInfo::default()
            .allocation_size(needs.size)
            .memory_type_index(kind.ok_or(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY)? as u32);
        this.memory = device.allocate_memory(&info.push_next(&mut flags), None)?;
        device.bind_buffer_memory(buffer, this.memory, 0)?;
        if is_mapped {
            let start = device.map_memory(this.memory, 0, size, Default::default())?;
            start.cast::<u8>().write_bytes(0, size as usize);
            this.mapped = start.expose_provenance();
        }
        let info = vk::BufferDeviceAddressInfo::default().buffer(buffer);
        this.address = device.get_buffer_device_address(&info);
        Ok(this)
    }

    /// Sets one of the 64-bit words of a mapped buffer.
    pub fn write(&self, index: usize, value: u64) {
        assert!(self.mapped != 0 && (index as u64) < self.size / 8);
        let start = std::ptr::with_exposed_provenance_mut::<u64>(self.mapped);
        // SAFETY: the word is within the mapping, which lasts as long as `self`.
        unsafe { start.add(index).write_volatile(value) }
    }
}

impl Drop for OwnBuffer {
    fn drop(&mut self) {
        // SAFETY: a command buffer or its device holds this until its commands have run.
        unsafe {
            self.member.device.destroy_buffer(self.buffer, None);
            self.member.device.free_memory(self.memory, None);
        }
    }
}
