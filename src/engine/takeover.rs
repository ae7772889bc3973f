//! Making the group Bevy's only device, before any plugin can use another.
//!
//! `RenderPlugin` has opened a stock device by the time that this plugin is added, and its `finish`
//! puts that in the main world and then in the render world. An observer in each swaps it out on the
//! spot, so every later plugin finds the group's, wherever it stands in the order.

use std::sync::Arc;

use bevy_app::{App, Plugin};
use bevy_asset::AssetPlugin;
use bevy_ecs::prelude::*;
use bevy_image::{CompressedImageFormatSupport, CompressedImageFormats};
use bevy_render::{RenderApp, RenderPlugin, renderer::RenderAdapterInfo, settings::WgpuSettings};
use device_group_engine::Interceptor;
use device_group_vulkan::{
    Result,
    group::{Group, Instance},
};
use parking_lot::Mutex;

use super::{
    device::{self, Renderer},
    settings,
    vetting::{self, Vetting},
};
use crate::{DeviceGroupError, DeviceSelection, env, render::backend::Backend, version::OnInsert};

const CALLBACKS_DO_NOT_RUN: &str = "the callbacks in the game's RawVulkanInitSettings, such as DLSS's, cannot run on a device group";

/// What came of it, for the plugin's own `finish`.
#[derive(Resource)]
pub enum Outcome {
    Group(Box<Backend>, Arc<Interceptor>, Box<WgpuSettings>),
    /// The plugin stands aside, for this reason.
    Stock(String),
    Failed(DeviceGroupError),
}

pub fn arm(app: &mut App, settings: WgpuSettings, synchronous_pipelines: bool) {
    app.init_resource::<Vetting>();
    let opened = Arc::new(Mutex::new(None));
    let (waiting, pending) = (opened.clone(), Mutex::new(Some(settings)));
    // Each observer is of the last resource that `RenderPlugin` gives that world.
    app.add_observer(
        move |_: OnInsert<CompressedImageFormatSupport>,
              device: Option<Res<RenderAdapterInfo>>,
              mut commands: Commands| {
            if let Some(settings) = pending.lock().take_if(|_| device.is_some()) {
                let opened = opened.clone();
                commands
                    .queue(move |main: &mut World| *opened.lock() = swap_in_main(main, settings));
            }
        },
    );
    app.sub_app_mut(RenderApp).world_mut().add_observer(
        move |_: OnInsert<RenderAdapterInfo>, mut commands: Commands| {
            if let Some(renderer) = waiting.lock().take() {
                commands.queue(move |render: &mut World| {
                    swap_in_render(render, renderer, synchronous_pipelines)
                });
            }
        },
    );
}

fn swap_in_main(main: &mut World, settings: WgpuSettings) -> Option<Renderer> {
    let vetting = main.remove_resource::<Vetting>().unwrap_or_default();
    let opened = env::apply(main).and_then(|selection| match selection {
        DeviceSelection::Single => Ok(Err("a single device was asked for".into())),
        // The player did not ask for this group, so it must not stop a game that it does not suit.
        DeviceSelection::Auto => {
            Ok(open_unasked(main, &vetting, &settings).unwrap_or_else(|it| Err(it.to_string())))
        }
        _ => open_as_asked(main, selection, &settings).map(Ok),
    });
    let (outcome, renderer) = match opened {
        Ok(Ok((backend, interceptor, renderer))) => {
            (Outcome::Group(backend.into(), interceptor, settings.into()), Some(renderer))
        }
        Ok(Err(why)) => (Outcome::Stock(why), None),
        Err(error) => (Outcome::Failed(error), None),
    };
    main.insert_resource(outcome);
    let Renderer { device, queue, info, adapter, .. } = renderer.clone()?;
    main.insert_resource(CompressedImageFormatSupport(CompressedImageFormats::from_features(
        device.features(),
    )));
    main.insert_resource(device);
    main.insert_resource(queue);
    main.insert_resource(info);
    main.insert_resource(adapter);
    renderer
}

type Opened = (Backend, Arc<Interceptor>, Renderer);

/// A driver's own group, or why the plugin stands aside.
fn open_unasked(
    main: &mut World,
    vetting: &Vetting,
    settings: &WgpuSettings,
) -> Result<Result<Opened, String>> {
    check_backends(settings)?;
    let (instance, chosen) = (vetting.instance()?, main.resource::<RenderAdapterInfo>());
    let mut groups = instance.groups()?;
    groups.retain(|group| group.devices.len() > 1);
    if groups.is_empty() {
        instance.suggest_linking();
        return Ok(Err("no device group has more than one GPU".into()));
    }
    let Some(group) = groups.into_iter().find(|group| vetting::holds(group, chosen)) else {
        return Ok(Err(format!("Bevy has chosen {}, which is in no device group", chosen.name)));
    };
    if vetting::has_vulkan_callbacks(main) {
        return Ok(Err(CALLBACKS_DO_NOT_RUN.into()));
    }
    let mut opened = open(group, DeviceSelection::Auto, settings)?;
    vetting::rehearse(&mut opened.0, main)?;
    Ok(Ok(opened))
}

fn open_as_asked(
    main: &World,
    selection: DeviceSelection,
    settings: &WgpuSettings,
) -> Result<Opened> {
    check_backends(settings)?;
    let (picked_by, adapter) =
        (settings::picks_adapter(settings), &*main.resource::<RenderAdapterInfo>().name);
    let instance = Instance::on(selection, picked_by.map(|_| adapter))?;
    let mut groups = instance.groups()?;
    groups.retain(|group| {
        picked_by.is_none() || group.names.iter().any(|name| name.contains(adapter))
    });
    let group = groups.into_iter().next().ok_or_else(|| match picked_by {
        Some(setting) => DeviceGroupError::Renderer(format!(
            "WgpuSettings' {setting} picks {adapter}, which is not in the group"
        )),
        None => DeviceGroupError::Unsupported("no GPU has Vulkan 1.2 and a graphics queue"),
    })?;
    if vetting::has_vulkan_callbacks(main) {
        let loss = format!("{CALLBACKS_DO_NOT_RUN}, so whatever they turn on is off");
        instance.losses.lock().push(loss);
    }
    open(group, selection, settings)
}

fn check_backends(settings: &WgpuSettings) -> Result<()> {
    let has_vulkan = settings.backends.is_some_and(|it| it.contains(wgpu::Backends::VULKAN));
    let mistake = "WgpuSettings' backends (WGPU_BACKEND) leaves out Vulkan";
    has_vulkan.then_some(()).ok_or(DeviceGroupError::Setup(mistake))
}

fn open(group: Group, selection: DeviceSelection, settings: &WgpuSettings) -> Result<Opened> {
    if std::env::var("WGPU_VALIDATION").is_ok_and(|value| value != "0") {
        tracing::warn!(
            "WGPU_VALIDATION cannot load Vulkan's validation layer on a device group. Set \
             VK_INSTANCE_LAYERS=VK_LAYER_KHRONOS_validation"
        );
    }
    // SAFETY: `device::instance` is given this very group.
    unsafe { device::open(device::instance(&group, settings)?, group, selection, settings) }
}

/// Only `RenderPlugin::finish` can make Bevy watch a device for errors. So a second `RenderPlugin`,
/// in an app of its own, is lent the render world for that one call.
fn swap_in_render(render: &mut World, renderer: Renderer, synchronous_pipeline_compilation: bool) {
    let plugin = RenderPlugin {
        render_creation: renderer.into(),
        synchronous_pipeline_compilation,
        ..Default::default()
    };
    let mut app = App::new();
    app.add_plugins(AssetPlugin { watch_for_changes_override: Some(false), ..Default::default() });
    plugin.build(&mut app);
    std::mem::swap(app.sub_app_mut(RenderApp).world_mut(), render);
    plugin.finish(&mut app);
    std::mem::swap(app.sub_app_mut(RenderApp).world_mut(), render);
}
