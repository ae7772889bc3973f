//! The render world's hold on one logical device.

use std::sync::Arc;

use bevy_ecs::prelude::*;
use device_group_vulkan::{Result, exchange::Exchange, gpu::Gpu, screens::Screens};
use parking_lot::Mutex;

use crate::{DeviceGroupError, DeviceGroupStatus, DeviceSelection};

#[derive(Resource)]
pub struct Backend {
    pub screens: Screens,
    /// Shared with wgpu, which submits from any thread. It is never held across a wait.
    pub exchange: Arc<Mutex<Exchange>>,
    pub gpu: Arc<Gpu>,
    pub selection: DeviceSelection,
    /// The game did not ask for this group, and has Bevy's own device to fall back on.
    pub is_optional: bool,
    /// The last list of the monitors' GPUs that it was given.
    pub displays: Vec<(String, String)>,
    /// Once set, nothing more is drawn on this device.
    pub failure: Option<DeviceGroupError>,
}

impl Backend {
    pub fn new(
        gpu: Arc<Gpu>,
        exchange: Arc<Mutex<Exchange>>,
        selection: DeviceSelection,
    ) -> Result<Self> {
        Ok(Self {
            screens: Screens::new(&gpu)?,
            exchange,
            gpu,
            selection,
            is_optional: false,
            displays: Vec::new(),
            failure: None,
        })
    }

    pub fn describe(&self, status: &mut DeviceGroupStatus) {
        status.source = self.gpu.group.instance.source;
        status.devices.clone_from(&self.gpu.group.names);
        update_notes(status, self.gpu.group.instance.notes());
        status.capabilities = crate::convert::capabilities(&self.gpu.capabilities);
    }
}

/// Replaces the status's notes, and logs those that are new.
pub fn update_notes(status: &mut DeviceGroupStatus, notes: Vec<String>) {
    let new = notes.iter().filter(|note| !status.notes.contains(note));
    new.for_each(|note| tracing::warn!("{note}"));
    status.notes = notes;
}

pub fn is_running(backend: Option<Res<Backend>>) -> bool {
    backend.is_some_and(|backend| backend.failure.is_none())
}
