//! The program's objects, each made once per device: memory, buffers, images, descriptors,
//! pipelines and queries; and the handles and structures through which it names them.

pub(crate) mod binding;
pub(crate) mod buffer;
pub(crate) mod chain;
pub(crate) mod descriptor;
pub(crate) mod device;
pub(crate) mod features;
pub(crate) mod format;
pub(crate) mod handle;
pub(crate) mod image;
pub(crate) mod instance;
pub(crate) mod lower;
pub(crate) mod memory;
pub(crate) mod physical;
pub(crate) mod pipeline;
pub(crate) mod plain;
pub(crate) mod query;
mod spirv;
