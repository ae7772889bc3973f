//! Recording wgpu's submissions into real command buffers, with device masks and render areas.
//!
//! [`Executor`] takes one submission through the stages below it:
//!
//! ```text
//! commands ─ build ─▶ graph ─ device_group_graph::compile ─▶ program ─ replay ─▶ command buffers
//! ```
//!
//! A draw in a split pass is recorded once. Before it each device is given a scissor of its own, so
//! the same command fills different rows on each.
//!
//! Invariants:
//!
//! - Submissions are recorded one at a time, in wgpu's order, on whichever thread the [`Worker`] picks.
//! - The [`replay`] follows the program, and decides nothing.
//! - After a call that cannot be followed, all of this gives way to one device [`alone`], for good.
//! - The journal has been applied before a submission is recorded, and no object is destroyed during one.

mod advice;
mod alone;
mod descriptor_sets;
mod dispatch;
mod dump;
mod executor;
mod labels;
mod masked;
mod pass_status;
mod reasons;
mod replay;
mod stats;
mod timings;
mod uploads;
mod worker;

pub use executor::Executor;
pub use stats::FrameStats;
pub use worker::{TaskKind, Worker};
