//! Bevy's own renderer on the group.
//!
//! wgpu believes that it has one GPU. The engine is a small compiler between it and the group: it
//! takes wgpu's Vulkan commands, learns what they touch, decides where each runs, and records them with
//! device masks. Each folder is one stage, and imports only those below it:
//!
//! | folder | job |
//! | --- | --- |
//! | [`bevy`] | takes over Bevy's device, ties its frame to the plan, and knows its passes |
//! | [`intercept`] | the Vulkan function table that wgpu calls |
//! | [`execute`] | records a submission with masks and areas, on the worker thread |
//! | [`transfer`] | gathers, read-backs, and waking a device from standby |
//! | [`schedule`] | cuts a submission into steps, and gives each its devices and pixels |
//! | [`track`] | wgpu's objects, and which device holds which part of each |
//! | [`shader`] | what a shader's SPIR-V proves about its bindings |
//! | [`command`] | wgpu's commands, as data |
//!
//! One rule divides the work: **a poor placement is slow, never wrong.** [`schedule`] may put a step
//! on any devices, because [`execute`] has [`transfer`] fetch whatever they lack before it runs.
//!
//! `docs/architecture.md` follows one draw call through the folders, and has the glossary.

mod command;
mod execute;
mod intercept;
mod schedule;
mod track;
mod transfer;

pub use execute::{Executor, TaskKind, Worker};
pub use intercept::{
    Interceptor, WindowClaim, assign_role, handles_during, is_considered, load_device,
    load_instance,
};
pub use schedule::{FramePlan, Output, hints};
pub use track::Regions;
