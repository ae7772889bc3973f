//! Pure decisions: who draws what, and how it reaches the screen. No `unsafe`, ECS or Vulkan.

#![forbid(unsafe_code)]

pub mod balance;
pub mod capabilities;
pub mod layout;
pub mod mask;
pub mod negotiate;
pub mod pace;
pub mod planner;
pub mod reason;
pub mod rules;
pub mod shadows;
pub mod spread;
pub mod strategy;
pub mod tune;

#[cfg(test)]
mod properties;

/// The most devices that the plugin drives. Of a larger group it takes the first eight.
pub const MAX_DEVICES: usize = 8;
