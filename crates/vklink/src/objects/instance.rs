//! Instances, and the enumeration of the group.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use super::{
    handle::{Below, Wrapped},
    physical::Physical,
};
use crate::{
    Config,
    hardware::{
        extensions,
        families::{self, Family},
        gpu::{Connection, Gpu},
        memory_types::MemoryTypes,
    },
    raw::{fill_with, slice},
    strict::Strict,
};

/// What all the Vulkan objects of one [`Link`](crate::Link) share.
pub(crate) struct Group {
    pub config: Config,
    /// The GPU under each physical device.
    pub gpus: Vec<Gpu>,
    /// They are of one model, on one driver.
    pub alike: bool,
    /// Those of any GPU, because one that can show a window is enough.
    pub instance_extensions: Vec<vk::ExtensionProperties>,
    /// Those of every GPU.
    pub device_extensions: Vec<vk::ExtensionProperties>,
    pub families: Vec<Family>,
    pub memory: MemoryTypes,
    pub strict: Strict,
}

impl Group {
    pub fn new(config: Config, gpus: Vec<Gpu>) -> Self {
        let mut instance_extensions: Vec<_> =
            gpus.iter().flat_map(|gpu| gpu.instance_extensions.clone()).collect();
        instance_extensions.sort_by_key(|extension| extension.extension_name);
        instance_extensions.dedup_by_key(|extension| extension.extension_name);
        let mut shared = gpus[0].device_extensions.clone();
        shared.retain(|extension| {
            let name = extension.extension_name_as_c_str().unwrap_or_default();
            // A GPU with no display need not have swapchains.
            name == ash::khr::swapchain::NAME
                || gpus.iter().all(|gpu| extensions::has(&gpu.device_extensions, name))
        });
        let is_swapchain = |it: &&vk::ExtensionProperties| {
            it.extension_name_as_c_str() == Ok(ash::khr::swapchain::NAME)
        };
        if !extensions::has(&shared, ash::khr::swapchain::NAME) {
            shared.extend(gpus.iter().flat_map(|gpu| &gpu.device_extensions).find(is_swapchain));
        }
        Self {
            alike: gpus.iter().all(|gpu| gpu.model == gpus[0].model),
            instance_extensions,
            device_extensions: extensions::of_device(shared, config.full_screen_exclusive),
            families: families::shared_by(
                &gpus.iter().map(|gpu| &gpu.families[..]).collect::<Vec<_>>(),
            ),
            memory: MemoryTypes::shared_by(&gpus.iter().map(|gpu| gpu.memory).collect::<Vec<_>>()),
            strict: Strict::new(&config),
            config,
            gpus,
        }
    }

    /// Per physical device, those whose images it can present.
    pub fn present_masks(&self) -> Vec<u32> {
        self.config.masks(self.gpus.len())
    }
}

pub(crate) struct Instance {
    pub group: Arc<Group>,
    /// One per physical device of the group.
    pub connections: Vec<Arc<Connection>>,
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
    let asked: Vec<_> = asked.iter().map(|&name| std::ffi::CStr::from_ptr(name)).collect();
    if !asked.iter().all(|name| extensions::has(&group.instance_extensions, name)) {
        return Err(vk::Result::ERROR_EXTENSION_NOT_PRESENT);
    }
    let connections = group.gpus.iter().map(|gpu| gpu.connect(&asked).map(Arc::new));
    let instance = Arc::new(Instance { connections: connections.collect::<VkResult<_>>()?, group });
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
