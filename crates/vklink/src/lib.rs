#![doc = include_str!("../README.md")]
// Every `unsafe fn` here implements a Vulkan command or a step of one. All share one contract, the
// command's valid usage in the specification, so their bodies do not restate it line by line.
#![allow(unsafe_op_in_unsafe_fn)]

#[macro_use]
mod export;

mod chain;
mod command;
mod config;
mod descriptor;
mod device;
#[cfg(feature = "driver")]
mod driver;
mod error;
mod extensions;
mod fault;
mod format;
mod gpu;
mod host;
mod instance;
mod link;
mod lower;
mod member;
mod memory;
mod object;
mod physical;
mod pipeline;
mod plain;
mod query;
mod queue;
mod resource;
mod spirv;
mod wsi;

pub use config::{Config, Devices, MAX_DEVICES, Topology};
pub use error::Error;
pub use fault::{Call, Effect, Fault};
pub use link::{Link, Violation};
