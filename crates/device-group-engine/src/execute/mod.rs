//! Recording wgpu's submissions into real command buffers, with device masks and render areas.
//!
//! [`Executor`] takes one submission through the stages below it:
//!
//! ```text
//! commands ─ schedule ─▶ steps and placements ─ for each step ─▶ gather what its devices lack
//!                                                                record it, under its mask
//!                                                                note who now holds its results
//! ```
//!
//! A draw in a split pass is recorded once. Before it each device is given a scissor of its own, so
//! the same command fills different rows on each.
//!
//! Invariants:
//!
//! - Submissions are recorded one at a time, in wgpu's order, on whichever thread the [`Worker`] picks.
//! - Steps keep their order, but for those that the scheduler has put off. Every barrier runs in its
//!   place, on every device that is awake. A device that skips a run of shared builders gets one for all of theirs.
//! - After a call that cannot be followed, all of this gives way to one device [`alone`], for good.
//! - The journal has been applied before a submission is recorded, and no object is destroyed during one.

mod alone;
mod compute_state;
mod descriptor_sets;
mod dispatch;
mod executor;
mod labels;
mod masked;
mod pass_status;
mod replay;
mod stats;
mod uploads;
mod worker;

pub use executor::Executor;
pub use worker::{TaskKind, Worker};
