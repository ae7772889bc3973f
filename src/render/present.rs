//! Presenting the canvases that were drawn this frame.

use std::time::Duration;

use bevy_ecs::{entity::EntityHashMap, prelude::*};

use super::{
    Measurements,
    backend::Backend,
    extract::{Frame, TargetId},
    negotiate::Plans,
    report::Outbox,
};
use crate::{
    WindowCaptured,
    vulkan::{Result, image::Plane, present::Picture},
};

/// With no window to present, nothing else would keep the loop from spinning.
const IDLE_FRAME: Duration = Duration::from_millis(10);

/// Per window, the canvas of the plan's size on which each device holds its own cells.
#[derive(Resource, Default)]
pub struct Canvases(pub EntityHashMap<Plane>);

pub fn present(
    mut backend: ResMut<Backend>,
    mut frame: ResMut<Frame>,
    mut plans: ResMut<Plans>,
    mut canvases: ResMut<Canvases>,
    mut measurements: ResMut<Measurements>,
    mut outbox: ResMut<Outbox>,
) -> Result<()> {
    let Backend { surfaces, recorder, .. } = &mut *backend;
    let mut recorder = recorder.lock();
    let mut pictures = Vec::new();
    for (&window, surface) in surfaces.iter_mut() {
        let (Some(canvas), Some(target)) =
            (canvases.0.get(&window).copied(), plans.get(&TargetId::Window(window)))
        else {
            continue;
        };
        if frame.captures.contains(&window) {
            frame.captures.retain(|&wanted| wanted != window);
            // SAFETY: `Canvases` holds this frame's canvases, and a layout's cells tile its target.
            let rgba = unsafe { recorder.capture(canvas, target.size, &target.layout.cells) }?;
            outbox.report.captures.push(WindowCaptured { window, size: target.size, rgba });
        }
        pictures.extend(target.present.map(|present| Picture {
            surface,
            canvas,
            size: target.size,
            moves: &target.moves,
            present,
            presented: false,
        }));
    }
    canvases.0.clear();
    // SAFETY: the plans were made this frame, for these canvases, from what these surfaces offer.
    unsafe { recorder.present(&mut pictures) }?;

    let presented = pictures.iter().any(|picture| picture.presented);
    measurements.end_frame(recorder.submitted(), &plans, presented, &mut outbox);
    drop(recorder);
    if presented {
        plans.lost_surfaces = 0;
        outbox.report.frames_presented += 1;
    } else {
        std::thread::sleep(IDLE_FRAME);
    }
    Ok(())
}
