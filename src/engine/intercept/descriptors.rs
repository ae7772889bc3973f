//! The hooks for descriptor pools and sets, which are only numbers until a submission binds them.

use std::{
    ptr::null,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use ash::vk::{self, Handle};

use super::{
    hook::{Allocator, expect, slice, sole_extension, unexpected},
    interceptor::with_device,
};
use crate::{
    engine::track::{Change, Descriptor, DescriptorInfo, SetLayout},
    vulkan::Result,
};

table! {
    PFN_vkCreateDescriptorSetLayout => create_layout,
    PFN_vkCreateDescriptorPool => create_pool,
    PFN_vkDestroyDescriptorPool => destroy_pool,
    PFN_vkAllocateDescriptorSets => allocate,
    PFN_vkUpdateDescriptorSets => update,
    PFN_vkFreeDescriptorSets => free,
}

static NEXT_SET: AtomicU64 = AtomicU64::new(1);

unsafe extern "system" fn create_layout(
    device: vk::Device,
    info: *const vk::DescriptorSetLayoutCreateInfo,
    _: Allocator,
    out: *mut vk::DescriptorSetLayout,
) -> vk::Result {
    // SAFETY: wgpu gives a valid description and room for a handle, which is read only once it is made.
    with_device(device, |interceptor| unsafe {
        let create = interceptor.gpu().device.fp_v1_0().create_descriptor_set_layout;
        let bindless = vk::DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND_POOL;
        let bindings = slice((*info).p_bindings, (*info).binding_count);
        let layout = SetLayout {
            descriptors: bindings
                .iter()
                .map(|it| (it.descriptor_type, it.descriptor_count))
                .collect(),
            is_bindless: (*info).flags.contains(bindless),
        };
        interceptor.note_if(create(device, info, null(), out), || Change::SetLayout(*out, layout))
    })
}

unsafe extern "system" fn create_pool(
    _: vk::Device,
    _: *const vk::DescriptorPoolCreateInfo,
    _: Allocator,
    out: *mut vk::DescriptorPool,
) -> vk::Result {
    // SAFETY: Vulkan's callers give room for one handle.
    unsafe { out.write(Handle::from_raw(1)) };
    vk::Result::SUCCESS
}

unsafe extern "system" fn destroy_pool(_: vk::Device, _: vk::DescriptorPool, _: Allocator) {}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::DescriptorSetAllocateInfo,
    out: *mut vk::DescriptorSet,
) -> vk::Result {
    // SAFETY: wgpu gives as many layouts as its count says, and room for a set of each.
    with_device(device, |interceptor| unsafe {
        let layouts = slice((*info).p_set_layouts, (*info).descriptor_set_count);
        for (at, &layout) in layouts.iter().enumerate() {
            let set = Handle::from_raw(NEXT_SET.fetch_add(1, Relaxed));
            interceptor.note(Change::Set(set, layout));
            out.add(at).write(set);
        }
        vk::Result::SUCCESS
    })
}

/// wgpu writes each set once, in a call of its own, and each array from its start.
///
/// # Safety
/// The writes must be valid.
unsafe fn descriptors_of(writes: &[vk::WriteDescriptorSet]) -> Result<Vec<Descriptor>> {
    use vk::DescriptorType as Type;
    let mut all = Vec::with_capacity(writes.len());
    for write in writes {
        let is_whole = write.dst_set == writes[0].dst_set && write.dst_array_element == 0;
        expect(is_whole, "vkUpdateDescriptorSets for several sets, or for a part of an array")?;
        let (binding, kind, count) =
            (write.dst_binding, write.descriptor_type, write.descriptor_count);
        let descriptor = |info| Descriptor { binding, kind, info };
        match kind {
            Type::SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE => {
                // SAFETY: a valid write of these types has `count` images.
                let images = unsafe { slice(write.p_image_info, count) };
                all.extend(images.iter().map(|&it| descriptor(DescriptorInfo::Image(it))));
            }
            Type::UNIFORM_BUFFER
            | Type::STORAGE_BUFFER
            | Type::UNIFORM_BUFFER_DYNAMIC
            | Type::STORAGE_BUFFER_DYNAMIC => {
                // SAFETY: a valid write of these types has `count` buffers.
                let buffers = unsafe { slice(write.p_buffer_info, count) };
                all.extend(buffers.iter().map(|&it| descriptor(DescriptorInfo::Buffer(it))));
            }
            Type::ACCELERATION_STRUCTURE_KHR => {
                // SAFETY: a valid write of this type has `count` structures in its chain.
                let structures = unsafe {
                    let found: Option<&vk::WriteDescriptorSetAccelerationStructureKHR> =
                        sole_extension(write.p_next, "vkUpdateDescriptorSets")?;
                    found.map_or(&[][..], |it| slice(it.p_acceleration_structures, count))
                };
                all.extend(structures.iter().map(|&it| descriptor(DescriptorInfo::Structure(it))));
            }
            _ => return Err(unexpected(&format!("vkUpdateDescriptorSets for a {kind:?}"))),
        }
    }
    Ok(all)
}

unsafe extern "system" fn update(
    device: vk::Device,
    count: u32,
    writes: *const vk::WriteDescriptorSet,
    copy_count: u32,
    _: *const vk::CopyDescriptorSet,
) {
    // SAFETY: wgpu gives `count` valid writes.
    let _ = with_device(device, |interceptor| unsafe {
        interceptor.check(expect(copy_count == 0, "vkUpdateDescriptorSets to copy descriptors"));
        if let writes @ [first, ..] = slice(writes, count)
            && let Some(descriptors) = interceptor.check(descriptors_of(writes))
        {
            interceptor.note(Change::Descriptors(first.dst_set, descriptors));
        }
        vk::Result::SUCCESS
    });
}

unsafe extern "system" fn free(
    device: vk::Device,
    _: vk::DescriptorPool,
    count: u32,
    sets: *const vk::DescriptorSet,
) -> vk::Result {
    // SAFETY: wgpu gives `count` sets.
    let sets = unsafe { slice(sets, count) };
    with_device(device, |interceptor| {
        sets.iter().for_each(|&set| interceptor.note(Change::SetFreed(set)));
        vk::Result::SUCCESS
    })
}
