//! Which texels and elements each invocation of a shader can reach.
//!
//! The shader is executed symbolically, once. For
//!
//! ```wgsl
//! let size = textureDimensions(picture);
//! if any(id.xy >= size) { return; }
//! for (var dy = 0u; dy < 3u; dy++) {
//!     sums[id.y * size.x + id.x] += textureLoad(picture, vec2(id.x, (id.y + dy) % size.y), 0).r;
//! }
//! ```
//!
//! that finds two *comparisons*, `x < width` and `y < height`, and the accesses that happen only where both hold.
//! Each coordinate is an [`Expression`], in which `width` stays a name until a dispatch gives it a value. Two
//! questions can then be put to it:
//!
//! - Is it [affine](Affine) in the invocation's id? That shows that each has an element of `sums` to itself.
//! - What are its [bounds](Bounds) for some of the invocations? Rows 90..100 of 100 read rows 90..100 and 0..2.
//!
//! | file | job |
//! | --- | --- |
//! | `expression` | numbers, as the shader computes them |
//! | `bounds`, `affine` | the two ways to evaluate one |
//! | `value` | all that an id can stand for, and how two paths' values merge |
//! | `declarations` | the module's types, constants, variables and functions |
//! | `arithmetic` | instructions that only compute |
//! | `memory` | pointers, and the accesses to bindings |
//! | `loops` | what a variable holds from one round to the next |
//! | `interpreter` | calls and control flow |
//! | `pattern` | the result: every access, and the cases in which it happens |
//!
//! Whatever is not understood is unknown, and a binding that it touches may be reached anywhere.

mod affine;
mod arithmetic;
mod bounds;
mod declarations;
mod expression;
mod interpreter;
mod loops;
mod memory;
mod pattern;
mod value;

pub use affine::Affine;
pub use bounds::{Bounds, Evaluator};
pub(crate) use declarations::{Declarations, ids};
pub use expression::{BindingSlot, Coordinate, Expression, Input, Inputs, Source};
pub(crate) use interpreter::interpret;
pub use pattern::{AccessPattern, Element, Location, MemoryAccess};
