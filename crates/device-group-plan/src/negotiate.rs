//! Choosing a present mode, and working out which device must hold which pixels for it.

use super::{
    capabilities::{
        GroupCapabilities,
        GroupPresentMode::{self, *},
        SurfaceOffer,
    },
    layout::{Cell, overlap},
    mask::DeviceMask,
    reason::{Reason, note},
    strategy::Strategy,
};
use crate::rect::URect;

/// One window's side of a negotiation.
pub struct Terms<'a> {
    /// What the group can do.
    pub group: &'a GroupCapabilities,
    /// What the window's surface offers.
    pub surface: &'a SurfaceOffer,
    /// How the frame is divided.
    pub strategy: Strategy,
    /// The devices that draw for the window, in this frame or in turn.
    pub drawing: DeviceMask,
}

impl Terms<'_> {
    /// Whether `mode` can show the picture, after peer copies if need be.
    pub fn check(&self, mode: GroupPresentMode) -> Result<(), Reason> {
        if !self.group.modes.contains(mode) {
            return Err(Reason::GroupLacksMode(mode));
        }
        if !self.surface.modes.contains(mode) {
            return Err(Reason::SurfaceLacksMode(mode));
        }
        let (engines, displays) = (self.group.engines(), self.surface.displays());
        let allowed = match mode {
            Local => !self.surface.presenters(self.group).is_empty(),
            Remote => !self.group.reachable().is_empty(),
            Sum if self.strategy == Strategy::Alternate => {
                self.drawing.iter().all(|d| self.group.one_engine_reaches(DeviceMask::only(d)))
            }
            Sum => self.group.one_engine_reaches(self.drawing),
            LocalMultiDevice => !displays.is_empty() && engines.includes(displays),
        };
        if allowed { Ok(()) } else { Err(Reason::MasksForbidMode(mode, self.drawing)) }
    }

    /// The first usable mode of `preferred`, with a reason for each one passed over.
    pub fn requested(
        &self,
        preferred: &[GroupPresentMode],
        reasons: &mut Vec<Reason>,
    ) -> Option<GroupPresentMode> {
        preferred
            .iter()
            .copied()
            .find(|&mode| self.check(mode).map_err(|reason| note(reasons, reason)).is_ok())
    }

    /// The usable mode that moves the fewest pixels between devices. Among equals LOCAL goes first,
    /// because its copies are the plugin's own, and run beside the drawing.
    pub fn automatic(&self) -> Option<GroupPresentMode> {
        let usable = [Local, LocalMultiDevice, Remote, Sum]
            .into_iter()
            .filter(|&mode| self.check(mode).is_ok());
        usable.min_by(|&a, &b| self.pictures_moved(a).total_cmp(&self.pictures_moved(b)))
    }

    /// How many whole pictures cross between devices in an average frame.
    fn pictures_moved(&self, mode: GroupPresentMode) -> f32 {
        let (drawing, displays) = (self.drawing.len() as f32, self.surface.displays().len() as f32);
        let with_engine = (self.drawing & self.surface.presenters(self.group)).len() as f32;
        let all_but_one_area = 1.0 - with_engine.min(1.0) / drawing;
        match (matches!(self.strategy, Strategy::Split | Strategy::PerCamera), mode) {
            // The areas follow the displays.
            (true, LocalMultiDevice) if displays > 1.0 => 0.0,
            // Each image is summed whole, however little of it is drawn.
            (true, Sum) => drawing - with_engine.min(1.0),
            (true, _) => all_but_one_area,
            (false, LocalMultiDevice) => 1.0 - with_engine / drawing / displays,
            (false, _) => 1.0 - with_engine / drawing,
        }
    }
}

/// A rectangle that one device has drawn and another, or the same one, presents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Move {
    /// The pixels, which are at the same place on both devices.
    pub rect: URect,
    /// The sender's index.
    pub from: usize,
    /// The receiver's index.
    pub to: usize,
}

impl Move {
    /// A move of a buffer's bytes, whose rectangle is left empty.
    pub fn between(from: usize, to: usize) -> Self {
        Self { rect: URect::default(), from, to }
    }
}

/// Fills `moves` with what brings `cells` to the screen in `mode`. Gives the present's mask.
pub fn route(
    group: &GroupCapabilities,
    surface: &SurfaceOffer,
    mode: GroupPresentMode,
    cells: &[Cell],
    moves: &mut Vec<Move>,
) -> DeviceMask {
    let owners: DeviceMask = cells.iter().map(|cell| cell.device).collect();
    moves.clear();
    match mode {
        Local | Remote => {
            let able = if mode == Local { surface.presenters(group) } else { group.reachable() };
            let to = (able & owners).or(able).lowest();
            moves.extend(cells.iter().map(|cell| Move { rect: cell.rect, from: cell.device, to }));
            DeviceMask::only(to)
        }
        Sum => {
            // An affinity can bring in a device that the summing engine does not reach.
            let reach = group.present_masks.iter().map(|&mask| mask & group.devices);
            let reach = reach
                .filter(|mask| !mask.is_empty())
                .max_by_key(|&mask| (mask & owners).len())
                .unwrap_or_default();
            let summed = (reach & owners).or(DeviceMask::only(reach.lowest()));
            let to = |from| if summed.contains(from) { from } else { summed.lowest() };
            moves.extend(cells.iter().map(|cell| Move {
                rect: cell.rect,
                from: cell.device,
                to: to(cell.device),
            }));
            summed
        }
        LocalMultiDevice => {
            for to in surface.displays().iter() {
                let shown = |cell: &Cell| {
                    Some(Move {
                        rect: overlap(cell.rect, surface.rectangles[to])?,
                        from: cell.device,
                        to,
                    })
                };
                moves.extend(cells.iter().filter_map(shown));
            }
            surface.displays()
        }
    }
}
