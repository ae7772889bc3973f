//! Moving resources' contents: between devices, and to the host.
//!
//! | what | when | who waits |
//! | --- | --- | --- |
//! | a [gather](Transfers::gather) | a step needs what another device holds | the receiver, for the sender |
//! | a [prefetch](Transfers::prefetch_pixels) | a later frame will need it | nobody: it crosses beside the drawing |
//! | a [read-back](ReadBacks) | the game copies to a buffer that it maps | the game, when it maps |
//! | [levelling](Transfers::level) | a game looks into lists that each device has built for itself | every other device, for the leader |
//! | waking from [standby](Standby) | the plan needs a device again | that device, for all that it has missed |
//!
//! Each is a *staged copy* of the backend's, which goes through a buffer:
//!
//! ```text
//! sender    | pass | pack: image → buffer |
//! receiver  | pass |         (waits)      | unpack: buffer → image | the step that reads it |
//! ```
//!
//! Invariants:
//!
//! - When a gather returns, the residency that [`track`](super::track) holds is true of the next
//!   command that is recorded.
//! - A device on standby is never a source. What only it holds is moved off it first.
//! - A prefetched copy is dropped by any write to its resource, so it is never stale.

mod backlog;
mod gather;
mod multisample;
mod read_back;
mod standby;

pub use gather::{ByteNeed, Transfers};
pub use multisample::{CompileWgsl, SampleCopier};
pub use read_back::ReadBacks;
pub use standby::Standby;
