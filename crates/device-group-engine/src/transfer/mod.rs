//! Moving resources' contents: between devices, and to the host.
//!
//! | what | when | who waits |
//! | --- | --- | --- |
//! | [parcels] | the program says so | the receiver, once it needs them |
//! | a [read-back](ReadBacks) | the game copies to a buffer that it maps | the game, when it maps |
//! | waking from [standby](Standby) | the plan needs a device again | that device, for all that it has missed |
//!
//! Each is a *staged copy* of the backend's, which goes through a buffer:
//!
//! ```text
//! sender    | pass | pack: image → buffer |
//! receiver  | pass |         (waits)      | unpack: buffer → image | the step that reads it |
//! ```
//!
//! What moves, and from where, is always the [residency's](device_group_graph::Residency) decision.

mod backlog;
mod multisample;
mod parcels;
mod read_back;
mod standby;

pub use backlog::copies_results_from;
pub use multisample::CompileWgsl;
pub use parcels::{Parcels, Transfers};
pub use read_back::ReadBacks;
pub use standby::{Standby, adopt_layout};
