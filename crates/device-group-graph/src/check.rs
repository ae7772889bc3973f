//! Proving that a program computes what one GPU would.
//!
//! Every write gets a label. The graph is run in its own order, as on one GPU, to find the labels that each
//! read should see. Then the program is run on labels, with an instance of every resource on each device, and
//! each read must see those. Nothing here knows why a step was placed, moved or sent: the only thing that it
//! shares with the passes is what a footprint means.
//!
//! A step that is not exact gives other bytes on each device that runs it. So with its label a value carries its
//! *lineage*: whose run of each such step it comes from. The inputs of a step must agree on that, and unless the
//! step accepts variants, so must the whole program.

use std::{borrow::Cow, collections::BTreeMap, rc::Rc};

use device_group_plan::{
    DeviceMask,
    layout::{Cell, area, full, overlap, subtract},
    rect::URect,
};
use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use crate::{
    program::{Op, Parcel, Piece, Placement, Program},
    regions::Regions,
    residency::Residency,
    resource::{Mobility, Resource, ResourceId},
    spans::{self, Span},
    step::{Access, Graph, Repeatability, Step, Use},
};

const ALL: Span = 0..u64::MAX;

/// How a program differs from one GPU's run of its graph.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Fault(String);

macro_rules! require {
    ($holds:expr, $($message:tt)+) => {
        if !$holds {
            return Err(Fault(format!($($message)+)));
        }
    };
}

/// The indices of a step and of its use that made some contents. `None` is what the submission started with.
type Label = Option<(usize, usize)>;
/// For each step that has variants, the device whose run some contents come from.
type Lineage = Rc<BTreeMap<usize, usize>>;
/// Rectangles that do not overlap, each with what it holds. Texels that are in none hold nothing of use.
type Plane = Vec<(URect, Label, Lineage)>;
type Instance = RangeMap<u64, Plane>;

/// The labels of one resource on one GPU: of its contents, and of the last use that orders it.
#[derive(Clone, PartialEq, Default)]
struct Labels {
    contents: Label,
    order: Label,
}

type Reference = FxHashMap<ResourceId, RangeMap<u64, Labels>>;

/// Checks a program for the devices that are `awake`, and that the residency `after` it is true if the one
/// `before` it was.
pub fn check(
    graph: &Graph,
    program: &Program,
    awake: DeviceMask,
    before: &Residency,
    after: &Residency,
) -> Result<(), Fault> {
    let mut reference = Reference::default();
    let expected = Vec::from_iter(
        graph.iter().enumerate().map(|(at, step)| run_on_one(&mut reference, at, step)),
    );
    let mut machine = Machine::new(graph, program, awake, before);
    let (mut has_run, mut workgroups_left) = (vec![false; graph.len()], FxHashMap::default());
    for op in &program.ops {
        match op {
            &Op::Run(at) | &Op::Forward(at, _) | &Op::RunPart(at, _) => {
                let (step, mut placement) = (&graph[at], Cow::Borrowed(&program.placements[at]));
                let mut is_new = !std::mem::replace(&mut has_run[at], true);
                if let (Op::RunPart(_, part), Some(domain)) = (op, &step.domain) {
                    let all = placement.workgroups(domain);
                    let left = workgroups_left
                        .entry(at)
                        .or_insert_with(|| Vec::from_iter(all.cells().filter(|_| is_new)));
                    is_new = part.cells().all(|cell| take_out(left, cell));
                    placement = Cow::Owned(placement.within(part));
                }
                require!(is_new, "step {at} runs twice");
                let pieces = if let Op::Forward(_, pieces) = op { Some(&pieces[..]) } else { None };
                let ran = machine.run(at, step, &placement, pieces, &expected[at]);
                ran.map_err(|Fault(what)| Fault(format!("step {at} `{}`: {what}", step.label)))?;
            }
            Op::Send(_, parcels) => parcels.iter().try_for_each(|parcel| machine.send(parcel))?,
            Op::Receive(parcels) => {
                parcels.iter().try_for_each(|parcel| machine.receive(parcel))?
            }
            Op::Barrier => {}
        }
    }
    require!(!has_run.contains(&false), "a step never runs");
    require!(workgroups_left.values().all(Vec::is_empty), "some workgroups never run");
    machine
        .check_claims(&reference, after)
        .map_err(|Fault(what)| Fault(format!("at the end: {what}")))
}

/// Tells whether all of the cell was there.
fn take_out(cells: &mut Vec<Cell>, Cell { rect, device }: Cell) -> bool {
    let mut found = 0;
    for old in Vec::from_iter(cells.extract_if(.., |it| it.device == device)) {
        found += overlap(old.rect, rect).map_or(0, area);
        cells.extend(subtract(old.rect, rect).map(|rect| Cell { rect, device }));
    }
    found == area(rect)
}

/// A step's uses with their indices, in the order in which they take effect.
fn in_order<'s>(step: &'s Step) -> impl Iterator<Item = (usize, &'s Use)> {
    let phases =
        [Access::Discard, Access::Read, Access::Patch, Access::Write, Access::Order].into_iter();
    phases.flat_map(|phase| {
        step.uses.iter().enumerate().filter(move |(_, usage)| usage.access == phase)
    })
}

/// Gives the labels that each of the step's uses finds.
fn run_on_one(reference: &mut Reference, at: usize, step: &Step) -> Vec<RangeMap<u64, Labels>> {
    let mut found = vec![RangeMap::new(); step.uses.len()];
    for (index, usage) in in_order(step) {
        let labels = reference.entry(usage.resource.id).or_default();
        spans::update(labels, &usage.span, &Labels::default(), |span, labels| {
            found[index].insert(span.clone(), labels.clone());
            match usage.access {
                Access::Read => {}
                Access::Order => labels.order = Some((at, index)),
                _ => labels.contents = Some((at, index)),
            }
        });
    }
    found
}

struct Machine {
    awake: DeviceMask,
    group: DeviceMask,
    resources: BTreeMap<ResourceId, Resource>,
    instances: FxHashMap<(ResourceId, usize), Instance>,
    parcels: FxHashMap<u64, Instance>,
    orders: FxHashMap<ResourceId, RangeMap<u64, Label>>,
    /// The runs that have come to count for the whole program.
    chosen: Lineage,
    /// Where fragments have been added to lists, and not yet resolved.
    fragments: Option<Regions>,
}

impl Machine {
    fn new(graph: &Graph, program: &Program, awake: DeviceMask, before: &Residency) -> Self {
        let moved = program.ops.iter().flat_map(|op| match op {
            Op::Send(_, parcels) | Op::Receive(parcels) => &parcels[..],
            _ => &[],
        });
        let used = graph.iter().flat_map(|step| &step.uses).map(|usage| usage.resource);
        let resources: BTreeMap<_, _> =
            used.chain(moved.map(|it| it.resource)).map(|it| (it.id, it)).collect();
        let (instances, parcels, orders, chosen) = Default::default();
        let mut this = Self {
            awake,
            group: before.group(),
            resources,
            instances,
            parcels,
            orders,
            chosen,
            fragments: None,
        };
        let start = Lineage::default();
        for resource in Vec::from_iter(this.resources.values().copied()) {
            for (span, cell) in claims(before, resource) {
                this.paint(resource.id, &span, cell, None, &start);
            }
        }
        for Parcel { id, span, route, .. } in before.in_transit() {
            this.parcels
                .entry(*id)
                .or_default()
                .insert(span.clone(), vec![(route.rect, None, start.clone())]);
        }
        this
    }

    fn run(
        &mut self,
        at: usize,
        step: &Step,
        placement: &Placement,
        pieces: Option<&[Piece]>,
        expected: &[RangeMap<u64, Labels>],
    ) -> Result<(), Fault> {
        let (devices, complete) = (placement.devices, placement.complete(step));
        require!(
            !devices.is_empty() && self.awake.includes(devices),
            "it runs on devices {devices}"
        );
        let counts_samples = step.domain.as_ref().is_some_and(|domain| domain.counts_samples);
        require!(
            !counts_samples || placement.drawing.is_empty() || complete.contains(placement.lead),
            "its queries miss some pixels"
        );
        let mut lineages = vec![Lineage::default(); self.group.len()];
        for (index, usage) in in_order(step) {
            let (id, label) = (usage.resource.id, Some((at, index)));
            self.check_order(usage, label, &expected[index])?;
            self.check_fragments(usage, placement)?;
            let parts = touched(step, index, placement, pieces, self.group);
            let texels = |span: &Span, rect| (span.end - span.start) * area(rect);
            let copied: u64 =
                parts.iter().filter(|_| pieces.is_some()).map(|it| texels(&it.0, it.1.rect)).sum();
            require!(
                pieces.is_none() || copied == texels(&usage.span, full(usage.resource.size)),
                "its pieces leave a gap"
            );
            for (span, cell) in parts {
                let lineage = &mut lineages[cell.device];
                match usage.access {
                    Access::Discard => self.paint(id, &span, cell, label, &Lineage::default()),
                    Access::Read => {
                        require!(
                            self.awake.contains(cell.device),
                            "device {} is on standby",
                            cell.device
                        );
                        let found = read(
                            self.instances.get(&(id, cell.device)),
                            &span,
                            cell.rect,
                            &expected[index],
                        );
                        let found = found.map_err(|Fault(what)| {
                            Fault(format!("{id:?} on device {}: {what}", cell.device))
                        })?;
                        found.iter().try_for_each(|it| merge(lineage, it))?;
                    }
                    Access::Patch => self.patch(id, &span, cell.device, label, &expected[index]),
                    Access::Write => {
                        let lineage =
                            self.lineage_of_result(at, step, placement, cell.device, lineage)?;
                        // Nothing can be done about an image that differs between devices and cannot be sent.
                        let is_kept = usage.resource.mobility != Mobility::Replicated;
                        self.paint(
                            id,
                            &span,
                            cell,
                            label,
                            &if is_kept { lineage } else { Lineage::default() },
                        );
                    }
                    Access::Order => {}
                }
            }
        }
        lineages
            .iter()
            .filter(|_| !step.accepts_variants)
            .try_for_each(|it| merge(&mut self.chosen, it))
    }

    fn lineage_of_result(
        &self,
        at: usize,
        step: &Step,
        placement: &Placement,
        device: usize,
        inputs: &Lineage,
    ) -> Result<Lineage, Fault> {
        // A picture is the same whichever variant it is drawn from.
        let is_picture = step.accepts_variants && step.repeatability != Repeatability::Equivalent;
        let mut lineage = if is_picture { Lineage::default() } else { inputs.clone() };
        let is_repeated = match step.domain {
            None => placement.devices.len() > 1,
            Some(_) => placement.area.cells().any(|a| {
                placement
                    .area
                    .cells()
                    .any(|b| a.device != b.device && overlap(a.rect, b.rect).is_some())
            }),
        };
        if is_repeated && step.repeatability != Repeatability::Exact {
            Rc::make_mut(&mut lineage).insert(at, device);
        }
        Ok(lineage)
    }

    fn check_order(
        &mut self,
        usage: &Use,
        label: Label,
        expected: &RangeMap<u64, Labels>,
    ) -> Result<(), Fault> {
        let orders = self.orders.entry(usage.resource.id).or_default();
        for (span, wanted) in expected.iter() {
            let unordered = orders.gaps(span).map(|_| None);
            let mut found = spans::within(orders, span).map(|it| *it.1).chain(unordered);
            require!(
                found.all(|it| it == wanted.order),
                "it has moved past a barrier on {:?}",
                usage.resource.id
            );
        }
        if usage.access == Access::Order {
            orders.insert(usage.span.clone(), label);
        }
        Ok(())
    }

    /// Lists that were filled where they are not resolved would show in a later frame.
    fn check_fragments(&mut self, usage: &Use, placement: &Placement) -> Result<(), Fault> {
        match (usage.resource.id, usage.access) {
            (ResourceId::FragmentLists, Access::Discard) => self.fragments = None,
            (ResourceId::FragmentLists, _) => {
                let area = self.fragments.get_or_insert_with(|| placement.area.clone());
                require!(*area == placement.area, "it does not run where fragments were added");
            }
            _ => {}
        }
        Ok(())
    }

    fn paint(
        &mut self,
        id: ResourceId,
        span: &Span,
        Cell { rect, device }: Cell,
        label: Label,
        lineage: &Lineage,
    ) {
        spans::update(
            self.instances.entry((id, device)).or_default(),
            span,
            &Plane::new(),
            |_, plane| {
                *plane = without(plane, rect);
                plane.push((rect, label, lineage.clone()));
            },
        );
    }

    fn patch(
        &mut self,
        id: ResourceId,
        span: &Span,
        device: usize,
        label: Label,
        expected: &RangeMap<u64, Labels>,
    ) {
        for (span, wanted) in spans::within(expected, span) {
            spans::update(
                self.instances.entry((id, device)).or_default(),
                &span,
                &Plane::new(),
                |_, plane| {
                    plane.retain(|part| part.1 == wanted.contents);
                    plane.iter_mut().for_each(|part| part.1 = label);
                },
            );
        }
    }

    fn send(&mut self, Parcel { id, resource, span, route }: &Parcel) -> Result<(), Fault> {
        require!(resource.can_be_sent(), "{:?} cannot be sent", resource.id);
        require!(self.awake.contains(route.from), "device {} sends from standby", route.from);
        let source = self.instances.entry((resource.id, route.from)).or_default();
        let cut = |plane: &Plane| {
            plane
                .iter()
                .filter_map(|it| Some((overlap(it.0, route.rect)?, it.1, it.2.clone())))
                .collect()
        };
        self.parcels.insert(
            *id,
            spans::within(source, span).map(|(span, plane)| (span, cut(plane))).collect(),
        );
        Ok(())
    }

    fn receive(&mut self, Parcel { id, resource, span, route }: &Parcel) -> Result<(), Fault> {
        require!(self.awake.contains(route.to), "device {} receives on standby", route.to);
        let parcel =
            self.parcels.get(id).ok_or_else(|| Fault(format!("parcel {id} was never sent")))?;
        let target = self.instances.entry((resource.id, route.to)).or_default();
        spans::update(target, span, &Plane::new(), |_, plane| *plane = without(plane, route.rect));
        for (span, contents) in spans::within(parcel, span) {
            spans::update(target, &span, &Plane::new(), |_, plane| {
                plane.extend(contents.iter().cloned())
            });
        }
        Ok(())
    }

    /// The next submission will rely on the residency, and on the parcels that are in transit.
    fn check_claims(&mut self, reference: &Reference, after: &Residency) -> Result<(), Fault> {
        let mut latest = Reference::default();
        for &resource in self.resources.values() {
            let (id, all) = (resource.id, latest.entry(resource.id).or_default());
            all.insert(ALL, Labels::default());
            all.extend(reference.get(&id).cloned().unwrap_or_default());
            let is_replicated = resource.mobility == Mobility::Replicated;
            for (span, cell) in claims(after, resource)
                .filter(|it| !is_replicated || self.awake.contains(it.1.device))
            {
                let found = read(self.instances.get(&(id, cell.device)), &span, cell.rect, all);
                let found = found.map_err(|Fault(what)| {
                    Fault(format!("{id:?} on device {}: {what}", cell.device))
                })?;
                found.iter().try_for_each(|it| merge(&mut self.chosen, it))?;
            }
            for (span, holders) in after.scattered(id, &ALL).filter(|_| resource.can_be_sent()) {
                let held = holders
                    .only(self.awake)
                    .cells()
                    .fold(vec![full(resource.size)], |rest, cell| {
                        rest.into_iter().flat_map(|it| subtract(it, cell.rect)).collect()
                    });
                require!(
                    held.is_empty(),
                    "no device that is awake holds {held:?} of {span:?} of {id:?}"
                );
            }
        }
        for Parcel { id, resource, span, route } in after.in_transit() {
            let Some(latest) = latest.get(&resource.id) else { continue };
            read(self.parcels.get(id), span, route.rect, latest)?
                .iter()
                .try_for_each(|it| merge(&mut self.chosen, it))?;
        }
        Ok(())
    }
}

/// The parts that a use touches, each with its device.
fn touched(
    step: &Step,
    index: usize,
    placement: &Placement,
    pieces: Option<&[Piece]>,
    group: DeviceMask,
) -> Vec<(Span, Cell)> {
    let usage = &step.uses[index];
    let cells = |(span, regions): (Span, Regions)| {
        Vec::from_iter(regions.cells().map(|cell| (span.clone(), cell)))
    };
    let Some(pieces) = pieces else {
        return match usage.access {
            Access::Discard => {
                cells((usage.span.clone(), Regions::whole(group, usage.resource.size)))
            }
            _ => placement.parts(step, usage).into_iter().flat_map(cells).collect(),
        };
    };
    let part = |piece: &Piece| match usage.access {
        Access::Read => (piece.read == index).then(|| (piece.span.clone(), piece.cell)),
        _ => Some((
            piece.lands_in(&step.uses[piece.read], usage),
            Cell { rect: full(usage.resource.size), ..piece.cell },
        )),
    };
    pieces.iter().filter_map(part).filter(|it| !it.0.is_empty()).collect()
}

/// All that a residency says is held of a resource.
fn claims(residency: &Residency, resource: Resource) -> impl Iterator<Item = (Span, Cell)> + use<> {
    let mut all = RangeMap::from_iter([(ALL, Regions::whole(residency.group(), resource.size))]);
    all.extend(
        residency.scattered(resource.id, &ALL).map(|(span, holders)| (span, holders.clone())),
    );
    all.into_iter().flat_map(|(span, holders)| {
        Vec::from_iter(holders.cells().map(|cell| (span.clone(), cell)))
    })
}

/// The lineages of a part, if all of it has the labels that it should.
fn read(
    instance: Option<&Instance>,
    span: &Span,
    rect: URect,
    expected: &RangeMap<u64, Labels>,
) -> Result<Vec<Lineage>, Fault> {
    let (instance, mut lineages) =
        (instance.filter(|it| it.gaps(span).next().is_none()), Vec::new());
    let instance = instance.ok_or_else(|| Fault(format!("nothing is held of {span:?}")))?;
    for (span, wanted) in spans::within(expected, span) {
        for (span, plane) in spans::within(instance, &span) {
            let mut rest = vec![rect];
            for (part, label, lineage) in plane.iter().filter(|it| overlap(it.0, rect).is_some()) {
                require!(
                    *label == wanted.contents,
                    "{part:?} of {span:?} is from {label:?}, not {:?}",
                    wanted.contents
                );
                rest = rest.into_iter().flat_map(|it| subtract(it, *part)).collect();
                lineages.push(lineage.clone());
            }
            require!(rest.is_empty(), "nothing is held of {rest:?} of {span:?}");
        }
    }
    Ok(lineages)
}

fn without(plane: &Plane, hole: URect) -> Plane {
    plane
        .iter()
        .flat_map(|it| subtract(it.0, hole).map(|rest| (rest, it.1, it.2.clone())))
        .collect()
}

fn merge(all: &mut Lineage, more: &Lineage) -> Result<(), Fault> {
    if all.is_empty() {
        *all = more.clone();
    }
    for (&step, &device) in more.iter().filter(|_| !Rc::ptr_eq(all, more)).collect::<Vec<_>>() {
        match all.get(&step) {
            Some(&other) => require!(
                other == device,
                "it mixes the runs of step {step} on devices {other} and {device}"
            ),
            None => _ = Rc::make_mut(all).insert(step, device),
        }
    }
    Ok(())
}
