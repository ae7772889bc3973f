//! Everything in the engine that is particular to Bevy's renderer.
//!
//! At start-up, [`takeover`] swaps Bevy's device for one that [`device`] opens on the group, with the
//! game's [`settings`]. A group that nobody asked for must first pass its [`vetting`]. [`recovery`] swaps again
//! after a lost device, or gives the game back to stock Bevy. In each frame:
//!
//! ```text
//! Bevy    | extract | prepare |               | encode |          | submit |           | clean up |
//! here    | hints   |         | plan, outputs | roles  | throttle |        | frame end |
//! ```
//!
//! [`frame`] has those systems, [`frame_end`] the thread that the last of them run on, and [`hints`] what
//! is known of Bevy's shaders. [`windows`] says which surfaces are Bevy's, and [`version`] holds what differs
//! between Bevy's versions.
//!
//! Invariants:
//!
//! - None of Bevy's systems is replaced, and no other plugin ever sees the stock device.
//! - Bevy may order its sets only where their systems share data, so each order that is needed here is stated.
//! - The executor has a frame's plan before wgpu submits that frame.

mod device;
mod frame;
mod frame_end;
mod hints;
mod recovery;
mod settings;
mod takeover;
mod vetting;
mod windows;

use bevy_app::{App, Last, SubApp};
use bevy_ecs::prelude::*;
use bevy_render::{
    ExtractSchedule, Render, RenderApp, RenderPlugin, RenderSystems,
    error_handler::RenderErrorHandler,
    renderer::{RenderGraph, RenderGraphSystems},
    settings::RenderCreation,
};
use device_group_vulkan::Result;
use takeover::Outcome;

use crate::{
    DeviceGroupError, DeviceGroupStatus, DeviceGroupSystems,
    native::Recipes,
    render::{self, backend, extract::Frame, report},
};

pub fn is_in(app: &App) -> bool {
    app.is_plugin_added::<RenderPlugin>()
}

pub fn build(app: &mut App) {
    let handler = app.world_mut().get_resource_or_init::<RenderErrorHandler>().0;
    app.insert_resource(recovery::Handlers::new(handler));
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

pub fn is_ready(app: &App) -> bool {
    app.world().get_resource::<vetting::Vetting>().is_none_or(|it| !it.awaits_windows(app.world()))
}

pub fn start(app: &mut App) -> Result<()> {
    let outcome = app.world_mut().remove_resource::<Outcome>();
    let outcome = outcome.unwrap_or(Outcome::Stock("Bevy's renderer has no device".into()));
    if app.world().contains_resource::<Recipes>() {
        return Err(DeviceGroupError::Setup(
            "a Painter cannot draw beside Bevy's renderer. Leave RenderPlugin out of the app, or the PainterPlugin",
        ));
    }
    let (outbox, ending) =
        (report::outbox(app.world()), frame_end::FrameEnd::new(report::outbox(app.world())));
    let mut status = app.world_mut().get_resource_or_init::<DeviceGroupStatus>();
    match outcome {
        Outcome::Failed(error) => return Err(error),
        Outcome::Stock(why) => {
            tracing::info!("rendering as stock Bevy does: {why}");
            status.inactive = Some(why);
        }
        Outcome::Group(backend, interceptor, settings) => {
            backend.describe(&mut status);
            recovery::keep_built_in_images(app.world_mut());
            let render = app.add_systems(Last, recovery::wrap_handler).sub_app_mut(RenderApp);
            render
                .insert_resource(outbox)
                .insert_resource(ending)
                .insert_resource(*backend)
                .insert_resource(frame::Engine::new(interceptor));
            add_systems(render.insert_resource(recovery::Relay::new(*settings)));
        }
    }
    Ok(())
}

fn add_systems(render: &mut SubApp) {
    use DeviceGroupSystems::*;
    render::install(render, Render);
    windows::add_systems(render);
    render.world_mut().resource_mut::<Frame>().has_bevys_renderer = true;
    let sets = (
        Negotiate.after(RenderSystems::PrepareViews).after(RenderSystems::Prepare),
        RenderSystems::Render.in_set(Record),
        Present.before(RenderSystems::Cleanup),
    );
    let late_planning =
        (frame_end::take_back, render::negotiating(), render::assigning(), frame::name_outputs);
    let ending = (frame_end::end_now_if_due, report::send, recovery::relay, frame_end::lend);
    let extraction =
        (frame::extract, hints::extract, hints::extract_sources, frame_end::extract_exit);
    let is_on_group = resource_exists::<recovery::Relay>;
    render
        .init_resource::<hints::FrameHints>()
        .init_resource::<hints::Sources>()
        .configure_sets(Render, sets)
        .add_systems(ExtractSchedule, extraction.run_if(is_on_group))
        .add_systems(
            Render,
            (
                frame_end::take_back_if_done.after(RenderSystems::Prepare).before(Negotiate),
                frame::name_outputs
                    .run_if(not(frame_end::is_late))
                    .in_set(Record)
                    .before(RenderSystems::Render),
                ending.chain().in_set(Present),
            )
                .run_if(is_on_group),
        )
        .add_systems(
            RenderGraph,
            hints::recognise
                .in_set(RenderGraphSystems::Begin)
                .before(RenderGraphSystems::Render)
                .run_if(is_on_group),
        )
        .add_systems(
            RenderGraph,
            (
                late_planning.chain().run_if(frame_end::is_late),
                frame::throttle.pipe(report::note_failure).run_if(backend::is_running),
            )
                .chain()
                .after(RenderGraphSystems::Render)
                .before(RenderGraphSystems::Submit),
        );
}
