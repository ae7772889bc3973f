//! The hooks that make and destroy the objects through which commands reach images and buffers.

use std::{ffi::CStr, ptr::null, sync::Arc};

use ash::vk::{self, Handle};
use device_group_shader::{ShaderUse, reach::Addressing};
use device_group_vulkan::{group::Group, image::aspects};
use spirv::{AddressingModel, Op};
use vklink::spirv_reader::instructions;

use super::{
    hook::{Allocator, answer, expect, extension, slice},
    identify,
    interceptor::with_device,
    staging,
};
use crate::{
    command::slices,
    geometry,
    track::{
        Attachment, Attribute, BufferState, Change, ComputeRecipe, ImageState, Object, RenderPass,
        Sampler,
    },
};

table! {
    PFN_vkCreateImage => create_image,
    PFN_vkCreateImageView => create_view,
    PFN_vkCreateBuffer => create_buffer,
    PFN_vkCreateSampler => create_sampler,
    PFN_vkCreateRenderPass => create_render_pass,
    PFN_vkCreateRenderPass2 => create_render_pass_2,
    PFN_vkCreateFramebuffer => create_framebuffer,
    PFN_vkCreateShaderModule => create_module,
    PFN_vkCreateGraphicsPipelines => create_graphics_pipelines,
    PFN_vkCreateComputePipelines => create_compute_pipelines,
    PFN_vkSetDebugUtilsObjectNameEXT => set_name,
    PFN_vkDestroySemaphore => destroy_semaphore,
    PFN_vkDestroyImage => destroy_image,
    PFN_vkDestroyImageView => destroy_image_view,
    PFN_vkDestroyBuffer => destroy_buffer,
    PFN_vkDestroyRenderPass => destroy_render_pass,
    PFN_vkDestroyFramebuffer => destroy_framebuffer,
    PFN_vkDestroyShaderModule => destroy_shader_module,
    PFN_vkDestroyPipeline => destroy_pipeline,
    PFN_vkDestroyPipelineLayout => destroy_pipeline_layout,
    PFN_vkDestroyQueryPool => destroy_query_pool,
    PFN_vkDestroyDescriptorSetLayout => destroy_descriptor_set_layout,
}

macro_rules! destroyers {
    ($($name:ident($handle:ident),)*) => {$(
        unsafe extern "system" fn $name(device: vk::Device, handle: vk::$handle, _: Allocator) {
            let _ = with_device(device, |interceptor| {
                interceptor.note(Change::Destroyed(Object::$handle(handle)));
                vk::Result::SUCCESS
            });
        }
    )*};
}

destroyers! {
    destroy_image_view(ImageView),
    destroy_render_pass(RenderPass),
    destroy_framebuffer(Framebuffer),
    destroy_shader_module(ShaderModule),
    destroy_pipeline(Pipeline),
    destroy_pipeline_layout(PipelineLayout),
    destroy_query_pool(QueryPool),
    destroy_descriptor_set_layout(DescriptorSetLayout),
}

/// Any image that a device can write may have to go to another: by copies, or if it is multisampled
/// through a shader. Tells whether it can.
fn make_transferable(group: &Group, info: &mut vk::ImageCreateInfo) -> bool {
    use vk::ImageUsageFlags as Usage;
    if aspects(info.format).next().is_none() || info.usage.contains(Usage::TRANSIENT_ATTACHMENT) {
        return false;
    }
    if info.samples == vk::SampleCountFlags::TYPE_1 {
        info.usage |= Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        return true;
    }
    // A shader has depth as an `f32`, and drivers do not convert 24 bits to that and back exactly.
    if [vk::Format::D24_UNORM_S8_UINT, vk::Format::X8_D24_UNORM_PACK32].contains(&info.format) {
        return false;
    }
    let usage = info.usage | Usage::SAMPLED;
    // SAFETY: the physical device is of this instance, and the query takes any description.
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

pub(super) unsafe extern "system" fn destroy_image(
    device: vk::Device,
    image: vk::Image,
    _: Allocator,
) {
    let _ = with_device(device, |interceptor| {
        interceptor.allocations().vacate(image);
        interceptor.note(Change::Destroyed(Object::Image(image)));
        vk::Result::SUCCESS
    });
}

pub(super) unsafe extern "system" fn create_image(
    device: vk::Device,
    info: *const vk::ImageCreateInfo,
    _: Allocator,
    out: *mut vk::Image,
) -> vk::Result {
    // SAFETY: wgpu gives a valid description and room for a handle. `make_transferable` adds only
    // usages that the format has.
    with_device(device, |interceptor| unsafe {
        let mut info = *info;
        let transferable = make_transferable(&interceptor.gpu().group, &mut info);
        let made = (interceptor.gpu().device.fp_v1_0().create_image)(device, &info, null(), out);
        interceptor.note_if(made, || Change::Image(*out, ImageState::new(&info, transferable)))
    })
}

unsafe extern "system" fn create_view(
    device: vk::Device,
    info: *const vk::ImageViewCreateInfo,
    _: Allocator,
    out: *mut vk::ImageView,
) -> vk::Result {
    // SAFETY: wgpu gives a valid description and room for a handle, which is read only once it is made.
    with_device(device, |interceptor| unsafe {
        let made =
            (interceptor.gpu().device.fp_v1_0().create_image_view)(device, info, null(), out);
        interceptor.note_if(made, || Change::View(*out, (*info).image, (*info).subresource_range))
    })
}

pub(super) unsafe extern "system" fn create_buffer(
    device: vk::Device,
    info: *const vk::BufferCreateInfo,
    _: Allocator,
    out: *mut vk::Buffer,
) -> vk::Result {
    use vk::BufferUsageFlags as Usage;
    // SAFETY: wgpu gives a valid description and room for a handle. It stays valid, because any buffer
    // can be copied and stored to, and the families are the device's.
    with_device(device, |interceptor| unsafe {
        let mut info = *info;
        let state = BufferState::new(info.size, info.usage);
        let is_read_back = state.is_read_back();
        if let Some(made) = interceptor.staging().create_slice(&info) {
            out.write(made);
            if is_read_back {
                interceptor.note(Change::Buffer(made, state));
            }
            return vk::Result::SUCCESS;
        }
        let is_of_host = is_read_back || info.usage == Usage::TRANSFER_SRC;
        if is_read_back {
            info = staging::for_all_queues(interceptor.gpu(), info);
        } else if !is_of_host {
            info.usage |= Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        }
        if interceptor.divides_geometry() && info.usage.intersects(geometry::INPUTS) {
            info.usage |= Usage::STORAGE_BUFFER;
        }
        let made = staging::create_real(interceptor.gpu(), &info);
        interceptor.host_buffers().extend(made.ok().filter(|_| is_of_host));
        let made = made.map(|buffer| out.write(buffer));
        interceptor.note_if(made.err().unwrap_or_default(), || Change::Buffer(*out, state))
    })
}

pub(super) unsafe extern "system" fn destroy_buffer(
    device: vk::Device,
    buffer: vk::Buffer,
    _: Allocator,
) {
    // SAFETY: wgpu destroys a buffer once, after its last submission with it is done. The engine uses a host
    // buffer in no batch of its own.
    unsafe {
        if !slices::is_upload(buffer) {
            let _ = with_device(device, |interceptor| {
                if slices::is_slice(buffer) {
                    interceptor.note(Change::BufferFreed(buffer));
                    return vk::Result::SUCCESS;
                }
                interceptor.structures().forget(buffer);
                interceptor.allocations().vacate(buffer);
                // wgpu may give its pages to another at once, and a driver may refuse to pin them twice.
                if interceptor.host_buffers().remove(&buffer) {
                    interceptor.note(Change::BufferFreed(buffer));
                    interceptor.gpu().device.destroy_buffer(buffer, None);
                } else {
                    interceptor.note(Change::Destroyed(Object::Buffer(buffer)));
                }
                vk::Result::SUCCESS
            });
        }
        // Its handle may now go to another, which the journal has after it.
        slices::destroy(buffer);
    }
}

unsafe extern "system" fn create_sampler(
    device: vk::Device,
    info: *const vk::SamplerCreateInfo,
    _: Allocator,
    out: *mut vk::Sampler,
) -> vk::Result {
    // SAFETY: wgpu gives a valid description and room for a handle, which is read only once it is made.
    with_device(device, |interceptor| unsafe {
        let made = (interceptor.gpu().device.fp_v1_0().create_sampler)(device, info, null(), out);
        interceptor.note_if(made, || Change::Sampler(*out, describe_sampler(&*info)))
    })
}

fn describe_sampler(info: &vk::SamplerCreateInfo) -> Sampler {
    use vk::SamplerAddressMode as Mode;
    /// An image has at most this many mip levels, so a larger `max_lod` clamps nothing.
    const MAX_MIPS: f32 = 16.0;
    let modes = [info.address_mode_u, info.address_mode_v];
    let is_plain = info.anisotropy_enable | info.unnormalized_coordinates == vk::FALSE
        && [info.min_filter, info.mag_filter]
            .iter()
            .all(|it| [vk::Filter::NEAREST, vk::Filter::LINEAR].contains(it))
        && modes
            .iter()
            .all(|it| [Mode::CLAMP_TO_EDGE, Mode::CLAMP_TO_BORDER, Mode::REPEAT].contains(it));
    let addressing = match (is_plain, modes.contains(&Mode::REPEAT)) {
        (false, _) => Addressing::Unknown,
        (true, true) => Addressing::Repeats,
        (true, false) => Addressing::Clamps,
    };
    Sampler { addressing, limits_mips: info.max_lod < MAX_MIPS }
}

/// `None` unless it is as wgpu's are: one subpass with no dependencies, which leaves each layout as it was.
///
/// # Safety
/// The description must be valid.
unsafe fn describe_render_pass(info: &vk::RenderPassCreateInfo) -> Option<RenderPass> {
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
    // SAFETY: a valid description has a valid chain, and lists as long as their counts.
    unsafe {
        let multiview = extension::<vk::RenderPassMultiviewCreateInfo>(info.p_next);
        let masks = multiview.map_or(&[][..], |it| slice(it.p_view_masks, it.subpass_count));
        let attachments = slice(info.p_attachments, info.attachment_count);
        let mut load_ops = attachments.iter().flat_map(|it| [it.load_op, it.stencil_load_op]);
        let clears = load_ops.any(|load_op| load_op == vk::AttachmentLoadOp::CLEAR);
        // A mask of zero turns multiview off.
        let layers = masks.first().map_or(1, |&mask| mask.max(1));
        let is_plain = (info.subpass_count, info.dependency_count) == (1, 0)
            && attachments.iter().all(|it| it.initial_layout == it.final_layout);
        is_plain.then(|| RenderPass {
            attachments: attachments.iter().map(attachment).collect(),
            layers,
            clears,
        })
    }
}

unsafe extern "system" fn create_render_pass(
    device: vk::Device,
    info: *const vk::RenderPassCreateInfo,
    _: Allocator,
    out: *mut vk::RenderPass,
) -> vk::Result {
    // SAFETY: wgpu gives a valid description and room for a handle, which is read only once it is made.
    with_device(device, |interceptor| unsafe {
        let made =
            (interceptor.gpu().device.fp_v1_0().create_render_pass)(device, info, null(), out);
        let pass = describe_render_pass(&*info);
        interceptor
            .note_if(made, || pass.map_or(OWN_RENDER_PASS, |pass| Change::RenderPass(*out, pass)))
    })
}

const OWN_RENDER_PASS: Change = Change::Unfollowed("a render pass of its own");

unsafe extern "system" fn create_render_pass_2(
    device: vk::Device,
    info: *const vk::RenderPassCreateInfo2,
    _: Allocator,
    out: *mut vk::RenderPass,
) -> vk::Result {
    // SAFETY: Vulkan's callers give a valid description and room for a handle.
    with_device(device, |interceptor| unsafe {
        let made =
            (interceptor.gpu().device.fp_v1_2().create_render_pass2)(device, info, null(), out);
        interceptor.note_if(made, || OWN_RENDER_PASS)
    })
}

unsafe extern "system" fn create_framebuffer(
    device: vk::Device,
    info: *const vk::FramebufferCreateInfo,
    _: Allocator,
    out: *mut vk::Framebuffer,
) -> vk::Result {
    // SAFETY: wgpu gives a valid description and room for a handle. The views are read only if it has any.
    with_device(device, |interceptor| unsafe {
        let made =
            (interceptor.gpu().device.fp_v1_0().create_framebuffer)(device, info, null(), out);
        let has_views = !(*info).flags.contains(vk::FramebufferCreateFlags::IMAGELESS);
        interceptor.check(expect(has_views, "vkCreateFramebuffer with no images"));
        if (*info).layers > 1 {
            interceptor.note_unfollowed("a framebuffer of several layers");
        }
        let views =
            slice((*info).p_attachments, if has_views { (*info).attachment_count } else { 0 });
        interceptor.note_if(made, || Change::Framebuffer(*out, views.into()))
    })
}

unsafe extern "system" fn create_module(
    device: vk::Device,
    info: *const vk::ShaderModuleCreateInfo,
    _: Allocator,
    out: *mut vk::ShaderModule,
) -> vk::Result {
    // SAFETY: wgpu gives `code_size` bytes of code and room for a handle, which is read only once it is made.
    with_device(device, |interceptor| unsafe {
        let words = slice((*info).p_code, ((*info).code_size / 4) as u32);
        if identify::takes_fingerprints(&[words]) {
            return answer(out, vk::ShaderModule::null());
        }
        let made =
            (interceptor.gpu().device.fp_v1_0().create_shader_module)(device, info, null(), out);
        let model = instructions(words).find(|it| it.op == Op::MemoryModel);
        if model.is_some_and(|it| it.operands.first() != Some(&(AddressingModel::Logical as u32))) {
            interceptor.note_unfollowed("a shader that reaches buffers by their addresses");
        }
        interceptor.note_if(made, || Change::Module(*out, Arc::new(ShaderUse::of(words))))
    })
}

/// A split needs the scissor to be among them.
const WGPUS_DYNAMIC_STATES: [vk::DynamicState; 4] = {
    use vk::DynamicState as State;
    [State::VIEWPORT, State::SCISSOR, State::BLEND_CONSTANTS, State::STENCIL_REFERENCE]
};

/// Whether a stage runs its module's code as that stands.
fn is_as_analysed(stage: &vk::PipelineShaderStageCreateInfo) -> bool {
    stage.p_specialization_info.is_null()
}

const FLOAT_FORMATS: [vk::Format; 4] = {
    use vk::Format as F;
    [F::R32_SFLOAT, F::R32G32_SFLOAT, F::R32G32B32_SFLOAT, F::R32G32B32A32_SFLOAT]
};

/// `None` unless the pipeline fills separate triangles, as its vertex shader has placed them.
///
/// # Safety
/// The description must be valid, and have only wgpu's dynamic states.
unsafe fn describe_attributes(info: &vk::GraphicsPipelineCreateInfo) -> Option<Vec<Attribute>> {
    let plain_stages = vk::ShaderStageFlags::VERTEX | vk::ShaderStageFlags::FRAGMENT;
    // SAFETY: a whole pipeline with a vertex shader has these states, and lists as long as their counts.
    unsafe {
        let stages = slice(info.p_stages, info.stage_count);
        let is_whole = extension::<vk::GraphicsPipelineLibraryCreateInfoEXT>(info.p_next).is_none();
        (is_whole && !stages.is_empty() && stages.iter().all(|it| plain_stages.contains(it.stage)))
            .then_some(())?;
        let (assembly, input) =
            (info.p_input_assembly_state.as_ref()?, info.p_vertex_input_state.as_ref()?);
        let fills = assembly.topology == vk::PrimitiveTopology::TRIANGLE_LIST
            && assembly.primitive_restart_enable == vk::FALSE
            && info.p_rasterization_state.as_ref()?.polygon_mode == vk::PolygonMode::FILL;
        let bindings =
            slice(input.p_vertex_binding_descriptions, input.vertex_binding_description_count);
        let describe =
            |&vk::VertexInputAttributeDescription { location, binding, format, offset }| {
                let source = bindings.iter().find(|it| it.binding == binding)?;
                let floats = FLOAT_FORMATS.iter().position(|&it| it == format)? as u32 + 1;
                let (stride, is_per_instance) =
                    (source.stride, source.input_rate != vk::VertexInputRate::VERTEX);
                Some(Attribute { location, floats, binding, offset, stride, is_per_instance })
            };
        let attributes =
            slice(input.p_vertex_attribute_descriptions, input.vertex_attribute_description_count);
        fills.then(|| attributes.iter().filter_map(describe).collect())
    }
}

unsafe extern "system" fn create_graphics_pipelines(
    device: vk::Device,
    cache: vk::PipelineCache,
    count: u32,
    infos: *const vk::GraphicsPipelineCreateInfo,
    _: Allocator,
    out: *mut vk::Pipeline,
) -> vk::Result {
    // SAFETY: wgpu gives `count` valid descriptions, and room for as many handles.
    with_device(device, |interceptor| unsafe {
        if identify::takes_fingerprints(&[]) {
            out.write_bytes(0, count as usize);
            return vk::Result::ERROR_OUT_OF_HOST_MEMORY;
        }
        let create = interceptor.gpu().device.fp_v1_0().create_graphics_pipelines;
        let made = create(device, cache, count, infos, null(), out);
        for (at, info) in slice(infos, count).iter().enumerate() {
            let stages = slice(info.p_stages, info.stage_count);
            let dynamic = info
                .p_dynamic_state
                .as_ref()
                .map(|it| slice(it.p_dynamic_states, it.dynamic_state_count));
            if dynamic != Some(&WGPUS_DYNAMIC_STATES) || !stages.iter().all(is_as_analysed) {
                interceptor.note_unfollowed("a graphics pipeline of its own");
            } else if let Some(all) = describe_attributes(info) {
                let _ = interceptor.note_if(made, || Change::Attributes(*out.add(at), all));
            }
            let modules = stages.iter().map(|stage| stage.module);
            let _ = interceptor.note_if(made, || Change::LayoutOf(*out.add(at), info.layout));
            let _ = interceptor.note_if(made, || Change::Pipeline(*out.add(at), modules.collect()));
        }
        made
    })
}

/// The added flag lets a device run only its own part of a dispatch.
unsafe extern "system" fn create_compute_pipelines(
    device: vk::Device,
    cache: vk::PipelineCache,
    count: u32,
    infos: *const vk::ComputePipelineCreateInfo,
    _: Allocator,
    out: *mut vk::Pipeline,
) -> vk::Result {
    // SAFETY: wgpu gives `count` valid descriptions, and room for as many handles. The flag is core in
    // Vulkan 1.1.
    with_device(device, |interceptor| unsafe {
        if identify::takes_fingerprints(&[]) {
            out.write_bytes(0, count as usize);
            return vk::Result::ERROR_OUT_OF_HOST_MEMORY;
        }
        let mut infos = slice(infos, count).to_vec();
        infos.iter_mut().for_each(|info| info.flags |= vk::PipelineCreateFlags::DISPATCH_BASE);
        let create = interceptor.gpu().device.fp_v1_0().create_compute_pipelines;
        let made = create(device, cache, count, infos.as_ptr(), null(), out);
        for (at, info) in infos.iter().enumerate() {
            let (modules, stage) = (vec![info.stage.module], &info.stage);
            if !is_as_analysed(stage) {
                interceptor.note_unfollowed("specialisation constants");
            }
            let _ = interceptor.note_if(made, || Change::LayoutOf(*out.add(at), info.layout));
            let entry = stage.name_as_c_str().unwrap_or_default().into();
            let recipe = ComputeRecipe { layout: info.layout, entry, flags: stage.flags };
            let _ = interceptor.note_if(made, || Change::ComputeRecipe(*out.add(at), recipe));
            let _ = interceptor.note_if(made, || Change::Pipeline(*out.add(at), modules));
        }
        made
    })
}

fn is_wgpus_semaphore(name: &CStr) -> bool {
    let starts = |start: &str| name.to_bytes().starts_with(start.as_bytes());
    starts("RelaySemaphores") || starts("SwapchainImageSemaphore")
}

unsafe extern "system" fn destroy_semaphore(device: vk::Device, it: vk::Semaphore, _: Allocator) {
    let _ = with_device(device, |interceptor| {
        interceptor.wgpus_semaphores().remove(&it);
        // SAFETY: a semaphore is destroyed once. No batch names one of wgpu's, and a batch that names one of the
        // game's is done by the time that its submission is.
        unsafe { interceptor.gpu().device.destroy_semaphore(it, None) };
        vk::Result::SUCCESS
    });
}

/// wgpu is always told that `VK_EXT_debug_utils` is on, because the status lists passes by their labels.
unsafe extern "system" fn set_name(
    device: vk::Device,
    info: *const vk::DebugUtilsObjectNameInfoEXT,
) -> vk::Result {
    // SAFETY: wgpu gives a valid structure.
    let vk::DebugUtilsObjectNameInfoEXT { object_type: kind, object_handle, .. } = unsafe { *info };
    let is_only_ours = match kind {
        vk::ObjectType::COMMAND_BUFFER | vk::ObjectType::COMMAND_POOL => true,
        vk::ObjectType::DESCRIPTOR_POOL | vk::ObjectType::DESCRIPTOR_UPDATE_TEMPLATE => true,
        vk::ObjectType::BUFFER => slices::is_slice(Handle::from_raw(object_handle)),
        _ => false,
    };
    if is_only_ours {
        return vk::Result::SUCCESS;
    }
    // SAFETY: wgpu's name is null or a C string, and the driver hears only of its own objects.
    with_device(device, |interceptor| unsafe {
        let name = (*info).object_name_as_c_str().unwrap_or_default();
        match kind {
            vk::ObjectType::PIPELINE => identify::note(vk::Pipeline::from_raw(object_handle), name),
            vk::ObjectType::SEMAPHORE if is_wgpus_semaphore(name) => {
                interceptor.wgpus_semaphores().insert(Handle::from_raw(object_handle));
            }
            vk::ObjectType::DESCRIPTOR_SET if interceptor.labels().is_some() => {
                interceptor.note(Change::SetName(Handle::from_raw(object_handle), name.into()))
            }
            _ => {}
        }
        let labels = interceptor.labels().filter(|_| kind != vk::ObjectType::DESCRIPTOR_SET);
        let named = labels.map(|api| api.set_debug_utils_object_name(&*info));
        named.and_then(|named| named.err()).unwrap_or_default()
    })
}
