//! Buffers and images.

use crate::objects::resource::*;
use crate::{api::export::slice, objects::handle::Wrapped};
use ash::vk;

commands! { commands:
    PFN_vkCreateBuffer(device, info, _alloc, out) =>
        create!(device, out, create_buffer, destroy_buffer, |to| buffer_info(&*info, to), Binding::default());
    PFN_vkDestroyBuffer(device, buffer, _alloc) => {
        device.data().settle_peer_writes();
        destroy!(device, buffer, destroy_buffer)
    };
    PFN_vkCreateImage(device, info, _alloc, out) => create_image(device.data(), &*info).map(|image| *out = image);
    PFN_vkDestroyImage(device, image, _alloc) => destroy_image(device.data(), image);
    PFN_vkGetImageSubresourceLayout(device, image, part, out) =>
        *out = device.data().ask(|below, to| below.get_image_subresource_layout(to.value(image), *part));

    PFN_vkGetBufferMemoryRequirements(device, buffer, out) =>
        *out = needs(device.data(), true, |below, to| below.get_buffer_memory_requirements(to.value(buffer)));
    PFN_vkGetImageMemoryRequirements(device, image, out) => *out = image_needs(device.data(), image);
    PFN_vkGetBufferMemoryRequirements2(device, info, out) =>
        answer(&mut *out, needs(device.data(), true, |below, to| below.get_buffer_memory_requirements(to.value((*info).buffer))));
    PFN_vkGetImageMemoryRequirements2(device, info, out) => answer(&mut *out, image_needs(device.data(), (*info).image));
    PFN_vkGetDeviceBufferMemoryRequirements(device, info, out) => answer(&mut *out, needs(device.data(), true, |below, to| {
        let mut found = vk::MemoryRequirements2::default();
        let buffer = buffer_info(&*(*info).p_create_info, to);
        below.get_device_buffer_memory_requirements(&(*info).create_info(&buffer), &mut found);
        found.memory_requirements
    }));
    PFN_vkGetDeviceImageMemoryRequirements(device, info, out) => {
        let host = fits_host_memory(&device.data().members[0], &*(*info).p_create_info);
        answer(&mut *out, needs(device.data(), host, |below, to| {
            let mut found = vk::MemoryRequirements2::default();
            let image = image_info(&*(*info).p_create_info, host, to);
            below.get_device_image_memory_requirements(&(*info).create_info(&image), &mut found);
            found.memory_requirements
        }))
    };
    PFN_vkGetImageSparseMemoryRequirements(_device, _image, count, _out) => *count = 0;
    PFN_vkGetImageSparseMemoryRequirements2(_device, _info, count, _out) => *count = 0;
    PFN_vkGetDeviceImageSparseMemoryRequirements(_device, _info, count, _out) => *count = 0;

    PFN_vkBindBufferMemory(device, buffer, memory, offset) =>
        bind_buffer(device.data(), &vk::BindBufferMemoryInfo::default().buffer(buffer).memory(memory).memory_offset(offset));
    PFN_vkBindImageMemory(device, image, memory, offset) =>
        bind_image(device.data(), &vk::BindImageMemoryInfo::default().image(image).memory(memory).memory_offset(offset));
    PFN_vkBindBufferMemory2(device, count, infos) => slice(infos, count).iter().try_for_each(|info| bind_buffer(device.data(), info));
    PFN_vkBindImageMemory2(device, count, infos) => slice(infos, count).iter().try_for_each(|info| bind_image(device.data(), info));
}
