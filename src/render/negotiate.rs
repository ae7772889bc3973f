//! Asking the surfaces, and running the planner.

use std::collections::hash_map::Entry;

use bevy_ecs::prelude::*;
use bevy_platform::collections::HashMap;
use device_group_plan::{
    capabilities::SurfaceOffer,
    layout::CameraInput,
    planner::{Planner, Request, Target},
    rect::UVec2,
};
use device_group_vulkan::{Result, monitors, surface::Surface, swapchain::SwapchainRequest};

use super::{
    backend::Backend,
    extract::{Frame, FrameCamera, FrameWindow, TargetId},
};
use crate::{
    Balancing, DeviceMask, Reason, Strategy,
    convert::{self, BevyWindow},
};

const MAX_FRAMES_IN_FLIGHT: u32 = 16;
/// A surface that is lost in this many frames running will not come back.
const MAX_LOST_SURFACES: u32 = 50;

/// This frame's plan for every window, and for every texture that a camera draws to.
#[derive(Resource, Default)]
pub struct Plans {
    pub planner: Planner,
    pub ids: Vec<TargetId>,
    pub targets: Vec<Target>,
    places: HashMap<TargetId, usize>,
    /// Surfaces lost since a frame was last presented.
    pub lost_surfaces: u32,
    has_started: bool,
}

impl Plans {
    pub fn get(&self, id: &TargetId) -> Option<&Target> {
        self.targets.get(*self.places.get(id)?)
    }

    pub fn windows(&self) -> impl Iterator<Item = (Entity, &Target)> {
        self.ids.iter().zip(&self.targets).filter_map(|(id, target)| match id {
            TargetId::Window(window) => Some((*window, target)),
            TargetId::Texture(_) => None,
        })
    }

    pub fn images(&self) -> impl Iterator<Item = &Target> {
        let all = self.ids.iter().zip(&self.targets);
        all.filter_map(|(id, target)| matches!(id, TargetId::Texture(_)).then_some(target))
    }

    /// The devices that own pixels in this frame.
    pub fn drawing(&self) -> DeviceMask {
        self.targets
            .iter()
            .flat_map(|target| &target.layout.cells)
            .map(|cell| cell.device)
            .collect()
    }

    /// The devices that have a part in this frame or the next ones: in drawing or in presenting.
    #[cfg(feature = "bevy_render")]
    pub fn needed(&self) -> DeviceMask {
        let sharing = |strategy, active: DeviceMask| match strategy {
            Strategy::Single => DeviceMask::only(active.lowest()),
            _ => active,
        };
        let planned = sharing(self.planner.strategy, self.planner.active) | self.drawing();
        self.targets.iter().fold(planned, |all, target| {
            let settled = target.outcome.map(|it| sharing(it.strategy, it.active));
            let moving = target.moves.iter().flat_map(|route| [route.from, route.to]).collect();
            let presenting = target.present.map(|present| present.mask());
            all | settled.unwrap_or_default() | moving | presenting.unwrap_or_default()
        })
    }

    pub fn frames_in_flight(&self, frame: &Frame) -> usize {
        let automatic = match self.planner.strategy {
            Strategy::Alternate => self.planner.active.len() + 1,
            // Their frames are so short that one in the queue would not outlast a delay of the CPU's.
            // Three still take less time than one frame on one device.
            Strategy::Split if self.planner.active.len() > 4 => 3,
            _ => 2,
        };
        frame
            .config
            .frames_in_flight
            .map_or(automatic, |frames| frames.clamp(1, MAX_FRAMES_IN_FLIGHT) as usize)
    }

    /// The target for `id`. Targets are kept from frame to frame, so that planning need not allocate.
    fn entry(&mut self, id: &TargetId, size: UVec2) -> &mut Target {
        let at = self.places.get(id).copied().unwrap_or_else(|| {
            self.places.insert(id.clone(), self.ids.len());
            self.ids.push(id.clone());
            self.targets.push(Target::default());
            self.ids.len() - 1
        });
        self.targets[at].size = size;
        &mut self.targets[at]
    }

    fn retain(&mut self, keep: impl Fn(&TargetId, &Target) -> bool) {
        if !self.ids.iter().zip(&self.targets).all(|(id, target)| keep(id, target)) {
            let all = self.ids.drain(..).zip(self.targets.drain(..));
            (self.ids, self.targets) = all.filter(|(id, target)| keep(id, target)).unzip();
            self.places = self.ids.iter().cloned().zip(0..).collect();
        }
    }
}

fn request(frame: &Frame) -> Request<'_> {
    Request {
        strategy: frame.config.strategy,
        active: frame.config.active,
        axis: frame.config.split_axis,
        weights: match &frame.config.balancing {
            Balancing::Measured => None,
            Balancing::Weights(weights) => Some(weights),
        },
        modes: &frame.request.modes,
        allow_fallback: frame.request.allow_fallback,
    }
}

pub fn negotiate(
    frame: Res<Frame>,
    mut backend: ResMut<Backend>,
    mut plans: ResMut<Plans>,
) -> Result<()> {
    let (backend, plans) = (&mut *backend, &mut *plans);
    match (set_displays(backend, &frame), std::mem::replace(&mut plans.has_started, true)) {
        // A mistake in a settings menu must not stop the game.
        (Err(error), true) => tracing::error!("{error}. The list is ignored"),
        (outcome, _) => outcome?,
    }
    let is_open = |entity: Entity| frame.windows.iter().any(|window| window.entity == entity);
    let screens = &mut backend.screens;
    if screens
        .surfaces
        .iter()
        .any(|(&window, surface)| surface.is_lost() || !is_open(Entity::from_bits(window)))
    {
        screens.settle()?;
        screens
            .surfaces
            .retain(|&window, surface| !surface.is_lost() && is_open(Entity::from_bits(window)));
    }
    plans.targets.iter_mut().for_each(|target| target.cameras.clear());
    let limit = backend.gpu.capabilities.max_framebuffer;
    let obstacle = |size: UVec2| match size {
        _ if size.min_element() == 0 => Some(Reason::NoArea),
        _ if size.cmpgt(limit).any() => Some(Reason::WindowTooLarge),
        _ => None,
    };
    for window in &frame.windows {
        let offer = match obstacle(window.size) {
            Some(_) => None,
            None => offer(backend, window, &mut plans.lost_surfaces)?,
        };
        plans.entry(&TargetId::Window(window.entity), window.size).surface = offer;
    }
    // A painter draws only windows.
    let is_drawn =
        |it: &&FrameCamera| frame.has_bevys_renderer || matches!(it.target, TargetId::Window(_));
    for camera in frame.cameras.iter().filter(is_drawn) {
        let opaque = camera.clear.is_some() && !frame.has_bevys_renderer;
        let input = CameraInput {
            id: camera.entity.to_bits(),
            viewport: camera.viewport,
            opaque,
            affinity: camera.affinity,
        };
        plans.entry(&camera.target, camera.target_size).cameras.push(input);
    }
    plans.retain(|id, target| match id {
        TargetId::Window(window) => is_open(*window),
        TargetId::Texture(_) => !target.cameras.is_empty(),
    });

    for window in &frame.windows {
        let shows = window
            .shows
            .as_ref()
            .and_then(|(picture, part)| Some((*plans.places.get(picture)?, *part)));
        plans.entry(&TargetId::Window(window.entity), window.size).shows = shows;
    }

    plans.planner.negotiate(&backend.gpu.capabilities, &request(&frame), &mut plans.targets);
    if frame.config.devices != backend.selection {
        plans.planner.reasons.push(Reason::DevicesAreFixed);
    }
    for (id, target) in plans.ids.iter().zip(&mut plans.targets) {
        let TargetId::Window(window) = id else { continue };
        if target.surface.is_none() {
            target.reasons.push(obstacle(target.size).unwrap_or(Reason::NoArea));
        }
        let surface = backend.screens.surfaces.get(&window.to_bits());
        if surface.and_then(|it| it.swapchain.as_ref()).is_some_and(|it| it.is_stalled()) {
            target.reasons.push(Reason::Stalled);
        }
    }
    Ok(())
}

/// Passes on the game's list of the monitors' GPUs, if that has changed.
fn set_displays(backend: &mut Backend, frame: &Frame) -> Result<()> {
    if backend.displays == frame.config.displays {
        return Ok(());
    }
    backend.displays.clone_from(&frame.config.displays);
    monitors::check_names(&backend.displays, &frame.monitors)?;
    backend.gpu.group.instance.set_displays(&backend.displays)
}

/// What a window's surface offers now, or `None` if it must sit this frame out.
pub fn offer(
    backend: &mut Backend,
    window: &FrameWindow,
    lost_surfaces: &mut u32,
) -> Result<Option<SurfaceOffer>> {
    let Backend { screens, gpu, .. } = backend;
    let mut refresh = || {
        let surface = match screens.surfaces.entry(window.entity.to_bits()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert(Surface::new(gpu, Box::new(BevyWindow(window.handle.clone())))?)
            }
        };
        window.monitor.iter().for_each(|name| surface.set_monitor(name));
        // On the draw queue, a round of alternate frames is presented in one burst.
        let burst = if surface.has_own_queue() { 1 } else { gpu.all().len() as u32 };
        let request = SwapchainRequest {
            size: window.size,
            present_modes: convert::present_modes(window.present_mode),
            alpha_mode: convert::alpha_mode(window.alpha_mode),
            exclusive: window.exclusive,
            images: window.latency.min(MAX_FRAMES_IN_FLIGHT) + burst,
        };
        surface.disturbed |= window.disturbed;
        if surface.is_current(request) {
            return Ok(Some(surface.offer()));
        }
        screens.presenter.flush()?;
        surface.refresh(request)
    };
    refresh().or_else(|error| {
        let Some(result) = error.vulkan_result() else { return Err(error) };
        let lost = result == ash::vk::Result::ERROR_SURFACE_LOST_KHR;
        *lost_surfaces += u32::from(lost);
        let recoverable = screens
            .surfaces
            .get(&window.entity.to_bits())
            .map_or(lost, |surface| surface.invalidation.absorb(result));
        if recoverable && *lost_surfaces < MAX_LOST_SURFACES { Ok(None) } else { Err(error) }
    })
}

pub fn assign_areas(
    frame: Res<Frame>,
    backend: Res<Backend>,
    mut plans: ResMut<Plans>,
) -> Result<()> {
    let Plans { planner, targets, .. } = &mut *plans;
    Ok(planner.assign(&backend.gpu.capabilities, &request(&frame), targets)?)
}
