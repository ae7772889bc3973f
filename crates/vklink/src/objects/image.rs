//! Images, and their binding to memory or to a swapchain.

use ash::{prelude::VkResult, vk};

use super::lower::wrapped;
use super::{
    binding::{Binding, Dedication, answer, needs_of_images},
    chain,
    device::Device,
    handle::Wrapped,
    lower::Target,
};
use crate::{
    hardware::{
        member::{HOST_HANDLE, Member},
        memory_types::Kind,
    },
    raw::{find, slice},
};

wrapped! {
    Image: Image,
    ImageView: vk::Image,
}

pub(crate) struct Image {
    pub binding: Binding,
    pub format: vk::Format,
    pub samples: vk::SampleCountFlags,
    /// The devices on which every queue family shares it, whatever the program asked for.
    pub shared_on: u32,
    importable: bool,
}

impl Image {
    pub fn new(info: &vk::ImageCreateInfo, importable: bool) -> Self {
        let (format, samples) = (info.format, info.samples);
        Self { binding: Binding::default(), format, samples, shared_on: 0, importable }
    }
}

/// A driver's swapchain, and the device that owns it. That is past the members if it only shows windows.
#[derive(Clone, Copy)]
pub(crate) struct RealSwapchain {
    pub device: usize,
    pub raw: vk::SwapchainKHR,
}

/// The create info for one member.
pub(crate) unsafe fn describe<'a>(
    info: &vk::ImageCreateInfo<'a>,
    member: &Member,
    importable: bool,
    to: &Target,
) -> vk::ImageCreateInfo<'a> {
    let mut info = vk::ImageCreateInfo { p_next: chain::lower(info.p_next, to), ..*info };
    // A driver's device is one GPU, which has no instances to split.
    info.flags &= !vk::ImageCreateFlags::SPLIT_INSTANCE_BIND_REGIONS;
    if info.sharing_mode == vk::SharingMode::CONCURRENT {
        let families = slice(info.p_queue_family_indices, info.queue_family_index_count);
        (info.sharing_mode, info.p_queue_family_indices, info.queue_family_index_count) =
            to.sharing(member, families.iter().copied());
    }
    if importable {
        let external =
            vk::ExternalMemoryImageCreateInfo { p_next: info.p_next, ..Default::default() };
        info.p_next = std::ptr::from_ref(to.arena.alloc(external.handle_types(HOST_HANDLE))).cast();
        // VUID-VkImageCreateInfo-pNext-01443. What the host wrote to imported linear memory stays.
        info.initial_layout = vk::ImageLayout::UNDEFINED;
    }
    info
}

/// The create info for a swapchain image's instance on a member that does not own the swapchain. A
/// present fetches from it on the copy queue, beside the next frame's drawing.
pub(crate) unsafe fn describe_instance<'a>(
    device: &Device,
    info: &vk::ImageCreateInfo<'a>,
    to: &Target,
) -> vk::ImageCreateInfo<'a> {
    let member = &device.members[to.device];
    let mut info = describe(info, member, false, to);
    info.flags |= vk::ImageCreateFlags::ALIAS;
    (info.sharing_mode, info.p_queue_family_indices, info.queue_family_index_count) =
        to.sharing(member, 0..device.group().families.len() as u32);
    info
}

/// As on most GPUs, only linear images can live in host memory.
unsafe fn is_importable(device: &Device, info: &vk::ImageCreateInfo) -> bool {
    let on = |member: &Member| {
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
        let (instance, physical) = (&member.connection.instance, member.connection.physical);
        let asked =
            instance.get_physical_device_image_format_properties2(physical, &format, &mut found);
        let features = features.external_memory_properties.external_memory_features;
        asked.is_ok()
            && features.contains(vk::ExternalMemoryFeatureFlags::IMPORTABLE)
            && !features.contains(vk::ExternalMemoryFeatureFlags::DEDICATED_ONLY)
    };
    // Unlike drivers would lay out its rows differently.
    info.tiling == vk::ImageTiling::LINEAR
        && (device.group().alike || device.members.len() == 1)
        && device.members.iter().all(|member| member.imports() && on(member))
}

/// With `swapchain`, an image that will be bound to one of that swapchain's.
pub(crate) unsafe fn create(
    device: &Device,
    info: &vk::ImageCreateInfo,
    swapchain: Option<RealSwapchain>,
) -> VkResult<vk::Image> {
    let importable = is_importable(device, info);
    let shared_on = swapchain.map_or(0, |real| device.all() & !(1 << real.device));
    device.replicate(
        Image { shared_on, ..Image::new(info, importable) },
        |member, to| {
            let mut alias = vk::ImageSwapchainCreateInfoKHR::default();
            let info = match swapchain {
                Some(real) if real.device == to.device => {
                    alias.swapchain = real.raw;
                    describe(info, member, importable, to).push_next(&mut alias)
                }
                Some(_) => describe_instance(device, info, to),
                None => describe(info, member, importable, to),
            };
            member.device.create_image(&info, None)
        },
        |below, image| below.destroy_image(image, None),
    )
}

pub(crate) unsafe fn needs(device: &Device, image: vk::Image) -> vk::MemoryRequirements {
    needs_of_images(device, device.all(), image.data().importable, |index, member| {
        member.device.get_image_memory_requirements(image.on(index))
    })
}

pub(crate) unsafe fn dedication(device: &Device, image: vk::Image) -> Dedication {
    Dedication::of(device, |index, member, out| {
        let info = vk::ImageMemoryRequirementsInfo2::default().image(image.on(index));
        member.device.get_image_memory_requirements2(&info, out)
    })
}

pub(crate) unsafe fn answer_if_created(
    device: &Device,
    info: &vk::DeviceImageMemoryRequirements,
    out: &mut vk::MemoryRequirements2,
) {
    let (importable, arena) = (is_importable(device, &*info.p_create_info), Default::default());
    let ask = |device, member: &Member, out: &mut vk::MemoryRequirements2| {
        let image =
            describe(&*info.p_create_info, member, importable, &Target { device, arena: &arena });
        member.device.get_device_image_memory_requirements(&info.create_info(&image), out)
    };
    let needs = needs_of_images(device, device.all(), importable, |device, member| {
        let mut found = vk::MemoryRequirements2::default();
        ask(device, member, &mut found);
        found.memory_requirements
    });
    answer(out, needs, || Dedication::of(device, ask))
}

/// Notes the instances that `info` gives each device, of memory that `instances` hold.
pub(crate) unsafe fn note_binding(
    device: &Device,
    info: &vk::BindImageMemoryInfo,
    instances: Option<u32>,
) {
    let group = find::<vk::BindImageMemoryDeviceGroupInfo>(info.p_next);
    let listed = group.map(|group| (group.p_device_indices, group.device_index_count));
    crate::strict::require!(
        device.strict(),
        group.is_none_or(|group| group.split_instance_bind_region_count == 0),
        "VUID-VkBindImageMemoryInfo-pNext-01627",
        "no format supports split instance bind regions"
    );
    let rules = [
        "VUID-VkBindImageMemoryDeviceGroupInfo-deviceIndexCount-01634",
        "VUID-VkBindImageMemoryDeviceGroupInfo-pDeviceIndices-01635",
        "VUID-VkBindImageMemoryInfo-pNext-01626",
    ];
    info.image.data_mut().binding = Binding::new(device, instances, listed, rules);
}

pub(crate) unsafe fn bind(device: &Device, info: &vk::BindImageMemoryInfo) -> VkResult<()> {
    let memory = info.memory.data();
    note_binding(device, info, (memory.kind != Kind::Host).then_some(memory.instances));
    device.each(|below, to| {
        let backing = memory.backing(device, to.device)?;
        below.bind_image_memory(to.value(info.image), backing, info.memory_offset)
    })
}
