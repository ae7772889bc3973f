//! The group's own memory types, and the driver's type behind each on every GPU.

use ash::vk::{self, MemoryHeapFlags as Heap, MemoryPropertyFlags as Flags};

use crate::MAX_DEVICES;

pub(crate) const DEVICE_HEAP: u32 = 0;
pub(crate) const HOST_HEAP: u32 = 1;
const MAPPABLE: Flags =
    Flags::from_raw(Flags::HOST_VISIBLE.as_raw() | Flags::HOST_COHERENT.as_raw());

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// An instance in each GPU's own memory. `below` is the driver's type on each physical device.
    Local { below: [u32; MAX_DEVICES], mappable: bool },
    /// One instance in all, which every GPU imports.
    Host,
}

/// Device memory, then host memory, then mappable device memory if every GPU has some.
pub(crate) struct MemoryTypes {
    kinds: Vec<Kind>,
    heap_sizes: [u64; 2],
}

fn matching(gpu: &vk::PhysicalDeviceMemoryProperties, test: impl Fn(Flags) -> bool) -> Vec<u32> {
    let types = gpu.memory_types_as_slice().iter().zip(0..);
    types.filter(|(kind, _)| test(kind.property_flags)).map(|(_, index)| index).collect()
}

fn device_types(gpu: &vk::PhysicalDeviceMemoryProperties) -> Vec<u32> {
    let unmappable = matching(gpu, |flags| flags == Flags::DEVICE_LOCAL);
    if unmappable.is_empty() {
        matching(gpu, |flags| flags.contains(Flags::DEVICE_LOCAL))
    } else {
        unmappable
    }
}

impl MemoryTypes {
    pub fn shared_by(gpus: &[vk::PhysicalDeviceMemoryProperties]) -> Self {
        let each = |list: &dyn Fn(_) -> Vec<u32>| gpus.iter().map(list).collect::<Vec<_>>();
        let device = each(&device_types);
        let host = each(&|gpu| matching(gpu, |flags| flags.contains(MAPPABLE)));
        let mappable =
            each(&|gpu| matching(gpu, |flags| flags.contains(MAPPABLE | Flags::DEVICE_LOCAL)));

        // Some drivers keep images and buffers in different types. One with fewer repeats its last.
        let nth = |lists: &[Vec<u32>], n: usize, mappable: bool| {
            let mut below = [0; MAX_DEVICES];
            for (index, list) in below.iter_mut().zip(lists) {
                *index = *list.get(n).or(list.last())?;
            }
            Some(Kind::Local { below, mappable })
        };
        let count = device.iter().map(Vec::len).max().unwrap_or(0).min(vk::MAX_MEMORY_TYPES - 2);
        let kinds = (0..count).filter_map(|n| nth(&device, n, false));
        let smallest_heap = |lists: &[Vec<u32>]| {
            let size = |(gpu, list): (&vk::PhysicalDeviceMemoryProperties, &Vec<u32>)| {
                let heap = gpu.memory_types[*list.first()? as usize].heap_index;
                Some(gpu.memory_heaps[heap as usize].size)
            };
            gpus.iter().zip(lists).filter_map(size).min().unwrap_or(0)
        };
        Self {
            kinds: kinds.chain([Kind::Host]).chain(nth(&mappable, 0, true)).collect(),
            heap_sizes: [smallest_heap(&device), smallest_heap(&host)],
        }
    }

    pub fn properties(&self, several_devices: bool) -> vk::PhysicalDeviceMemoryProperties {
        let describe = |kind: &Kind| {
            let (property_flags, heap_index) = match kind {
                Kind::Local { mappable: false, .. } => (Flags::DEVICE_LOCAL, DEVICE_HEAP),
                Kind::Local { mappable: true, .. } => (Flags::DEVICE_LOCAL | MAPPABLE, DEVICE_HEAP),
                Kind::Host => (MAPPABLE | Flags::HOST_CACHED, HOST_HEAP),
            };
            vk::MemoryType { property_flags, heap_index }
        };
        let instances = if several_devices { Heap::MULTI_INSTANCE } else { Heap::empty() };
        vk::PhysicalDeviceMemoryProperties::default()
            .memory_types(&self.kinds.iter().map(describe).collect::<Vec<_>>())
            .memory_heaps(&[
                vk::MemoryHeap { size: self.heap_sizes[0], flags: Heap::DEVICE_LOCAL | instances },
                vk::MemoryHeap { size: self.heap_sizes[1], flags: Heap::empty() },
            ])
    }

    /// The kind of a type, if it exists and its heap could hold `size` bytes.
    pub fn kind(&self, index: u32, size: u64) -> Option<Kind> {
        let kind = *self.kinds.get(index as usize)?;
        (size <= self.heap_sizes[usize::from(kind == Kind::Host)]).then_some(kind)
    }

    /// The group's type bits for a resource that has the driver's `bits` on one GPU.
    pub fn translate(&self, physical: usize, bits: u32, fits_host_memory: bool) -> u32 {
        let fits = |kind: &Kind| match kind {
            Kind::Local { below, .. } => bits >> below[physical] & 1 == 1,
            Kind::Host => fits_host_memory,
        };
        self.kinds.iter().zip(0..).map(|(kind, index)| u32::from(fits(kind)) << index).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gpu(types: &[(Flags, u32)], heaps: &[u64]) -> vk::PhysicalDeviceMemoryProperties {
        let kind = |&(property_flags, heap_index)| vk::MemoryType { property_flags, heap_index };
        let heap = |&size| vk::MemoryHeap { size, ..Default::default() };
        vk::PhysicalDeviceMemoryProperties::default()
            .memory_types(&types.iter().map(kind).collect::<Vec<_>>())
            .memory_heaps(&heaps.iter().map(heap).collect::<Vec<_>>())
    }

    #[test]
    fn each_gpus_types_are_renumbered() {
        let local = Flags::DEVICE_LOCAL;
        let first = gpu(
            &[(Flags::empty(), 1), (local, 0), (local, 0), (MAPPABLE, 1), (MAPPABLE | local, 2)],
            &[8, 16, 1],
        );
        let alone = MemoryTypes::shared_by(&[first]);
        assert_eq!(alone.heap_sizes, [8, 16]);
        assert_eq!(alone.translate(0, 0b00100, false), 0b0010);
        assert_eq!(alone.translate(0, 0b11011, true), 0b1101);

        let both = MemoryTypes::shared_by(&[first, gpu(&[(local, 1), (MAPPABLE, 0)], &[16, 4])]);
        assert!(matches!(both.kind(1, 4), Some(Kind::Local { below: [2, 0, ..], .. })));
        assert_eq!(
            [both.kind(1, 5), both.kind(2, 5), both.kind(3, 1)],
            [None, Some(Kind::Host), None]
        );
        assert_eq!(both.translate(1, 0b01, false), 0b011);
    }
}
