//! For a renderer that plans and presents its frames itself, as `bevy_device_group` does. Its types are those of
//! `device-group-engine` and `device-group-vulkan`, and change with them.

mod device;
mod fingerprint;
mod handles;

pub use device::{Opened, instance, open};
pub use fingerprint::{Shader, Stage, compiles_to};
pub use handles::{buffer_of, compute_pipeline_of, image_of, interceptor_of, render_pipeline_of};
