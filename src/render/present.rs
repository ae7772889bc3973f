//! Presenting the canvases that were drawn this frame.

use std::time::Duration;

use bevy_ecs::{entity::EntityHashMap, prelude::*};
use device_group_vulkan::{Result, capture::capture, image::Subresource, present::Picture};

use super::{
    Measurements,
    backend::Backend,
    extract::{Frame, TargetId},
    negotiate::Plans,
    report::Outbox,
};
use crate::{WindowCaptured, convert::vector};

/// The pause in a frame that presents nothing, without which the loop would spin.
const IDLE_FRAME: Duration = Duration::from_millis(10);

/// Per window, the canvas of the plan's size on which each device holds its own cells.
#[derive(Resource, Default)]
pub struct Canvases(pub EntityHashMap<Subresource>);

pub fn present(
    backend: Res<Backend>,
    mut frame: ResMut<Frame>,
    mut plans: ResMut<Plans>,
    mut canvases: ResMut<Canvases>,
    mut measurements: ResMut<Measurements>,
    mut outbox: ResMut<Outbox>,
) -> Result<()> {
    let Backend { screens, exchange, .. } = &*backend;
    let mut pictures = Vec::new();
    for (window, canvas) in canvases.0.drain() {
        let Some(target) = plans.get(&TargetId::Window(window)) else { continue };
        if frame.captures.contains(&window) {
            frame.captures.retain(|&wanted| wanted != window);
            // SAFETY: `Canvases` holds this frame's canvases, and a layout's cells tile its target.
            let rgba = unsafe { capture(exchange, canvas, target.size, &target.layout.cells) }?;
            outbox.report.captures.push(WindowCaptured { window, size: vector(target.size), rgba });
        }
        let swapchain =
            screens.surfaces.get(&window.to_bits()).and_then(|surface| surface.swapchain.as_ref());
        if let Some((swapchain, present)) = swapchain.zip(target.present) {
            // SAFETY: the plans were made this frame, for this canvas, from what this surface offers.
            pictures.push(unsafe {
                Picture::new(swapchain, canvas, target.size, present, &target.moves)
            });
        }
    }
    let is_windowless = frame.has_bevys_renderer && plans.windows().next().is_none();
    let idle = pictures.is_empty() && plans.images().next().is_none() && !is_windowless;
    let waited = screens.show(
        exchange,
        pictures,
        measurements.when(&plans, &frame),
        frame.config.trace.is_some(),
    )?;
    measurements.end_frame(&backend, &plans)?;
    measurements.follow_display(&backend, &plans, &frame, waited)?;
    if measurements.note_shown(
        screens.presenter.take_shown(),
        &mut plans.planner.tuner,
        &mut outbox,
    ) {
        plans.lost_surfaces = 0;
    }
    if idle {
        std::thread::sleep(IDLE_FRAME);
    }
    Ok(())
}
