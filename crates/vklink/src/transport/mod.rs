//! Bytes from one GPU to another.

pub(crate) mod host;
pub(crate) mod peer;
