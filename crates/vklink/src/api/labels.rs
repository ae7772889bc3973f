//! `VK_EXT_debug_utils`: names and labels go to every driver that takes them.

use ash::{
    ext::debug_utils,
    vk::{self, Handle},
};

use crate::{
    objects::{
        device::Device,
        handle::{Below, Wrapped},
        instance::Instance,
        lower::wrapped,
    },
    raw::indices,
};

wrapped! {
    DebugUtilsMessengerEXT: (),
}

commands! { instance_commands:
    PFN_vkCreateDebugUtilsMessengerEXT(instance, info, _alloc, out) => {
        *out = Wrapped::wrap(Below::default(), ());
        let made = messengers(&instance.data().instance).try_for_each(|(index, api)| {
            api.create_debug_utils_messenger(&*info, None).map(|below| (*out).set_on(index, below))
        });
        made.inspect_err(|_| destroy(&instance.data().instance, *out))
    };
    PFN_vkDestroyDebugUtilsMessengerEXT(instance, messenger, _alloc) => destroy(&instance.data().instance, messenger);
    PFN_vkSubmitDebugUtilsMessageEXT(instance, severity, kinds, data) =>
        messengers(&instance.data().instance).take(1).for_each(|(_, api)| {
            api.submit_debug_utils_message(severity, kinds, &*data)
        });
}

commands! { commands:
    PFN_vkCmdBeginDebugUtilsLabelEXT(buffer, label) => {
        buffer.data_mut().carried.open_labels += 1;
        record(buffer, |api, commands| api.cmd_begin_debug_utils_label(commands, &*label))
    };
    PFN_vkCmdInsertDebugUtilsLabelEXT(buffer, label) =>
        record(buffer, |api, commands| api.cmd_insert_debug_utils_label(commands, &*label));
    PFN_vkCmdEndDebugUtilsLabelEXT(buffer) => if buffer.data_mut().carried.end_label() {
        record(buffer, |api, commands| api.cmd_end_debug_utils_label(commands))
    };
    PFN_vkSetDebugUtilsObjectNameEXT(device, info) => name(device.data(), &*info);
    // A driver's queue gets its batches later than the program submits them, so these would mark others.
    PFN_vkQueueBeginDebugUtilsLabelEXT(_queue, _label) => ();
    PFN_vkQueueInsertDebugUtilsLabelEXT(_queue, _label) => ();
    PFN_vkQueueEndDebugUtilsLabelEXT(_queue) => ();
    PFN_vkSetDebugUtilsObjectTagEXT(_device, _info) => vk::Result::SUCCESS;
}

fn messengers(instance: &Instance) -> impl Iterator<Item = (usize, debug_utils::Instance)> {
    let able = instance.connections.iter().enumerate().filter(|(_, it)| it.has_labels);
    able.map(|(index, it)| (index, debug_utils::Instance::new(&it.driver, &it.instance)))
}

unsafe fn destroy(instance: &Instance, messenger: vk::DebugUtilsMessengerEXT) {
    messengers(instance)
        .for_each(|(at, api)| api.destroy_debug_utils_messenger(messenger.on(at), None));
    messenger.release();
}

/// Whatever the current mask, so that each device's labels stay paired.
unsafe fn record(
    buffer: vk::CommandBuffer,
    call: impl Fn(&debug_utils::Device, vk::CommandBuffer),
) {
    for index in indices(buffer.data().initial) {
        buffer.data().device.members[index]
            .labels
            .iter()
            .for_each(|api| call(api, buffer.on(index)));
    }
}

unsafe fn name(
    device: &Device,
    info: &vk::DebugUtilsObjectNameInfoEXT,
) -> ash::prelude::VkResult<()> {
    use vk::ObjectType as T;
    // The other objects are vklink's own, or do not keep the drivers' handles where these do.
    let replicated = [
        T::ACCELERATION_STRUCTURE_KHR,
        T::BUFFER,
        T::BUFFER_VIEW,
        T::COMMAND_BUFFER,
        T::COMMAND_POOL,
        T::DESCRIPTOR_POOL,
        T::DESCRIPTOR_SET,
        T::DESCRIPTOR_SET_LAYOUT,
        T::EVENT,
        T::FRAMEBUFFER,
        T::IMAGE,
        T::IMAGE_VIEW,
        T::PIPELINE,
        T::PIPELINE_CACHE,
        T::PIPELINE_LAYOUT,
        T::QUERY_POOL,
        T::RENDER_PASS,
        T::SAMPLER,
        T::SHADER_MODULE,
    ];
    let members =
        device.members.iter().enumerate().filter(|_| replicated.contains(&info.object_type));
    for (index, api) in members.filter_map(|(index, member)| Some((index, member.labels.as_ref()?)))
    {
        // Every object starts with the drivers' handles, and a sampler has nothing else.
        let object_handle = vk::Sampler::from_raw(info.object_handle).on(index).as_raw();
        if object_handle != 0 {
            api.set_debug_utils_object_name(&vk::DebugUtilsObjectNameInfoEXT {
                object_handle,
                ..*info
            })?;
        }
    }
    Ok(())
}
