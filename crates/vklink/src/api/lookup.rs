//! Finding an entry point by its name.

use ash::vk;

use super::{
    acceleration, barrier, command, copy, descriptor, device, forward, instance, labels, memory,
    pass, physical, pipeline, plain, query, resource, surface, swapchain, sync,
};
use crate::raw;

commands! { commands:
    PFN_vkGetDeviceProcAddr(_device, name) => raw::name(name).and_then(|name| device_command(name));
}

type Table = unsafe fn(&str) -> vk::PFN_vkVoidFunction;

/// Every extension on offer that has commands was either promoted to the core, where its commands
/// lose their suffix, or has its own rows in a table, under the KHR name if there is one.
unsafe fn find(tables: &[Table], name: &str) -> vk::PFN_vkVoidFunction {
    let promoted = ["KHR", "EXT"].iter().find_map(|suffix| name.strip_suffix(suffix));
    let ratified = name.strip_suffix("EXT").map(|stem| format!("{stem}KHR"));
    [Some(name), promoted, ratified.as_deref()]
        .into_iter()
        .flatten()
        .find_map(|name| tables.iter().find_map(|table| table(name)))
}

pub(crate) unsafe fn physical_device_command(name: &str) -> vk::PFN_vkVoidFunction {
    find(&[physical::commands, surface::physical_commands], name)
}

pub(crate) unsafe fn instance_command(name: &str) -> vk::PFN_vkVoidFunction {
    find(&[instance::commands, labels::instance_commands, surface::commands], name)
        .or_else(|| physical_device_command(name))
        .or_else(|| device_command(name))
}

pub(crate) unsafe fn device_command(name: &str) -> vk::PFN_vkVoidFunction {
    let tables: &[Table] = &[
        commands,
        command::commands,
        forward::commands,
        barrier::commands,
        pass::commands,
        copy::commands,
        descriptor::commands,
        device::commands,
        labels::commands,
        memory::commands,
        pipeline::commands,
        plain::commands,
        query::commands,
        sync::commands,
        resource::commands,
        swapchain::commands,
        acceleration::commands,
    ];
    find(tables, name)
}
