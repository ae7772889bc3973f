//! Running the interior of a stencil's round while its halo crosses.
//!
//! ```text
//! before  | send |   waits  | receive |      round      |
//! after   | send | interior | receive | edges |
//! ```
//!
//! A dispatch is divided only if its workgroups do not depend on each other, so they may run in any order. The interior
//! is those of them that touch nothing which is on its way.

use device_group_plan::{
    layout::{Cell, area, overlap, subtract},
    rect::URect,
    sharing::MAX_EXCHANGE_COST,
};
use glam::UVec2;

use crate::{
    program::{Due, Op, Parcel, Placement, Program},
    regions::Regions,
    spans,
    step::{Access, Domain, Grain, Graph, Step, Use},
};

/// The widths of the edges that are tried, in workgroups.
const WIDTHS: [u32; 3] = [1, 2, 4];

/// Cuts in two each dispatch before which its devices would otherwise stand idle.
pub fn overlap_exchanges(graph: &Graph, program: Program) -> Program {
    let mut ops = Vec::with_capacity(program.ops.len());
    for op in program.ops {
        if let (&Op::Run(at), [.., Op::Send(Due::Now, _), Op::Receive(parcels)]) = (&op, &ops[..])
            && let Some([interior, edges]) = cut(&graph[at], &program.placements[at], parcels)
        {
            ops.insert(ops.len() - 1, Op::RunPart(at, interior.into()));
            ops.push(Op::RunPart(at, edges.into()));
        } else {
            ops.push(op);
        }
    }
    Program { ops, ..program }
}

/// The workgroups that can run before the parcels are in, and the others. `None` unless the first are most.
fn cut(step: &Step, placement: &Placement, parcels: &[Parcel]) -> Option<[Regions; 2]> {
    let domain @ &Domain { grain: Grain::Workgroups(tile), .. } = step.domain.as_ref()? else {
        return None;
    };
    // The second part takes a batch of its own, which does not pay in a very short round.
    (domain.runs_in_parts && domain.exchange_cost < MAX_EXCHANGE_COST).then_some(())?;
    step.uses.iter().all(|it| survives_cut(step, it)).then_some(())?;
    let all = placement.workgroups(domain);
    let size = |cells: &Regions| cells.cells().map(|cell| area(cell.rect)).sum::<u64>();
    let shrunk = |margin: UVec2| {
        all.changed(domain.size, |URect { min, max }| {
            let end = ((max + tile - 1) / tile).saturating_sub(margin) * tile;
            Some(URect { min: min + margin * tile, max: end }).filter(|it| it.min.cmplt(end).all())
        })
    };
    let margins =
        WIDTHS.into_iter().flat_map(|it| [UVec2::Y, UVec2::X, UVec2::ONE].map(|axes| axes * it));
    let interior = margins.map(shrunk).find(|interior| {
        2 * size(interior) > size(&all) && !touches_any(step, &placement.within(interior), parcels)
    })?;
    let edges = all.cells().flat_map(|Cell { rect, device }| {
        let mut own = interior.cells().filter(|it| it.device == device);
        let hole = own.find_map(|it| overlap(it.rect, rect)).unwrap_or_default();
        subtract(rect, hole).map(move |rect| Cell { rect, device })
    });
    let edges = Regions::of(&Vec::from_iter(edges));
    Some([interior, edges])
}

/// Whether a use finds the same in the second part, after the first has written.
fn survives_cut(step: &Step, usage: &Use) -> bool {
    let is_elsewhere = |write: &Use| {
        write.resource.id == usage.resource.id
            && write.footprint != usage.footprint
            && !spans::overlap(&write.span, &usage.span).is_empty()
    };
    matches!(usage.access, Access::Read | Access::Write)
        && !step.uses_to(Access::Write).any(is_elsewhere)
}

fn touches_any(step: &Step, placement: &Placement, parcels: &[Parcel]) -> bool {
    let mut awaited =
        step.uses.iter().filter(|it| parcels.iter().any(|sent| sent.resource.id == it.resource.id));
    awaited.any(|usage| {
        placement.parts(step, usage).iter().any(|(span, cells)| {
            parcels.iter().any(|Parcel { resource, span: sent, route, .. }| {
                resource.id == usage.resource.id
                    && !spans::overlap(span, sent).is_empty()
                    && cells
                        .cells()
                        .any(|it| it.device == route.to && overlap(it.rect, route.rect).is_some())
            })
        })
    })
}
