//! Bevy's own renderer on the group.
//!
//! wgpu is given the group's logical device through a function table of ours ([`shim`]), in which
//! command buffers are only lists. When wgpu submits, a [`worker`] cuts the lists into [`steps`]
//! ([`reader`]), gives each step its devices and areas ([`placement`]), and records all for real
//! ([`replay`]), with a [`gather`] wherever a device lacks something. It then presents ([`tail`]).
//! What a step touches comes from its shaders ([`shader`]). Passes are known by name only to share
//! more work ([`known_passes`]). Devices that the plan leaves out get nothing ([`standby`]).

mod bands;
mod bind_groups;
mod command;
mod device;
mod evolved;
mod executor;
mod frame;
mod gather;
mod holdings;
mod journal;
mod known_passes;
mod labels;
mod multisample;
mod pass_status;
mod placement;
mod reaches;
mod read_back;
mod reader;
mod recovery;
mod replay;
mod resources;
mod settings;
mod shader;
mod shim;
mod standby;
mod steps;
mod tail;
mod takeover;
mod worker;

use bevy_app::{App, Last, SubApp};
use bevy_ecs::prelude::*;
use bevy_render::{
    ExtractSchedule, Render, RenderApp, RenderPlugin, RenderSystems,
    error_handler::RenderErrorHandler,
    renderer::{RenderGraph, RenderGraphSystems},
    settings::RenderCreation,
};
pub use known_passes::SplitSafePasses;
use takeover::Outcome;

use crate::{
    DeviceGroupError, DeviceGroupStatus, DeviceGroupSystems,
    native::Recipes,
    render::{self, backend, extract::Frame, report},
    vulkan::Result,
};

pub fn is_in(app: &App) -> bool {
    app.is_plugin_added::<RenderPlugin>()
}

pub fn build(app: &mut App) {
    let handler = app.world_mut().get_resource_or_init::<RenderErrorHandler>().0;
    app.insert_resource(recovery::Handlers::new(handler))
        .init_resource::<SplitSafePasses>()
        .register_type::<SplitSafePasses>();
    let Some(&stock) = app.get_added_plugins::<RenderPlugin>().first() else { return };
    let why = match &stock.render_creation {
        RenderCreation::Manual(_) => "the game made its own render device",
        _ if app.get_sub_app(RenderApp).is_none() => "Bevy's renderer is turned off",
        RenderCreation::Automatic(settings) => {
            let (settings, synchronous) =
                (*settings.clone(), stock.synchronous_pipeline_compilation);
            return takeover::arm(app, settings, synchronous);
        }
    };
    app.insert_resource(Outcome::Stock(why.into()));
}

pub fn start(app: &mut App) -> Result<()> {
    let outcome = app.world_mut().remove_resource::<Outcome>().ok_or(DeviceGroupError::Setup(
        "DeviceGroupPresentPlugin was added before Bevy's RenderPlugin. Add it right after DefaultPlugins: \
         `.add_plugins(DefaultPlugins).add_plugins(DeviceGroupPresentPlugin)`",
    ))?;
    if app.world().contains_resource::<Recipes>() {
        return Err(DeviceGroupError::Setup(
            "a Painter cannot draw beside Bevy's renderer. Leave RenderPlugin out of the app, or the PainterPlugin",
        ));
    }
    let (outbox, tail) =
        (report::outbox(app.world()), tail::Tail::new(report::outbox(app.world())));
    let mut status = app.world_mut().get_resource_or_init::<DeviceGroupStatus>();
    match outcome {
        Outcome::Failed(error) => return Err(error),
        Outcome::Stock(why) => {
            tracing::info!("rendering as stock Bevy does: {why}");
            status.inactive = Some(why);
        }
        Outcome::Group(backend, shim, settings) => {
            backend.describe(&mut status);
            let render = app.add_systems(Last, recovery::wrap_handler).sub_app_mut(RenderApp);
            render
                .insert_resource(outbox)
                .insert_resource(tail)
                .insert_resource(*backend)
                .insert_resource(frame::Engine::new(shim));
            add_systems(render.insert_resource(recovery::Relay::new(*settings)));
        }
    }
    Ok(())
}

fn add_systems(render: &mut SubApp) {
    use DeviceGroupSystems::*;
    render::install(render, Render);
    render.world_mut().resource_mut::<Frame>().has_bevys_renderer = true;
    let sets = (
        Negotiate.after(RenderSystems::Prepare),
        RenderSystems::Render.in_set(Record),
        Present.before(RenderSystems::Cleanup),
    );
    let late_planning =
        (tail::take_back, render::negotiating(), render::assigning(), frame::name_sinks);
    let ending = (tail::end_now_if_due, report::send, recovery::relay, tail::lend);
    render
        .init_resource::<frame::Hints>()
        .configure_sets(Render, sets)
        .add_systems(ExtractSchedule, (frame::extract, frame::extract_hints, tail::extract_exit))
        .add_systems(
            Render,
            (
                tail::take_back_if_done.after(RenderSystems::Prepare).before(Negotiate),
                frame::name_sinks
                    .run_if(not(tail::is_late))
                    .in_set(Record)
                    .before(RenderSystems::Render),
                ending.chain().in_set(Present),
            ),
        )
        .add_systems(
            RenderGraph,
            (
                late_planning.chain().run_if(tail::is_late),
                frame::throttle.pipe(report::note_failure).run_if(backend::is_running),
            )
                .chain()
                .after(RenderGraphSystems::Render)
                .before(RenderGraphSystems::Submit),
        );
}
