//! What steps read and write.
//!
//! Every resource is a row of *planes*, each a rectangle of texels. A mip level's planes are its array layers.
//! A buffer's are its bytes, and a query pool's its queries, each one texel large. So a *span* of planes and a
//! rectangle name a part of any of them, and nothing below has to tell images from buffers.

use glam::UVec2;

/// Names a resource. The numbers are the backend's handles.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ResourceId {
    /// An image, and one of its mip levels.
    Image(u64, u32),
    /// A buffer.
    Buffer(u64),
    /// A query pool.
    Queries(u64),
    /// The per-pixel lists of fragments that transparency has yet to resolve, taken as an image.
    FragmentLists,
    /// Stands for every resource that is alike on all devices because only uploads have written it. A frame
    /// reads thousands of those, and the only thing to know of them is when any of them changes.
    Unlisted,
}

/// How a resource's contents can reach a device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mobility {
    /// Plain copies can send it.
    Copyable,
    /// It can be sent, at several times the cost of a plain copy.
    Multisampled,
    /// It cannot be sent, so every device runs all of each step that writes it.
    Replicated,
    /// It cannot be sent, so it is read where it was written.
    Pinned,
}

/// A resource, with what the passes need to know of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Resource {
    /// Which it is.
    pub id: ResourceId,
    /// The size of each plane, in texels.
    pub size: UVec2,
    /// Whether it can be sent between devices.
    pub mobility: Mobility,
}

impl Resource {
    /// See [`ResourceId::Unlisted`]. It has one plane.
    pub const UNLISTED: Self =
        Self { id: ResourceId::Unlisted, size: UVec2::ONE, mobility: Mobility::Replicated };

    /// The buffer with this handle.
    pub fn buffer(handle: u64) -> Self {
        Self { id: ResourceId::Buffer(handle), size: UVec2::ONE, mobility: Mobility::Copyable }
    }

    /// The query pool with this handle.
    pub fn queries(handle: u64) -> Self {
        Self { id: ResourceId::Queries(handle), size: UVec2::ONE, mobility: Mobility::Pinned }
    }

    /// The fragment lists of a target of this size. They have one plane.
    pub fn fragment_lists(size: UVec2) -> Self {
        Self { id: ResourceId::FragmentLists, size, mobility: Mobility::Pinned }
    }

    /// Whether it is a mip level of an image.
    pub fn is_image(&self) -> bool {
        matches!(self.id, ResourceId::Image(..))
    }

    /// Whether one device can send it to another.
    pub fn can_be_sent(&self) -> bool {
        matches!(self.mobility, Mobility::Copyable | Mobility::Multisampled)
    }
}
