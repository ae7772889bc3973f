#![doc = include_str!("../README.md")]
// Every `unsafe fn` here implements a Vulkan command or a step of one. All share one contract, the
// command's valid usage in the specification, so their bodies do not restate it line by line.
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
pub use link::{GpuInfo, Link, gpus};
pub use strict::{
    Violation,
    fault::{Call, Effect, Fault},
};
