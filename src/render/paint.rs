//! The native path's recording: a pass per camera, filled by the game's painters.

use std::sync::Arc;

use bevy_ecs::{entity::EntityHashMap, prelude::*};
use device_group_plan::{
    layout::{full, overlap},
    rules::ValidPass,
};
use device_group_vulkan::{
    Result,
    canvas::{Canvas, Passes},
    timing::Work,
};

use super::{
    Measurements,
    backend::Backend,
    extract::{Frame, FrameCamera, TargetId},
    negotiate::Plans,
    present::Canvases,
};
use crate::{
    DeviceGroupError, DeviceRenderAreas,
    convert::{bevy_rect, vector},
    native::{AnyPainter, CameraPass, GroupDevice, Recipes},
};

/// The painters and what they draw on, for one logical device.
#[derive(Resource)]
pub struct Painters {
    painters: Vec<Box<dyn AnyPainter>>,
    canvases: EntityHashMap<Canvas>,
    device: GroupDevice,
}

impl Painters {
    pub fn new(backend: &Backend, recipes: &Recipes) -> Result<Self> {
        let device =
            GroupDevice { passes: Arc::new(Passes::new(&backend.gpu)?), gpu: backend.gpu.clone() };
        let painters = recipes.0.iter().map(|make| {
            make(&device)
                .map_err(|error| DeviceGroupError::Renderer(error.to_string().trim_end().into()))
        });
        Ok(Self {
            painters: painters.collect::<Result<_>>()?,
            canvases: EntityHashMap::default(),
            device,
        })
    }

    pub fn extract(&mut self, main: &mut World) {
        self.painters.iter_mut().for_each(|painter| painter.extract(main));
    }
}

impl Drop for Painters {
    fn drop(&mut self) {
        self.device.gpu.drain();
    }
}

pub fn paint(
    backend: Res<Backend>,
    frame: Res<Frame>,
    plans: Res<Plans>,
    mut native: ResMut<Painters>,
    mut finished: ResMut<Canvases>,
    mut measurements: ResMut<Measurements>,
) -> Result<()> {
    measurements.throttle(&backend, &plans, &frame)?;
    let Painters { painters, canvases, device, .. } = &mut *native;
    let fits = |window: Entity, canvas: &Canvas| {
        plans.get(&TargetId::Window(window)).is_some_and(|target| target.size == canvas.size)
    };
    if !canvases.iter().all(|(&window, canvas)| fits(window, canvas)) {
        backend.gpu.draw.drain();
        canvases.retain(|&window, canvas| fits(window, canvas));
    }

    let recorder = &mut backend.exchange.lock().draw;
    for (window, target) in plans.windows().filter(|(_, target)| target.present.is_some()) {
        if !canvases.contains_key(&window) {
            // SAFETY: a window is presented only if it has an area and is within the limit.
            canvases
                .insert(window, unsafe { Canvas::new(&backend.gpu, &device.passes, target.size) }?);
        }
        let canvas = &canvases[&window];
        let cameras = || {
            frame
                .cameras
                .iter()
                .filter(|camera| camera.target == TargetId::Window(window))
                .zip(&target.layout.areas)
        };
        let fills = |camera: &FrameCamera| {
            overlap(camera.viewport, full(target.size)) == Some(full(target.size))
        };
        let covered = cameras().any(|(camera, _)| camera.clear.is_some() && fills(camera));
        let owners = target.layout.cells.iter().map(|cell| cell.device).collect();
        canvas.begin_frame(
            recorder.record(Work::Render(None))?,
            (!covered).then_some((owners, frame.background)),
        );

        for (camera, areas) in cameras().filter(|(_, areas)| !areas.mask.is_empty()) {
            // A wider clear is harmless if it is of the depth alone, or if the camera hides all before it.
            let render_areas = match camera.clear.is_none() || fills(camera) {
                true => backend.gpu.group.areas_for_clearing(*areas, target.size),
                false => *areas,
            };
            let valid = ValidPass::new(&backend.gpu.capabilities, &render_areas)?;
            let commands = recorder.record(Work::Render(Some(camera.entity.to_bits())))?;
            // Vulkan allows viewports at least as large as the largest framebuffer.
            let viewport = overlap(camera.viewport, full(backend.gpu.capabilities.max_framebuffer))
                .unwrap_or_default();
            let pass = CameraPass {
                camera: camera.entity,
                window,
                window_size: vector(target.size),
                viewport: bevy_rect(viewport),
                areas: DeviceRenderAreas::new(areas),
                commands,
                mask: areas.mask,
                _one_thread: std::marker::PhantomData,
            };
            // SAFETY: the areas were planned for this size, and the viewport is not empty.
            unsafe {
                canvas.draw(commands, &device.passes, &valid, areas, viewport, camera.clear, || {
                    painters.iter_mut().for_each(|painter| painter.draw(&pass))
                })
            };
        }
        finished.0.insert(window, canvas.colour());
    }
    Ok(())
}
