//! The frame graph: what a submission does, and the passes that turn it into a program for several GPUs.
//!
//! A renderer submits its work as if to one GPU. Each of the GPUs has an instance of every image and buffer,
//! and once they run different parts of that work, their instances differ. This crate decides which GPU runs
//! what, and which bytes must cross between them, so that every read still sees what it would on one. It calls
//! no graphics API and knows no effect by name.
//!
//! ```text
//! Graph ─ place ─▶ + devices and areas ─ route ─▶ + transfers ─ order ─▶ Program ─ check
//!           ▲                              ▲ │
//!       FramePlan                          Residency
//! ```
//!
//! - A [`Step`] is a render pass, a dispatch or a copy. It declares each [`Use`] that it makes of a
//!   [`Resource`]. Two steps depend on each other exactly where their uses conflict.
//! - A step with a [`Domain`] can be divided. The [`Footprint`] of each use then says which part of the
//!   resource goes with a part of the domain.
//! - The [`Residency`] says which devices hold the latest contents of which part of each resource. That, and
//!   each step's [`Repeatability`], is the one rule of coherence for images, buffers and queries.
//! - The [`Program`] is a list of [`Op`]s, which a backend records without deciding anything.
//!
//! For a frame of 100 rows that is split in the middle, the placement is:
//!
//! | step | reads | device 0 | device 1 | |
//! | --- | --- | --- | --- | --- |
//! | 3. tone mapping | its own pixel of 2 | rows 0..50 | rows 50..100 | it writes the output |
//! | 2. sharpening | 2 texels round of 1 | rows 0..50 | rows 50..100 | as 3 needs it |
//! | 1. the main pass | all of 0 | rows 0..52 | rows 48..100 | a margin is drawn twice |
//! | 0. a shadow map | | all | all | as 1 needs it |
//!
//! Invariants:
//!
//! - A step's uses are complete. Correctness rests on that and on its repeatability, and on no placement:
//!   routing sends each device whatever it lacks, so a poor placement is slow, but never wrong.
//! - Every texel and byte has a holder that is awake.
//! - [`check`] proves both of a program, and knows nothing of how that was made.

#![forbid(unsafe_code)]

mod check;
mod elements;
mod families;
mod frame_plan;
mod graphviz;
mod hazards;
mod history;
mod interior;
mod listing;
mod order;
mod place;
mod program;
#[cfg(test)]
mod properties;
mod regions;
mod residency;
mod resource;
mod route;
#[cfg(test)]
mod sketch;
mod spans;
mod step;

pub use check::{Fault, check};
use device_group_plan::DeviceMask;
pub use elements::Elements;
pub use frame_plan::{FramePlan, Output};
pub use graphviz::graphviz;
pub use history::History;
pub use listing::listing;
pub use program::{Cause, Due, ListJob, Op, Parcel, Piece, Placement, Program};
pub use regions::Regions;
pub use residency::{Need, Residency};
pub use resource::{Mobility, Resource, ResourceId};
pub use step::{
    Access, Affinity, Domain, Footprint, Grain, Graph, Kind, LabelHints, Map, Reached,
    Repeatability, Step, Use,
};

/// Runs all the passes, for the devices that are `awake`. Afterwards the residency and the history are those
/// that the program will leave. The holders of any [pinned](Mobility::Pinned) resource that is read must be awake.
pub fn compile(
    graph: &Graph,
    plan: &FramePlan,
    awake: DeviceMask,
    residency: &mut Residency,
    history: &mut History,
) -> Program {
    let mut placements = place::place(graph, plan, awake, history);
    let (shipment, list_jobs) = place::build_once(graph, plan, history, &mut placements);
    let program = route::route(graph, placements, shipment, plan, awake, residency, history);
    let program = Program { list_jobs, ..program };
    interior::overlap_exchanges(graph, order::fill_waits(graph, program))
}
