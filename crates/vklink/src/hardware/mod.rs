//! The real GPUs.

pub(crate) mod extensions;
pub(crate) mod gpu;
pub(crate) mod member;
