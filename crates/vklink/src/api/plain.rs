//! Views, samplers, events and private data.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use ash::vk;

use crate::objects::{
    handle::{Below, Wrapped},
    plain::PrivateData,
};

commands! { commands:
    PFN_vkCreateBufferView(device, info, _alloc, out) =>
        create!(device, out, create_buffer_view, destroy_buffer_view, |to| to.value(*info), ());
    PFN_vkDestroyBufferView(device, view, _alloc) => destroy!(device, view, destroy_buffer_view);
    PFN_vkCreateImageView(device, info, _alloc, out) =>
        create!(device, out, create_image_view, destroy_image_view, |to| to.value(*info), (*info).image);
    PFN_vkDestroyImageView(device, view, _alloc) => destroy!(device, view, destroy_image_view);
    PFN_vkCreateSampler(device, info, _alloc, out) =>
        create!(device, out, create_sampler, destroy_sampler, |to| to.value(*info), ());
    PFN_vkDestroySampler(device, sampler, _alloc) => destroy!(device, sampler, destroy_sampler);
    PFN_vkCreateSamplerYcbcrConversion(device, info, _alloc, out) =>
        create!(device, out, create_sampler_ycbcr_conversion, destroy_sampler_ycbcr_conversion, |_| *info, ());
    PFN_vkDestroySamplerYcbcrConversion(device, conversion, _alloc) =>
        destroy!(device, conversion, destroy_sampler_ycbcr_conversion);

    PFN_vkCreateEvent(device, info, _alloc, out) =>
        create!(device, out, create_event, destroy_event, |_| *info, Arc::default());
    PFN_vkDestroyEvent(device, event, _alloc) => destroy!(device, event, destroy_event);
    PFN_vkSetEvent(device, event) => device.data().each(|below, to| below.set_event(to.value(event)));
    PFN_vkResetEvent(device, event) => device.data().each(|below, to| below.reset_event(to.value(event)));
    PFN_vkGetEventStatus(device, event) => {
        let owner = event.data().owner.load(Relaxed);
        (device.data().members[owner].device.fp_v1_0().get_event_status)(device.on(owner), event.on(owner))
    };

    PFN_vkCreatePrivateDataSlot(device, _info, _alloc, out) => {
        *out = device.data().adopt(Below::default(), PrivateData::default());
        vk::Result::SUCCESS
    };
    PFN_vkDestroyPrivateDataSlot(device, slot, _alloc) => drop(device.data().retire(slot));
    PFN_vkSetPrivateData(_device, kind, object, slot, value) => {
        slot.data().lock().insert((kind, object), value);
        vk::Result::SUCCESS
    };
    PFN_vkGetPrivateData(_device, kind, object, slot, out) =>
        *out = slot.data().lock().get(&(kind, object)).copied().unwrap_or(0);
}
