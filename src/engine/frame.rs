//! The systems that tie Bevy's frame to the plan.

use std::{borrow::Cow, sync::Arc};

use ash::vk::{self, Handle};
use bevy_ecs::{entity::EntityHashMap, prelude::*, system::SystemState};
use bevy_render::{
    MainWorld, camera::ExtractedCamera, render_resource::TextureView, renderer::RenderDevice,
    view::ViewTarget,
};
use device_group_engine::{Interceptor, Output, Regions};
use device_group_plan::{
    layout::{Cell, full},
    planner::{Planner, Target},
};
use device_group_vulkan::{Result, capture::sample_rows};
use device_group_wgpu::renderer;

use super::hints::{BevysLists, FrameHints};
use crate::{
    Balancing, DeviceMask, Strategy,
    render::{
        Measurements,
        backend::Backend,
        extract::{Frame, Readers, TargetId},
        negotiate::Plans,
        present::Canvases,
        report::Outbox,
    },
    version::Windows,
};

/// The render world's hold on wgpu's side of the device.
#[derive(Resource)]
pub struct Engine {
    interceptor: Arc<Interceptor>,
    /// The canvas that each window has acquired.
    canvases: EntityHashMap<vk::Image>,
}

impl Engine {
    pub fn new(interceptor: Arc<Interceptor>) -> Self {
        Self { interceptor, canvases: EntityHashMap::default() }
    }

    pub fn interceptor(&self) -> &Arc<Interceptor> {
        &self.interceptor
    }
}

pub fn extract(
    mut main: ResMut<MainWorld>,
    mut frame: ResMut<Frame>,
    mut readers: Local<Option<Readers>>,
) {
    frame.extract(&mut main, &mut readers);
}

/// Tells the executor which images the cameras finish in, and how the plan divides them.
pub fn name_outputs(
    mut engine: ResMut<Engine>,
    mut hints: ResMut<FrameHints>,
    device: Res<RenderDevice>,
    lists: BevysLists,
    (plans, frame): (Res<Plans>, Res<Frame>),
    windows: Windows,
    views: Query<(&ViewTarget, &ExtractedCamera)>,
) {
    let Engine { interceptor, canvases } = &mut *engine;
    // Before the executor's lock, because wgpu may wait for the worker under its own locks.
    hints.find_lists(device.wgpu_device(), &lists);
    let raw = |view: &TextureView| renderer::image_of(view.texture());
    let acquired = windows.iter().filter_map(|(entity, window, _)| {
        let image = renderer::image_of(&window.swap_chain_texture.as_ref()?.texture)?;
        Some((image, TargetId::Window(entity)))
    });
    let mut outputs: Vec<_> = acquired.map(|(image, target)| (image, target, true)).collect();
    outputs.extend(views.iter().filter_map(|(view, camera)| {
        Some((raw(view.out_texture()?)?, camera.target.clone()?.into(), false))
    }));

    let (mut executor, planner) = (interceptor.executor_for_planning(), &plans.planner);
    hints.hand_down(executor.hints());
    let plan = executor.begin_frame();
    (plan.drawing, plan.next) = (plans.drawing(), planner.next_in_turn());
    plan.drawing |= compared(planner);
    let presents = plans.windows().filter_map(|(_, target)| target.present);
    plan.showing = presents.fold(DeviceMask::NONE, |all, present| all | present.mask());
    plan.needed = plans.needed() | DeviceMask::only(plan.leader());
    plan.is_split = planner.strategy == Strategy::Split;
    canvases.clear();
    for (image, id, is_canvas) in outputs {
        let Some(target) = plans.get(&id) else { continue };
        if let (TargetId::Window(window), true) = (id, is_canvas) {
            canvases.insert(window, image);
        }
        if !target.layout.cells.is_empty() {
            plan.outputs.entry(image.as_raw()).or_insert_with(|| output(target, planner));
        }
    }
    plan.find_largest();
    executor
        .set_timing(frame.config.balancing == Balancing::Measured, frame.config.trace.is_some());
}

/// The devices that each draw all of this frame, for their pictures to be compared.
fn compared(planner: &Planner) -> DeviceMask {
    if planner.likeness.is_due { planner.active } else { DeviceMask::NONE }
}

/// The pixels of a target that each device must end up with.
fn cells<'a>(target: &'a Target, planner: &Planner) -> Cow<'a, [Cell]> {
    let (owned, compared) = (&target.layout.cells, compared(planner));
    if compared.is_empty() {
        return match &target.overlaps[..] {
            [] => owned.into(),
            overlaps => [owned, overlaps].concat().into(),
        };
    }
    let devices = compared | owned.iter().map(|cell| cell.device).collect();
    devices.iter().map(|device| Cell { rect: full(target.size), device }).collect()
}

fn output(target: &Target, planner: &Planner) -> Output {
    let cameras = target.layout.layers.iter().map(|layer| (layer.camera, layer.rect)).collect();
    Output { size: target.size, cells: Regions::of(&cells(target, planner)), cameras }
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

/// Tells the planner and the game what the frame's passes were like.
pub fn learn(
    engine: Res<Engine>,
    mut plans: ResMut<Plans>,
    mut measurements: ResMut<Measurements>,
    mut outbox: ResMut<Outbox>,
) -> Result<()> {
    let (stats, planner, report) =
        (engine.interceptor.end_frame()?, &mut plans.planner, &mut outbox.report);
    (report.passes, report.advice) = (Some(stats.passes), stats.advice.or(report.advice.take()));
    measurements.trace.write_passes(&stats.spans);
    (planner.effects, planner.confinement) = (stats.effects, stats.confinement);
    stats
        .cameras_with_history
        .into_iter()
        .for_each(|it| planner.camera_balancer.observe_history(it));
    planner.likeness.is_in_doubt = engine.interceptor.gpu().group.is_mixed;
    Ok(())
}

/// Hands the canvases that Bevy has presented to the backend.
pub fn hand_over(
    engine: Res<Engine>,
    backend: Res<Backend>,
    mut plans: ResMut<Plans>,
    mut finished: ResMut<Canvases>,
) -> Result<()> {
    let interceptor = &engine.interceptor;
    let (mut executor, devices) = (interceptor.executor(), compared(&plans.planner));
    let presented = interceptor.take_presented();
    if let Some(error) = interceptor.failure().or(backend.failure.as_ref()) {
        return Err(error.clone());
    }
    executor.follow_plan(&mut backend.exchange.lock())?;
    let mut samples = Vec::new();
    for (window, target) in plans.windows() {
        let Some(&image) = engine.canvases.get(&window).filter(|image| presented.contains(image))
        else {
            continue;
        };
        // SAFETY: a canvas leaves the list of presented ones before it is destroyed, and wgpu waits for
        // the worker and the devices before it destroys one.
        unsafe {
            let wanted = cells(target, &plans.planner);
            let canvas = executor.finish_canvas(
                &mut backend.exchange.lock(),
                image,
                target.size,
                &wanted,
            )?;
            finished.0.extend(canvas.map(|canvas| (window, canvas)));
            if let Some(canvas) = canvas.filter(|_| !devices.is_empty()) {
                samples.push(sample_rows(&backend.exchange, canvas, target.size, devices)?);
            }
        }
    }
    samples.iter().for_each(|pixels| plans.planner.likeness.compare(pixels, devices.len()));
    Ok(())
}
