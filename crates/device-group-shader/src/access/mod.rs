//! Which texels and elements each invocation of a compute shader can reach.
//!
//! The shader is executed symbolically, once. For
//!
//! ```wgsl
//! let size = textureDimensions(picture);
//! if any(id.xy >= size) { return; }
//! sums[id.y * size.x + id.x] += 1.0;
//! ```
//!
//! that finds two *comparisons*, `x < width` and `y < height`, and a load and a store of element `x + width * y`
//! that happen only where both hold. `width` stays a [`Term`], which the scheduler works out for each dispatch.
//!
//! | file | job |
//! | --- | --- |
//! | [`term`] | numbers: what all invocations share, and what is linear in their ids |
//! | [`value`] | all that an id can stand for, and how two paths' values merge |
//! | [`declarations`] | the module's types, constants, variables and functions |
//! | [`arithmetic`] | instructions that only compute |
//! | [`interpreter`] | memory, calls and control flow |
//! | [`pattern`] | the result: every access, and the cases in which it happens |
//!
//! Whatever is not understood is unknown, and a binding that it touches may be reached anywhere.

mod arithmetic;
mod declarations;
mod interpreter;
mod pattern;
mod term;
mod value;

pub use interpreter::interpret;
pub use pattern::{AccessPattern, Element, Location, MemoryAccess};
pub use term::{Affine, BindingSlot, Input, Inputs, Source};
