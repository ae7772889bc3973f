//! Opening wgpu on the group's logical device.

use std::{ffi::CStr, sync::Arc};

use ash::{
    khr,
    vk::{self, PhysicalDeviceBufferDeviceAddressFeatures as Addresses, TaggedStructure},
};
use device_group_engine::{Interceptor, handles_during, hints::Role, load_device, load_instance};
use device_group_plan::DeviceGroupError;
use device_group_vulkan::{Result, exchange::Exchange, gpu::Gpu, group::Group};
use parking_lot::Mutex;

use crate::wgpu::{self, Features, Limits, hal, naga};

/// A wgpu device on a group, with the engine behind it.
pub struct Opened {
    /// It takes each frame's plan, and tells how the frame ran.
    pub interceptor: Arc<Interceptor>,
    /// Where the device's batches are recorded, and the renderer's own beside them.
    pub exchange: Arc<Mutex<Exchange>>,
    /// It has what all the GPUs have.
    pub adapter: wgpu::Adapter,
    /// The device.
    pub device: wgpu::Device,
    /// Its queue.
    pub queue: wgpu::Queue,
}

/// The interceptor implements these itself, whatever the driver has.
const SUPPLIED: [&CStr; 6] = [
    ash::ext::debug_utils::NAME,
    khr::surface::NAME,
    khr::wayland_surface::NAME,
    khr::win32_surface::NAME,
    khr::xcb_surface::NAME,
    khr::xlib_surface::NAME,
];

fn failed(error: &dyn std::fmt::Display) -> DeviceGroupError {
    DeviceGroupError::Renderer(error.to_string())
}

/// wgpu's instance for a group. It may outlive several devices.
pub fn instance(
    group: &Group,
    flags: wgpu::InstanceFlags,
    thresholds: wgpu::MemoryBudgetThresholds,
) -> Result<wgpu::Instance> {
    let (entry, raw_instance) = load_instance(group);
    let mut extensions = group.instance.extensions.clone();
    extensions.extend(SUPPLIED.into_iter().filter(|it| !group.instance.extensions.contains(it)));
    // The status lists passes by their labels.
    let flags = flags - wgpu::InstanceFlags::DISCARD_HAL_LABELS;
    let owner = group.instance.clone();
    let keep_instance: hal::DropCallback = Box::new(move || drop(owner));
    // SAFETY: wgpu gets the instance with what it was made with, but for what the interceptor
    // supplies. The callback keeps it alive, and leaves destroying it to us.
    unsafe {
        let instance = hal::vulkan::Instance::from_raw(
            entry,
            raw_instance,
            group.instance.version,
            0,
            None,
            extensions,
            flags,
            thresholds,
            false,
            Some(keep_instance),
        );
        Ok(wgpu::Instance::from_hal::<hal::api::Vulkan>(instance.map_err(|error| failed(&error))?))
    }
}

/// Whether a buffer has one address on all the devices, as acceleration structures need.
fn has_group_addresses(group: &Group) -> bool {
    let mut addresses = Addresses::default();
    let mut all = vk::PhysicalDeviceFeatures2::default().push_next(&mut addresses);
    // SAFETY: the physical device is of this instance, and has Vulkan 1.2, which has the structure.
    unsafe { group.instance.raw.get_physical_device_features2(group.devices[0], &mut all) };
    group.devices.len() == 1 || addresses.buffer_device_address_multi_device == vk::TRUE
}

/// Features that cannot be kept alike on several devices, or whose commands are not replayed.
fn withheld_features(has_group_addresses: bool) -> Features {
    let mut withheld = Features::MAPPABLE_PRIMARY_BUFFERS
        | Features::PIPELINE_STATISTICS_QUERY
        | Features::VULKAN_GOOGLE_DISPLAY_TIMING
        | Features::VULKAN_EXTERNAL_MEMORY_WIN32
        | Features::all_experimental_mask();
    // Imported memory would be on one device only.
    #[cfg(feature = "wgpu-30")]
    withheld.insert(Features::VULKAN_EXTERNAL_MEMORY_FD | Features::VULKAN_EXTERNAL_MEMORY_DMA_BUF);
    let ray_queries = Features::EXPERIMENTAL_RAY_QUERY
        | Features::EXTENDED_ACCELERATION_STRUCTURE_VERTEX_FORMATS
        | Features::ACCELERATION_STRUCTURE_BINDING_ARRAY;
    withheld.set(ray_queries, !has_group_addresses);
    withheld
}

/// All that a description asks for and the group lacks.
fn lacking(
    description: &wgpu::DeviceDescriptor,
    offered: Features,
    allowed: &Limits,
) -> Vec<String> {
    let features = description.required_features - offered;
    let mut lacking =
        Vec::from_iter(features.iter_names().map(|(name, _)| format!("the feature {name}")));
    description.required_limits.check_limits_with_fail_fn(allowed, false, |name, asked, has| {
        lacking.push(format!("the limit {name} of {asked}, where it has {has}"))
    });
    lacking
}

/// Opens a device. `describe` is given the features and the limits that the group has. An error calls the
/// source of its description `asker`.
///
/// # Safety
/// The group must be the one that `instance` was made for.
pub unsafe fn open<'a>(
    instance: &wgpu::Instance,
    group: Group,
    flags: wgpu::InstanceFlags,
    asker: &str,
    describe: impl FnOnce(Features, &Limits) -> wgpu::DeviceDescriptor<'a>,
) -> Result<Opened> {
    // SAFETY: the caller's instance owns the group's physical devices, and wgpu is told the very extensions
    // and features that the device is made with. The callback keeps it alive, and leaves destroying it to us.
    unsafe {
        let expose = |&device: &vk::PhysicalDevice| {
            let exposed =
                instance.as_hal::<hal::api::Vulkan>().and_then(|it| it.expose_adapter(device));
            exposed.ok_or_else(|| failed(&"wgpu does not support its GPUs"))
        };
        let mut exposed = expose(&group.devices[0])?;
        // wgpu trusts some vendors' features and limits further than others'.
        for other in group.devices[1..].iter().filter(|_| group.is_mixed).map(expose) {
            let (other, limits) = (other?, &mut exposed.capabilities.limits);
            *limits = limits.clone().or_worse_values_from(&other.capabilities.limits);
            exposed.features &= other.features;
        }
        exposed.features.remove(withheld_features(has_group_addresses(&group)));
        let description = describe(exposed.features, &exposed.capabilities.limits);
        let lacking = lacking(&description, exposed.features, &exposed.capabilities.limits);
        if !lacking.is_empty() {
            return Err(failed(&format!(
                "the group lacks what {asker} asks for: {}",
                lacking.join("; ")
            )));
        }

        let features = description.required_features;
        let extensions = exposed.adapter.required_device_extensions(features);
        let mut wanted = exposed.adapter.physical_device_features(&extensions, features);
        let info = wanted.add_to_device_create(vk::DeviceCreateInfo::default());
        let mut chained = info.p_next.cast_mut().cast::<vk::BaseOutStructure>();
        while let Some(&vk::BaseOutStructure { s_type, p_next, .. }) = chained.as_ref() {
            if s_type == Addresses::STRUCTURE_TYPE && group.devices.len() > 1 {
                (*chained.cast::<Addresses>()).buffer_device_address_multi_device = vk::TRUE;
            }
            chained = p_next;
        }
        let gpu = Gpu::new(group, &extensions, info)?;
        let exchange = Arc::new(Mutex::new(Exchange::new(&gpu)?));
        let keeps_labels = flags.contains(wgpu::InstanceFlags::DEBUG)
            && !flags.contains(wgpu::InstanceFlags::DISCARD_HAL_LABELS);
        let interceptor = Interceptor::new(gpu.clone(), exchange.clone(), keeps_labels, compile)?;
        // The worker must not be the last to hold the interceptor, which ends that very thread.
        let owner = interceptor.clone();
        let keep_device: hal::DropCallback = Box::new(move || owner.worker().flush());
        let opened = exposed.adapter.device_from_raw(
            load_device(&interceptor),
            Some(keep_device),
            &extensions,
            features,
            &description.required_limits,
            &description.memory_hints,
            gpu.draw.family,
            0,
        );

        let (adapter, opened) =
            (instance.create_adapter_from_hal(exposed), opened.map_err(|error| failed(&error))?);
        let (made, own_pipelines) =
            handles_during(|| adapter.create_device_from_hal(opened, &description));
        let (device, queue) = made.map_err(|error| failed(&error))?;
        // Nobody else can have named a pipeline yet. These check and copy the arguments of indirect draws and dispatches.
        let checkers = own_pipelines
            .into_iter()
            .filter(|(_, name)| name.to_bytes().starts_with(b"(wgpu internal) Indirect "));
        interceptor
            .executor()
            .hints()
            .roles
            .extend(checkers.map(|(pipeline, _)| (pipeline, Role::CopiesArguments)));
        Ok(Opened { interceptor, exchange, adapter, device, queue })
    }
}

fn compile(source: &str) -> Result<Vec<u32>> {
    use naga::valid::{Capabilities, ValidationFlags, Validator};
    let module = naga::front::wgsl::parse_str(source).map_err(|error| failed(&error))?;
    let mut validator = Validator::new(ValidationFlags::all(), Capabilities::all());
    let checked = validator.validate(&module).map_err(|error| failed(&error))?;
    naga::back::spv::write_vec(&module, &checked, &Default::default(), None)
        .map_err(|error| failed(&error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_that_the_group_lacks_is_named() {
        let greedy = wgpu::DeviceDescriptor {
            required_features: Features::PIPELINE_STATISTICS_QUERY | Features::SHADER_F16,
            required_limits: Limits { max_bind_groups: 99, ..Limits::default() },
            ..Default::default()
        };
        let message = lacking(&greedy, Features::SHADER_F16, &Limits::default()).join("; ");
        assert!(
            message.contains("PIPELINE_STATISTICS_QUERY; the limit max_bind_groups of 99"),
            "{message}"
        );
        assert!(!message.contains("F16"), "{message}");
    }
}
