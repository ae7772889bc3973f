//! Surfaces, swapchains and presents.
//!
//! The member that drives a surface's display owns the driver's swapchain, and its instance of each
//! swapchain image is the driver's own image. So a LOCAL present from it moves no pixel. The other
//! members' instances are ordinary images, from which a present [fetches](route) what it shows.
//!
//! The GPU with the display need not be a member. It then gets a [device of its own](owner), and every
//! present is fetched.
//!
//! When a window [moves](whereabouts) to another GPU's monitor, its swapchain becomes suboptimal, and that GPU gets
//! the next one.
//!
//! A present takes its turn behind earlier work in its queue. The driver's call, which may block, is
//! made by a thread of vklink's.

pub(crate) mod acquire;
mod compose;
pub(crate) mod exclusive;
mod full_screen;
pub(crate) mod modes;
mod owner;
pub(crate) mod present;
mod route;
mod rules;
pub(crate) mod surface;
pub(crate) mod swapchain;
mod whereabouts;
