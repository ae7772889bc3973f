//! The trees from which a shader takes the bounds of any run of indices or of positions.
//!
//! A node has the least and the greatest of 16 nodes of the level below, and the lowest level is the game's buffer.
//! Each device builds its own. This keeps track of the nodes that uploads have outdated.

use std::{collections::hash_map::Entry, ops::Range, sync::Arc};

use ash::vk;
use device_group_plan::DeviceMask;
use device_group_vulkan::{Result, exchange::Exchange, pool::PooledBuffer};
use rustc_hash::FxHashMap;

const FAN_OUT: u32 = 16;
/// Each takes an allocation, and drivers allow only a few thousand.
const MAX_TREES: usize = 256;
/// A tree that has not been used for this many frames is freed.
const IDLE_FRAMES: u64 = 64;

/// All the indices of a buffer, or all its positions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Array {
    pub buffer: vk::Buffer,
    /// In bytes, as is the stride.
    pub start: u32,
    pub stride: u32,
    pub length: u32,
    /// The numbers in an element.
    pub width: u32,
}

struct Tree {
    nodes: Arc<PooledBuffer>,
    /// These devices have it right, but for the nodes above the `stale` elements.
    holders: DeviceMask,
    stale: Range<u32>,
    used_in: u64,
}

#[derive(Default)]
pub struct Trees {
    all: FxHashMap<Array, Tree>,
    frame: u64,
}

impl Array {
    /// The array that has an element at byte `at` of a buffer, and that element's index. `None` unless a shader can
    /// read it in words.
    pub fn around(
        buffer: vk::Buffer,
        size: u32,
        at: u32,
        stride: u32,
        is_points: bool,
    ) -> Option<(Self, u32)> {
        let (bytes, width, unit) = if is_points { (12, 3, 4) } else { (stride, 1, stride) };
        (stride > 0 && stride.is_multiple_of(unit) && at.is_multiple_of(unit)).then_some(())?;
        let start = at % stride;
        let length = (size / 4 * 4).checked_sub(start + bytes)? / stride + 1;
        (at / stride < length)
            .then_some((Self { buffer, start, stride, length, width }, at / stride))
    }

    /// The elements that may have any of these bytes. One may be longer than the stride.
    fn elements(self, bytes: &Range<u64>) -> Range<u32> {
        let index = |byte: u64| byte.saturating_sub(self.start.into()) / u64::from(self.stride);
        let ends = [index(bytes.start.saturating_sub(12)), index(bytes.end).saturating_add(1)];
        let [first, end] = ends.map(|it| it.min(self.length.into()) as u32);
        first..end
    }

    /// The nodes above some elements, from the lowest level up. A level has only its full nodes.
    pub fn nodes_above(self, elements: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        let above = |(nodes, length): &(Range<u32>, u32)| {
            let length = length / FAN_OUT;
            let nodes = nodes.start / FAN_OUT..nodes.end.div_ceil(FAN_OUT).min(length);
            (!nodes.is_empty()).then_some((nodes, length))
        };
        let lowest = (!elements.is_empty()).then_some((elements, self.length));
        std::iter::successors(lowest, above).skip(1).map(|it| it.0)
    }
}

impl Trees {
    pub fn begin_frame(&mut self) {
        self.frame += 1;
        self.all.retain(|_, tree| self.frame - tree.used_in < IDLE_FRAMES);
    }

    pub fn forget(&mut self, buffer: vk::Buffer) {
        self.all.retain(|array, _| array.buffer != buffer);
    }

    pub fn outdate(&mut self, writes: &[(vk::Buffer, Range<u64>)]) {
        for (array, tree) in &mut self.all {
            for (_, bytes) in writes.iter().filter(|it| it.0 == array.buffer) {
                let (old, new) = (tree.stale.clone(), array.elements(bytes));
                tree.stale = if old.is_empty() {
                    new
                } else {
                    old.start.min(new.start)..old.end.max(new.end)
                };
            }
        }
    }

    /// Whether these can all have a tree.
    pub fn have_room_for(&self, arrays: [Array; 2]) -> bool {
        self.all.len() < MAX_TREES || arrays.iter().all(|it| self.all.contains_key(it))
    }

    /// Gives an array's nodes, and the elements above which the caller must now have these devices build them.
    pub fn take(
        &mut self,
        exchange: &mut Exchange,
        array: Array,
        devices: DeviceMask,
    ) -> Result<(Arc<PooledBuffer>, Range<u32>)> {
        let tree = match self.all.entry(array) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let nodes = exchange
                    .scratch(u64::from(8 * array.width * (array.length / (FAN_OUT - 1))))?;
                new.insert(Tree { nodes, holders: DeviceMask::NONE, stale: 0..0, used_in: 0 })
            }
        };
        let (stale, is_held) = (std::mem::take(&mut tree.stale), tree.holders & devices == devices);
        tree.holders = if stale.is_empty() { tree.holders | devices } else { devices };
        tree.used_in = self.frame;
        Ok((tree.nodes.clone(), if is_held { stale } else { 0..array.length }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upload_outdates_only_the_nodes_above_it() {
        let (array, first) =
            Array::around(vk::Buffer::null(), 32 * 5000 - 8, 32 * 7 + 16, 32, true).unwrap();
        assert_eq!((array.start, array.length, first), (16, 4999, 7));
        let nodes = |bytes| Vec::from_iter(array.nodes_above(array.elements(&bytes)));
        assert_eq!(nodes(0..u64::MAX), [0..312, 0..19, 0..1]);
        assert_eq!(nodes(32 * 260..32 * 290), [16..19, 1..2, 0..1]);
        assert_eq!(nodes(32 * 4995..32 * 4999), []);
    }
}
