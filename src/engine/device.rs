//! Opening wgpu on the group's logical device.

use std::sync::Arc;

use bevy_render::{
    renderer::{RenderAdapter, RenderAdapterInfo, RenderDevice, RenderInstance, RenderQueue},
    settings::{RenderCreation, WgpuSettings},
};
use device_group_engine::Interceptor;
use device_group_vulkan::{Result, group::Group};
use device_group_wgpu::renderer::{self, Opened};

use super::settings;
use crate::version;
use crate::{DeviceSelection, render::backend::Backend};

/// What Bevy's renderer is made of.
#[derive(Clone)]
pub struct Renderer {
    pub device: RenderDevice,
    pub queue: RenderQueue,
    pub info: RenderAdapterInfo,
    pub adapter: RenderAdapter,
    pub instance: RenderInstance,
}

/// wgpu's instance for a group. It outlives lost devices: a resource that Bevy keeps from a lost device
/// then draws wgpu's error, where in a new instance its id would cause a panic or name another.
pub fn instance(group: &Group, settings: &WgpuSettings) -> Result<RenderInstance> {
    renderer::instance(group, settings.instance_flags, settings.instance_memory_budget_thresholds)
        .map(version::instance)
}

/// # Safety
/// The group must be the one that `instance` was made for.
pub unsafe fn open(
    instance: RenderInstance,
    group: Group,
    selection: DeviceSelection,
    settings: &WgpuSettings,
) -> Result<(Backend, Arc<Interceptor>, Renderer)> {
    let describe = |features, limits: &_| settings::describe(settings, features, limits);
    // SAFETY: the contract is the same.
    let opened = unsafe {
        renderer::open(&instance, group, settings.instance_flags, "WgpuSettings", describe)
    }?;
    let Opened { interceptor, exchange, adapter, device, queue } = opened;
    let mut backend = Backend::new(interceptor.gpu().clone(), exchange, selection)?;
    backend.is_optional = selection == DeviceSelection::Auto;
    let ((info, adapter), queue) = (version::adapter(adapter), version::queue(queue));
    Ok((backend, interceptor, Renderer { device: device.into(), queue, info, adapter, instance }))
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
