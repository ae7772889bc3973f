//! Bevy's own renderer on the group.
//!
//! wgpu is given the group's logical device through a function table of ours ([`shim`]), in which
//! command buffers are only lists. When wgpu submits, the lists are cut into [`steps`], each step is
//! given its devices and areas ([`placement`]), and all are recorded for real, with gathers wherever a
//! device lacks pixels ([`replay`]). Nothing here depends on which effects a game uses: passes are
//! known by name only to share more work ([`known_passes`]).

mod command;
mod device;
mod executor;
mod frame;
mod holdings;
mod known_passes;
mod pass_status;
mod placement;
mod recovery;
mod replay;
mod resources;
mod shim;
mod steps;

use bevy_app::{App, Last};
use bevy_ecs::prelude::*;
use bevy_render::{
    ExtractSchedule, Render, RenderApp, RenderPlugin, RenderSystems,
    error_handler::RenderErrorHandler,
    render_resource::PipelineCache,
    renderer::{RenderDevice, RenderGraph, RenderGraphSystems},
    settings::{RenderCreation, WgpuSettings},
};
use bevy_window::Window;
pub use known_passes::SplitSafePasses;

use crate::{
    DeviceGroupError, DeviceGroupStatus, DeviceGroupSystems, DeviceSelection,
    native::Recipes,
    render::{self, backend, extract::Frame, report},
    vulkan::{
        Result,
        group::{Group, Instance},
    },
};

/// What the game told `RenderPlugin`.
#[derive(Resource)]
struct StockSettings {
    /// `None` if the game brought its own device.
    wgpu: Option<WgpuSettings>,
    synchronous_pipelines: bool,
    handler: recovery::Handler,
}

pub fn is_in(app: &App) -> bool {
    app.is_plugin_added::<RenderPlugin>()
}

pub fn build(app: &mut App) {
    let handler = app.world_mut().get_resource_or_init::<RenderErrorHandler>().0;
    let Some(&stock) = app.get_added_plugins::<RenderPlugin>().first() else { return };
    let wgpu = match &stock.render_creation {
        RenderCreation::Automatic(settings) => Some(WgpuSettings::clone(settings)),
        RenderCreation::Manual(_) => None,
    };
    let synchronous_pipelines = stock.synchronous_pipeline_compilation;
    app.insert_resource(StockSettings { wgpu, synchronous_pipelines, handler })
        .init_resource::<SplitSafePasses>()
        .register_type::<SplitSafePasses>();
}

pub fn start(app: &mut App, selection: DeviceSelection) -> Result<()> {
    let stock = app.world_mut().remove_resource::<StockSettings>().ok_or(DeviceGroupError::Setup(
        "DeviceGroupPresentPlugin was added before Bevy's RenderPlugin. Add it right after DefaultPlugins: \
         `.add_plugins(DefaultPlugins).add_plugins(DeviceGroupPresentPlugin)`",
    ))?;
    if app.world().contains_resource::<Recipes>() {
        return Err(DeviceGroupError::Setup(
            "a Painter cannot draw beside Bevy's renderer. Leave RenderPlugin out of the app, or the PainterPlugin",
        ));
    }
    match choose(app, &stock, selection)? {
        Choice::Group(group, settings) => take_over(app, &stock, *group, settings, selection),
        Choice::Stock(why) => {
            tracing::info!("rendering as stock Bevy does: {why}");
            app.world_mut().get_resource_or_init::<DeviceGroupStatus>().inactive = Some(why);
            Ok(())
        }
    }
}

enum Choice<'a> {
    Group(Box<Group>, &'a WgpuSettings),
    /// The plugin stands aside, for this reason.
    Stock(String),
}

fn choose<'a>(
    app: &mut App,
    stock: &'a StockSettings,
    selection: DeviceSelection,
) -> Result<Choice<'a>> {
    let aside = |why: &str| Ok(Choice::Stock(why.to_owned()));
    let Some(settings) = &stock.wgpu else { return aside("the game made its own render device") };
    if app.get_sub_app(RenderApp).is_none() {
        return aside("Bevy's renderer is turned off");
    }
    let world = app.world_mut();
    if world.query::<&Window>().iter(world).next().is_none() {
        return aside("the app has no window");
    }
    let group = || Instance::new(selection)?.select(selection);
    match selection {
        DeviceSelection::Single => aside("a single device was asked for"),
        DeviceSelection::Auto
            if !settings
                .backends
                .is_some_and(|backends| backends.contains(wgpu::Backends::VULKAN)) =>
        {
            aside("wgpu is set not to use Vulkan")
        }
        DeviceSelection::Auto => match group() {
            Ok(group) if group.devices.len() > 1 => Ok(Choice::Group(Box::new(group), settings)),
            Ok(_) => aside("no device group has more than one GPU"),
            Err(error) => aside(&error.to_string()),
        },
        _ => Ok(Choice::Group(Box::new(group()?), settings)),
    }
}

/// Puts the group's device in the place of the one that Bevy has just made, before anything uses it.
fn take_over(
    app: &mut App,
    stock: &StockSettings,
    group: Group,
    settings: &WgpuSettings,
    selection: DeviceSelection,
) -> Result<()> {
    let watched = app.world().resource::<RenderDevice>().clone();
    let wgpu = device::Wgpu::new(&group, settings)?;
    // SAFETY: `wgpu` was made for this group.
    let (backend, shim, renderer) =
        unsafe { device::open(wgpu.clone(), group, selection, settings, &watched) }?;
    let device::Renderer { device, queue, info, adapter, instance } = renderer;
    backend.describe(&mut app.world_mut().get_resource_or_init::<DeviceGroupStatus>());
    app.insert_resource(device.clone())
        .insert_resource(queue.clone())
        .insert_resource(info.clone())
        .insert_resource(adapter.clone());
    app.insert_resource(recovery::Handlers::new(stock.handler))
        .add_systems(Last, recovery::wrap_handler);

    let outbox = report::outbox(app.world());
    let render = app.sub_app_mut(RenderApp);
    render::install(render, Render);
    render.world_mut().resource_mut::<Frame>().cameras_share_pixels = true;
    render
        .insert_resource(PipelineCache::new(
            device.clone(),
            adapter.clone(),
            stock.synchronous_pipelines,
        ))
        .insert_resource(recovery::Relay::new(wgpu, settings.clone(), watched, &device))
        .insert_resource(device)
        .insert_resource(queue)
        .insert_resource(info)
        .insert_resource(adapter)
        .insert_resource(instance)
        .insert_resource(outbox)
        .insert_resource(backend)
        .insert_resource(frame::Engine::new(shim));

    use DeviceGroupSystems::*;
    render
        .configure_sets(
            Render,
            (
                Negotiate.after(RenderSystems::Prepare),
                RenderSystems::Render.in_set(Record),
                Present.before(RenderSystems::Cleanup),
            ),
        )
        .add_systems(ExtractSchedule, frame::extract)
        .add_systems(
            Render,
            (
                frame::name_sinks.in_set(Record).before(RenderSystems::Render),
                frame::hand_over
                    .pipe(report::note_failure)
                    .in_set(Record)
                    .after(RenderSystems::Render),
                recovery::relay.after(Present).before(RenderSystems::Cleanup),
            ),
        )
        .add_systems(
            RenderGraph,
            frame::throttle
                .pipe(report::note_failure)
                .run_if(backend::is_running)
                .after(RenderGraphSystems::Render)
                .before(RenderGraphSystems::Submit),
        );
    Ok(())
}
