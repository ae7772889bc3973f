//! Render errors and lost devices, through Bevy's own `RenderErrorHandler`.
//!
//! Bevy watches the device that it made itself, and that cannot be changed from outside. So an error
//! on the group is kept here, a harmless one is raised on the watched device, and a wrapper around
//! the game's handler puts the real one in its place. After a recovery Bevy watches the group itself.

use std::sync::Arc;

use bevy_ecs::prelude::*;
use bevy_render::{
    error_handler::{ErrorType, RenderError, RenderErrorHandler, RenderErrorPolicy},
    renderer::{RenderDevice, WgpuWrapper},
    settings::WgpuSettings,
};
use parking_lot::Mutex;

use super::{device, frame::Engine};
use crate::{
    DeviceGroupError, DeviceGroupLost,
    render::{Measurements, backend::Backend, report},
};

pub type Handler = for<'a> fn(&'a RenderError, &'a mut World, &'a mut World) -> RenderErrorPolicy;

/// In the main world.
#[derive(Resource)]
pub struct Handlers {
    /// The handler that was there when the plugin was added: Bevy's, which quits on any error.
    stock: Handler,
    game: Handler,
    wrapper: Handler,
}

impl Handlers {
    pub fn new(stock: Handler) -> Self {
        Self { stock, game: stock, wrapper: handle }
    }
}

/// A game may set its handler at any time.
pub fn wrap_handler(mut handlers: ResMut<Handlers>, mut current: ResMut<RenderErrorHandler>) {
    if !std::ptr::fn_addr_eq(current.0, handlers.wrapper) {
        handlers.game = std::mem::replace(&mut current.0, handlers.wrapper);
    }
}

/// In the render world.
#[derive(Resource)]
pub struct Relay {
    wgpu: device::Wgpu,
    settings: WgpuSettings,
    /// The device whose errors Bevy hears of.
    watched: RenderDevice,
    caught: Arc<Mutex<Option<RenderError>>>,
    /// The error that Bevy is handling under another's name.
    relayed: Option<RenderError>,
    told_of_loss: bool,
}

impl Relay {
    pub fn new(
        wgpu: device::Wgpu,
        settings: WgpuSettings,
        watched: RenderDevice,
        group: &RenderDevice,
    ) -> Self {
        let caught = Arc::new(Mutex::new(None));
        let (on_error, on_loss) = (caught.clone(), caught.clone());
        group.wgpu_device().on_uncaptured_error(Arc::new(move |error| {
            tracing::error!("rendering error on the device group: {error}");
            let (ty, description, source) = match error {
                wgpu::Error::OutOfMemory { source } => {
                    (ErrorType::OutOfMemory, String::new(), source)
                }
                wgpu::Error::Validation { source, description } => {
                    (ErrorType::Validation, description, source)
                }
                wgpu::Error::Internal { source, description } => {
                    (ErrorType::Internal, description, source)
                }
            };
            on_error.lock().get_or_insert(RenderError {
                ty,
                description,
                source: Some(WgpuWrapper::new(source)),
            });
        }));
        group.wgpu_device().set_device_lost_callback(move |_, description| {
            *on_loss.lock() = Some(lost(description))
        });
        Self { wgpu, settings, watched, caught, relayed: None, told_of_loss: false }
    }
}

fn lost(description: String) -> RenderError {
    RenderError { ty: ErrorType::DeviceLost, description, source: None }
}

pub fn relay(mut relay: ResMut<Relay>, engine: Res<Engine>, backend: Res<Backend>) {
    let mut error = relay.caught.lock().take();
    if let Some(failure) = &backend.failure {
        engine.shim.fail(failure.clone());
        if failure.is_device_lost() && !std::mem::replace(&mut relay.told_of_loss, true) {
            error = Some(lost(failure.to_string()));
        }
    }
    let Some(error) = error else { return };
    let label = Some("bevy_device_group: this stands in for the failure on the device group");
    let _ = relay.watched.create_buffer(&wgpu::BufferDescriptor {
        label,
        size: 0,
        usage: wgpu::BufferUsages::empty(),
        mapped_at_creation: false,
    });
    relay.relayed = Some(error);
}

fn handle(heard: &RenderError, main: &mut World, render: &mut World) -> RenderErrorPolicy {
    let relayed = render.resource_mut::<Relay>().relayed.take();
    let (error, &Handlers { stock, game, .. }) =
        (relayed.as_ref().unwrap_or(heard), main.resource::<Handlers>());
    let is_lost = error.ty == ErrorType::DeviceLost;
    if is_lost && !std::mem::replace(&mut render.resource_mut::<Relay>().told_of_loss, true) {
        main.write_message(DeviceGroupLost { cause: error.description.clone() });
    }
    let policy =
        (!is_lost || !std::ptr::fn_addr_eq(game, stock)).then(|| game(error, main, render));
    match policy {
        Some(RenderErrorPolicy::Ignore) => RenderErrorPolicy::Ignore,
        Some(RenderErrorPolicy::StopRendering) => {
            // Bevy asks again every frame.
            render.resource_mut::<Relay>().relayed = relayed;
            RenderErrorPolicy::StopRendering
        }
        // The game's own choice of device would leave the group.
        Some(RenderErrorPolicy::Recover(_)) | None => {
            replace_device(render).unwrap_or_else(|error| {
                report::fail_outside_a_frame(main, error);
                RenderErrorPolicy::StopRendering
            })
        }
    }
}

fn replace_device(render: &mut World) -> Result<RenderErrorPolicy, DeviceGroupError> {
    let old = render
        .remove_resource::<Backend>()
        .ok_or(DeviceGroupError::Unsupported("the lost device could not be replaced"))?;
    let (selection, instance) = (old.selection, old.gpu.group.instance.clone());
    drop(old);
    let mut relay = render.resource_mut::<Relay>();
    let (wgpu, group) = (relay.wgpu.clone(), instance.select(selection)?);
    // SAFETY: the Vulkan instance is the one that it always was.
    let (backend, shim, renderer) =
        unsafe { device::open(wgpu, group, selection, &relay.settings, &relay.watched) }?;
    (relay.watched, relay.caught, relay.told_of_loss) =
        (renderer.device.clone(), Arc::default(), false);
    render.resource_mut::<Measurements>().forget_device();
    render.insert_resource(backend);
    render.insert_resource(Engine::new(shim));
    // Bevy's recovery leaves these two holding the old device's buffers and bind groups.
    reset::<bevy_sprite_render::SpriteMeta>(render);
    reset::<bevy_sprite_render::ImageBindGroups>(render);
    Ok(RenderErrorPolicy::Recover(renderer.into()))
}

fn reset<R: Resource + Default>(render: &mut World) {
    if render.contains_resource::<R>() {
        render.insert_resource(R::default());
    }
}
