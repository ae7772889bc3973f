//! How the bytes of a buffer are shared out among the invocations of a dispatch.

use std::ops::Range;

use device_group_plan::rect::URect;
use glam::UVec2;

/// Invocation (x, y) has the `size` bytes at `start + (y * width + x) * size`, if x is less than `width`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Elements {
    pub start: u64,
    pub size: u64,
    pub width: u32,
    /// No invocation has a byte from here on.
    pub end: u64,
}

impl Elements {
    /// The bytes of a rectangle of a shape. One at the shape's edge also has all that lies beyond that.
    pub fn within(self, rect: URect, shape: UVec2) -> impl Iterator<Item = Range<u64>> {
        let (width, row) = (u64::from(self.width), u64::from(self.width) * self.size);
        let left = u64::from(rect.min.x).min(width);
        let right = if rect.max.x == shape.x { width } else { u64::from(rect.max.x).min(width) };
        let rows = (self.end - self.start).div_ceil(row);
        let (top, bottom) = (u64::from(rect.min.y), u64::from(rect.max.y));
        let bottom = if rect.max.y == shape.y { rows } else { bottom.min(rows) };
        // Whole rows make one run.
        let step = if right - left == width { bottom.saturating_sub(top).max(1) } else { 1 };
        let at = move |x: u64, y: u64| (self.start + y * row + x * self.size).min(self.end);
        (top..bottom).step_by(step as usize).map(move |y| at(left, y)..at(right, y + step - 1))
    }

    /// The invocations that have bytes.
    pub fn extent(self) -> UVec2 {
        let count = (self.end - self.start).div_ceil(self.size) as u32;
        UVec2::new(self.width.min(count), count.div_ceil(self.width))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rectangles_of_a_shape_have_each_byte_once() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..300 {
            let shape = UVec2::new(random.u32(2..9), random.u32(2..9));
            let (x, y) = (random.u32(1..shape.x), random.u32(0..shape.y));
            let elements =
                Elements { start: 8, size: 4, width: random.u32(1..12), end: random.u64(12..400) };
            let rects = [
                URect::new(0, 0, shape.x, y),
                URect::new(0, y, x, shape.y),
                URect::new(x, y, shape.x, shape.y),
            ];
            let mut bytes: Vec<_> =
                rects.iter().flat_map(|&it| elements.within(it, shape)).flatten().collect();
            bytes.sort_unstable();
            assert_eq!(bytes, Vec::from_iter(8..elements.end), "{elements:?} {rects:?}");
        }
    }
}
