//! Creating and destroying the objects through which commands reach images and buffers.
//!
//! A hook only adds to a journal, which the executor reads before it submits. So a thread that makes
//! an object never waits for a submission. Every function here has the safety contract of the Vulkan
//! call that it stands for.

use std::{ffi::CStr, ptr::null, sync::Arc};

use ash::vk::{self, Handle};

use super::{Allocator, Shim, slice, staging, with_device};
use crate::{
    engine::{
        journal::{Change, Object},
        known_passes,
        resources::{Attachment, BufferState, ImageState, RenderPass},
        shader::ShaderUse,
    },
    vulkan::image::aspects,
};

table! {
    PFN_vkCreateImage => create_image,
    PFN_vkCreateImageView => create_view,
    PFN_vkCreateBuffer => create_buffer,
    PFN_vkCreateRenderPass => create_render_pass,
    PFN_vkCreateFramebuffer => create_framebuffer,
    PFN_vkCreateShaderModule => create_module,
    PFN_vkCreateGraphicsPipelines => create_graphics_pipeline,
    PFN_vkCreateComputePipelines => create_compute_pipeline,
    PFN_vkSetDebugUtilsObjectNameEXT => set_name,
    PFN_vkDestroyImage => destroy_image,
    PFN_vkDestroyImageView => destroy_image_view,
    PFN_vkDestroyBuffer => destroy_buffer,
    PFN_vkDestroyRenderPass => destroy_render_pass,
    PFN_vkDestroyFramebuffer => destroy_framebuffer,
    PFN_vkDestroyShaderModule => destroy_shader_module,
    PFN_vkDestroyPipeline => destroy_pipeline,
    PFN_vkDestroyQueryPool => destroy_query_pool,
    PFN_vkDestroyDescriptorSetLayout => destroy_descriptor_set_layout,
}

macro_rules! destroyers {
    ($($name:ident($handle:ident),)*) => {$(
        unsafe extern "system" fn $name(device: vk::Device, handle: vk::$handle, _: Allocator) {
            let _ = with_device(device, |shim| {
                shim.note(Change::Destroyed(Object::$handle(handle)));
                vk::Result::SUCCESS
            });
        }
    )*};
}

destroyers! {
    destroy_image(Image),
    destroy_image_view(ImageView),
    destroy_render_pass(RenderPass),
    destroy_framebuffer(Framebuffer),
    destroy_shader_module(ShaderModule),
    destroy_pipeline(Pipeline),
    destroy_query_pool(QueryPool),
    destroy_descriptor_set_layout(DescriptorSetLayout),
}

impl Shim {
    /// Any image that a device can write may have to go to another: by copies, or if it is multisampled
    /// through a shader. Tells whether it can.
    fn make_transferable(&self, info: &mut vk::ImageCreateInfo) -> bool {
        use vk::ImageUsageFlags as Usage;
        if aspects(info.format).next().is_none() || info.usage.contains(Usage::TRANSIENT_ATTACHMENT)
        {
            return false;
        }
        if info.samples == vk::SampleCountFlags::TYPE_1 {
            info.usage |= Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
            return true;
        }
        let (group, usage) = (&self.gpu.group, info.usage | Usage::SAMPLED);
        // SAFETY: a query on a physical device of the instance.
        let offered = unsafe {
            let (instance, device) = (&group.instance.raw, group.devices[0]);
            instance.get_physical_device_image_format_properties(
                device,
                info.format,
                info.image_type,
                info.tiling,
                usage,
                info.flags,
            )
        };
        let can_sample = offered.is_ok_and(|offered| offered.sample_counts.contains(info.samples));
        info.usage = if can_sample { usage } else { info.usage };
        can_sample
    }
}

unsafe extern "system" fn create_image(
    device: vk::Device,
    info: *const vk::ImageCreateInfo,
    _: Allocator,
    out: *mut vk::Image,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, and the added usages are supported.
    with_device(device, |shim| unsafe {
        let mut info = *info;
        let transferable = shim.make_transferable(&mut info);
        let made = (shim.gpu.device.fp_v1_0().create_image)(device, &info, null(), out);
        shim.note_if(made, || Change::Image(*out, ImageState::new(&info, transferable)))
    })
}

unsafe extern "system" fn create_view(
    device: vk::Device,
    info: *const vk::ImageViewCreateInfo,
    _: Allocator,
    out: *mut vk::ImageView,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    with_device(device, |shim| unsafe {
        let made = (shim.gpu.device.fp_v1_0().create_image_view)(device, info, null(), out);
        shim.note_if(made, || Change::View(*out, (*info).image, (*info).subresource_range))
    })
}

unsafe extern "system" fn create_buffer(
    device: vk::Device,
    info: *const vk::BufferCreateInfo,
    _: Allocator,
    out: *mut vk::Buffer,
) -> vk::Result {
    use vk::BufferUsageFlags as Usage;
    // SAFETY: the arguments are wgpu's; any buffer can be copied, and the families are the device's.
    with_device(device, |shim| unsafe {
        let (mut info, families) = (*info, &shim.gpu.families);
        if let Some(stand_in) = shim.create_stand_in(&info) {
            out.write(stand_in);
            return vk::Result::SUCCESS;
        }
        // wgpu lets a buffer that the host reads be nothing else but the end of a copy.
        let is_read_back = info.usage == Usage::TRANSFER_DST;
        if is_read_back && families.len() > 1 {
            info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(families);
        } else if !is_read_back && info.usage != Usage::TRANSFER_SRC {
            info.usage |= Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        }
        let made = staging::create_real(&shim.gpu, &info).map(|buffer| out.write(buffer));
        shim.note_if(made.err().unwrap_or_default(), || {
            Change::Buffer(*out, BufferState::new(info.size, is_read_back))
        })
    })
}

unsafe extern "system" fn destroy_buffer(device: vk::Device, buffer: vk::Buffer, _: Allocator) {
    // SAFETY: the arguments are wgpu's, for this very call.
    unsafe {
        if !staging::destroy(buffer) {
            let _ = with_device(device, |shim| {
                shim.note(Change::Destroyed(Object::Buffer(buffer)));
                vk::Result::SUCCESS
            });
        }
    }
}

unsafe extern "system" fn create_render_pass(
    device: vk::Device,
    info: *const vk::RenderPassCreateInfo,
    _: Allocator,
    out: *mut vk::RenderPass,
) -> vk::Result {
    let attachment = |it: &vk::AttachmentDescription| {
        let load_op = |aspect| {
            if aspect == vk::ImageAspectFlags::STENCIL { it.stencil_load_op } else { it.load_op }
        };
        Attachment {
            loads: aspects(it.format)
                .any(|(aspect, _)| load_op(aspect) == vk::AttachmentLoadOp::LOAD),
            read_only: it.initial_layout == vk::ImageLayout::DEPTH_STENCIL_READ_ONLY_OPTIMAL,
        }
    };
    // SAFETY: the arguments are wgpu's, which chains this one structure, for its one subpass, or none.
    with_device(device, |shim| unsafe {
        let made = (shim.gpu.device.fp_v1_0().create_render_pass)(device, info, null(), out);
        let multiview = (*info).p_next.cast::<vk::RenderPassMultiviewCreateInfo>().as_ref();
        let pass = RenderPass {
            attachments: slice((*info).p_attachments, (*info).attachment_count)
                .iter()
                .map(attachment)
                .collect(),
            layers: multiview.map_or(1, |multiview| *multiview.p_view_masks),
        };
        shim.note_if(made, || Change::RenderPass(*out, pass))
    })
}

unsafe extern "system" fn create_framebuffer(
    device: vk::Device,
    info: *const vk::FramebufferCreateInfo,
    _: Allocator,
    out: *mut vk::Framebuffer,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    with_device(device, |shim| unsafe {
        let made = (shim.gpu.device.fp_v1_0().create_framebuffer)(device, info, null(), out);
        let views = slice((*info).p_attachments, (*info).attachment_count);
        shim.note_if(made, || Change::Framebuffer(*out, views.into()))
    })
}

unsafe extern "system" fn create_module(
    device: vk::Device,
    info: *const vk::ShaderModuleCreateInfo,
    _: Allocator,
    out: *mut vk::ShaderModule,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    with_device(device, |shim| unsafe {
        let made = (shim.gpu.device.fp_v1_0().create_shader_module)(device, info, null(), out);
        let words = slice((*info).p_code, ((*info).code_size / 4) as u32);
        shim.note_if(made, || Change::Module(*out, Arc::new(ShaderUse::of(words))))
    })
}

/// wgpu makes one pipeline at a time.
unsafe extern "system" fn create_graphics_pipeline(
    device: vk::Device,
    cache: vk::PipelineCache,
    _: u32,
    info: *const vk::GraphicsPipelineCreateInfo,
    _: Allocator,
    out: *mut vk::Pipeline,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    with_device(device, |shim| unsafe {
        let create = shim.gpu.device.fp_v1_0().create_graphics_pipelines;
        let modules = slice((*info).p_stages, (*info).stage_count).iter().map(|stage| stage.module);
        shim.note_if(create(device, cache, 1, info, null(), out), || {
            Change::Pipeline(*out, modules.collect())
        })
    })
}

/// The flag lets a device run only its own part of a dispatch.
unsafe extern "system" fn create_compute_pipeline(
    device: vk::Device,
    cache: vk::PipelineCache,
    _: u32,
    info: *const vk::ComputePipelineCreateInfo,
    _: Allocator,
    out: *mut vk::Pipeline,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, and the flag is core in Vulkan 1.1.
    with_device(device, |shim| unsafe {
        let info = (*info).flags((*info).flags | vk::PipelineCreateFlags::DISPATCH_BASE);
        let made = (shim.gpu.device.fp_v1_0().create_compute_pipelines)(
            device,
            cache,
            1,
            &info,
            null(),
            out,
        );
        shim.note_if(made, || Change::Pipeline(*out, [info.stage.module].into()))
    })
}

/// wgpu is always told that `VK_EXT_debug_utils` is on, because the names say what is what.
unsafe extern "system" fn set_name(
    device: vk::Device,
    info: *const vk::DebugUtilsObjectNameInfoEXT,
) -> vk::Result {
    // SAFETY: the argument is wgpu's, for this very call.
    let vk::DebugUtilsObjectNameInfoEXT { object_type: kind, object_handle, p_object_name, .. } =
        unsafe { *info };
    let is_only_ours = match kind {
        vk::ObjectType::COMMAND_BUFFER | vk::ObjectType::COMMAND_POOL => true,
        vk::ObjectType::BUFFER => staging::is_stand_in(Handle::from_raw(object_handle)),
        _ => false,
    };
    if is_only_ours {
        return vk::Result::SUCCESS;
    }
    // SAFETY: the arguments are wgpu's, and the driver hears only of its own objects.
    with_device(device, |shim| unsafe {
        let name = || CStr::from_ptr(p_object_name);
        match kind {
            vk::ObjectType::BUFFER if known_passes::is_fragment_list(name()) => {
                shim.note(Change::FragmentList(Handle::from_raw(object_handle)))
            }
            vk::ObjectType::PIPELINE if known_passes::is_standard_pipeline(name()) => {
                shim.note(Change::StandardPipeline(Handle::from_raw(object_handle)))
            }
            vk::ObjectType::DESCRIPTOR_SET if shim.labels.is_some() => {
                shim.note(Change::SetName(Handle::from_raw(object_handle), name().into()))
            }
            _ => {}
        }
        let labels = shim.labels.as_ref().filter(|_| kind != vk::ObjectType::DESCRIPTOR_SET);
        let named = labels.map(|api| api.set_debug_utils_object_name(&*info));
        named.and_then(Result::err).unwrap_or_default()
    })
}
