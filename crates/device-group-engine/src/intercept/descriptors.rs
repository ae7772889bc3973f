//! The hooks for descriptor pools and sets, which are only numbers until a submission binds them.

use std::{
    ffi::c_void,
    ptr::null,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use ash::vk::{self, Handle};
use device_group_vulkan::Result;

use super::{
    hook::{Allocator, extension, slice, unexpected},
    interceptor::{Interceptor, with_device},
};
use crate::track::{Change, Descriptor, DescriptorInfo, SetLayout};

table! {
    PFN_vkCreateDescriptorSetLayout => create_layout,
    PFN_vkCreateDescriptorPool => create_pool,
    PFN_vkResetDescriptorPool => reset_pool,
    PFN_vkDestroyDescriptorPool => destroy_pool,
    PFN_vkAllocateDescriptorSets => allocate,
    PFN_vkUpdateDescriptorSets => update,
    PFN_vkFreeDescriptorSets => free,
    PFN_vkCreateDescriptorUpdateTemplate => create_template,
    PFN_vkDestroyDescriptorUpdateTemplate => destroy_template,
    PFN_vkUpdateDescriptorSetWithTemplate => update_with_template,
}

static NEXT_HANDLE: AtomicU64 = AtomicU64::new(1);

/// Whether wgpu has this type of descriptor. The shader analysis knows no other.
fn is_of_wgpu(kind: vk::DescriptorType) -> bool {
    use vk::DescriptorType as Type;
    ![
        Type::COMBINED_IMAGE_SAMPLER,
        Type::UNIFORM_TEXEL_BUFFER,
        Type::STORAGE_TEXEL_BUFFER,
        Type::INPUT_ATTACHMENT,
    ]
    .contains(&kind)
}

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
        let mut bindings = Vec::from_iter(
            bindings.iter().map(|it| (it.binding, it.descriptor_type, it.descriptor_count)),
        );
        bindings.sort_unstable();
        if bindings.iter().any(|it| !is_of_wgpu(it.1)) {
            interceptor.note_unfollowed("combined samplers, texel buffers or input attachments");
        }
        let layout = SetLayout { bindings, is_bindless: (*info).flags.contains(bindless) };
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
    unsafe { out.write(Handle::from_raw(NEXT_HANDLE.fetch_add(1, Relaxed))) };
    vk::Result::SUCCESS
}

extern "system" fn reset_pool(
    device: vk::Device,
    pool: vk::DescriptorPool,
    _: vk::DescriptorPoolResetFlags,
) -> vk::Result {
    with_device(device, |interceptor| {
        interceptor.note(Change::PoolReset(pool));
        vk::Result::SUCCESS
    })
}

unsafe extern "system" fn destroy_pool(device: vk::Device, pool: vk::DescriptorPool, _: Allocator) {
    let _ = reset_pool(device, pool, Default::default());
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::DescriptorSetAllocateInfo,
    out: *mut vk::DescriptorSet,
) -> vk::Result {
    // SAFETY: wgpu gives as many layouts as its count says, and room for a set of each.
    with_device(device, |interceptor| unsafe {
        let layouts = slice((*info).p_set_layouts, (*info).descriptor_set_count);
        for (at, &layout) in layouts.iter().enumerate() {
            let set = Handle::from_raw(NEXT_HANDLE.fetch_add(1, Relaxed));
            interceptor.note(Change::Set(set, layout, (*info).descriptor_pool));
            out.add(at).write(set);
        }
        vk::Result::SUCCESS
    })
}

/// The descriptors of one write, of which `source` gives the addresses by their index.
///
/// # Safety
/// Each address must be that of what Vulkan takes for this type of descriptor.
unsafe fn read(
    (binding, first, count): (u32, u32, u32),
    kind: vk::DescriptorType,
    source: impl Fn(Form, usize) -> *const c_void,
    all: &mut Vec<Descriptor>,
) -> Result<()> {
    let form = Form::of(kind)?;
    all.extend((0..count).map(|at| {
        let address = source(form, at as usize);
        // SAFETY: the caller's contract covers the address, which a template need not align.
        let info = unsafe {
            match form {
                Form::Image => DescriptorInfo::Image(std::ptr::read_unaligned(address.cast())),
                Form::Buffer => DescriptorInfo::Buffer(std::ptr::read_unaligned(address.cast())),
                Form::Texels => DescriptorInfo::Texels(std::ptr::read_unaligned(address.cast())),
                Form::Structure => {
                    DescriptorInfo::Structure(std::ptr::read_unaligned(address.cast()))
                }
            }
        };
        Descriptor { binding, element: first + at, kind, info }
    }));
    Ok(())
}

/// How Vulkan takes a descriptor.
#[derive(Clone, Copy)]
enum Form {
    Image,
    Buffer,
    Texels,
    Structure,
}

impl Form {
    fn of(kind: vk::DescriptorType) -> Result<Self> {
        use vk::DescriptorType as Type;
        Ok(match kind {
            Type::SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE => Self::Image,
            Type::COMBINED_IMAGE_SAMPLER | Type::INPUT_ATTACHMENT => Self::Image,
            Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER => Self::Buffer,
            Type::UNIFORM_BUFFER_DYNAMIC | Type::STORAGE_BUFFER_DYNAMIC => Self::Buffer,
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => Self::Texels,
            Type::ACCELERATION_STRUCTURE_KHR => Self::Structure,
            _ => return Err(unexpected(&format!("vkUpdateDescriptorSets for a {kind:?}"))),
        })
    }
}

/// # Safety
/// The writes must be valid, and all for one set.
unsafe fn write_set(interceptor: &Interceptor, writes: &[vk::WriteDescriptorSet]) {
    let mut all = Vec::with_capacity(writes.len());
    for write in writes {
        // SAFETY: a valid write has as many descriptors as it counts, in the list for their form.
        interceptor.check(unsafe {
            let source = |form, at| match form {
                Form::Image => write.p_image_info.add(at).cast(),
                Form::Buffer => write.p_buffer_info.add(at).cast(),
                Form::Texels => write.p_texel_buffer_view.add(at).cast(),
                Form::Structure => {
                    extension::<vk::WriteDescriptorSetAccelerationStructureKHR>(write.p_next)
                        .map_or(null(), |it| it.p_acceleration_structures.add(at).cast())
                }
            };
            let place = (write.dst_binding, write.dst_array_element, write.descriptor_count);
            read(place, write.descriptor_type, source, &mut all)
        });
    }
    interceptor.note(Change::Descriptors(writes[0].dst_set, all));
}

unsafe extern "system" fn update(
    device: vk::Device,
    count: u32,
    writes: *const vk::WriteDescriptorSet,
    copy_count: u32,
    copies: *const vk::CopyDescriptorSet,
) {
    // SAFETY: Vulkan's callers give as many valid writes and copies as they count.
    let _ = with_device(device, |interceptor| unsafe {
        slice(writes, count)
            .chunk_by(|a, b| a.dst_set == b.dst_set)
            .for_each(|it| write_set(interceptor, it));
        for it in slice(copies, copy_count) {
            let from = (it.src_set, it.src_binding, it.src_array_element);
            let to = (it.dst_set, it.dst_binding, it.dst_array_element);
            interceptor.note(Change::DescriptorsCopied { from, to, count: it.descriptor_count });
        }
        vk::Result::SUCCESS
    });
}

/// What a template's handle points to.
type Template = Vec<vk::DescriptorUpdateTemplateEntry>;

unsafe extern "system" fn create_template(
    _: vk::Device,
    info: *const vk::DescriptorUpdateTemplateCreateInfo,
    _: Allocator,
    out: *mut vk::DescriptorUpdateTemplate,
) -> vk::Result {
    // SAFETY: Vulkan's callers give as many entries as they count, and room for a handle.
    unsafe {
        let entries: Template =
            slice((*info).p_descriptor_update_entries, (*info).descriptor_update_entry_count)
                .into();
        out.write(Handle::from_raw(Box::into_raw(Box::new(entries)) as u64));
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn destroy_template(
    _: vk::Device,
    template: vk::DescriptorUpdateTemplate,
    _: Allocator,
) {
    if !template.is_null() {
        // SAFETY: `create_template` boxed it, and Vulkan's callers destroy it once.
        drop(unsafe { Box::from_raw(template.as_raw() as *mut Template) });
    }
}

unsafe extern "system" fn update_with_template(
    device: vk::Device,
    set: vk::DescriptorSet,
    template: vk::DescriptorUpdateTemplate,
    data: *const c_void,
) {
    // SAFETY: `create_template` made the handle, and Vulkan's callers give the data that its entries describe.
    let _ = with_device(device, |interceptor| unsafe {
        let mut all = Vec::new();
        for it in &*(template.as_raw() as *const Template) {
            let place = (it.dst_binding, it.dst_array_element, it.descriptor_count);
            let source = |_, at: usize| data.byte_add(it.offset + at * it.stride);
            interceptor.check(read(place, it.descriptor_type, source, &mut all));
        }
        interceptor.note(Change::Descriptors(set, all));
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
