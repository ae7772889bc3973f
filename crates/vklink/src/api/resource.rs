//! Buffers and images.

use ash::{prelude::VkResult, vk, vk::Handle};

use crate::{
    objects::{
        binding::answer,
        buffer::{self, Buffer},
        device::Device,
        handle::{Below, Wrapped},
        image,
    },
    raw::{find, slice},
    wsi::swapchain,
};

commands! { commands:
    PFN_vkCreateBuffer(device, info, _alloc, out) => {
        *out = device.data().adopt(Below::default(), Buffer::new(&*info));
        vk::Result::SUCCESS
    };
    PFN_vkDestroyBuffer(device, buffer, _alloc) => buffer::destroy(device.data(), buffer);
    PFN_vkCreateImage(device, info, _alloc, out) =>
        create_image(device.data(), &*info).map(|image| *out = image);
    PFN_vkDestroyImage(device, image, _alloc) => destroy!(device, image, destroy_image);
    PFN_vkGetImageSubresourceLayout(device, image, part, out) =>
        *out = device.data().ask(|below, to| below.get_image_subresource_layout(to.value(image), *part));

    PFN_vkGetBufferMemoryRequirements(device, buffer, out) => *out = buffer.data().needs(device.data());
    PFN_vkGetBufferMemoryRequirements2(device, info, out) =>
        answer_for_buffer(device.data(), (*info).buffer.data(), &mut *out);
    PFN_vkGetDeviceBufferMemoryRequirements(device, info, out) =>
        answer_for_buffer(device.data(), &Buffer::new(&*(*info).p_create_info), &mut *out);
    PFN_vkGetImageMemoryRequirements(device, image, out) => *out = image::needs(device.data(), image);
    PFN_vkGetImageMemoryRequirements2(device, info, out) => {
        let (device, image) = (device.data(), (*info).image);
        answer(&mut *out, image::needs(device, image), || image::dedication(device, image))
    };
    PFN_vkGetDeviceImageMemoryRequirements(device, info, out) =>
        image::answer_if_created(device.data(), &*info, &mut *out);
    PFN_vkGetImageSparseMemoryRequirements(_device, _image, count, _out) => *count = 0;
    PFN_vkGetImageSparseMemoryRequirements2(_device, _info, count, _out) => *count = 0;
    PFN_vkGetDeviceImageSparseMemoryRequirements(_device, _info, count, _out) => *count = 0;

    PFN_vkBindBufferMemory(device, buffer, memory, memory_offset) => {
        let info = vk::BindBufferMemoryInfo { buffer, memory, memory_offset, ..Default::default() };
        buffer::bind(device.data(), &info)
    };
    PFN_vkBindImageMemory(device, image, memory, memory_offset) => {
        let info = vk::BindImageMemoryInfo { image, memory, memory_offset, ..Default::default() };
        image::bind(device.data(), &info)
    };
    PFN_vkBindBufferMemory2(device, count, infos) =>
        slice(infos, count).iter().try_for_each(|info| buffer::bind(device.data(), info));
    PFN_vkBindImageMemory2(device, count, infos) =>
        slice(infos, count).iter().try_for_each(|info| bind_image(device.data(), info));
}

unsafe fn answer_for_buffer(device: &Device, buffer: &Buffer, out: &mut vk::MemoryRequirements2) {
    answer(out, buffer.needs(device), || buffer.dedication(device))
}

unsafe fn create_image(device: &Device, info: &vk::ImageCreateInfo) -> VkResult<vk::Image> {
    match find::<vk::ImageSwapchainCreateInfoKHR>(info.p_next).filter(|of| !of.swapchain.is_null())
    {
        Some(of) => swapchain::create_alias(device, info, of.swapchain.data()),
        None => image::create(device, info, None),
    }
}

unsafe fn bind_image(device: &Device, info: &vk::BindImageMemoryInfo) -> VkResult<()> {
    match find::<vk::BindImageMemorySwapchainInfoKHR>(info.p_next) {
        Some(of) => of.swapchain.data().bind_alias(device, info, of.image_index),
        None => image::bind(device, info),
    }
}
