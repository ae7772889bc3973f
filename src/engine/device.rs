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

/// Opens wgpu with as much of `like`'s features and limits as the group has.
pub fn open(
    group: Group,
    selection: DeviceSelection,
    settings: &WgpuSettings,
    like: &RenderDevice,
) -> Result<(Backend, Arc<Shim>, Renderer)> {
    let failed = |error: &dyn std::fmt::Display| DeviceGroupError::Renderer(error.to_string());
    let (entry, raw_instance) = shim::instance(&group);
    let extensions = [&group.instance.extensions[..], &[ash::ext::debug_utils::NAME]].concat();
    let flags = settings.instance_flags - wgpu::InstanceFlags::DISCARD_HAL_LABELS;
    let owner = group.instance.clone();

    // SAFETY: wgpu gets the instance and the device with what they were made with, but for labels,
    // which the shim supplies. Its callbacks keep both alive, and leave destroying them to us.
    unsafe {
        let keep_instance: hal::DropCallback = Box::new(move || drop(owner));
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
        let instance = instance.map_err(|error| failed(&error))?;
        let mut exposed = instance
            .expose_adapter(group.devices[0])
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
        let (shim, raw_device) = Shim::new(backend.gpu.clone(), backend.recorder.clone());
        let (owner, family) = (shim.clone(), backend.gpu.group.queue_family);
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

        let instance = wgpu::Instance::from_hal::<hal::api::Vulkan>(instance);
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
            instance: RenderInstance(Arc::new(WgpuWrapper::new(instance))),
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
