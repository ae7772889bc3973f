//! Rectangles of pixels.

pub use glam::UVec2;

/// The pixels from `min` up to, and not including, `max`. It is Bevy's type of the same name, which differs from
/// one version of Bevy to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct URect {
    /// The top left pixel.
    pub min: UVec2,
    /// One past the bottom right pixel.
    pub max: UVec2,
}

impl URect {
    /// The rectangle between two opposite corners, in either order.
    pub fn new(x0: u32, y0: u32, x1: u32, y1: u32) -> Self {
        let (a, b) = (UVec2::new(x0, y0), UVec2::new(x1, y1));
        Self { min: a.min(b), max: a.max(b) }
    }

    /// Whether it has no pixel.
    pub fn is_empty(self) -> bool {
        self.min.cmpge(self.max).any()
    }

    /// Its number of columns.
    pub fn width(self) -> u32 {
        self.size().x
    }

    /// Its number of rows.
    pub fn height(self) -> u32 {
        self.size().y
    }

    /// Its width and its height.
    pub fn size(self) -> UVec2 {
        self.max - self.min
    }

    /// The smallest rectangle around both.
    pub fn union(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max) }
    }
}
