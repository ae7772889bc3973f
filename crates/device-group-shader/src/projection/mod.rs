//! How a vertex shader turns a mesh's points into clip space.
//!
//! For
//!
//! ```wgsl
//! out.position = view.clip_from_world * (meshes[instance].world_from_local * vec4(point, 1.0));
//! ```
//!
//! this proves that x, y and w are affine in one attribute, with coefficients that are the same for all the vertices
//! of an instance. A box round some of the points then bounds where their triangles can land. The proof's result is
//! the same sum in WGSL, which a compute shader can work out for a box. Skins, morphs and waves have no such proof.
//!
//! | file | job |
//! | --- | --- |
//! | `terms` | the sums and products, and their WGSL |
//! | `value` | all that an id can stand for |
//! | `follow` | runs the code that every vertex runs exactly once |

mod follow;
mod terms;
#[cfg(test)]
mod tests;
mod value;

use vklink::spirv_reader::Instruction;

use super::access::{BindingSlot, Declarations};

/// The most buffers that a [`Projection`] reads.
pub const MAX_BUFFERS: usize = 3;

/// What has been proved of a vertex shader's position.
#[derive(Debug, PartialEq)]
pub struct Projection {
    /// The location of the attribute, of which only the first three components count.
    pub location: u32,
    /// The uniform and storage buffers that the coefficients come from.
    pub buffers: Vec<BindingSlot>,
    /// `fn project(instance: u32, point: array<Form, 3>) -> array<Form, 3>`, which gives x, y and w, and the constant
    /// `ROUNDINGS`: how many a GPU can make on the way to one of those.
    ///
    /// It is written in terms of a type `Form` with the functions `number(bits)`, `sum(a, b)`, `negated(a)` and
    /// `product(a, b)`, whose `b` does not depend on the point. `word(buffer, offset)`, `bytes(buffer)` and
    /// `element(index, stride)` give a buffer's contents, its size, and an offset in it.
    pub wgsl: String,
}

impl Projection {
    /// `all` is the whole of a module, whose one shader is a vertex shader.
    pub(crate) fn of(all: &[Instruction], module: &Declarations) -> Option<Self> {
        let (terms, position) = follow::position(all, module)?;
        terms.projection(position)
    }
}
