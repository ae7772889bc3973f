//! The program's objects, each made once per device: memory, buffers, images, descriptors,
//! pipelines, queries and acceleration structures; and the handles and structures through which it names them.
//!
//! A [handle] points to the drivers' handles, one for each device. To pass a call on, its arguments are
//! [lowered](lower) for each device in turn:
//!
//! ```text
//! the program's VkImageView ─▶ [view on device 0, view on device 1] + what vklink knows of it
//! ```
//!
//! An object exists on every device or on none. The exceptions are memory with a device mask, and the
//! buffers that are bound to it.

pub(crate) mod acceleration;
mod address;
pub(crate) mod binding;
pub(crate) mod buffer;
pub(crate) mod chain;
pub(crate) mod descriptor;
pub(crate) mod device;
pub(crate) mod enumeration;
pub(crate) mod features;
pub(crate) mod format;
pub(crate) mod group;
pub(crate) mod handle;
pub(crate) mod image;
pub(crate) mod instance;
pub(crate) mod instances;
pub(crate) mod lower;
pub(crate) mod memory;
mod own_buffer;
pub(crate) mod physical;
pub(crate) mod pipeline;
pub(crate) mod pipeline_cache;
pub(crate) mod plain;
pub(crate) mod query;
mod spirv;
mod structures;
