//! A program as text, in which a change to a schedule can be reviewed.
//!
//! ```text
//! pass "prepass"  0: 0,0..64,50  1: 0,50..64,100
//! send now
//!     image 1  0,48..64,50  0 -> 1
//! pass "shadow_map"  on 0, 1
//! receive
//!     image 1  0,48..64,50  0 -> 1
//! ```
//!
//! It names no handle, and leaves out the barriers and uploads that every device runs, so the same frame gives the
//! same text in every run.

use std::collections::BTreeMap;

use device_group_plan::{DeviceMask, rect::URect};

use crate::{
    program::{Op, Parcel, Placement, Program},
    resource::ResourceId,
    step::{Access, Affinity, Graph, Kind, Step},
};

/// One line for each op, and one for each parcel. A run of equal lines is one with a count.
pub fn listing(graph: &Graph, program: &Program) -> String {
    let (mut lines, mut images) = (Vec::new(), Vec::new());
    for op in &program.ops {
        match op {
            &Op::Run(at) if is_routine(&graph[at]) => {}
            &Op::Run(at) => lines.push(format!(
                "{}  {}",
                title(&graph[at]),
                place(&graph[at], &program.placements[at])
            )),
            Op::RunPart(at, workgroups) => {
                let (step, part) = (&graph[*at], program.placements[*at].within(workgroups));
                lines.push(format!("{} in part  {}", title(step), place(step, &part)))
            }
            Op::Forward(_, pieces) => lines.push(format!(
                "copy out  {}",
                on(pieces.iter().map(|it| it.cell.device).collect())
            )),
            Op::Send(due, parcels) => {
                lines.push(format!("send {due:?}").to_lowercase());
                lines.extend(describe(parcels, &mut images));
            }
            Op::Receive(parcels) => {
                lines.push("receive".into());
                lines.extend(describe(parcels, &mut images));
            }
            Op::Barrier => lines.push("barrier".into()),
        }
    }
    let line = |run: &[String]| match run.len() {
        1 => format!("{}\n", run[0]),
        count => format!("{}  ({count} times)\n", run[0]),
    };
    lines.chunk_by(|a, b| a == b).map(line).collect()
}

/// Whether a step only keeps the devices alike, or in order.
pub(crate) fn is_routine(step: &Step) -> bool {
    let reads = step.uses_to(Access::Read).any(|it| it.resource.id != ResourceId::Unlisted);
    step.kind == Kind::Barrier
        || (step.kind == Kind::Transfer && step.affinity == Affinity::Everywhere && !reads)
}

pub(crate) fn title(step: &Step) -> String {
    let kind = format!("{:?}", step.kind).to_lowercase();
    if step.label.is_empty() { kind } else { format!("{kind} {:?}", step.label) }
}

pub(crate) fn place(step: &Step, placement: &Placement) -> String {
    if placement.complete(step) == placement.devices {
        return on(placement.devices);
    }
    let mut cells = Vec::from_iter(placement.area.cells());
    cells.sort_by_key(|cell| (cell.device, cell.rect.min.y, cell.rect.min.x));
    Vec::from_iter(cells.iter().map(|cell| format!("{}: {}", cell.device, corners(cell.rect))))
        .join("  ")
}

fn on(devices: DeviceMask) -> String {
    format!("on {}", Vec::from_iter(devices.iter().map(|it| it.to_string())).join(", "))
}

fn corners(URect { min, max }: URect) -> String {
    format!("{},{}..{},{}", min.x, min.y, max.x, max.y)
}

/// Images are numbered in the order in which they are first sent. Bytes are summed for each pair of devices.
fn describe(parcels: &[Parcel], images: &mut Vec<u64>) -> Vec<String> {
    let (mut lines, mut bytes) = (Vec::new(), BTreeMap::<_, u64>::new());
    let mut parcels = Vec::from_iter(parcels);
    parcels.sort_by_key(|it| {
        (it.route.from, it.route.to, std::cmp::Reverse(it.resource.size.x), it.route.rect.min.y)
    });
    for Parcel { resource, span, route, .. } in parcels {
        let ResourceId::Image(image, mip) = resource.id else {
            *bytes.entry((route.from, route.to)).or_default() += span.end - span.start;
            continue;
        };
        images.extend((!images.contains(&image)).then_some(image));
        let number = images.iter().take_while(|&&it| it != image).count() + 1;
        let mip = if mip == 0 { String::new() } else { format!(" mip {mip}") };
        let layers = if *span == (0..1) { String::new() } else { format!(" layers {span:?}") };
        lines.push(format!(
            "    image {number}{mip}{layers}  {}  {} -> {}",
            corners(route.rect),
            route.from,
            route.to
        ));
    }
    lines.extend(
        bytes
            .into_iter()
            .map(|((from, to), bytes)| format!("    {bytes} bytes of buffers  {from} -> {to}")),
    );
    lines
}
