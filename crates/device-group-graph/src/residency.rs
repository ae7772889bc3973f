//! Which devices hold the latest contents of which part of each resource.
//!
//! ```text
//!                    device 0       device 1       residency
//! after the pass     ████████       ░░░░░░░░       0: rows 0..540
//!                    ░░░░░░░░       ████████       1: rows 540..1080
//! after a gather     ████████       ░░░░░░░░       0: rows 0..1080
//! to device 0        ████████       ████████       1: rows 540..1080
//! ```

use std::{collections::BTreeMap, ops::Range};

use device_group_plan::{
    DeviceMask,
    layout::{Cell, full},
    negotiate::Move,
};
use rangemap::RangeMap;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::{
    program::{Due, Op, Parcel},
    regions::Regions,
    resource::{Mobility, Resource, ResourceId},
    spans::{self, Span},
};

/// What some devices must hold of a resource.
#[derive(Debug, Clone)]
pub struct Need {
    /// The resource.
    pub resource: Resource,
    /// Its layers or bytes.
    pub span: Range<u64>,
    /// Each device's texels of each of those.
    pub regions: Regions,
}

impl Need {
    /// All the texels of a span, on each of `devices`.
    pub fn whole(resource: Resource, span: Range<u64>, devices: DeviceMask) -> Self {
        Self { resource, span, regions: Regions::whole(devices, resource.size) }
    }
}

#[derive(Debug, Clone)]
struct Entry {
    resource: Resource,
    /// Every device of the group holds the planes that are not here.
    holders: RangeMap<u64, Regions>,
    /// Latest contents that have been sent ahead. A write takes its span out of them, so none is ever stale.
    in_transit: Vec<Parcel>,
    /// A device has needed what another wrote.
    has_crossed: bool,
}

/// The holders of everything. It lasts from one submission to the next.
#[derive(Debug, Clone)]
pub struct Residency {
    group: DeviceMask,
    entries: FxHashMap<ResourceId, Entry>,
    parcels_made: u64,
}

impl Residency {
    /// Every device of the group holds everything.
    pub fn new(group: DeviceMask) -> Self {
        Self { group, entries: FxHashMap::default(), parcels_made: 0 }
    }

    /// Follows the destruction of a resource.
    pub fn forget(&mut self, id: ResourceId) {
        self.entries.remove(&id);
    }

    /// The parcels that have been sent, and that a later program may receive.
    pub fn in_transit(&self) -> impl Iterator<Item = &Parcel> {
        self.entries.values().flat_map(|entry| &entry.in_transit)
    }

    /// Pieces that tile a span, each on one of `devices`. `preferred` has as many as it can.
    pub fn pieces(
        &self,
        resource: Resource,
        span: &Range<u64>,
        devices: DeviceMask,
        preferred: usize,
    ) -> SmallVec<[(Range<u64>, Cell); 1]> {
        let (rect, mut pieces) = (full(resource.size), SmallVec::new());
        let mut add = |span: Span, cell| pieces.extend((!span.is_empty()).then_some((span, cell)));
        let mut next = span.start;
        for (run, holders) in self.scattered(resource.id, span) {
            add(next..run.start, Cell { rect, device: preferred });
            holders
                .only(devices)
                .sources(rect, preferred)
                .into_iter()
                .for_each(|cell| add(run.clone(), cell));
            next = run.end;
        }
        add(next..span.end, Cell { rect, device: preferred });
        pieces
    }

    /// Notes that a span has new contents, of which each device has these texels.
    pub fn write(&mut self, resource: Resource, span: Range<u64>, writers: Regions) {
        let is_everywhere = writers.complete(resource.size).includes(self.group);
        if span.is_empty()
            || resource.mobility == Mobility::Replicated
            || (is_everywhere && !self.entries.contains_key(&resource.id))
        {
            return;
        }
        let entry = self.entry(resource);
        entry.outdate(&span);
        if is_everywhere { entry.holders.remove(span) } else { entry.holders.insert(span, writers) }
    }

    /// Notes that only these devices have made a change to a span, so that the others no longer hold it.
    pub fn patch(&mut self, resource: Resource, span: Range<u64>, devices: DeviceMask) {
        let (everywhere, is_by_all) =
            (Regions::whole(self.group, resource.size), devices.includes(self.group));
        if resource.mobility == Mobility::Replicated
            || (is_by_all && !self.entries.contains_key(&resource.id))
        {
            return;
        }
        let entry = self.entry(resource);
        entry.outdate(&span);
        if !is_by_all {
            spans::update(&mut entry.holders, &span, &everywhere, |_, it| *it = it.only(devices));
        }
    }

    /// The transfers after which the needs are met, from devices that are `awake`. Counts them as made.
    pub fn gather(&mut self, needs: &[Need], awake: DeviceMask) -> Vec<Op> {
        // Needs that overlap are merged, or a device could be asked for what it has yet to receive.
        let mut merged = BTreeMap::<_, RangeMap<u64, Regions>>::new();
        for need in needs.iter().filter(|need| !self.lacking(need).is_empty()) {
            let all = merged.entry(need.resource.id).or_default();
            spans::update(all, &need.span, &Regions::default(), |_, it| it.add(&need.regions));
        }
        let (mut sent, mut received) = (Vec::new(), Vec::new());
        for (id, wanted) in merged {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            entry.has_crossed = true;
            // Nor can what arrives now be a source, because it is unpacked after the rest is packed.
            let sources = entry.holders.clone();
            received.extend(entry.receive_for(&wanted));
            for (span, regions) in wanted {
                for (run, holders) in spans::within(&sources, &span) {
                    let sources = holders.only(awake);
                    spans::update(
                        &mut entry.holders,
                        &run,
                        &Regions::default(),
                        |part, holders| {
                            let routes = holders.supply(&regions, &sources).into_iter();
                            sent.extend(routes.map(|route| (entry.resource, part.clone(), route)));
                        },
                    );
                }
            }
        }
        let sent = self.number(sent);
        received.extend(sent.iter().cloned());
        let send = (!sent.is_empty()).then_some(Op::Send(Due::Now, sent));
        send.into_iter().chain((!received.is_empty()).then_some(Op::Receive(received))).collect()
    }

    /// The transfers after which these devices hold everything between them, so that the others that are `awake`
    /// can go on standby. Counts them as made.
    pub fn evacuate(&mut self, staying: DeviceMask, awake: DeviceMask) -> Vec<Op> {
        let mut needs = Vec::new();
        for Entry { resource, holders, .. } in self.entries.values() {
            for (span, holders) in holders.iter() {
                let mut regions = holders.only(staying);
                regions.cover(resource.size, staying.lowest());
                needs.push(Need { resource: *resource, span: span.clone(), regions });
            }
        }
        self.gather(&needs, awake)
    }

    /// Starts what the devices lack on its way, unless it is under way already. They unpack it once they need it.
    pub(crate) fn send_ahead(&mut self, needs: &[Need], awake: DeviceMask, due: Due) -> Option<Op> {
        let mut routes = Vec::new();
        for Need { resource, span, regions } in needs {
            let Some(entry) = self.entries.get(&resource.id) else { continue };
            for (run, holders) in spans::within(&entry.holders, span) {
                let is_under_way = |route: &Move| {
                    entry
                        .in_transit
                        .iter()
                        .any(|it| it.route == *route && spans::overlap(&it.span, &run) == run)
                };
                let new = holders.clone().supply(regions, &holders.only(awake)).into_iter();
                for route in
                    new.filter(|it| !is_under_way(it)).map(|it| (*resource, run.clone(), it))
                {
                    // Two steps may need the same.
                    if !routes
                        .iter()
                        .rev()
                        .take_while(|it: &&(Resource, _, _)| it.0 == *resource)
                        .any(|it| *it == route)
                    {
                        routes.push(route);
                    }
                }
            }
        }
        let parcels = self.number(routes);
        parcels
            .iter()
            .for_each(|parcel| self.entry(parcel.resource).in_transit.push(parcel.clone()));
        (!parcels.is_empty()).then_some(Op::Send(due, parcels))
    }

    /// The devices that lack some of what they need, and could be sent it.
    pub(crate) fn lacking(&self, Need { resource, span, regions }: &Need) -> DeviceMask {
        let runs = self.scattered(resource.id, span).filter(|_| resource.can_be_sent());
        runs.fold(DeviceMask::NONE, |all, (_, holders)| all | holders.lacking(regions))
    }

    /// The parts of a span that not every device of the group is known to hold, with their holders.
    pub(crate) fn scattered(
        &self,
        id: ResourceId,
        span: &Span,
    ) -> impl Iterator<Item = (Span, &Regions)> {
        self.entries.get(&id).into_iter().flat_map(|entry| spans::within(&entry.holders, span))
    }

    /// Whether a device has ever needed what another wrote of it.
    pub(crate) fn has_crossed(&self, id: ResourceId) -> bool {
        self.entries.get(&id).is_some_and(|entry| entry.has_crossed)
    }

    pub(crate) fn group(&self) -> DeviceMask {
        self.group
    }

    fn entry(&mut self, resource: Resource) -> &mut Entry {
        let new = || Entry {
            resource,
            holders: RangeMap::new(),
            in_transit: Vec::new(),
            has_crossed: false,
        };
        self.entries.entry(resource.id).or_insert_with(new)
    }

    fn number(&mut self, routes: Vec<(Resource, Span, Move)>) -> Vec<Parcel> {
        let ids = self.parcels_made..;
        self.parcels_made += routes.len() as u64;
        ids.zip(routes)
            .map(|(id, (resource, span, route))| Parcel { id, resource, span, route })
            .collect()
    }
}

impl Entry {
    fn outdate(&mut self, span: &Span) {
        for parcel in std::mem::take(&mut self.in_transit) {
            let Range { start, end } = parcel.span;
            let rest = [start..end.min(span.start), start.max(span.end)..end].into_iter();
            self.in_transit.extend(
                rest.filter(|it| !it.is_empty()).map(|span| Parcel { span, ..parcel.clone() }),
            );
        }
    }

    /// Takes the parcels that a device in want has on their way, and counts them as received.
    fn receive_for(&mut self, wanted: &RangeMap<u64, Regions>) -> Vec<Parcel> {
        let is_wanted = |parcel: &mut Parcel| {
            spans::within(wanted, &parcel.span)
                .any(|(_, it)| it.devices().contains(parcel.route.to))
        };
        let arrived = Vec::from_iter(self.in_transit.extract_if(.., is_wanted));
        for Parcel { span, route, .. } in &arrived {
            let cell = Cell { rect: route.rect, device: route.to };
            spans::update(&mut self.holders, span, &Regions::default(), |_, it| it.add_cell(cell));
        }
        arrived
    }
}
