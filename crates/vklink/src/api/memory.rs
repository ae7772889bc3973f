//! Allocating and mapping memory.

use crate::objects::memory::*;
use crate::{Call, objects::handle::Wrapped};
use ash::vk;

commands! { commands:
    PFN_vkAllocateMemory(device, info, _alloc, out) => match device.data().shared().fault(Call::Allocate) {
        Some(error) => Err(error),
        None => allocate(device.data(), &*info).map(|memory| *out = memory),
    };
    PFN_vkFreeMemory(device, memory, _alloc) => free(device.data(), memory);
    PFN_vkMapMemory(device, memory, offset, _size, _flags, out) => map(device.data(), memory.data(), offset).map(|start| *out = start);
    PFN_vkUnmapMemory(_device, _memory) => ();
    PFN_vkFlushMappedMemoryRanges(_device, _count, _ranges) => vk::Result::SUCCESS;
    PFN_vkInvalidateMappedMemoryRanges(_device, _count, _ranges) => vk::Result::SUCCESS;
    PFN_vkGetDeviceMemoryCommitment(_device, memory, out) => *out = memory.data().size;
    PFN_vkGetDeviceGroupPeerMemoryFeatures(device, heap, local, remote, out) => *out = peer_features(device.data(), heap, local, remote);
    PFN_vkGetBufferDeviceAddress(_device, _info) => 0_u64;
    PFN_vkGetBufferOpaqueCaptureAddress(_device, _info) => 0_u64;
    PFN_vkGetDeviceMemoryOpaqueCaptureAddress(_device, _info) => 0_u64;
}
