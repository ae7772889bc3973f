//! One frame's plan for every render target, from the request and what was measured.

use glam::UVec2;

use super::{
    MAX_DEVICES,
    balance::Balancer,
    capabilities::{GroupCapabilities, GroupPresentMode, SurfaceOffer},
    layout::{Areas, CameraInput, Cell, Layout, Shares, area, full, overlap},
    likeness::Likeness,
    mask::DeviceMask,
    negotiate::{Move, Terms, route},
    reason::{Reason, note},
    relief::Relief,
    rules::{BrokenRule, ValidPresent},
    spread::CameraBalancer,
    strategy::{AutoChoice, Effects, SplitAxis, Strategy},
    tune::{Candidate, Tuner},
    wall,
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
    /// For a display of a wall: the index of the target that is the wall's picture, and its part of that.
    pub shows: Option<(usize, URect)>,

    /// For a window, the device that shows it.
    pub home: Option<usize>,
    /// For a wall's picture, each device's rectangle round the parts that it shows.
    pub shown: Option<Areas>,
    /// What devices draw of a wall's picture besides their own cells, because their displays reach that far.
    pub overlaps: Vec<Cell>,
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
    /// Lets devices draw for each other's displays.
    pub relief: Relief,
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
    /// The shares came from the balancer or from the relief, and decided this frame's lines.
    pub balancing: bool,
    /// The active devices that show windows, if there are several.
    homes: DeviceMask,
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
        self.homes = find_homes(group, active, targets);
        match request.strategy {
            Strategy::Auto => self.choose(targets),
            _ => self.tuner.rest(),
        }
        let may_relieve =
            self.auto.is_some() && request.weights.is_none() && !self.homes.is_empty();
        self.relief.follow(if may_relieve { active } else { DeviceMask::NONE }, self.homes);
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
        if !self.homes.is_empty() {
            let choice = match targets.iter().any(|target| target.shown.is_some()) {
                true => AutoChoice::SeveralDisplays,
                false => AutoChoice::WindowsOnSeveralDevices,
            };
            (self.auto, self.strategy) = (Some(choice), choice.strategy());
            return self.tuner.rest();
        }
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

    /// Learns from each device's time for a finished frame. `balanced` has its shares, if they set its lines.
    pub fn observe_work(&mut self, balanced: Option<&Shares>, seconds: &Shares) {
        self.relief.observe_work(balanced, seconds);
        if let Some(shares) = balanced.filter(|_| !self.relief.is_on()) {
            self.balancer.observe(shares, seconds);
        }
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
        // A window beside a wall is drawn where it is shown too.
        let is_apart = target.home.is_some() && target.shows.is_none() && !self.homes.is_empty();
        let strategy =
            if is_apart && self.auto.is_some() { Strategy::PerCamera } else { self.strategy };
        let wanted = Outcome { strategy, active: self.active, mode: None };
        let own = target.home.filter(|_| target.shows.is_some() && !self.homes.is_empty());
        let Some(surface) = &target.surface else { return Some(wanted) };
        let terms = |Outcome { strategy, active, .. }| {
            let drawing = match (strategy, own) {
                (Strategy::Single, _) => DeviceMask::only(active.lowest()),
                (Strategy::Split | Strategy::PerCamera, Some(home)) => DeviceMask::only(home),
                _ => active,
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
        let per_camera = targets.iter().filter(|target| {
            target.shown.is_none()
                && target.outcome.is_some_and(|it| it.strategy == Strategy::PerCamera)
        });
        let homes = self.homes;
        let cameras = per_camera.flat_map(|target| {
            let home = target.home.filter(|&home| homes.contains(home));
            target.layout.layers.iter().filter(|layer| layer.base).map(move |layer| (layer, home))
        });
        let may_split = self.auto.is_some() && (homes.is_empty() || self.relief.is_on());
        self.camera_balancer.spread(cameras, request.weights.is_none(), may_split);

        self.balancing = false;
        for at in 0..targets.len() {
            if targets[at].shows.is_none() {
                let is_along_displays = self.divide(request, &mut targets[at]);
                divide_displays(targets, at, is_along_displays);
            }
        }
        for target in targets {
            target.present = None;
            if let (Some(surface), Some(mode)) =
                (&target.surface, target.outcome.and_then(|it| it.mode))
            {
                let mask = route(group, surface, mode, &target.layout.cells, &mut target.moves);
                target.present = Some(ValidPresent::new(group, surface.modes, mode, mask)?);
            }
        }
        Ok(())
    }

    /// Gives each pixel of a target an owner. Tells whether it is a wall's picture, cut between its displays.
    fn divide(&mut self, request: &Request, target: &mut Target) -> bool {
        let Some(outcome) = target.outcome else { return false };
        let is_shared = matches!(outcome.strategy, Strategy::Split | Strategy::PerCamera);
        let allowed = target.layout.allowed_to_all();
        let shown = target.shown.filter(|it| it.mask.len() > 1 && allowed.includes(it.mask));
        if let Some(shown) = shown.filter(|_| is_shared && request.weights.is_none()) {
            let mut areas = wall::along_displays(target.size, &shown);
            let share = |rect| area(rect) as f32 / area(full(target.size)) as f32;
            let relieved = self.relief.shares(areas.rects.map(share));
            if let Some(shares) = relieved {
                (self.shares, self.balancing) = (shares, true);
                areas = wall::by_shares(target.size, &shown, allowed, &shares);
            }
            target.layout.divide_as(areas, &mut target.reasons);
            return relieved.is_none();
        }
        let displays = display_areas(target, outcome);
        self.balancing |=
            outcome.strategy == Strategy::Split && displays.is_none() && request.weights.is_none();
        let turn = |devices: DeviceMask| {
            devices.iter().nth(self.frame % devices.len().max(1)).unwrap_or(0)
        };
        let divide = |camera: Option<u64>, rect: URect, allowed: DeviceMask| {
            let following = displays
                .map(|displays| displays.within(rect))
                .filter(|areas| allowed.includes(areas.mask));
            following.unwrap_or_else(|| {
                match (outcome.strategy, camera.and_then(|id| self.camera_balancer.assignment(id)))
                {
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
        if target.shown.is_some() {
            target.layout.divide_as(divide(None, full(target.size), allowed), &mut target.reasons);
        } else {
            let idle_owner = target.home.filter(|&home| is_shared && self.homes.contains(home));
            let idle_owner = idle_owner.unwrap_or(outcome.active.lowest());
            target.layout.divide(idle_owner, &mut target.reasons, divide);
        }
        false
    }
}

/// Notes which device shows each window, and which parts of each wall's picture. Gives the active devices that show
/// something, if there are several.
fn find_homes(group: &GroupCapabilities, active: DeviceMask, targets: &mut [Target]) -> DeviceMask {
    targets.iter_mut().for_each(|target| target.shown = None);
    let (mut homes, mut displays) = (DeviceMask::NONE, 0);
    for at in 0..targets.len() {
        let target = &mut targets[at];
        // A minimised window keeps its device, so that the others' areas stay as they are.
        if let Some(able) = target.surface.map(|surface| surface.presenters(group)) {
            // The displays of a wall that any device could show are dealt out.
            let is_known = able.len() == 1 || target.shows.is_some();
            target.home = able.iter().nth(displays % able.len().max(1)).filter(|_| is_known);
        }
        let is_drawn = target.shows.is_some() || !target.cameras.is_empty();
        let home = target.home.filter(|&home| is_drawn && active.contains(home));
        homes |= home.into_iter().collect();
        if let Some((picture, part)) = target.shows {
            let shown = targets[picture].shown.get_or_insert_default();
            home.into_iter().for_each(|home| shown.grow(home, part));
            displays += 1;
        }
    }
    if homes.len() > 1 { homes } else { DeviceMask::NONE }
}

/// Gives the pixels of the displays that show a picture to the devices that draw them.
fn divide_displays(targets: &mut [Target], picture: usize, is_along_displays: bool) {
    targets[picture].overlaps.clear();
    let Some(shown) = targets[picture].shown else { return };
    for display in 0..targets.len() {
        let Some((_, part)) = targets[display].shows.filter(|it| it.0 == picture) else { continue };
        let Ok([display, picture]) = targets.get_disjoint_mut([display, picture]) else { continue };
        let (size, cells) = (display.size, &mut display.layout.cells);
        cells.clear();
        match display.home.filter(|&home| is_along_displays && shown.mask.contains(home)) {
            Some(device) => {
                cells.extend(Areas::whole(full(size), device).cells());
                // A display that scales its part reads a little beyond it.
                let margin = UVec2::splat(if size == part.size() { 0 } else { 2 });
                let read = URect { min: part.min.saturating_sub(margin), max: part.max + margin };
                let others = picture.layout.cells.iter().filter(|cell| cell.device != device);
                let beyond = others.filter_map(|cell| overlap(cell.rect, read));
                picture.overlaps.extend(beyond.map(|rect| Cell { rect, device }));
            }
            None => cells.extend(wall::cells_of_display(&picture.layout.cells, part, size)),
        }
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
