//! Creating and destroying the objects through which commands reach images.
//!
//! Every function here has the safety contract of the Vulkan call that it stands for.

use ash::vk;

use super::{slice, with_device};
use crate::{
    engine::resources::{Attachment, DescriptorSet, ImageState, Resources},
    vulkan::image::aspects,
};

type Allocator<'a> = *const vk::AllocationCallbacks<'a>;

table! {
    PFN_vkCreateImage => create_image,
    PFN_vkDestroyImage => destroy_image,
    PFN_vkCreateImageView => create_image_view,
    PFN_vkDestroyImageView => destroy_image_view,
    PFN_vkCreateBuffer => create_buffer,
    PFN_vkDestroyBuffer => destroy_buffer,
    PFN_vkCreateRenderPass => create_render_pass,
    PFN_vkDestroyRenderPass => destroy_render_pass,
    PFN_vkCreateFramebuffer => create_framebuffer,
    PFN_vkDestroyFramebuffer => destroy_framebuffer,
    PFN_vkUpdateDescriptorSets => update_descriptor_sets,
    PFN_vkFreeDescriptorSets => free_descriptor_sets,
    PFN_vkSetDebugUtilsObjectNameEXT => ignore_name,
}

/// Defines a pair of hooks. `$adjust` may change the create info, and `$note` records the object.
macro_rules! tracked {
    ($handle:ident, $info:ident, $create:ident, $destroy:ident, $adjust:expr, $note:expr, $forget:expr) => {
        unsafe extern "system" fn $create(
            device: vk::Device,
            info: *const vk::$info,
            _: Allocator,
            out: *mut vk::$handle,
        ) -> vk::Result {
            // SAFETY: the arguments are wgpu's, for this very call.
            with_device(device, |shim| unsafe {
                let info = $adjust(*info);
                let result =
                    (shim.gpu.device.fp_v1_0().$create)(device, &info, std::ptr::null(), out);
                if result == vk::Result::SUCCESS {
                    $note(&mut shim.executor.lock().resources, *out, &info);
                }
                result
            })
        }

        unsafe extern "system" fn $destroy(device: vk::Device, handle: vk::$handle, _: Allocator) {
            let forget: fn(&mut Resources, &vk::$handle) = $forget;
            let _ = with_device(device, |shim| {
                forget(&mut shim.executor.lock().resources, &handle);
                // SAFETY: the arguments are wgpu's, for this very call.
                unsafe { shim.gpu.device.$destroy(handle, None) };
                vk::Result::SUCCESS
            });
        }
    };
}

use std::convert::identity as as_given;

tracked!(
    Image,
    ImageCreateInfo,
    create_image,
    destroy_image,
    make_portable,
    note_image,
    |all, image| drop(all.images.remove(image))
);
tracked!(
    ImageView,
    ImageViewCreateInfo,
    create_image_view,
    destroy_image_view,
    as_given,
    note_view,
    |all, view| _ = all.views.remove(view)
);
tracked!(
    RenderPass,
    RenderPassCreateInfo,
    create_render_pass,
    destroy_render_pass,
    as_given,
    note_render_pass,
    |all, pass| drop(all.render_passes.remove(pass))
);
tracked!(
    Framebuffer,
    FramebufferCreateInfo,
    create_framebuffer,
    destroy_framebuffer,
    as_given,
    note_framebuffer,
    |all, framebuffer| drop(all.framebuffers.remove(framebuffer))
);
tracked!(
    Buffer,
    BufferCreateInfo,
    create_buffer,
    destroy_buffer,
    as_given,
    note_buffer,
    |all, buffer| {
        all.read_backs.remove(buffer);
        all.writable.remove(buffer);
    }
);

/// Any image that a device can write may have to be copied to another.
fn make_portable(mut info: vk::ImageCreateInfo) -> vk::ImageCreateInfo {
    use vk::ImageUsageFlags as Usage;
    if info.samples == vk::SampleCountFlags::TYPE_1
        && aspects(info.format).next().is_some()
        && !info.usage.contains(Usage::TRANSIENT_ATTACHMENT)
    {
        info.usage |= Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
    }
    info
}

fn note_image(all: &mut Resources, image: vk::Image, info: &vk::ImageCreateInfo) {
    all.images.insert(image, ImageState::new(info));
}

fn note_view(all: &mut Resources, view: vk::ImageView, info: &vk::ImageViewCreateInfo) {
    all.views.extend(all.view(info.image, info.subresource_range).map(|planes| (view, planes)));
}

/// wgpu lets a buffer that the host reads be nothing else but the end of a copy.
fn note_buffer(all: &mut Resources, buffer: vk::Buffer, info: &vk::BufferCreateInfo) {
    all.read_backs.extend((info.usage == vk::BufferUsageFlags::TRANSFER_DST).then_some(buffer));
}

unsafe fn note_render_pass(
    all: &mut Resources,
    pass: vk::RenderPass,
    info: &vk::RenderPassCreateInfo,
) {
    let attachment = |description: &vk::AttachmentDescription| {
        let load_op = |aspect| {
            if aspect == vk::ImageAspectFlags::STENCIL {
                description.stencil_load_op
            } else {
                description.load_op
            }
        };
        Attachment {
            loads: aspects(description.format)
                .any(|(aspect, _)| load_op(aspect) == vk::AttachmentLoadOp::LOAD),
            read_only: description.initial_layout
                == vk::ImageLayout::DEPTH_STENCIL_READ_ONLY_OPTIMAL,
        }
    };
    // SAFETY: the info is valid.
    all.render_passes.insert(
        pass,
        unsafe { slice(info.p_attachments, info.attachment_count) }
            .iter()
            .map(attachment)
            .collect(),
    );
}

unsafe fn note_framebuffer(
    all: &mut Resources,
    framebuffer: vk::Framebuffer,
    info: &vk::FramebufferCreateInfo,
) {
    // SAFETY: the info is valid.
    let views = unsafe { slice(info.p_attachments, info.attachment_count) }
        .iter()
        .map(|view| all.views[view].clone())
        .collect();
    all.framebuffers.insert(framebuffer, views);
}

/// wgpu writes each set once, in a call of its own.
unsafe extern "system" fn update_descriptor_sets(
    device: vk::Device,
    count: u32,
    writes: *const vk::WriteDescriptorSet,
    copy_count: u32,
    copies: *const vk::CopyDescriptorSet,
) {
    use vk::DescriptorType as Type;
    // SAFETY: the arguments are wgpu's, and each write's type tells which of its lists is valid.
    let _ = with_device(device, |shim| unsafe {
        let writes = slice(writes, count);
        shim.gpu.device.update_descriptor_sets(writes, slice(copies, copy_count));
        let (all, mut set) = (&mut shim.executor.lock().resources, DescriptorSet::default());
        for write in writes {
            let views = || {
                slice(write.p_image_info, write.descriptor_count)
                    .iter()
                    .filter_map(|info| all.views.get(&info.image_view).cloned())
            };
            match write.descriptor_type {
                Type::SAMPLED_IMAGE | Type::COMBINED_IMAGE_SAMPLER => set.sampled.extend(views()),
                Type::STORAGE_IMAGE => set.storage_images.extend(views()),
                Type::STORAGE_BUFFER | Type::STORAGE_BUFFER_DYNAMIC => {
                    set.storage_buffers.extend(
                        slice(write.p_buffer_info, write.descriptor_count)
                            .iter()
                            .map(|info| info.buffer),
                    );
                }
                _ => {}
            }
        }
        all.sets.extend(writes.first().map(|write| (write.dst_set, set)));
        vk::Result::SUCCESS
    });
}

unsafe extern "system" fn free_descriptor_sets(
    device: vk::Device,
    pool: vk::DescriptorPool,
    count: u32,
    sets: *const vk::DescriptorSet,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    with_device(device, |shim| unsafe {
        let all = &mut shim.executor.lock().resources;
        slice(sets, count).iter().for_each(|set| drop(all.sets.remove(set)));
        (shim.gpu.device.fp_v1_0().free_descriptor_sets)(device, pool, count, sets)
    })
}

/// wgpu is told that `VK_EXT_debug_utils` is on, so that it names its passes. The driver is not.
unsafe extern "system" fn ignore_name(
    _: vk::Device,
    _: *const vk::DebugUtilsObjectNameInfoEXT,
) -> vk::Result {
    vk::Result::SUCCESS
}
