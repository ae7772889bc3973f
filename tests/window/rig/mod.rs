//! What the tests run on: an X server, and programs under it.

mod display;
mod program;
mod settling;
mod sway;
#[path = "../../../crates/vklink/tests/client/x_server.rs"]
mod x_server;

pub use display::{Display, Picture, differences, mismatch};
pub use program::{
    Group, KNOWN_COMPLAINT, Launch, MACHINES, Program, UNKNOWN_LANGUAGE, has_current_layer,
    simgpu_manifest,
};

pub use sway::Sway;
pub use x_server::eventually;
