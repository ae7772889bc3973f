//! The systems that tie Bevy's frame to the plan.

use std::sync::Arc;

use ash::vk;
use bevy_ecs::{entity::EntityHashMap, prelude::*, system::SystemState};
use bevy_render::{
    MainWorld,
    camera::ExtractedCamera,
    render_resource::TextureView,
    view::{ExtractedWindows, ViewTarget},
};

use super::{
    SplitSafePasses, holdings::Holdings, placement::Sink, replay::Replay, resources::PlaneId,
    shim::Shim,
};
use crate::{
    plan::planner::Target,
    render::{
        self, Measurements,
        backend::Backend,
        extract::{Frame, TargetId},
        negotiate::Plans,
        present::Canvases,
        report::Outbox,
    },
    vulkan::Result,
};

/// The render world's hold on wgpu's side of the device.
#[derive(Resource)]
pub struct Engine {
    pub shim: Arc<Shim>,
    /// The canvas that each window has acquired.
    canvases: EntityHashMap<vk::Image>,
}

impl Engine {
    pub fn new(shim: Arc<Shim>) -> Self {
        Self { shim, canvases: EntityHashMap::default() }
    }
}

pub fn extract(render: &mut World) {
    render.resource_scope(|render, mut main: Mut<MainWorld>| {
        render::extract::extract(&mut main, render);
        if let (Some(engine), Some(safe)) =
            (render.get_resource::<Engine>(), main.get_resource::<SplitSafePasses>())
        {
            engine.shim.executor.lock().safe.clone_from(safe);
        }
    });
}

/// Tells the executor which images the cameras finish in, and how the plan divides them.
pub fn name_sinks(
    mut engine: ResMut<Engine>,
    plans: Res<Plans>,
    windows: Res<ExtractedWindows>,
    views: Query<(&ViewTarget, &ExtractedCamera)>,
) {
    let Engine { shim, canvases } = &mut *engine;
    // Before the executor's lock, because wgpu takes its own locks first when it submits.
    let raw = |view: &TextureView| {
        // SAFETY: the handle is only looked up, never used or destroyed.
        unsafe { view.as_hal::<wgpu::hal::api::Vulkan>().map(|view| view.raw_handle()) }
    };
    let acquired = windows.values().filter_map(|window| {
        Some((raw(window.swap_chain_texture_view.as_ref()?)?, TargetId::Window(window.entity)))
    });
    let mut outputs: Vec<_> = acquired.map(|(view, target)| (view, target, true)).collect();
    outputs.extend(views.iter().filter_map(|(view, camera)| {
        Some((raw(view.out_texture()?)?, camera.target.clone()?.into(), false))
    }));

    let mut executor = shim.executor.lock();
    canvases.clear();
    for (view, id, is_canvas) in outputs {
        let Some((planes, target)) = executor.resources.views.get(&view).zip(plans.get(&id)) else {
            continue;
        };
        let image = planes.image;
        if let (TargetId::Window(window), true) = (id, is_canvas) {
            canvases.insert(window, image);
        }
        if !target.layout.cells.is_empty() && executor.sinks.iter().all(|sink| sink.image != image)
        {
            executor.sinks.push(sink(image, target));
        }
    }
}

fn sink(image: vk::Image, target: &Target) -> Sink {
    let cameras = target.layout.layers.iter().map(|layer| (layer.camera, layer.rect)).collect();
    Sink { image, size: target.size, cells: Holdings::of(&target.layout.cells), cameras }
}

/// Holds the recorded frame back until the devices may have it. It is exclusive, so that it blocks
/// the render thread and not a worker.
pub fn throttle(
    world: &mut World,
    state: &mut SystemState<(ResMut<Measurements>, Res<Backend>, Res<Plans>, Res<Frame>)>,
) -> Result<()> {
    let Ok((mut measurements, backend, plans, frame)) = state.get_mut(world) else { return Ok(()) };
    measurements.throttle(&backend, &plans, &frame)
}

/// Hands the canvases that Bevy has presented to the backend.
pub fn hand_over(
    engine: Res<Engine>,
    backend: Res<Backend>,
    mut plans: ResMut<Plans>,
    mut finished: ResMut<Canvases>,
    mut outbox: ResMut<Outbox>,
) -> Result<()> {
    let shim = &engine.shim;
    let (mut executor, presented) =
        (shim.executor.lock(), std::mem::take(&mut *shim.presented.lock()));
    let (passes, effects) = executor.end_frame();
    (outbox.report.passes, plans.planner.effects) = (Some(passes), effects);
    if let Some(error) = shim.failure.get().or(backend.failure.as_ref()) {
        return Err(error.clone());
    }
    let mut replay = Replay {
        gpu: &shim.gpu,
        exchange: &mut shim.exchange.lock(),
        resources: &mut executor.resources,
    };
    for (window, target) in plans.windows() {
        let Some(&image) = engine.canvases.get(&window).filter(|image| presented.contains(image))
        else {
            continue;
        };
        let id = PlaneId { image, mip: 0, layer: 0 };
        let canvas = replay.resources.plane(id);
        if replay.resources.size(id) == target.size && canvas.layout != vk::ImageLayout::UNDEFINED {
            // SAFETY: a canvas leaves the list of presented ones when it is destroyed.
            unsafe { replay.gather(vec![(id, Holdings::of(&target.layout.cells))]) }?;
            finished.0.insert(window, canvas);
        }
    }
    Ok(())
}
