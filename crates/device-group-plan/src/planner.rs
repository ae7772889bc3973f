//! One frame's plan for every render target, from the request and what was measured.

use glam::UVec2;

use super::{
    MAX_DEVICES,
    balance::Balancer,
    capabilities::{GroupCapabilities, GroupPresentMode, SurfaceOffer},
    layout::{Areas, CameraInput, Layout, Shares, full},
    likeness::Likeness,
    mask::DeviceMask,
    negotiate::{Move, Terms, route},
    reason::{Reason, note},
    rules::{BrokenRule, ValidPresent},
    spread::CameraBalancer,
    strategy::{AutoChoice, Effects, SplitAxis, Strategy},
    tune::{Candidate, Tuner},
};
use crate::rect::URect;

/// What the game asks for. Any value is accepted.
#[derive(Debug, Clone, Copy)]
pub struct Request<'a> {
    /// How to divide frames.
    pub strategy: Strategy,
    /// The devices that may draw.
    pub active: DeviceMask,
    /// The direction of a split's stripes.
    pub axis: SplitAxis,
    /// Fixed weights, or `None` to balance.
    pub weights: Option<&'a [f32]>,
    /// The present modes wanted, best first. Empty leaves the choice to the planner.
    pub modes: &'a [GroupPresentMode],
    /// Another present mode may be used if none of `modes` can.
    pub allow_fallback: bool,
}

/// What a target runs with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Outcome {
    /// Never `Auto`.
    pub strategy: Strategy,
    /// The devices that may draw.
    pub active: DeviceMask,
    /// `None` for a target that is not presented.
    pub mode: Option<GroupPresentMode>,
}

/// A window or an image: the planner's input for it, and its plan.
#[derive(Debug, Default)]
pub struct Target {
    /// In pixels.
    pub size: UVec2,
    /// `None` for an image, and for a window that cannot be presented at the moment.
    pub surface: Option<SurfaceOffer>,
    /// In drawing order.
    pub cameras: Vec<CameraInput>,

    /// What it runs with, once that is negotiated.
    pub outcome: Option<Outcome>,
    /// Which device owns which pixels.
    pub layout: Layout,
    /// The copies that bring those pixels to the devices that show them.
    pub moves: Vec<Move>,
    /// Its present, if it has one.
    pub present: Option<ValidPresent>,
    /// Why the request is not met for this target.
    pub reasons: Vec<Reason>,
}

/// The renderer can use only one device, whatever the game asks for.
#[derive(Debug, Clone, Copy)]
pub struct Confinement {
    /// The device's index.
    pub device: usize,
    /// Worded to follow "the game uses".
    pub cause: &'static str,
}

/// All that is carried from one frame's plan to the next. The renderer feeds its parts with measurements.
#[derive(Debug, Default)]
pub struct Planner {
    /// Set once the renderer has had to fall back to one device.
    pub confinement: Option<Confinement>,
    /// Sets a split's lines.
    pub balancer: Balancer,
    /// Deals cameras to devices.
    pub camera_balancer: CameraBalancer,
    /// Times the strategies for `Auto`.
    pub tuner: Tuner,
    /// Compares unlike GPUs' pictures.
    pub likeness: Likeness,
    /// What the last frame's passes did with the cameras' pictures.
    pub effects: Effects,
    /// The strategy in use, once `Auto` and the active devices are resolved.
    pub strategy: Strategy,
    /// The devices that may draw this frame.
    pub active: DeviceMask,
    /// Why `Auto` chose the strategy, if it did.
    pub auto: Option<AutoChoice>,
    /// Why the request is not met, apart from each target's own reasons.
    pub reasons: Vec<Reason>,
    /// Each device's share of a split.
    pub shares: Shares,
    /// The shares came from the balancer and decided this frame's lines.
    pub balancing: bool,
    frame: usize,
}

impl Planner {
    /// Settles the strategy, and each target's present mode.
    pub fn negotiate(
        &mut self,
        group: &GroupCapabilities,
        request: &Request,
        targets: &mut [Target],
    ) {
        self.reasons.clear();
        self.likeness.is_due = false;
        let absent = request.active & !group.devices;
        if (request.active & group.devices).is_empty() {
            self.reasons.push(Reason::NoActiveDevice);
        } else if !absent.is_empty() && request.active != DeviceMask::ALL {
            self.reasons.push(Reason::AbsentDevices(absent));
        }
        let asked = (request.active & group.devices).or(group.devices);
        let active = self.confinement.map_or(asked, |it| DeviceMask::only(it.device));
        self.reasons.extend((active != asked).then_some(Reason::RawVulkan));
        (self.strategy, self.active, self.auto) = (request.strategy, active, None);
        match request.strategy {
            Strategy::Auto => self.choose(targets),
            _ => self.tuner.rest(),
        }
        if active.len() == 1 && self.strategy != Strategy::Single {
            self.reasons.push(Reason::OneDevice);
            self.strategy = Strategy::Single;
        }
        for target in targets {
            target.reasons.clear();
            target.outcome = self.settle(group, request, target);
        }
    }

    fn choose(&mut self, targets: &mut [Target]) {
        let active = self.active;
        targets.iter_mut().for_each(|it| it.layout.stack(it.size, active, &it.cameras));
        let mut surfaces = targets.iter().filter_map(|target| target.surface.as_ref());
        let has_window = surfaces.clone().next().is_some();
        let spans_displays = surfaces.any(|surface| {
            surface.modes.contains(GroupPresentMode::LocalMultiDevice)
                && surface.displays().len() > 1
        });
        let layers = targets.iter().flat_map(|target| &target.layout.layers);
        let separate = layers.filter(|layer| layer.base).count();
        let mut rule =
            AutoChoice::new(active.len(), spans_displays, separate, has_window, self.effects);
        if self.likeness.would_flicker() {
            self.tuner.rule_out_alternate();
            self.reasons.push(Reason::WouldFlicker);
            rule = if rule.strategy() == Strategy::Alternate {
                AutoChoice::LowestLatency
            } else {
                rule
            };
        }
        let guess = Candidate { strategy: rule.strategy(), devices: active };
        let candidate = if spans_displays || separate == 0 {
            self.tuner.rest();
            guess
        } else {
            self.tuner.choose(guess, separate > 1, &self.shares)
        };
        if has_window && candidate.strategy == Strategy::Alternate {
            self.likeness.count_frame();
        }
        let is_single = candidate.strategy == Strategy::Single;
        let idle = active
            & !if is_single {
                DeviceMask::only(candidate.devices.lowest())
            } else {
                candidate.devices
            };
        if !idle.is_empty() && !self.tuner.is_timing() {
            self.reasons.push(Reason::DoesNotPay(idle));
        }
        self.auto =
            Some(if candidate == guess { rule } else { AutoChoice::timed(candidate.strategy) });
        (self.strategy, self.active) = (candidate.strategy, candidate.devices);
    }

    /// Under alternate, the device that will draw the frame after this one.
    pub fn next_in_turn(&self) -> Option<usize> {
        let turn = self.frame.wrapping_add(1) % self.active.len().max(1);
        self.active.iter().nth(turn).filter(|_| self.strategy == Strategy::Alternate)
    }

    fn settle(
        &self,
        group: &GroupCapabilities,
        request: &Request,
        target: &mut Target,
    ) -> Option<Outcome> {
        let wanted = Outcome { strategy: self.strategy, active: self.active, mode: None };
        let Some(surface) = &target.surface else { return Some(wanted) };
        let terms = |Outcome { strategy, active, .. }| {
            let drawing = if strategy == Strategy::Single {
                DeviceMask::only(active.lowest())
            } else {
                active
            };
            Terms { group, surface, strategy, drawing }
        };
        let mode = terms(wanted).requested(request.modes, &mut target.reasons);
        let free_to_choose = request.allow_fallback || request.modes.is_empty();
        if let Some(mode) = mode.or_else(|| terms(wanted).automatic().filter(|_| free_to_choose)) {
            return Some(Outcome { mode: Some(mode), ..wanted });
        }
        let last_good = target
            .outcome
            .filter(|&last| last.mode.is_some_and(|mode| terms(last).check(mode).is_ok()));
        target.reasons.push(if last_good.is_some() {
            Reason::Refused
        } else {
            Reason::NothingUsable
        });
        last_good.or(Some(wanted))
    }

    /// Gives each camera its areas, and each window its moves and its present.
    pub fn assign(
        &mut self,
        group: &GroupCapabilities,
        request: &Request,
        targets: &mut [Target],
    ) -> Result<(), BrokenRule> {
        self.frame = self.frame.wrapping_add(1);
        self.shares = match request.weights {
            None => self.balancer.shares(self.active),
            Some(weights) => fixed_shares(weights, self.active).unwrap_or_else(|| {
                note(&mut self.reasons, Reason::BadWeights);
                [1.0; MAX_DEVICES]
            }),
        };
        for target in targets.iter_mut() {
            target.layout.stack(
                target.size,
                target.outcome.map_or(self.active, |o| o.active),
                &target.cameras,
            );
        }
        let per_camera = targets
            .iter()
            .filter(|target| target.outcome.is_some_and(|o| o.strategy == Strategy::PerCamera));
        self.camera_balancer.spread(
            per_camera.flat_map(|target| &target.layout.layers).filter(|layer| layer.base),
            request.weights.is_none(),
            self.auto.is_some(),
        );

        self.balancing = false;
        for target in targets {
            target.present = None;
            let Some(outcome) = target.outcome else { continue };
            let displays = display_areas(target, outcome);
            self.balancing |= outcome.strategy == Strategy::Split
                && displays.is_none()
                && request.weights.is_none();
            let turn = |devices: DeviceMask| {
                devices.iter().nth(self.frame % devices.len().max(1)).unwrap_or(0)
            };
            let divide = |camera: Option<u64>, rect: URect, allowed: DeviceMask| {
                let following = displays
                    .map(|displays| displays.within(rect))
                    .filter(|areas| allowed.includes(areas.mask));
                following.unwrap_or_else(|| {
                    match (
                        outcome.strategy,
                        camera.and_then(|id| self.camera_balancer.assignment(id)),
                    ) {
                        (Strategy::Alternate, _) => Areas::whole(rect, turn(allowed)),
                        (Strategy::PerCamera, Some(own)) if own.devices.len() == 1 => {
                            Areas::whole(rect, own.devices.lowest())
                        }
                        (Strategy::PerCamera, Some(own)) => {
                            Areas::stripes(rect, request.axis, own.devices, &own.shares)
                        }
                        (Strategy::Split | Strategy::PerCamera, _) => {
                            Areas::stripes(rect, request.axis, allowed, &self.shares)
                        }
                        _ => Areas::whole(rect, allowed.lowest()),
                    }
                })
            };
            target.layout.divide(outcome.active.lowest(), &mut target.reasons, divide);
            if let (Some(surface), Some(mode)) = (&target.surface, outcome.mode) {
                let mask = route(group, surface, mode, &target.layout.cells, &mut target.moves);
                target.present = Some(ValidPresent::new(group, surface.modes, mode, mask)?);
            }
        }
        Ok(())
    }
}

/// The displays' rectangles, where areas should follow them and can.
fn display_areas(target: &Target, outcome: Outcome) -> Option<Areas> {
    let shared = matches!(outcome.strategy, Strategy::Split | Strategy::PerCamera);
    let surface = target
        .surface
        .as_ref()
        .filter(|_| shared && outcome.mode == Some(GroupPresentMode::LocalMultiDevice))?;
    let areas =
        Areas { mask: surface.displays(), rects: surface.rectangles }.within(full(target.size));
    Some(areas).filter(|areas| areas.mask.len() > 1 && areas.tile(full(target.size)))
}

fn fixed_shares(weights: &[f32], active: DeviceMask) -> Option<Shares> {
    let mut shares = Shares::default();
    for device in active.iter() {
        shares[device] = if weights.is_empty() { 1.0 } else { *weights.get(device)? };
    }
    let usable = weights.iter().all(|weight| weight.is_finite() && *weight >= 0.0)
        && shares.iter().any(|&share| share > 0.0);
    usable.then_some(shares)
}
