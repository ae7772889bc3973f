//! Pure decisions: who draws what, and how it reaches the screen. No `unsafe`, ECS or Vulkan.
//!
//! Once a frame the [`planner`] goes through these:
//!
//! ```text
//! strategy  auto's guess, which `tune` then times      split
//! shares    from `balance`, or `spread` for cameras    device 0 gets 0.55
//! layout    each pixel's owner                         rows 0..594 and 594..1080
//! negotiate a present mode, and the moves it needs     LOCAL, after device 1's rows go to device 0
//! ```
//!
//! In every plan each pixel has exactly one owner. The backend takes passes and presents only as the types
//! of [`rules`], which cannot be made for a plan that breaks a rule of Vulkan's.

#![forbid(unsafe_code)]

pub mod balance;
pub mod capabilities;
pub mod env;
mod error;
pub mod layout;
pub mod lead;
pub mod likeness;
pub mod mask;
pub mod negotiate;
pub mod pace;
mod pass_status;
pub mod planner;
pub mod reason;
pub mod rect;
pub mod refresh;
pub mod relief;
pub mod rules;
mod selection;
pub mod sharing;
pub mod spread;
#[doc(hidden)]
pub mod steady;
pub mod strategy;
mod subsets;
pub mod trial;
pub mod tune;
mod wall;

#[cfg(test)]
mod properties;

// The derive finds its crate by this name.
#[cfg(all(feature = "bevy_reflect_0_19", not(feature = "bevy_reflect_0_20")))]
use bevy_reflect_0_19 as bevy_reflect;
#[cfg(feature = "bevy_reflect_0_20")]
use bevy_reflect_0_20 as bevy_reflect;
pub use capabilities::{GroupCapabilities, GroupPresentMode, GroupPresentModes};
pub use error::DeviceGroupError;
pub use mask::DeviceMask;
pub use pass_status::{PassPolicy, PassStatus};
pub use reason::Reason;
pub use rules::BrokenRule;
pub use selection::{DeviceSelection, DeviceSource, Topology};
pub use strategy::{AutoChoice, SplitAxis, Strategy};

/// The most devices that the plugin drives. Of a larger group it takes the first eight.
pub const MAX_DEVICES: usize = 8;
