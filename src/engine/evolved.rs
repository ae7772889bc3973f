//! Which devices hold which bytes of a buffer that not every device writes.
//!
//! Atomics come out differently on each GPU, and a query's result exists on one. So one device runs
//! the writer, and the others are sent its bytes when they need them.

use std::{ops::Range, sync::Arc};

use crate::{DeviceMask, vulkan::exchange::Parcel};

#[derive(Clone)]
pub struct Part {
    pub bytes: Range<u64>,
    pub held: DeviceMask,
    /// Parcels that were sent ahead, each with the offset at which its own bytes start.
    pub inbound: Vec<(u64, Arc<Parcel>)>,
}

pub struct Evolved {
    /// In order, and tiling the buffer.
    parts: Vec<Part>,
    /// Another device than the writer has needed it, so it is worth sending ahead.
    pub travels: bool,
}

impl Evolved {
    pub fn new(size: u64, held: DeviceMask) -> Self {
        Self { parts: vec![Part { bytes: 0..size, held, inbound: Vec::new() }], travels: false }
    }

    /// Makes a part start at `offset`, unless that is past the end. Gives its place.
    fn cut(&mut self, offset: u64) -> usize {
        let at = self.parts.partition_point(|part| part.bytes.end <= offset);
        let Some(part) = self.parts.get_mut(at).filter(|part| part.bytes.start < offset) else {
            return at;
        };
        let rest = Part { bytes: offset..part.bytes.end, ..part.clone() };
        part.bytes.end = offset;
        self.parts.insert(at + 1, rest);
        at + 1
    }

    /// The parts that make up those of `bytes` that exist.
    pub fn parts(&mut self, bytes: &Range<u64>) -> &mut [Part] {
        let (start, end) = (self.cut(bytes.start), self.cut(bytes.end));
        &mut self.parts[start..end.max(start)]
    }

    pub fn write(&mut self, bytes: &Range<u64>, devices: DeviceMask) {
        self.parts(bytes)
            .iter_mut()
            .for_each(|part| (part.held, part.inbound) = (devices, Vec::new()));
        self.parts.dedup_by(|next, part| {
            let joins =
                part.held == next.held && part.inbound.is_empty() && next.inbound.is_empty();
            part.bytes.end = if joins { next.bytes.end } else { part.bytes.end };
            joins
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_is_held_by_its_last_writers() {
        let (mut buffer, mut model) = (Evolved::new(40, DeviceMask(3)), [3; 40]);
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..500 {
            let (start, length, devices) = (random.u64(..45), random.u64(..25), random.u32(1..4));
            buffer.write(&(start..start + length), DeviceMask(devices));
            model
                .iter_mut()
                .skip(start as usize)
                .take(length as usize)
                .for_each(|it| *it = devices);
            let parts = buffer.parts(&(0..u64::MAX));
            let held = parts.iter().flat_map(|part| part.bytes.clone().map(|_| part.held.0));
            assert_eq!(held.collect::<Vec<_>>(), model);
            assert_eq!(parts.len(), model.chunk_by(|a, b| a == b).count());
        }
    }
}
