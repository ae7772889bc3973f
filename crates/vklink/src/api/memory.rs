//! Allocating and mapping memory.

use ash::{prelude::VkResult, vk};

use super::device::Logical;
use crate::{
    Call,
    objects::{buffer, handle::Wrapped, memory},
};

commands! { commands:
    PFN_vkAllocateMemory(device, info, _alloc, out) =>
        allocate(device.data(), &*info).map(|memory| *out = memory);
    PFN_vkFreeMemory(device, memory, _alloc) => memory::free(device.data(), memory);
    PFN_vkMapMemory(device, memory, offset, _size, _flags, out) =>
        memory.data().map(device.data(), offset).map(|start| *out = start);
    PFN_vkUnmapMemory(device, memory) => memory.data().unmap(device.data());
    // Every mappable type is coherent.
    PFN_vkFlushMappedMemoryRanges(_device, _count, _ranges) => vk::Result::SUCCESS;
    PFN_vkInvalidateMappedMemoryRanges(_device, _count, _ranges) => vk::Result::SUCCESS;
    PFN_vkGetDeviceMemoryCommitment(_device, memory, out) => *out = memory.data().size;
    PFN_vkGetDeviceGroupPeerMemoryFeatures(device, heap, local, remote, out) =>
        *out = memory::peer_features(device.data(), heap, local, remote);
    PFN_vkGetBufferDeviceAddress(device, info) => buffer::address(device.data(), (*info).buffer);
    PFN_vkGetBufferOpaqueCaptureAddress(_device, _info) => 0_u64;
    PFN_vkGetDeviceMemoryOpaqueCaptureAddress(_device, _info) => 0_u64;
}

unsafe fn allocate(device: &Logical, info: &vk::MemoryAllocateInfo) -> VkResult<vk::DeviceMemory> {
    device.strict().fault(Call::Allocate).map_or(Ok(()), Err)?;
    let handle = memory::allocate(device, info)?;
    let poisoned = device.scheduler.poison(handle.data());
    poisoned.map(|()| handle).inspect_err(|_| memory::free(device, handle))
}
