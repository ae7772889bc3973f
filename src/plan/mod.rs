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
pub mod layout;
pub mod lead;
pub mod likeness;
pub mod mask;
pub mod negotiate;
pub mod pace;
pub mod planner;
pub mod reason;
pub mod refresh;
pub mod rules;
pub mod shadows;
pub mod spread;
#[cfg(test)]
pub mod steady;
pub mod strategy;
mod subsets;
pub mod tune;

#[cfg(test)]
mod properties;

/// The most devices that the plugin drives. Of a larger group it takes the first eight.
pub const MAX_DEVICES: usize = 8;
