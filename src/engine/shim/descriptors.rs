//! Descriptor pools and sets that are only numbers, until the [executor](crate::engine::bind_groups)
//! needs them. Every function here has the safety contract of the Vulkan call that it stands for.

use std::{
    ptr::null,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use ash::vk::{self, Handle};

use super::{Allocator, slice, with_device};
use crate::engine::{
    bind_groups::{Descriptor, Info, Shelf},
    journal::Change,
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
    // SAFETY: the arguments are wgpu's, for this very call.
    with_device(device, |shim| unsafe {
        let create = shim.gpu.device.fp_v1_0().create_descriptor_set_layout;
        let bindless = vk::DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND_POOL;
        let bindings = slice((*info).p_bindings, (*info).binding_count);
        shim.note_if(create(device, info, null(), out), || {
            Change::Layout(*out, Box::new(Shelf::new(bindings, (*info).flags.contains(bindless))))
        })
    })
}

unsafe extern "system" fn create_pool(
    _: vk::Device,
    _: *const vk::DescriptorPoolCreateInfo,
    _: Allocator,
    out: *mut vk::DescriptorPool,
) -> vk::Result {
    // SAFETY: the caller gives room for one handle.
    unsafe { out.write(Handle::from_raw(1)) };
    vk::Result::SUCCESS
}

unsafe extern "system" fn destroy_pool(_: vk::Device, _: vk::DescriptorPool, _: Allocator) {}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::DescriptorSetAllocateInfo,
    out: *mut vk::DescriptorSet,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, with room for a set of each layout.
    with_device(device, |shim| unsafe {
        let layouts = slice((*info).p_set_layouts, (*info).descriptor_set_count);
        for (at, &layout) in layouts.iter().enumerate() {
            let set = Handle::from_raw(NEXT_SET.fetch_add(1, Relaxed));
            shim.note(Change::Set(set, layout));
            out.add(at).write(set);
        }
        vk::Result::SUCCESS
    })
}

/// wgpu writes each set once, in a call of its own, and each array from its start. It copies none.
unsafe extern "system" fn update(
    device: vk::Device,
    count: u32,
    writes: *const vk::WriteDescriptorSet,
    _: u32,
    _: *const vk::CopyDescriptorSet,
) {
    // SAFETY: the arguments are wgpu's, which leaves null the lists that a write does not use.
    let _ = with_device(device, |shim| unsafe {
        let writes = slice(writes, count);
        let mut all = Vec::with_capacity(writes.len());
        for write in writes {
            let (binding, kind) = (write.dst_binding, write.descriptor_type);
            let descriptor = |info| Descriptor { binding, kind, info };
            if !write.p_image_info.is_null() {
                let images = slice(write.p_image_info, write.descriptor_count);
                all.extend(images.iter().map(|&it| descriptor(Info::Image(it))));
            } else if !write.p_buffer_info.is_null() {
                let buffers = slice(write.p_buffer_info, write.descriptor_count);
                all.extend(buffers.iter().map(|&it| descriptor(Info::Buffer(it))));
            }
        }
        if let Some(first) = writes.first() {
            shim.note(Change::Descriptors(first.dst_set, all));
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
    // SAFETY: the arguments are wgpu's, for this very call.
    let sets = unsafe { slice(sets, count) };
    with_device(device, |shim| {
        sets.iter().for_each(|&set| shim.note(Change::SetFreed(set)));
        vk::Result::SUCCESS
    })
}
