//! A Vulkan function table that runs one GPU's commands on a device group.
//!
//! Its caller, wgpu, believes that it has one GPU. The engine is a small compiler between it and the group: it
//! takes wgpu's Vulkan commands, learns what they touch, has [`device_group_graph`] decide where each runs, and
//! records them with device masks. Each folder is one stage, and imports only those below it:
//!
//! | folder | job |
//! | --- | --- |
//! | `intercept` | the function table that wgpu calls |
//! | `execute` | compiles a submission and records its program, on the worker thread |
//! | `geometry` | cuts draws into pieces, of which each device keeps those in its area |
//! | `transfer` | transfers between devices, read-backs, and waking a device from standby |
//! | `build` | cuts a submission into steps, and declares what each uses |
//! | `track` | wgpu's objects, by their handles |
//! | `command` | wgpu's commands, as data |
//!
//! `device-group-wgpu` opens a device on it. `docs/architecture.md` follows one draw call through the folders.

mod build;
mod command;
mod execute;
mod geometry;
pub mod hints;
mod intercept;
mod track;
mod transfer;

pub use device_group_graph::{FramePlan, Output, Regions};
pub use execute::{Executor, FrameStats, TaskKind, Worker};
pub use intercept::{
    Interceptor, WindowClaim, fingerprints_during, handles_during, is_considered, load_device,
    load_instance,
};
pub use transfer::CompileWgsl;
