//! Bytes from one GPU to another.
//!
//! The only road is host memory that both drivers import. The sender copies down into it, the
//! receiver copies up out of it, and the CPU touches no byte. Importing pins pages, and some drivers
//! pay for each pinned page on every submit, so crossings are cut from a few long-lived allocations.
//!
//! ```text
//! sender's memory ─ copy, release ─▶ pinned host memory ─ acquire, copy ─▶ receiver's memory
//! ```
//!
//! A driver that cannot import gets a mirror of those pages, which the CPU brings up to date around each batch.

pub(crate) mod arena;
pub(crate) mod host_memory;
pub(crate) mod ownership;
pub(crate) mod peer_copy;
pub(crate) mod pinned;
