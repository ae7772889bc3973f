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
    backend: Res<Backend>,
    mut frame: ResMut<Frame>,
    mut plans: ResMut<Plans>,
    mut canvases: ResMut<Canvases>,
    mut measurements: ResMut<Measurements>,
    mut outbox: ResMut<Outbox>,
) -> Result<()> {
    let (mut screens, mut recorder) = (backend.screens.lock(), backend.recorder.lock());
    let mut pictures = Vec::new();
    for (window, canvas) in canvases.0.drain() {
        let Some(target) = plans.get(&TargetId::Window(window)) else { continue };
        if frame.captures.contains(&window) {
            frame.captures.retain(|&wanted| wanted != window);
            // SAFETY: `Canvases` holds this frame's canvases, and a layout's cells tile its target.
            let rgba = unsafe { recorder.capture(canvas, target.size, &target.layout.cells) }?;
            outbox.report.captures.push(WindowCaptured { window, size: target.size, rgba });
        }
        pictures.extend(
            target
                .present
                .map(|present| Picture::new(window, canvas, target.size, present, &target.moves)),
        );
    }
    let idle = pictures.is_empty();
    // SAFETY: the plans were made this frame, for these canvases, from what these surfaces offer.
    unsafe { screens.show(&mut recorder, pictures, measurements.when(&plans, &frame)) }?;
    backend.presenter.wake_for(&screens);

    measurements.end_frame(recorder.submitted(), &plans);
    for time in screens.presented.drain(..) {
        plans.lost_surfaces = 0;
        measurements.note_present(time, &mut outbox);
    }
    drop((screens, recorder));
    if idle {
        std::thread::sleep(IDLE_FRAME);
    }
    Ok(())
}
