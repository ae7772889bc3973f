#![doc = include_str!("../README.md")]
// Every `unsafe fn` here implements a Vulkan command or a step of one. All share one contract, the
// command's valid usage in the specification, so their bodies do not restate it line by line.
#![allow(unsafe_op_in_unsafe_fn)]

#[macro_use]
mod api;

mod command;
mod config;
mod error;
mod hardware;
mod link;
mod objects;
mod queue;
mod strict;
mod transport;
mod wsi;

pub use config::{Config, Devices, MAX_DEVICES, Topology};
pub use error::Error;
pub use link::{Link, Violation};
pub use strict::fault::{Call, Effect, Fault};
