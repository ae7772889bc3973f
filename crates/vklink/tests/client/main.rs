//! `vklink` as a plain ash client sees it, and as Khronos's tools do under the launcher.

#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "each test is one run of Vulkan calls, some wrong on purpose"
)]

mod client;
mod commands;
mod failures;
mod launcher;
mod memory;
mod ordering;
mod presenting;
#[cfg(target_os = "linux")]
mod threads;
mod window;
mod x_server;
