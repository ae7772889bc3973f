#![doc = include_str!("../README.md")]

mod group;
pub mod renderer;

pub use device_group_plan::{DeviceGroupError, DeviceSelection, PassPolicy, PassStatus, Topology};
pub use group::DeviceGroup;
/// The version of wgpu that this is built for.
#[cfg(all(feature = "wgpu-29", not(feature = "wgpu-30")))]
pub use wgpu_29 as wgpu;
/// The version of wgpu that this is built for.
#[cfg(feature = "wgpu-30")]
pub use wgpu_30 as wgpu;
