//! Opening wgpu on the group's logical device.

use std::sync::Arc;

use ash::vk;
use bevy_render::{
    renderer::{
        RenderAdapter, RenderAdapterInfo, RenderDevice, RenderInstance, RenderQueue, WgpuWrapper,
    },
    settings::{RenderCreation, WgpuSettings},
};
use wgpu::{Features, hal};

use super::shim::{self, Shim};
use crate::{
    DeviceGroupError, DeviceSelection,
    render::backend::Backend,
    vulkan::{Result, gpu::Gpu, group::Group},
};

/// Features that cannot be kept alike on several devices, or whose commands are not replayed.
fn withheld_features() -> Features {
    Features::MAPPABLE_PRIMARY_BUFFERS
        | Features::TIMESTAMP_QUERY
        | Features::TIMESTAMP_QUERY_INSIDE_ENCODERS
        | Features::TIMESTAMP_QUERY_INSIDE_PASSES
        | Features::PIPELINE_STATISTICS_QUERY
        | Features::VULKAN_GOOGLE_DISPLAY_TIMING
        | Features::VULKAN_EXTERNAL_MEMORY_WIN32
        | Features::EXTENDED_ACCELERATION_STRUCTURE_VERTEX_FORMATS
        | Features::all_experimental_mask()
}

/// What Bevy's renderer is made of.
#[derive(Clone)]
pub struct Renderer {
    pub device: RenderDevice,
    pub queue: RenderQueue,
    pub info: RenderAdapterInfo,
    pub adapter: RenderAdapter,
    pub instance: RenderInstance,
}

fn failed(error: &dyn std::fmt::Display) -> DeviceGroupError {
    DeviceGroupError::Renderer(error.to_string())
}

/// wgpu's instance, which outlives lost devices. A resource that Bevy keeps from a lost device then
/// draws wgpu's error. In a new instance its id would cause a panic, or name another resource.
#[derive(Clone)]
pub struct Wgpu(RenderInstance);

impl Wgpu {
    pub fn new(group: &Group, settings: &WgpuSettings) -> Result<Self> {
        let (entry, raw_instance) = shim::instance(group);
        let extensions = [&group.instance.extensions[..], &[ash::ext::debug_utils::NAME]].concat();
        let flags = settings.instance_flags - wgpu::InstanceFlags::DISCARD_HAL_LABELS;
        let owner = group.instance.clone();
        let keep_instance: hal::DropCallback = Box::new(move || drop(owner));
        // SAFETY: wgpu gets the instance with what it was made with, but for labels, which the shim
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
                Default::default(),
                false,
                Some(keep_instance),
            );
            wgpu::Instance::from_hal::<hal::api::Vulkan>(instance.map_err(|error| failed(&error))?)
        };
        Ok(Self(RenderInstance(Arc::new(WgpuWrapper::new(instance)))))
    }
}

/// Opens wgpu with as much of `like`'s features and limits as the group has.
///
/// # Safety
/// The group must be of the Vulkan instance that `instance` was made for.
pub unsafe fn open(
    Wgpu(instance): Wgpu,
    group: Group,
    selection: DeviceSelection,
    settings: &WgpuSettings,
    like: &RenderDevice,
) -> Result<(Backend, Arc<Shim>, Renderer)> {
    shim::register(&group);
    // SAFETY: the caller's promise, and wgpu gets the device with what it was made with. The callback
    // keeps the device alive, and leaves destroying it to us.
    unsafe {
        let mut exposed = instance
            .as_hal::<hal::api::Vulkan>()
            .and_then(|instance| instance.expose_adapter(group.devices[0]))
            .ok_or_else(|| failed(&"wgpu does not support its GPUs"))?;
        exposed.features.remove(withheld_features());
        let features = exposed.features & like.features();
        let limits = like.limits().or_worse_values_from(&exposed.capabilities.limits);

        let extensions = exposed.adapter.required_device_extensions(features);
        let mut wanted = exposed.adapter.physical_device_features(&extensions, features);
        let backend = Backend::new(
            Gpu::new(
                group,
                &extensions,
                wanted.add_to_device_create(vk::DeviceCreateInfo::default()),
            )?,
            selection,
        )?;
        let (shim, raw_device) = Shim::new(backend.gpu.clone(), backend.exchange.clone());
        let (owner, family) = (shim.clone(), backend.gpu.draw.family);
        let keep_device: hal::DropCallback = Box::new(move || drop(owner));
        let opened = exposed.adapter.device_from_raw(
            raw_device,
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
            ..Default::default()
        };
        let (device, queue) = adapter
            .create_device_from_hal(opened.map_err(|error| failed(&error))?, &description)
            .map_err(|error| failed(&error))?;
        let renderer = Renderer {
            device: device.into(),
            queue: RenderQueue(Arc::new(WgpuWrapper::new(queue))),
            info: RenderAdapterInfo(WgpuWrapper::new(adapter.get_info())),
            adapter: RenderAdapter(Arc::new(WgpuWrapper::new(adapter))),
            instance,
        };
        Ok((backend, shim, renderer))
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
