//! The test double.

pub(crate) mod fault;
