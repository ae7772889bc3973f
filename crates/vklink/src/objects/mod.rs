//! Memory, buffers, images, descriptors, pipelines and queries.

pub(crate) mod chain;
pub(crate) mod descriptor;
pub(crate) mod device;
pub(crate) mod format;
pub(crate) mod handle;
pub(crate) mod instance;
pub(crate) mod lower;
pub(crate) mod memory;
pub(crate) mod physical;
pub(crate) mod pipeline;
pub(crate) mod plain;
pub(crate) mod query;
pub(crate) mod resource;
pub(crate) mod spirv;
