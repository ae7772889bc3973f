//! Opening wgpu on the group's logical device.

use std::{
    ffi::{CStr, CString},
    sync::Arc,
};

use ash::{
    khr,
    vk::{self, PhysicalDeviceBufferDeviceAddressFeatures as Addresses, TaggedStructure},
};
use bevy_render::{
    renderer::{RenderAdapter, RenderAdapterInfo, RenderDevice, RenderInstance, RenderQueue},
    settings::{RenderCreation, WgpuSettings},
};
use device_group_engine as intercept;
use device_group_engine::Interceptor;
use device_group_vulkan::{Result, gpu::Gpu, group::Group};
use wgpu::hal;

use super::{hints, settings, version};
use crate::{DeviceGroupError, DeviceSelection, render::backend::Backend};

/// What Bevy's renderer is made of.
#[derive(Clone)]
pub struct Renderer {
    pub device: RenderDevice,
    pub queue: RenderQueue,
    pub info: RenderAdapterInfo,
    pub adapter: RenderAdapter,
    pub instance: RenderInstance,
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

/// wgpu's instance for a group. It outlives lost devices: a resource that Bevy keeps from a lost device
/// then draws wgpu's error, where in a new instance its id would cause a panic or name another.
pub fn instance(group: &Group, settings: &WgpuSettings) -> Result<RenderInstance> {
    let (entry, raw_instance) = intercept::load_instance(group);
    let mut extensions = group.instance.extensions.clone();
    extensions.extend(SUPPLIED.into_iter().filter(|it| !group.instance.extensions.contains(it)));
    let flags = settings.instance_flags - wgpu::InstanceFlags::DISCARD_HAL_LABELS;
    let owner = group.instance.clone();
    let keep_instance: hal::DropCallback = Box::new(move || drop(owner));
    // SAFETY: wgpu gets the instance with what it was made with, but for what the interceptor
    // supplies. The callback keeps it alive, and leaves destroying it to us.
    let instance = unsafe {
        let instance = hal::vulkan::Instance::from_raw(
            entry,
            raw_instance,
            group.instance.version,
            0,
            None,
            extensions,
            flags,
            settings.instance_memory_budget_thresholds,
            false,
            Some(keep_instance),
        );
        wgpu::Instance::from_hal::<hal::api::Vulkan>(instance.map_err(|error| failed(&error))?)
    };
    Ok(version::instance(instance))
}

/// Whether a buffer has one address on all the devices, as acceleration structures need.
fn has_group_addresses(group: &Group) -> bool {
    let mut addresses = Addresses::default();
    let mut all = vk::PhysicalDeviceFeatures2::default().push_next(&mut addresses);
    // SAFETY: the physical device is of this instance, and has Vulkan 1.2, which has the structure.
    unsafe { group.instance.raw.get_physical_device_features2(group.devices[0], &mut all) };
    group.devices.len() == 1 || addresses.buffer_device_address_multi_device == vk::TRUE
}

/// # Safety
/// The group must be the one that `instance` was made for.
pub unsafe fn open(
    instance: RenderInstance,
    group: Group,
    selection: DeviceSelection,
    settings: &WgpuSettings,
) -> Result<(Backend, Arc<Interceptor>, Renderer)> {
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
        exposed.features.remove(settings::withheld_features(has_group_addresses(&group)));
        let (features, limits) =
            settings::resolve(settings, exposed.features, &exposed.capabilities.limits)?;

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
        let mut backend = Backend::new(Gpu::new(group, &extensions, info)?, selection)?;
        backend.is_optional = selection == DeviceSelection::Auto;
        let labels = settings.instance_flags.contains(wgpu::InstanceFlags::DEBUG)
            && !settings.instance_flags.contains(wgpu::InstanceFlags::DISCARD_HAL_LABELS);
        let (gpu, exchange) = (backend.gpu.clone(), backend.exchange.clone());
        let interceptor = Interceptor::new(gpu, exchange, labels, compile)?;
        let (owner, family) = (interceptor.clone(), backend.gpu.draw.family);
        // The worker must not be the last to hold the interceptor, which ends that very thread.
        let keep_device: hal::DropCallback = Box::new(move || owner.worker().flush());
        let opened = exposed.adapter.device_from_raw(
            intercept::load_device(&interceptor),
            Some(keep_device),
            &extensions,
            features,
            &limits,
            &settings.memory_hints,
            family,
            0,
        );

        let adapter = instance.create_adapter_from_hal(exposed);
        let description = wgpu::DeviceDescriptor {
            label: settings.device_label.as_deref(),
            required_features: features,
            required_limits: limits,
            memory_hints: settings.memory_hints.clone(),
            experimental_features: wgpu::ExperimentalFeatures::enabled(),
            ..Default::default()
        };
        let opened = opened.map_err(|error| failed(&error))?;
        let (made, own_pipelines) =
            intercept::handles_during(|| adapter.create_device_from_hal(opened, &description));
        let (device, queue) = made.map_err(|error| failed(&error))?;
        let role = |(pipeline, name): (vk::Pipeline, CString)| {
            Some((pipeline, hints::of_wgpus_own(&name)?))
        };
        interceptor.executor().hints().roles.extend(own_pipelines.into_iter().filter_map(role));
        let ((info, adapter), queue) = (version::adapter(adapter), version::queue(queue));
        let renderer = Renderer { device: device.into(), queue, info, adapter, instance };
        Ok((backend, interceptor, renderer))
    }
}

impl From<Renderer> for RenderCreation {
    fn from(renderer: Renderer) -> Self {
        RenderCreation::manual.create(renderer)
    }
}

/// `RenderCreation::manual`, which has a sixth parameter if any crate turns on `raw_vulkan_init`.
trait Manual<Extra> {
    fn create(self, renderer: Renderer) -> RenderCreation;
}

impl<
    F: FnOnce(
        RenderDevice,
        RenderQueue,
        RenderAdapterInfo,
        RenderAdapter,
        RenderInstance,
    ) -> RenderCreation,
> Manual<()> for F
{
    fn create(
        self,
        Renderer { device, queue, info, adapter, instance }: Renderer,
    ) -> RenderCreation {
        self(device, queue, info, adapter, instance)
    }
}

impl<
    X: Default,
    F: FnOnce(
        RenderDevice,
        RenderQueue,
        RenderAdapterInfo,
        RenderAdapter,
        RenderInstance,
        X,
    ) -> RenderCreation,
> Manual<(X,)> for F
{
    fn create(
        self,
        Renderer { device, queue, info, adapter, instance }: Renderer,
    ) -> RenderCreation {
        self(device, queue, info, adapter, instance, X::default())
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
