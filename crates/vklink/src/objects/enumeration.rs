//! The handles of an instance and its physical devices, and the group that those make.

use std::{ffi::CStr, sync::Arc};

use ash::{prelude::VkResult, vk};

use super::{
    group::Group,
    handle::{Below, Wrapped},
    instance::Instance,
    lower::wrapped,
    physical::Physical,
};
use crate::{
    hardware::extensions,
    raw::{fill_with, slice},
};

wrapped! {
    Instance: Handles,
}

pub(crate) struct Handles {
    pub instance: Arc<Instance>,
    pub physical: Vec<vk::PhysicalDevice>,
}

pub(crate) unsafe fn create(
    group: Arc<Group>,
    info: &vk::InstanceCreateInfo,
    out: *mut vk::Instance,
) -> VkResult<()> {
    if info.enabled_layer_count != 0 && !cfg!(feature = "driver") {
        return Err(vk::Result::ERROR_LAYER_NOT_PRESENT);
    }
    let asked = slice(info.pp_enabled_extension_names, info.enabled_extension_count);
    let asked: Vec<_> = asked.iter().map(|&name| CStr::from_ptr(name)).collect();
    if !asked.iter().all(|name| extensions::has(&group.instance_extensions, name)) {
        return Err(vk::Result::ERROR_EXTENSION_NOT_PRESENT);
    }
    let instance = Arc::new(Instance::new(group, &asked)?);
    let physical = (0..instance.connections.len())
        .map(|index| {
            vk::PhysicalDevice::wrap(
                Below::default(),
                Physical { instance: instance.clone(), index },
            )
        })
        .collect();
    *out = vk::Instance::wrap(Below::default(), Handles { instance, physical });
    Ok(())
}

pub(crate) unsafe fn destroy(instance: vk::Instance) {
    for physical in instance.release().into_iter().flat_map(|handles| handles.physical) {
        physical.release();
    }
}

pub(crate) unsafe fn groups(
    handles: &Handles,
    count: *mut u32,
    out: *mut vk::PhysicalDeviceGroupProperties,
) -> VkResult<()> {
    fill_with(&[&handles.physical], count, out, |physical, group| {
        let group = &mut *group;
        group.physical_device_count = physical.len() as u32;
        group.physical_devices = Default::default();
        group.physical_devices[..physical.len()].copy_from_slice(physical);
        group.subset_allocation = (physical.len() > 1).into();
    })
}
