//! Buffers and images, and their binding to memory instances.
//!
//! The driver's resource is always bound to its own device's instance. A peer binding is only
//! noted, and copies to it are sent through the host: see [`crate::transport::peer`].

use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use crate::{
    MAX_DEVICES,
    api::export::slice,
    hardware::member::Member,
    objects::chain,
    objects::device::Device,
    objects::handle::{Wrapped, indices},
    objects::lower::Target,
    objects::memory::Kind,
    transport::host::HOST_HANDLE,
    wsi::swapchain::Slot,
};

/// Which memory instance a resource reaches from each device.
#[derive(Default)]
pub(crate) struct Binding {
    /// The devices that reach another device's instance.
    pub remote: u32,
    pub owner: [u8; MAX_DEVICES],
}

pub(crate) struct Image {
    pub binding: Binding,
    pub format: vk::Format,
    pub samples: vk::SampleCountFlags,
    /// The swapchain image that this one is, or is bound to.
    pub slot: Option<Arc<Slot>>,
    fits_host_memory: bool,
}

/// Any buffer may end up in host memory, which the driver must be told at creation.
pub(crate) unsafe fn buffer_info<'a>(
    info: &vk::BufferCreateInfo<'a>,
    to: &Target,
) -> vk::BufferCreateInfo<'a> {
    let external =
        to.arena.alloc(vk::ExternalMemoryBufferCreateInfo::default().handle_types(HOST_HANDLE));
    vk::BufferCreateInfo { p_next: std::ptr::from_ref(external).cast(), ..*info }
}

pub(crate) unsafe fn image_info<'a>(
    info: &vk::ImageCreateInfo<'a>,
    host: bool,
    to: &Target,
) -> vk::ImageCreateInfo<'a> {
    let mut info = vk::ImageCreateInfo { p_next: chain::lower(info.p_next, to), ..*info };
    if host {
        let external =
            vk::ExternalMemoryImageCreateInfo { p_next: info.p_next, ..Default::default() };
        info.p_next = std::ptr::from_ref(to.arena.alloc(external.handle_types(HOST_HANDLE))).cast();
        // VUID-VkImageCreateInfo-pNext-01443. What the host wrote to imported linear memory stays.
        info.initial_layout = vk::ImageLayout::UNDEFINED;
    }
    info
}

/// As on most GPUs, only linear images can live in host memory.
pub(crate) unsafe fn fits_host_memory(member: &Member, info: &vk::ImageCreateInfo) -> bool {
    let mut external =
        vk::PhysicalDeviceExternalImageFormatInfo::default().handle_type(HOST_HANDLE);
    let format = vk::PhysicalDeviceImageFormatInfo2::default()
        .format(info.format)
        .ty(info.image_type)
        .tiling(info.tiling)
        .usage(info.usage)
        .flags(info.flags)
        .push_next(&mut external);
    let mut features = vk::ExternalImageFormatProperties::default();
    let mut found = vk::ImageFormatProperties2::default().push_next(&mut features);
    let connection = &member.connection;
    info.tiling == vk::ImageTiling::LINEAR
        && connection
            .instance
            .get_physical_device_image_format_properties2(connection.physical, &format, &mut found)
            .is_ok()
        && features
            .external_memory_properties
            .external_memory_features
            .contains(vk::ExternalMemoryFeatureFlags::IMPORTABLE)
}

pub(crate) unsafe fn create_image(
    device: &Device,
    info: &vk::ImageCreateInfo,
) -> VkResult<vk::Image> {
    let mut info = *info;
    // Presenting reads a swapchain image, and all aliases of it must be created alike.
    if chain::find::<vk::ImageSwapchainCreateInfoKHR>(info.p_next)
        .is_some_and(|i| i.swapchain != vk::SwapchainKHR::null())
    {
        info.usage |= vk::ImageUsageFlags::TRANSFER_SRC;
        info.flags |= vk::ImageCreateFlags::ALIAS;
    }
    let host = fits_host_memory(&device.members[0], &info);
    device.replicate(
        Image {
            binding: Binding::default(),
            format: info.format,
            samples: info.samples,
            slot: None,
            fits_host_memory: host,
        },
        |member, to| member.device.create_image(&image_info(&info, host, to), None),
        |below, image| below.destroy_image(image, None),
    )
}

pub(crate) unsafe fn destroy_image(device: &Device, image: vk::Image) {
    device.settle_peer_writes();
    device.destroy(image, |below, image| below.destroy_image(image, None));
}

pub(crate) unsafe fn needs(
    device: &Device,
    host: bool,
    ask: impl FnOnce(&ash::Device, &Target) -> vk::MemoryRequirements,
) -> vk::MemoryRequirements {
    let (found, member) = (device.ask(ask), &device.members[0]);
    let host = host && found.memory_type_bits & (1 << member.import_type) != 0;
    found.memory_type_bits(member.types.translate(found.memory_type_bits, host))
}

pub(crate) unsafe fn image_needs(device: &Device, image: vk::Image) -> vk::MemoryRequirements {
    needs(device, image.data().fits_host_memory, |below, to| {
        below.get_image_memory_requirements(to.value(image))
    })
}

pub(crate) unsafe fn answer(out: &mut vk::MemoryRequirements2, needs: vk::MemoryRequirements) {
    out.memory_requirements = needs;
    if let Some(dedicated) = chain::find_mut::<vk::MemoryDedicatedRequirements>(out.p_next) {
        dedicated.prefers_dedicated_allocation = vk::FALSE;
        dedicated.requires_dedicated_allocation = vk::FALSE;
    }
}

/// The rules on a list of device indices: its length, its values, and that the instances exist.
type BindRules = [&'static str; 3];

unsafe fn bind(
    device: &Device,
    memory: vk::DeviceMemory,
    listed: Option<&[u32]>,
    [count, valid, allocated]: BindRules,
    bind_below: impl Fn(&ash::Device, usize, vk::DeviceMemory) -> VkResult<()>,
) -> VkResult<Binding> {
    let memory = memory.data();
    let mut binding = Binding::default();
    // An empty list stands for each device's own instance.
    let has_own =
        listed != Some(&[]) || memory.kind == Kind::Host || memory.instances == device.all();
    require!(
        device.shared(),
        has_own,
        allocated,
        "the memory has instances only on devices {:#b}",
        memory.instances
    );
    let listed = listed.unwrap_or_default();
    let whole = listed.len() == device.members.len();
    require!(
        device.shared(),
        listed.is_empty() || whole,
        count,
        "{} device indices for {} devices",
        listed.len(),
        device.members.len()
    );
    for index in indices(device.all()) {
        if whole {
            let owner = device.check_index(listed[index], valid);
            let exists = require!(
                device.shared(),
                memory.instances & (1 << owner) != 0,
                allocated,
                "the memory has no instance on device {owner}"
            );
            if exists && owner != index && memory.kind != Kind::Host {
                binding.remote |= 1 << index;
                binding.owner[index] = owner as u8;
            }
        }
        bind_below(&device.members[index].device, index, memory.backing(device, index)?)?;
    }
    Ok(binding)
}

pub(crate) unsafe fn bind_buffer(device: &Device, info: &vk::BindBufferMemoryInfo) -> VkResult<()> {
    let group = chain::find::<vk::BindBufferMemoryDeviceGroupInfo>(info.p_next);
    let listed = group.map(|group| slice(group.p_device_indices, group.device_index_count));
    let rules = [
        "VUID-VkBindBufferMemoryDeviceGroupInfo-deviceIndexCount-01606",
        "VUID-VkBindBufferMemoryDeviceGroupInfo-pDeviceIndices-01607",
        "VUID-VkBindBufferMemoryInfo-pNext-01605",
    ];
    *info.buffer.data_mut() = bind(device, info.memory, listed, rules, |below, index, memory| {
        below.bind_buffer_memory(info.buffer.on(index), memory, info.memory_offset)
    })?;
    Ok(())
}

pub(crate) unsafe fn bind_image(device: &Device, info: &vk::BindImageMemoryInfo) -> VkResult<()> {
    let (mut memory, mut offset) = (info.memory, info.memory_offset);
    if let Some(of) = chain::find::<vk::BindImageMemorySwapchainInfoKHR>(info.p_next) {
        let Some(slot) = of.swapchain.data().slots.get(of.image_index as usize) else {
            device.shared().report(
                "VUID-VkBindImageMemorySwapchainInfoKHR-imageIndex-01644",
                format_args!("there is no image {}", of.image_index),
            );
            return Err(vk::Result::ERROR_UNKNOWN);
        };
        (memory, offset) = (slot.memory, 0);
        info.image.data_mut().slot = Some(slot.clone());
    }
    let group = chain::find::<vk::BindImageMemoryDeviceGroupInfo>(info.p_next);
    let listed = group.map(|group| slice(group.p_device_indices, group.device_index_count));
    require!(
        device.shared(),
        group.is_none_or(|group| group.split_instance_bind_region_count == 0),
        "VUID-VkBindImageMemoryInfo-pNext-01627",
        "no format supports split instance bind regions"
    );
    let rules = [
        "VUID-VkBindImageMemoryDeviceGroupInfo-deviceIndexCount-01634",
        "VUID-VkBindImageMemoryDeviceGroupInfo-pDeviceIndices-01635",
        "VUID-VkBindImageMemoryInfo-pNext-01626",
    ];
    info.image.data_mut().binding = bind(device, memory, listed, rules, |below, index, memory| {
        below.bind_image_memory(info.image.on(index), memory, offset)
    })?;
    Ok(())
}
