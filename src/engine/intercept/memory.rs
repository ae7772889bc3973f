//! The hooks that allocate memory and bind buffers to it, which [`Staging`](super::staging::Staging)
//! has a say in.

use ash::vk;

use super::{hook::Allocator, interceptor::with_device};
use crate::engine::track::Object;

table! {
    PFN_vkAllocateMemory => allocate,
    PFN_vkFreeMemory => free,
    PFN_vkMapMemory => map,
    PFN_vkGetBufferMemoryRequirements => requirements,
    PFN_vkBindBufferMemory => bind,
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::MemoryAllocateInfo,
    _: Allocator,
    out: *mut vk::DeviceMemory,
) -> vk::Result {
    // SAFETY: wgpu gives a description that is valid for the types it was shown, and room for a handle.
    with_device(device, |interceptor| unsafe {
        let made = interceptor.staging().allocate(&*info);
        made.map(|memory| out.write(memory)).err().unwrap_or_default()
    })
}

unsafe extern "system" fn map(
    device: vk::Device,
    memory: vk::DeviceMemory,
    offset: u64,
    size: u64,
    flags: vk::MemoryMapFlags,
    out: *mut *mut std::ffi::c_void,
) -> vk::Result {
    // SAFETY: wgpu gives mappable memory and room for a pointer, which is read only once it is there.
    with_device(device, |interceptor| unsafe {
        let mapped = (interceptor.gpu().device.fp_v1_0().map_memory)(
            device, memory, offset, size, flags, out,
        );
        if (mapped, offset, size) == (vk::Result::SUCCESS, 0, vk::WHOLE_SIZE) {
            interceptor.staging().note_mapping(memory, (*out).expose_provenance());
        }
        mapped
    })
}

unsafe extern "system" fn free(device: vk::Device, memory: vk::DeviceMemory, _: Allocator) {
    let _ = with_device(device, |interceptor| {
        if !interceptor.staging().take_back(memory) {
            interceptor.release(Object::Memory(memory));
        }
        vk::Result::SUCCESS
    });
}

unsafe extern "system" fn requirements(
    device: vk::Device,
    buffer: vk::Buffer,
    out: *mut vk::MemoryRequirements,
) {
    // SAFETY: wgpu gives a live buffer of this device, and room for the answer.
    let _ = with_device(device, |interceptor| unsafe {
        out.write(interceptor.staging().requirements(buffer));
        vk::Result::SUCCESS
    });
}

unsafe extern "system" fn bind(
    device: vk::Device,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    // SAFETY: wgpu binds a buffer once, to memory that meets the requirements it was given.
    with_device(device, |interceptor| unsafe {
        interceptor.staging().bind(buffer, memory, offset).err().unwrap_or_default()
    })
}
