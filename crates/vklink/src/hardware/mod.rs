//! The real GPUs: finding them, what they have in common, and a member's device and queues.

pub(crate) mod choice;
pub(crate) mod extensions;
pub(crate) mod families;
pub(crate) mod gpu;
pub(crate) mod limits;
pub(crate) mod member;
pub(crate) mod memory_types;
pub(crate) mod notes;
