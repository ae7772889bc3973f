#![doc = include_str!("../README.md")]
// # Safety
//
// Each private `unsafe fn` implements a Vulkan command or a step of one, and has this contract unless it states
// its own:
//
// - The program's call obeys that command's valid usage in the specification. So each pointer is null only where
//   Vulkan allows it, each array is as long as its count, and each `pNext` chain is well formed.
// - Each handle of the program's was made by this library, on the device in hand, and has not been destroyed. Each
//   handle of a driver's is of the member or the instance that is passed with it.
// - Whatever Vulkan has the program synchronise is in use by this call alone.
// - What the program has passed by pointer lives only until its call returns, whatever lifetime a signature gives.
//
// Their bodies rely on that throughout, and so do not restate it line by line.
#![allow(unsafe_op_in_unsafe_fn)]

// Each folder imports only those that follow it here, and the plain files.
#[cfg(feature = "driver")]
mod driver;
mod link;

mod api;

mod wsi;

mod queue;

mod command;

mod objects;

mod transport;

mod hardware;

mod strict;

mod config;
mod error;
mod raw;
#[doc(hidden)]
pub mod spirv_reader;

pub use config::{Config, Devices, MAX_DEVICES, Topology};
pub use error::Error;
pub use hardware::monitors::{Desktop, Monitor};
pub use link::{GpuInfo, Link, gpus, gpus_of};
pub use strict::{
    Violation,
    fault::{Call, Effect, Fault},
};
