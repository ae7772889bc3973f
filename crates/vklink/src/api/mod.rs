//! The Vulkan entry points.

#[macro_use]
pub(crate) mod export;

#[cfg(feature = "driver")]
mod driver;
pub(crate) mod forward;
