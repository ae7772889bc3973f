//! Adding the transfers: comparing what each placed step needs with what its devices hold.
//!
//! | transfer | when | who waits |
//! | --- | --- | --- |
//! | a gather | a step needs what another device holds | the receiver, for the sender |
//! | a prefetch | the next frame is likely to need it | nobody: it crosses beside the drawing |
//! | a shipment | lists have been [built once](crate::place::build_once) for all | each receiver, once it draws from them |

use device_group_plan::DeviceMask;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::{
    families::Families,
    frame_plan::FramePlan,
    history::History,
    place::Shipment,
    program::{Due, Op, Piece, Placement, Program},
    regions::Regions,
    residency::{Need, Residency},
    resource::{Mobility, ResourceId},
    spans::{self, Span},
    step::{Access, Affinity, Footprint, Graph, Kind, Repeatability, Step, Use},
};

struct Router<'a> {
    graph: &'a Graph<'a>,
    plan: &'a FramePlan,
    awake: DeviceMask,
    residency: &'a mut Residency,
    ops: Vec<Op>,
    /// The devices, beside the holders, that have a variant of a span. Variants last for one submission.
    variants: FxHashMap<ResourceId, (Span, DeviceMask)>,
    /// The families after this many steps. Most submissions never ask for them.
    families: (usize, Families),
    /// What is received all together, as soon as any of it is needed.
    shipped: Vec<Need>,
}

pub fn route(
    graph: &Graph,
    mut placements: Vec<Placement>,
    shipment: Shipment,
    plan: &FramePlan,
    awake: DeviceMask,
    residency: &mut Residency,
    history: &mut History,
) -> Program {
    let (ops, variants, families) =
        (Vec::with_capacity(graph.len()), FxHashMap::default(), Default::default());
    let mut router =
        Router { graph, plan, awake, residency, ops, variants, families, shipped: shipment.lists };
    let outgoing = |step, history: &History| {
        Vec::from_iter(
            Step::uses_to(step, Access::Write).filter(|it| may_outlive_frame(step, it, history)),
        )
    };
    let mut last_writers = FxHashMap::default();
    for (at, step) in graph.iter().enumerate() {
        last_writers.extend(
            outgoing(step, history).into_iter().map(|it| ((it.resource.id, it.span.start), at)),
        );
    }
    // The devices that have run every barrier so far.
    let mut ordered = awake;
    for (at, (step, placement)) in graph.iter().zip(&mut placements).enumerate() {
        if step.kind == Kind::Barrier && !placement.devices.includes(ordered) {
            ordered = ordered & placement.devices;
        } else if !ordered.includes(placement.devices) {
            router.ops.push(Op::Barrier);
            ordered = awake;
        }
        if shipment.sent_before == Some(at) {
            router.ops.extend(router.residency.send_ahead(&router.shipped, awake, Due::Soon));
        }
        if step.affinity == Affinity::AtSource {
            router.forward(at);
            continue;
        }
        router.run(at, placement);
        history.note_run(at, step, placement);
        for write in step.uses_to(Access::Write).filter(|_| !last_writers.is_empty()) {
            if last_writers.get(&(write.resource.id, write.span.start)) == Some(&at) {
                router.prefetch(step, write, history);
            }
        }
    }
    Program { ops: router.ops, placements, ..Program::default() }
}

/// Whether what a step writes may be worth sending ahead: an image that recent frames have carried over, or a
/// buffer that only one device writes, or that holds the state of a divided simulation.
fn may_outlive_frame(step: &Step, write: &Use, history: &History) -> bool {
    match write.resource.id {
        ResourceId::Image(..) => {
            write.resource.mobility == Mobility::Copyable && history.next_readers(write).is_some()
        }
        ResourceId::Buffer(_) => {
            step.affinity == Affinity::Leader
                || history.next_state_reads(write.resource.id).is_some()
        }
        _ => false,
    }
}

impl Router<'_> {
    fn run(&mut self, at: usize, placement: &mut Placement) {
        let step = &self.graph[at];
        for Use { resource, span, .. } in step.uses_to(Access::Discard) {
            self.residency.write(
                *resource,
                span.clone(),
                Regions::whole(self.residency.group(), resource.size),
            );
        }
        if self.is_free_to_repeat(step) {
            (placement.devices, placement.drawing) = (self.awake, self.awake);
        }
        let (needs, has_gathered) = self.unmet_needs(at, placement);
        if !needs.is_empty() {
            placement.has_gathered = has_gathered;
            self.ops.extend(self.residency.gather(&needs, self.awake));
        }
        self.ops.push(Op::Run(at));
        for usage in &step.uses {
            match usage.access {
                Access::Write => self.note_write(step, usage, placement),
                Access::Patch => {
                    self.residency.patch(usage.resource, usage.span.clone(), placement.devices);
                    self.keep_variants(usage, placement.devices);
                }
                _ => {}
            }
        }
    }

    /// Repeating a copy or a dispatch whose inputs are everywhere is cheaper than making one device wait for
    /// another later.
    fn is_free_to_repeat(&self, step: &Step) -> bool {
        let is_everywhere = |it: &Use| {
            self.residency
                .lacking(&Need::whole(it.resource, it.span.clone(), self.awake))
                .is_empty()
        };
        step.domain.is_none()
            && step.may_skip_draws()
            && step.uses_to(Access::Read).all(is_everywhere)
    }

    /// What a step's devices need and do not hold. A device that is to receive a member of a family gives up its
    /// own variants of all the others, and so may need more. Tells too whether that is more than the shipment.
    fn unmet_needs(&mut self, at: usize, placement: &Placement) -> (Vec<Need>, bool) {
        let (step, mut is_shipment_due) = (&self.graph[at], false);
        loop {
            let mut needs = Vec::new();
            for read in step.uses_to(Access::Read) {
                if self.residency.scattered(read.resource.id, &read.span).next().is_some() {
                    let others = !self.content_with_variants(step, read, placement);
                    let need = |(span, all): (_, Regions)| Need {
                        resource: read.resource,
                        span,
                        regions: all.only(others),
                    };
                    let all = placement.parts(step, read).into_iter().map(need);
                    needs.extend(all.filter(|need| !self.residency.lacking(need).is_empty()));
                }
            }
            let is_shipped =
                |need: &Need| self.shipped.iter().any(|it| it.resource == need.resource);
            let is_gather = !needs.iter().all(is_shipped);
            is_shipment_due |= needs.iter().any(is_shipped);
            needs.extend(self.shipped.iter().filter(|_| is_shipment_due).cloned());
            if !self.give_up_variants(at, &needs) {
                self.shipped.retain(|_| !is_shipment_due);
                return (needs, is_gather);
            }
        }
    }

    fn content_with_variants(&self, step: &Step, read: &Use, placement: &Placement) -> DeviceMask {
        let variant = self.variants.get(&read.resource.id).filter(|_| step.accepts_variants);
        let devices =
            variant.filter(|it| spans::overlap(&it.0, &read.span) == read.span).map(|it| it.1);
        // The lead's results are the ones that count, so they must come from inputs that count.
        let lead = (step.repeatability == Repeatability::Equivalent)
            .then(|| DeviceMask::only(placement.lead));
        devices.unwrap_or_default() & !lead.unwrap_or_default()
    }

    /// Tells whether there were any to give up.
    fn give_up_variants(&mut self, at: usize, needs: &[Need]) -> bool {
        if needs.is_empty() || self.variants.is_empty() {
            return false;
        }
        let (followed, families) = &mut self.families;
        self.graph[std::mem::replace(followed, at)..at].iter().for_each(|step| families.add(step));
        let mut receivers = FxHashMap::<_, DeviceMask>::default();
        for need in needs {
            if let Some(family) = families.of(need.resource.id) {
                *receivers.entry(family).or_default() |= self.residency.lacking(need);
            }
        }
        let mut has_changed = false;
        for (&id, (_, devices)) in self.variants.iter_mut().filter(|_| !receivers.is_empty()) {
            let kept = *devices
                & !families.of(id).and_then(|it| receivers.get(&it).copied()).unwrap_or_default();
            has_changed |= std::mem::replace(devices, kept) != kept;
        }
        has_changed
    }

    fn note_write(&mut self, step: &Step, write: &Use, placement: &Placement) {
        let (lead, complete) = (DeviceMask::only(placement.lead), placement.complete(step));
        // Where several devices each run all of a step that is not exact, the lead's run counts.
        let counted = if step.repeatability != Repeatability::Exact && complete.len() > 1 {
            lead
        } else {
            DeviceMask::ALL
        };
        for (span, writers) in placement.parts(step, write) {
            self.residency.write(write.resource, span, writers.only(counted));
        }
        match step.repeatability {
            Repeatability::Equivalent if complete.len() > 1 => {
                self.variants.insert(write.resource.id, (write.span.clone(), complete & !lead));
            }
            _ if write.footprint == Footprint::Whole => {
                self.keep_variants(write, complete & counted)
            }
            _ => self.keep_variants(write, DeviceMask::NONE),
        }
    }

    /// A variant stays good only on a device that has made all of a write to it.
    fn keep_variants(&mut self, write: &Use, writers: DeviceMask) {
        if let Some((_, devices)) = self.variants.get_mut(&write.resource.id) {
            *devices = *devices & writers;
        }
    }

    fn forward(&mut self, at: usize) {
        let (step, mut pieces) = (&self.graph[at], SmallVec::<[Piece; 1]>::new());
        for (read, source) in step.uses.iter().enumerate().filter(|it| it.1.access == Access::Read)
        {
            let held = self.residency.pieces(
                source.resource,
                &source.span,
                self.awake,
                self.plan.leader(),
            );
            pieces.extend(held.into_iter().map(|(span, cell)| Piece { read, span, cell }));
        }
        for target in step.uses_to(Access::Write) {
            for piece in &pieces {
                let writer =
                    Regions::whole(DeviceMask::only(piece.cell.device), target.resource.size);
                self.residency.write(
                    target.resource,
                    piece.lands_in(&step.uses[piece.read], target),
                    writer,
                );
            }
            self.keep_variants(target, DeviceMask::NONE);
        }
        self.ops.push(Op::Forward(at, pieces));
    }

    fn prefetch(&mut self, step: &Step, write: &Use, history: &History) {
        let (resource, next) = (write.resource, self.plan.next.map(DeviceMask::only));
        let readers = history.next_readers(write).map(|it| it & self.plan.drawing);
        let is_leaders = !resource.is_image() && step.affinity == Affinity::Leader;
        let has_no_whole_reader = readers.is_none_or(DeviceMask::is_empty);
        if let Some(reads) = history.next_state_reads(resource.id)
            && self.plan.is_divided()
            && has_no_whole_reader
            && !is_leaders
        {
            let own = |it: &Need| Need {
                regions: it.regions.only(self.plan.drawing & self.awake),
                ..it.clone()
            };
            // If they left only when they were needed, they would be behind this frame's picture on the links.
            let needs = Vec::from_iter(reads.iter().map(own));
            return self.ops.extend(self.residency.send_ahead(&needs, self.awake, Due::Next));
        }
        let (span, readers) = match readers {
            Some(readers) => (write.span.clone(), readers),
            None if is_leaders && self.residency.has_crossed(resource.id) => {
                (0..u64::MAX, self.plan.drawing)
            }
            None => return,
        };
        let need = Need::whole(resource, span, next.unwrap_or(readers) & self.awake);
        self.ops.extend(self.residency.send_ahead(&[need], self.awake, Due::Later));
    }
}
