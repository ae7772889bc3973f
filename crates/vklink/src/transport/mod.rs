//! Bytes from one GPU to another.
//!
//! The only road is host memory that both drivers import. The sender copies down into it, the
//! receiver copies up out of it, and the CPU touches no byte. Importing pins pages, and some drivers
//! pay for each pinned page on every submit, so crossings are cut from a few long-lived allocations.

pub(crate) mod arena;
pub(crate) mod parcel;
pub(crate) mod pinned;
