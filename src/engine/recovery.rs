//! Render errors and lost devices, through Bevy's own `RenderErrorHandler`.
//!
//! wgpu is never told that the group is lost, because several of its calls then panic. A harmless
//! error is raised instead, and a wrapper around the game's handler puts the loss in its place.
//!
//! A group that nobody asked for is given up if it fails in any other way, or is lost before it has shown a
//! frame. Bevy then opens a device of its own again.

use bevy_asset::{Assets, RenderAssetUsages};
use bevy_ecs::prelude::*;
use bevy_image::Image;
use bevy_render::{
    error_handler::{ErrorType, RenderError, RenderErrorHandler, RenderErrorPolicy},
    renderer::{RenderDevice, RenderInstance},
    settings::WgpuSettings,
};

use super::{device, frame::Engine, frame_end};
use crate::version;
use crate::{
    DeviceGroupError, DeviceGroupLost, DeviceGroupStatus,
    render::{Measurements, backend::Backend, report},
};

pub type Handler = for<'a> fn(&'a RenderError, &'a mut World, &'a mut World) -> RenderErrorPolicy;

/// The render error handlers that the wrapper chooses between. It lives in the main world.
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

/// Bevy drops the pixels of its own look-up tables once it has uploaded them, so a new device would light
/// everything black. They are the images that exist before the first frame.
pub fn keep_built_in_images(main: &mut World) {
    let Some(mut images) = main.get_resource_mut::<Assets<Image>>() else { return };
    for id in Vec::from_iter(images.ids()) {
        let image = images.get_mut_untracked(id);
        image.into_iter().for_each(|image| image.asset_usage |= RenderAssetUsages::MAIN_WORLD);
    }
}

/// A game may set its handler at any time.
pub fn wrap_handler(mut handlers: ResMut<Handlers>, mut current: ResMut<RenderErrorHandler>) {
    if !std::ptr::fn_addr_eq(current.0, handlers.wrapper) {
        handlers.game = std::mem::replace(&mut current.0, handlers.wrapper);
    }
}

/// Carries a lost device from the backend to Bevy's error handling. It lives in the render world, for
/// as long as the game is on the group.
#[derive(Resource)]
pub struct Relay {
    settings: WgpuSettings,
    /// The loss that Bevy is handling under another error's name.
    relayed: Option<RenderError>,
    told_of_loss: bool,
    /// A device has been replaced, and no error has followed yet.
    has_recovered: bool,
    /// How many frames had been presented before this device was opened.
    presented_before: u64,
}

impl Relay {
    pub fn new(settings: WgpuSettings) -> Self {
        Self {
            settings,
            relayed: None,
            told_of_loss: false,
            has_recovered: false,
            presented_before: 0,
        }
    }
}

pub fn relay(
    mut relay: ResMut<Relay>,
    engine: Res<Engine>,
    backend: Res<Backend>,
    device: Res<RenderDevice>,
) {
    let Some(failure) = &backend.failure else { return };
    engine.interceptor().fail(failure.clone());
    if (failure.is_device_lost() || backend.is_optional)
        && !std::mem::replace(&mut relay.told_of_loss, true)
    {
        let _ = device.create_buffer(&wgpu::BufferDescriptor {
            label: Some("bevy_device_group: this stands in for the failure on the device group"),
            size: 0,
            usage: wgpu::BufferUsages::empty(),
            mapped_at_creation: false,
        });
        relay.relayed = Some(RenderError {
            ty: ErrorType::DeviceLost,
            description: failure.to_string(),
            source: None,
        });
    }
}

fn handle(heard: &RenderError, main: &mut World, render: &mut World) -> RenderErrorPolicy {
    let Some(mut relay) = render.get_resource_mut::<Relay>() else {
        return (main.resource::<Handlers>().game)(heard, main, render);
    };
    let (relayed, presented_before) = (relay.relayed.take(), relay.presented_before);
    let presented = main.resource::<DeviceGroupStatus>().frames_presented;
    frame_end::take_back(render);
    let optional = render.get_resource::<Backend>().filter(|backend| backend.is_optional);
    let is_optional = optional.is_some();
    if let Some(failure) = optional.and_then(|backend| backend.failure.clone())
        && (!failure.is_device_lost() || presented == presented_before)
    {
        return leave_group(main, render, &failure);
    }
    let (error, &Handlers { stock, game, .. }) =
        (relayed.as_ref().unwrap_or(heard), main.resource::<Handlers>());
    let is_lost = error.ty == ErrorType::DeviceLost;
    if is_lost && !std::mem::replace(&mut render.resource_mut::<Relay>().told_of_loss, true) {
        main.write_message(DeviceGroupLost { cause: error.description.clone() });
    }
    if !is_lost && std::mem::take(&mut render.resource_mut::<Relay>().has_recovered) {
        tracing::warn!(
            "this error follows a lost device. Bevy does not rebuild skins or auto exposure on a new \
             one, and stock Bevy stops there too"
        );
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
            render.resource_mut::<Relay>().presented_before = presented;
            replace_device(render).unwrap_or_else(|error| {
                if is_optional {
                    return leave_group(main, render, &error);
                }
                report::fail_outside_a_frame(main, error);
                RenderErrorPolicy::StopRendering
            })
        }
    }
}

fn leave_group(main: &mut World, render: &mut World, why: &DeviceGroupError) -> RenderErrorPolicy {
    forget_device(render);
    // A window can have only one swapchain, so ours go before Bevy makes its own.
    render.remove_resource::<Backend>();
    render.remove_resource::<Engine>();
    report::leave_to_stock(main, why);
    let settings = render.remove_resource::<Relay>().map(|relay| relay.settings);
    RenderErrorPolicy::Recover(settings.unwrap_or_default().into())
}

fn replace_device(render: &mut World) -> Result<RenderErrorPolicy, DeviceGroupError> {
    forget_device(render);
    let old = render
        .remove_resource::<Backend>()
        .ok_or(DeviceGroupError::Unsupported("the lost device could not be replaced"))?;
    let (selection, group) = (old.selection, old.gpu.group.clone());
    drop(old);
    let instance = render.resource::<RenderInstance>().clone();
    let mut relay = render.resource_mut::<Relay>();
    // SAFETY: the group and wgpu's instance are those that they always were.
    let (backend, interceptor, renderer) =
        unsafe { device::open(instance, group, selection, &relay.settings) }?;
    (relay.told_of_loss, relay.has_recovered) = (false, true);
    render.resource_mut::<Measurements>().forget_device();
    render.insert_resource(backend);
    render.insert_resource(Engine::new(interceptor));
    Ok(RenderErrorPolicy::Recover(renderer.into()))
}

/// Drops what Bevy's own recovery would keep of the old device.
fn forget_device(render: &mut World) {
    version::forget_surfaces(render);
    reset::<bevy_sprite_render::SpriteMeta>(render);
    reset::<bevy_sprite_render::ImageBindGroups>(render);
}

fn reset<R: Resource + Default>(render: &mut World) {
    if render.contains_resource::<R>() {
        render.insert_resource(R::default());
    }
}
