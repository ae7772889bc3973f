//! Deciding where each step runs, by walking back from what the plan wants on the screen.
//!
//! A step runs where later steps need its results. Any placement gives the right picture, because routing
//! fetches whatever a device lacks; a good one leaves little to fetch. A thin margin is drawn twice rather than
//! fetched, because a fetch makes each device wait for the other.

mod demand;
mod lists;

use demand::{Demands, drawing};
use device_group_plan::{
    DeviceMask,
    layout::{full, overlap},
    rect::URect,
};
use glam::UVec2;
pub use lists::{Shipment, build_once};

use crate::{
    frame_plan::{FramePlan, Output},
    history::History,
    program::{Cause, Placement},
    regions::Regions,
    resource::{Mobility, ResourceId},
    step::{Access, Affinity, Domain, Footprint, Grain, Graph, Repeatability, Step},
};

/// Walks one submission's steps backward. So "later" steps are those that it has already placed.
struct Placer<'a> {
    plan: &'a FramePlan,
    history: &'a History,
    awake: DeviceMask,
    demands: Demands,
    /// The output of the camera whose steps are being placed. A camera ends by writing its output, so the steps
    /// before that write are its own.
    output: Option<&'a Output>,
    camera: Option<u64>,
}

pub fn place(
    graph: &Graph,
    plan: &FramePlan,
    awake: DeviceMask,
    history: &History,
) -> Vec<Placement> {
    let mut placer =
        Placer { plan, history, awake, demands: Demands::of(graph), output: None, camera: None };
    let mut placements =
        Vec::from_iter(graph.iter().enumerate().rev().map(|(at, step)| placer.place(at, step)));
    placements.reverse();
    for (at, step) in graph.iter().enumerate() {
        if let Affinity::With(other) = step.affinity {
            let lead = placements[other].lead;
            placements[at].confine_to(lead);
        }
    }
    placements
}

impl Placement {
    /// For a step with no domain.
    fn confine_to(&mut self, device: usize) {
        (self.devices, self.drawing, self.lead) =
            (DeviceMask::only(device), DeviceMask::only(device), device);
    }
}

impl Placer<'_> {
    fn place(&mut self, at: usize, step: &Step) -> Placement {
        let (area, cause) = self.area(step);
        let devices = area.devices();
        let domain = step.domain.as_ref().filter(|_| step.may_skip_draws());
        let drawing = domain.map_or(devices, |domain| drawing(&area, domain));
        let busy = drawing.or(devices);
        let lead = (busy & DeviceMask::only(self.plan.leader())).or(busy).lowest();
        let placement = Placement {
            devices,
            drawing,
            lead,
            area,
            camera: self.camera,
            cause,
            has_gathered: false,
        };
        if step.affinity != Affinity::AtSource {
            self.demands.add(at, step, &placement);
        }
        placement
    }

    /// The part that each device must make, and why if that is not the plan's division.
    fn area(&mut self, step: &Step) -> (Regions, Option<Cause>) {
        let size = step.domain.as_ref().map_or(UVec2::ONE, |domain| domain.size);
        let division = step.domain.as_ref().and_then(|domain| self.division(step, domain));
        let (mut area, mut cause) =
            self.demands.take(step, self.camera, division.clone(), self.awake);
        let (leader, whole) = (DeviceMask::only(self.plan.leader()), |devices, cause| {
            (Regions::whole(devices, size), Some(cause))
        });
        let writes = step.uses_to(Access::Write);
        if let Some(write) = writes.clone().find(|it| it.resource.mobility == Mobility::Replicated)
        {
            return whole(
                self.awake,
                if write.resource.is_image() { Cause::Immovable } else { Cause::SharedState },
            );
        }
        match (step.repeatability, step.affinity) {
            // The leader builds every list, so that it has them for any use that comes to light later.
            (Repeatability::Equivalent, _) => {
                return whole(self.demands.readers_of(step) | leader, Cause::Lists);
            }
            (Repeatability::Unique, Affinity::WhereNeeded)
                if let Some(parts) = partition(step, division) =>
            {
                return (parts, None);
            }
            (Repeatability::Unique, _) | (_, Affinity::Leader) => {
                return whole(leader, Cause::Divergence);
            }
            (_, Affinity::WhereNeeded) => {}
            _ => return whole(self.awake, Cause::SharedState),
        }
        let is_carried_over = |it| self.history.next_readers(it).is_some();
        if self.plan.next.is_some()
            && writes
                .clone()
                .any(|it| it.resource.mobility == Mobility::Multisampled && is_carried_over(it))
        {
            (area, cause) = whole(self.awake, Cause::MultisampledHistory);
        }
        if area.is_empty() {
            let is_pass = step.domain.as_ref().is_some_and(|domain| domain.grain == Grain::Pixels);
            (area, cause) = match self.output.filter(|output| output.size == size && !is_pass) {
                Some(output) => (output.cells.clone(), None),
                None => whole(self.plan.drawing.or(self.awake), Cause::NoKnownReader),
            };
        }
        let Some(domain) = &step.domain else { return (area, cause) };
        if domain.counts_samples {
            area.add(&Regions::whole(leader, size));
            cause = cause.or(Some(Cause::CountsSamples));
        } else if step.is_shadow_map() && self.plan.divides_shadows {
            let (devices, layer) =
                (area.devices(), writes.clone().next().map_or(0, |it| it.span.start));
            let owner = devices.iter().nth(layer as usize % devices.len()).unwrap_or(0);
            area = Regions::whole(DeviceMask::only(owner), size);
        }
        let is_stencil = !step.maps.is_empty() || self.demands.follows_map();
        let fitted = || fit_to_grain(area, domain, is_stencil && domain.has_loose_edges);
        (self.demands.pinned_area(step).unwrap_or_else(fitted), cause)
    }

    /// The plan's division, if the step keeps to it.
    fn division(&mut self, step: &Step, domain: &Domain) -> Option<Regions> {
        let written = step.uses_to(Access::Write).find_map(|it| match it.resource.id {
            ResourceId::Image(image, _) => self.plan.outputs.get(&image),
            _ => None,
        });
        if let Some(output) = written {
            let camera =
                output.cameras.iter().find(|(_, viewport)| domain.clips.first() == Some(viewport));
            (self.output, self.camera) = (written, camera.map(|camera| camera.0));
        }
        if let Grain::Workgroups(workgroup_size) = domain.grain {
            // Workgroups on the line run on both its sides, which saves a gather only if there is no halo to fetch.
            let shares = self.shares(domain, workgroup_size);
            return if step.maps.is_empty() {
                shares
            } else {
                partition(step, shares.clone()).or(shares)
            };
        }
        let output = self.output?;
        match domain.window {
            Some(window) => {
                let fits = overlap(window, full(output.size)) == Some(window);
                fits.then(|| output.cells.stretched(window, domain.size))
            }
            None if shrinks(step, domain, output.size) => {
                Some(output.cells.stretched(full(output.size), domain.size))
            }
            None => (output.size == domain.size && (written.is_some() || domain.follows_target))
                .then(|| output.cells.clone()),
        }
    }

    /// The part of a dispatch that each device runs under a split, whatever its size.
    fn shares(&self, domain: &Domain, workgroup_size: UVec2) -> Option<Regions> {
        let nearest = self.output.map(|output| (output.size, &output.cells));
        let (size, cells) = nearest.or(self.plan.largest.as_ref().map(|it| (it.0, &it.1)))?;
        let cells =
            (domain.follows_target && self.plan.is_split).then(|| cells.only(self.awake))?;
        Some(match domain.size.y <= workgroup_size.y {
            true => cells.in_a_row(domain.size),
            false => cells.stretched(full(size), domain.size),
        })
    }
}

/// Whether a pass makes a smaller copy of a picture of this size. Its result is then cheaper to send than its input,
/// all of which a device would need to repeat it.
fn shrinks(step: &Step, domain: &Domain, picture: UVec2) -> bool {
    let mut reads = step.uses_to(Access::Read);
    domain.grain == Grain::Pixels
        && domain.size.cmplt(picture).all()
        && reads
            .any(|it| matches!(it.footprint, Footprint::Mapped(_)) && it.resource.size == picture)
}

/// Grows an area until it covers the domain, in parts that can be recorded. A stencil whose area `stays_exact` asks the
/// round before it for one halo more, and not for a workgroup more.
fn fit_to_grain(
    mut area: Regions,
    &Domain { grain, size, .. }: &Domain,
    stays_exact: bool,
) -> Regions {
    area.cover(size, area.devices().lowest());
    match grain {
        Grain::Tiles(side) => area.tiled(UVec2::splat(side), size),
        Grain::Workgroups(_) if stays_exact => area,
        // One rectangle a device, because a workgroup that ran twice would blend twice.
        Grain::Workgroups(tile) => {
            area.tiled(tile, size).bounds(full(size), full(size)).cells().collect()
        }
        Grain::Pixels | Grain::Texels => area,
    }
}

/// A division with its lines moved to the workgroups' edges, if each workgroup then has exactly one device.
fn partition(step: &Step, division: Option<Regions>) -> Option<Regions> {
    let &Domain { grain: Grain::Workgroups(tile), size, .. } = step.domain.as_ref()? else {
        return None;
    };
    let snap =
        |corner: UVec2| UVec2::select(corner.cmpeq(size), size, (corner + tile / 2) / tile * tile);
    let parts = division?.changed(size, |it| Some(URect { min: snap(it.min), max: snap(it.max) }));
    let parts = parts.bounds(full(size), full(size));
    parts.tile(full(size)).then(|| parts.cells().collect())
}

#[cfg(test)]
mod tests;
