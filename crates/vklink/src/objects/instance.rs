//! Instances, and the enumeration of the group.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use crate::{
    api::export::{fill_with, slice},
    hardware::extensions,
    hardware::gpu::Connection,
    link::Shared,
    objects::handle::{Below, Wrapped},
    objects::physical::Physical,
};

pub(crate) struct Instance {
    pub shared: Arc<Shared>,
    /// One per physical device of the group.
    pub connections: Vec<Arc<Connection>>,
    /// The presentation engine's own connection, which owns the real surfaces.
    pub display: Option<Arc<Connection>>,
}

pub(crate) struct Handles {
    pub instance: Arc<Instance>,
    pub physical: Vec<vk::PhysicalDevice>,
}

pub(crate) unsafe fn create(
    shared: Arc<Shared>,
    info: &vk::InstanceCreateInfo,
    out: *mut vk::Instance,
) -> VkResult<()> {
    if info.enabled_layer_count != 0 && !cfg!(feature = "driver") {
        return Err(vk::Result::ERROR_LAYER_NOT_PRESENT);
    }
    let asked = slice(info.pp_enabled_extension_names, info.enabled_extension_count);
    let names = || asked.iter().map(|&name| std::ffi::CStr::from_ptr(name));
    if !names().all(|name| extensions::has(&shared.gpus[0].instance_extensions, name)) {
        return Err(vk::Result::ERROR_EXTENSION_NOT_PRESENT);
    }
    // The devices that render need VK_KHR_surface only for the PRESENT_SRC layout.
    let presents = names().any(|name| name == ash::khr::surface::NAME);
    let surface = [ash::khr::surface::NAME.as_ptr()];
    let connections =
        shared.gpus.iter().map(|gpu| gpu.connect(&surface[..usize::from(presents)]).map(Arc::new));
    let instance = Arc::new(Instance {
        connections: connections.collect::<VkResult<_>>()?,
        display: presents.then(|| shared.gpus[0].connect(asked).map(Arc::new)).transpose()?,
        shared,
    });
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
