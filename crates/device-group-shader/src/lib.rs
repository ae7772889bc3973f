//! What a shader's SPIR-V proves about its bindings.
//!
//! Each module is read once, when wgpu creates it. For
//!
//! ```wgsl
//! return textureLoad(picture, vec2i(position.xy), 0) * textureSample(palette, linear, uv);
//! ```
//!
//! that finds that `picture` is read only at the fragment's own pixel, so a device needs just its own
//! rows of it. `palette` may be read anywhere, and no other binding is used at all. [`access`] has the
//! proof, which also bounds how far a fragment or an invocation reads from its own place.
//!
//! Whatever is not understood counts against the shader: a binding is then used, written, and read
//! anywhere.

pub mod access;
pub mod projection;
pub mod reach;
mod steering;
mod usage;
#[cfg(any(test, feature = "test-support"))]
mod wgsl;
pub mod workgroup_count;
pub mod workgroup_range;

pub use usage::{Access, Kernel, ShaderUse, fingerprint};
#[cfg(any(test, feature = "test-support"))]
pub use wgsl::compile;
