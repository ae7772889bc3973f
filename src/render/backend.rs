//! The render world's hold on one logical device.

use std::sync::Arc;

use bevy_ecs::prelude::*;
use parking_lot::Mutex;

use crate::{
    DeviceGroupError, DeviceGroupStatus, DeviceSelection,
    vulkan::{
        Result,
        gpu::Gpu,
        recorder::Recorder,
        screens::{Presenter, Screens},
    },
};

#[derive(Resource)]
pub struct Backend {
    pub screens: Arc<Mutex<Screens>>,
    pub presenter: Presenter,
    /// Shared with wgpu, which submits from any thread.
    pub recorder: Arc<Mutex<Recorder>>,
    pub gpu: Arc<Gpu>,
    pub selection: DeviceSelection,
    /// Once set, nothing more is drawn on this device.
    pub failure: Option<DeviceGroupError>,
}

impl Backend {
    pub fn new(gpu: Arc<Gpu>, selection: DeviceSelection) -> Result<Self> {
        let recorder = Arc::new(Mutex::new(Recorder::new(&gpu)?));
        let screens = Arc::<Mutex<Screens>>::default();
        let presenter = Presenter::start(screens.clone(), recorder.clone())?;
        Ok(Self { screens, presenter, recorder, gpu, selection, failure: None })
    }

    pub fn describe(&self, status: &mut DeviceGroupStatus) {
        status.source = self.gpu.group.instance.source;
        status.devices.clone_from(&self.gpu.group.names);
        status.capabilities = self.gpu.capabilities;
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.presenter.stop();
        self.recorder.lock().drain();
    }
}

pub fn is_running(backend: Option<Res<Backend>>) -> bool {
    backend.is_some_and(|backend| backend.failure.is_none())
}
