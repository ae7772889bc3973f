//! Descriptor layouts, pools, sets and updates.

use std::{collections::HashSet, ffi::c_void, sync::Arc};

use ash::{prelude::VkResult, vk, vk::DescriptorType as Type, vk::Handle};

use super::lower::wrapped;
use super::{
    chain,
    device::Device,
    handle::Wrapped,
    lower::{Lower, Target},
};
use crate::{MAX_DEVICES, raw::slice};

wrapped! {
    DescriptorPool: Pool,
    DescriptorSet: FixedSamplers,
    DescriptorSetLayout: FixedSamplers,
    DescriptorUpdateTemplate: Template,
}

/// The bindings with immutable samplers. An update's sampler field may hold anything for these.
pub(crate) type FixedSamplers = Arc<[u32]>;
pub(crate) type Pool = HashSet<vk::DescriptorSet>;
pub(crate) type Template = Vec<vk::DescriptorUpdateTemplateEntry>;

pub(crate) fn takes_sampler(kind: Type) -> bool {
    matches!(kind, Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER)
}

pub(crate) unsafe fn fixed_samplers(info: &vk::DescriptorSetLayoutCreateInfo) -> FixedSamplers {
    let fixed = |b: &&vk::DescriptorSetLayoutBinding| {
        takes_sampler(b.descriptor_type) && !b.p_immutable_samplers.is_null()
    };
    slice(info.p_bindings, info.binding_count).iter().filter(fixed).map(|b| b.binding).collect()
}

pub(crate) unsafe fn release_sets(pool: vk::DescriptorPool) {
    for set in pool.data_mut().drain() {
        set.release();
    }
}

pub(crate) unsafe fn allocate(
    device: &Device,
    info: &vk::DescriptorSetAllocateInfo,
    out: *mut vk::DescriptorSet,
) -> VkResult<()> {
    let layouts = slice(info.p_set_layouts, info.descriptor_set_count);
    out.write_bytes(0, layouts.len());
    // If one device's pool runs out, the earlier devices' sets go when the pool is reset.
    let mut below = vec![[0; MAX_DEVICES]; layouts.len()];
    device.each(|driver, to| {
        for (handles, set) in
            below.iter_mut().zip(driver.allocate_descriptor_sets(&to.value(*info))?)
        {
            handles[to.device] = set.as_raw();
        }
        Ok(())
    })?;
    for (index, (handles, layout)) in below.into_iter().zip(layouts).enumerate() {
        let set = vk::DescriptorSet::wrap(handles, layout.data().clone());
        info.descriptor_pool.data_mut().insert(set);
        *out.add(index) = set;
    }
    Ok(())
}

/// Which of a write's arrays a descriptor type reads.
enum Source {
    Image,
    Buffer,
    TexelBuffer,
    Inline,
    Structure,
}

fn source(kind: Type) -> Source {
    match kind {
        Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => Source::TexelBuffer,
        Type::UNIFORM_BUFFER
        | Type::STORAGE_BUFFER
        | Type::UNIFORM_BUFFER_DYNAMIC
        | Type::STORAGE_BUFFER_DYNAMIC => Source::Buffer,
        Type::INLINE_UNIFORM_BLOCK => Source::Inline,
        Type::ACCELERATION_STRUCTURE_KHR => Source::Structure,
        _ => Source::Image,
    }
}

impl Lower for vk::WriteDescriptorSet<'_> {
    unsafe fn lower(&mut self, to: &Target) {
        let (kind, count) = (self.descriptor_type, self.descriptor_count);
        match source(kind) {
            Source::Buffer => self.p_buffer_info = to.array(self.p_buffer_info, count),
            Source::TexelBuffer => {
                self.p_texel_buffer_view = to.array(self.p_texel_buffer_view, count)
            }
            Source::Inline => {}
            Source::Structure => self.p_next = chain::lower(self.p_next, to),
            Source::Image => {
                let sampled =
                    takes_sampler(kind) && !self.dst_set.data().contains(&self.dst_binding);
                let lowered =
                    slice(self.p_image_info, count).iter().map(|info| vk::DescriptorImageInfo {
                        sampler: if sampled { to.value(info.sampler) } else { vk::Sampler::null() },
                        image_view: if kind == Type::SAMPLER {
                            vk::ImageView::null()
                        } else {
                            to.value(info.image_view)
                        },
                        image_layout: info.image_layout,
                    });
                self.p_image_info = to.arena.alloc_slice_fill_iter(lowered).as_ptr();
            }
        }
        self.dst_set.lower(to);
    }
}

pub(crate) unsafe fn update(
    device: &Device,
    writes: &[vk::WriteDescriptorSet],
    copies: &[vk::CopyDescriptorSet],
) {
    let (write_count, copy_count) = (writes.len() as u32, copies.len() as u32);
    let _ = device.each(|below, to| {
        let (writes, copies) =
            (to.array(writes.as_ptr(), write_count), to.array(copies.as_ptr(), copy_count));
        below.update_descriptor_sets(slice(writes, write_count), slice(copies, copy_count));
        Ok(())
    });
}

/// A template is unpacked into ordinary writes, so its handles are lowered like any others.
pub(crate) unsafe fn update_with_template(
    device: &Device,
    set: vk::DescriptorSet,
    template: &Template,
    data: *const c_void,
) {
    unsafe fn gather<T>(
        arena: &bumpalo::Bump,
        entry: &vk::DescriptorUpdateTemplateEntry,
        first: *const c_void,
    ) -> *const T {
        let read = |index| first.byte_add(index * entry.stride).cast::<T>().read_unaligned();
        arena.alloc_slice_fill_with(entry.descriptor_count as usize, read).as_ptr()
    }
    let arena = bumpalo::Bump::new();
    let write = |entry: &vk::DescriptorUpdateTemplateEntry| {
        let first = data.byte_add(entry.offset);
        let mut write = vk::WriteDescriptorSet::default()
            .dst_set(set)
            .dst_binding(entry.dst_binding)
            .dst_array_element(entry.dst_array_element)
            .descriptor_type(entry.descriptor_type)
            .descriptor_count(entry.descriptor_count);
        match source(entry.descriptor_type) {
            Source::Image => write.p_image_info = gather(&arena, entry, first),
            Source::Buffer => write.p_buffer_info = gather(&arena, entry, first),
            Source::TexelBuffer => write.p_texel_buffer_view = gather(&arena, entry, first),
            Source::Structure => {
                let all = slice(gather(&arena, entry, first), entry.descriptor_count);
                let all = vk::WriteDescriptorSetAccelerationStructureKHR::default()
                    .acceleration_structures(all);
                write.p_next = std::ptr::from_ref(arena.alloc(all)).cast();
            }
            Source::Inline => {
                let block = vk::WriteDescriptorSetInlineUniformBlock::default()
                    .data(slice(first.cast(), entry.descriptor_count));
                write.p_next = std::ptr::from_ref(arena.alloc(block)).cast();
            }
        }
        write
    };
    update(device, &template.iter().map(write).collect::<Vec<_>>(), &[]);
}
