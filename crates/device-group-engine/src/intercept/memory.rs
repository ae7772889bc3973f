//! The hooks that allocate memory and bind resources to it, which [`Staging`](super::staging::Staging)
//! has a say in.

use std::{ffi::c_void, ptr::null};

use ash::vk::{self, TaggedStructure};

use super::{
    hook::{Allocator, links, slice},
    interceptor::{Interceptor, with_device},
    objects,
};
use crate::{
    command::slices,
    track::{Change, Object},
};

table! {
    PFN_vkAllocateMemory => allocate,
    PFN_vkFreeMemory => free,
    PFN_vkMapMemory => map,
    PFN_vkUnmapMemory => unmap,
    PFN_vkGetBufferMemoryRequirements => requirements,
    PFN_vkGetBufferMemoryRequirements2 => requirements_2,
    PFN_vkGetDeviceBufferMemoryRequirements => requirements_of_new_buffer,
    PFN_vkGetDeviceImageMemoryRequirements => requirements_of_new_image,
    PFN_vkBindBufferMemory => bind_buffer,
    PFN_vkBindBufferMemory2 => bind_buffers,
    PFN_vkBindImageMemory => bind_image,
    PFN_vkBindImageMemory2 => bind_images,
}

/// What an allocation may chain and still be the group's alone. All else imports or exports it.
const INTERNAL: [vk::StructureType; 3] = [
    vk::MemoryAllocateFlagsInfo::STRUCTURE_TYPE,
    vk::MemoryDedicatedAllocateInfo::STRUCTURE_TYPE,
    vk::MemoryPriorityAllocateInfoEXT::STRUCTURE_TYPE,
];

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::MemoryAllocateInfo,
    _: Allocator,
    out: *mut vk::DeviceMemory,
) -> vk::Result {
    // SAFETY: wgpu gives a description that is valid for the types it was shown, and room for a handle.
    with_device(device, |interceptor| unsafe {
        let (group, made) = (&interceptor.gpu().group, interceptor.staging().allocate(&*info));
        let kind = group.memory.memory_types_as_slice().get((*info).memory_type_index as usize);
        if let (Ok(memory), Some(kind), 2..) = (made, kind, group.devices.len()) {
            let heap = group.memory.memory_heaps[kind.heap_index as usize];
            let is_external = links((*info).p_next).any(|it| !INTERNAL.contains(&it.0));
            let is_shared =
                is_external || !heap.flags.contains(vk::MemoryHeapFlags::MULTI_INSTANCE);
            interceptor.allocations().add(memory, is_shared);
        }
        made.map(|memory| out.write(memory)).err().unwrap_or_default()
    })
}

unsafe extern "system" fn map(
    device: vk::Device,
    memory: vk::DeviceMemory,
    offset: u64,
    size: u64,
    flags: vk::MemoryMapFlags,
    out: *mut *mut c_void,
) -> vk::Result {
    // SAFETY: wgpu gives mappable memory and room for a pointer.
    with_device(device, |interceptor| unsafe {
        let Some(start) = interceptor.staging().mapping(memory) else {
            return (interceptor.gpu().device.fp_v1_0().map_memory)(
                device, memory, offset, size, flags, out,
            );
        };
        out.write(std::ptr::with_exposed_provenance_mut(start + offset as usize));
        vk::Result::SUCCESS
    })
}

unsafe extern "system" fn unmap(device: vk::Device, memory: vk::DeviceMemory) {
    let _ = with_device(device, |interceptor| {
        if interceptor.staging().mapping(memory).is_none() {
            // SAFETY: Vulkan's callers unmap only what they have mapped.
            unsafe { interceptor.gpu().device.unmap_memory(memory) };
        }
        vk::Result::SUCCESS
    });
}

unsafe extern "system" fn free(device: vk::Device, memory: vk::DeviceMemory, _: Allocator) {
    let _ = with_device(device, |interceptor| {
        interceptor.allocations().remove(memory);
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

unsafe extern "system" fn requirements_2(
    device: vk::Device,
    info: *const vk::BufferMemoryRequirementsInfo2,
    out: *mut vk::MemoryRequirements2,
) {
    // SAFETY: Vulkan's callers give a live buffer of this device, and a valid chain for the answer.
    let _ = with_device(device, |interceptor| unsafe {
        if !slices::is_slice((*info).buffer) {
            interceptor.gpu().device.get_buffer_memory_requirements2(&*info, &mut *out);
            return vk::Result::SUCCESS;
        }
        (*out).memory_requirements = interceptor.staging().requirements((*info).buffer);
        let is_dedicated = |it: &(_, _)| it.0 == vk::MemoryDedicatedRequirements::STRUCTURE_TYPE;
        if let Some((_, found)) = links((*out).p_next).find(is_dedicated) {
            let it = &mut *found.cast_mut().cast::<vk::MemoryDedicatedRequirements>();
            (it.prefers_dedicated_allocation, it.requires_dedicated_allocation) =
                (vk::FALSE, vk::FALSE);
        }
        vk::Result::SUCCESS
    });
}

/// The hooks change a description, so only a resource that they have made can tell what it needs.
unsafe extern "system" fn requirements_of_new_buffer(
    device: vk::Device,
    info: *const vk::DeviceBufferMemoryRequirements,
    out: *mut vk::MemoryRequirements2,
) {
    let mut query = vk::BufferMemoryRequirementsInfo2::default();
    // SAFETY: Vulkan's callers give a valid description and room for the answer. Nothing uses the buffer.
    unsafe {
        if objects::create_buffer(device, (*info).p_create_info, null(), &mut query.buffer)
            == vk::Result::SUCCESS
        {
            requirements_2(device, &query, out);
            objects::destroy_buffer(device, query.buffer, null());
        }
    }
}

unsafe extern "system" fn requirements_of_new_image(
    device: vk::Device,
    info: *const vk::DeviceImageMemoryRequirements,
    out: *mut vk::MemoryRequirements2,
) {
    // SAFETY: Vulkan's callers give a valid description and room for the answer. Nothing uses the image.
    let _ = with_device(device, |interceptor| unsafe {
        let mut query = vk::ImageMemoryRequirementsInfo2::default();
        let made = objects::create_image(device, (*info).p_create_info, null(), &mut query.image);
        if made == vk::Result::SUCCESS {
            interceptor.gpu().device.get_image_memory_requirements2(&query, &mut *out);
            objects::destroy_image(device, query.image, null());
        }
        made
    });
}

/// Notes a resource's place. Tells whether the memory is shared.
fn occupy(
    interceptor: &Interceptor,
    resource: impl vk::Handle,
    memory: vk::DeviceMemory,
    offset: u64,
    size: u64,
) -> bool {
    let mut allocations = interceptor.allocations();
    let (is_own, is_shared) = (
        allocations.occupy(resource, memory, offset..offset + size),
        allocations.is_shared(memory),
    );
    drop(allocations);
    if !is_own {
        interceptor.note_unfollowed("resources that alias one another's memory");
    }
    is_shared
}

unsafe extern "system" fn bind_buffer(
    device: vk::Device,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    // SAFETY: wgpu binds a buffer once, to memory that meets the requirements it was given.
    with_device(device, |interceptor| unsafe {
        let is_of_host = slices::is_slice(buffer) || interceptor.host_buffers().contains(&buffer);
        if !is_of_host
            && occupy(
                interceptor,
                buffer,
                memory,
                offset,
                interceptor.staging().requirements(buffer).size,
            )
        {
            interceptor.note(Change::Shared(buffer));
        }
        interceptor.staging().bind(buffer, memory, offset).err().unwrap_or_default()
    })
}

unsafe extern "system" fn bind_buffers(
    device: vk::Device,
    count: u32,
    all: *const vk::BindBufferMemoryInfo,
) -> vk::Result {
    // SAFETY: Vulkan's callers give `count` valid bindings.
    unsafe {
        slice(all, count)
            .iter()
            .try_for_each(|it| bind_buffer(device, it.buffer, it.memory, it.memory_offset).result())
    }
    .err()
    .unwrap_or_default()
}

/// # Safety
/// The image must be alive.
unsafe fn place_image(
    interceptor: &Interceptor,
    image: vk::Image,
    memory: vk::DeviceMemory,
    offset: u64,
) {
    // SAFETY: the caller's image is alive.
    let size = unsafe { interceptor.gpu().device.get_image_memory_requirements(image) }.size;
    // Every device would change its layout.
    if occupy(interceptor, image, memory, offset, size) {
        interceptor.note_unfollowed("an image in host memory or in external memory");
    }
}

unsafe extern "system" fn bind_image(
    device: vk::Device,
    image: vk::Image,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    // SAFETY: wgpu binds an image once, to memory that meets its requirements.
    with_device(device, |interceptor| unsafe {
        place_image(interceptor, image, memory, offset);
        interceptor.gpu().device.bind_image_memory(image, memory, offset).err().unwrap_or_default()
    })
}

unsafe extern "system" fn bind_images(
    device: vk::Device,
    count: u32,
    all: *const vk::BindImageMemoryInfo,
) -> vk::Result {
    // SAFETY: Vulkan's callers give `count` valid bindings.
    with_device(device, |interceptor| unsafe {
        for it in slice(all, count) {
            match it.p_next.is_null() {
                true => place_image(interceptor, it.image, it.memory, it.memory_offset),
                false => interceptor.note_unfollowed("an image that is bound in parts"),
            }
        }
        interceptor.gpu().device.bind_image_memory2(slice(all, count)).err().unwrap_or_default()
    })
}
