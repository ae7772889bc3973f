//! wgpu's commands, as data.
//!
//! They are kept until wgpu submits them, because only then is it known which devices need their
//! results. A render pass with one draw is this list:
//!
//! ```text
//! Label(Begin("main")), BeginPass, Viewport, Scissor, State(Pipeline), State(Set), Draw, EndPass, Label(End)
//! ```
//!
//! A command borrows whatever is large or of no fixed size from its command pool's arena. It holds no
//! pointer of wgpu's, and forgetting a list costs nothing.

mod list;
mod record;
pub mod slices;

pub use list::{
    Address, Barrier, BeginPass, ClearValue, Command, Dispatch, Draw, HostMemory, Label, Query,
    State, Structure, Texture, Transfer, viewport_rect, whole_pixels,
};
