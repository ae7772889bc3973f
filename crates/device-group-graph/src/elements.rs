//! How the bytes of a buffer are shared out among the invocations of a dispatch.

use std::ops::Range;

use device_group_plan::{DeviceMask, MAX_DEVICES, rect::URect};
use glam::UVec2;

use crate::regions::Regions;

/// Invocation (x, y) has the `size` bytes at `start + (y * width + x) * size`, if x is less than `width`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Elements {
    /// The offset of the first element.
    pub start: u64,
    /// The bytes of one element.
    pub size: u64,
    /// The elements in a row.
    pub width: u32,
    /// No invocation has a byte from here on.
    pub end: u64,
}

impl Elements {
    /// The bytes of a rectangle of a domain. One at the domain's edge also has all that lies beyond that.
    fn within(self, rect: URect, domain: UVec2) -> impl Iterator<Item = Range<u64>> {
        let (width, row) = (u64::from(self.width), u64::from(self.width) * self.size);
        let left = u64::from(rect.min.x).min(width);
        let right = if rect.max.x == domain.x { width } else { u64::from(rect.max.x).min(width) };
        let rows = (self.end - self.start).div_ceil(row);
        let (top, bottom) = (u64::from(rect.min.y), u64::from(rect.max.y));
        let bottom = if rect.max.y == domain.y { rows } else { bottom.min(rows) };
        // Whole rows make one run.
        let step = if right - left == width { bottom.saturating_sub(top).max(1) } else { 1 };
        let at = move |x: u64, y: u64| (self.start + y * row + x * self.size).min(self.end);
        (top..bottom).step_by(step as usize).map(move |y| at(left, y)..at(right, y + step - 1))
    }

    /// The bytes of an area of a domain, in runs that do not overlap, each with all the devices that have it.
    pub(crate) fn of_devices(
        self,
        area: &Regions,
        domain: UVec2,
    ) -> impl Iterator<Item = (Range<u64>, DeviceMask)> {
        let runs = area
            .cells()
            .flat_map(|cell| self.within(cell.rect, domain).map(move |it| (it, cell.device)));
        let edges = runs
            .filter(|it| !it.0.is_empty())
            .flat_map(|(bytes, device)| [(bytes.start, 1, device), (bytes.end, -1, device)]);
        let mut edges = Vec::from_iter(edges);
        edges.sort_unstable_by_key(|edge| edge.0);
        let mut open = [0; MAX_DEVICES];
        (1..edges.len()).filter_map(move |next| {
            let ((start, change, device), end) = (edges[next - 1], edges[next].0);
            open[device] += change;
            let devices: DeviceMask = (0..MAX_DEVICES).filter(|&device| open[device] > 0).collect();
            (start < end && !devices.is_empty()).then_some((start..end, devices))
        })
    }

    /// A rectangle of a domain that has all the elements among these bytes, if there are any.
    pub(crate) fn around(self, bytes: &Range<u64>, domain: UVec2) -> Option<URect> {
        let (start, end) = (bytes.start.max(self.start), bytes.end.min(self.end));
        let place = |byte: u64| {
            let element = (byte - self.start) / self.size;
            let width = u64::from(self.width);
            UVec2::new((element % width) as u32, (element / width) as u32).min(domain - 1)
        };
        let (first, last) = (start < end).then(|| (place(start), place(end - 1)))?;
        Some(match first.y == last.y {
            true => URect { min: first, max: last + 1 },
            false => URect::new(0, first.y, domain.x, last.y + 1),
        })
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
    fn the_rectangles_of_a_domain_have_each_byte_once() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..300 {
            let domain = UVec2::new(random.u32(2..9), random.u32(2..9));
            let (x, y) = (random.u32(1..domain.x), random.u32(0..domain.y));
            let elements =
                Elements { start: 8, size: 4, width: random.u32(1..12), end: random.u64(12..400) };
            let rects = [
                URect::new(0, 0, domain.x, y),
                URect::new(0, y, x, domain.y),
                URect::new(x, y, domain.x, domain.y),
            ];
            let mut bytes: Vec<_> =
                rects.iter().flat_map(|&it| elements.within(it, domain)).flatten().collect();
            bytes.sort_unstable();
            assert_eq!(bytes, Vec::from_iter(8..elements.end), "{elements:?} {rects:?}");
        }
    }
}
