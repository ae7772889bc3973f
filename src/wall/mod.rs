//! One camera on a wall of displays. It needs no device group: on one GPU, that draws all of it.
//!
//! The cameras draw one picture, as large as the wall, so effects that spread over a picture know of no joins. Each
//! display's window then [draws](draw) its part of that. The planner gives each device the parts that it shows.
//!
//! To the game the wall is one [window](windows), which the system never opens, and to which the displays'
//! [input](input) is passed on. That is how Bevy's UI and picking, which know only windows, work across it. So the
//! main world is arranged for the game during one part of a frame, and for the renderer during the rest:
//!
//! ```text
//!                   | First .. Update | PostUpdate, Last | extraction |
//! cameras' target   | the wall's window                  | picture    |
//! a CAVE's views    | disabled        | enabled                       |
//! ```

#[cfg(vulkan)]
mod bloom;
#[cfg(vulkan)]
mod cave;
#[cfg(vulkan)]
mod covering;
mod description;
#[cfg(vulkan)]
mod draw;
mod file;
#[cfg(vulkan)]
mod input;
#[cfg_attr(not(vulkan), expect(dead_code, reason = "only its checks are used there"))]
mod layout;
#[cfg(vulkan)]
mod metering;
#[cfg(vulkan)]
mod plugin;
#[cfg(vulkan)]
mod targets;
#[cfg(vulkan)]
mod windows;

pub use description::{DisplayPlace, DisplayWall, WallDisplay, WallError};
#[cfg(vulkan)]
pub use plugin::build;
