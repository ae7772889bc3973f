//! The group's own memory types, and the driver's type behind each on every GPU.
//!
//! Two vendors' types share no numbering, so they are paired by their flags and their heaps. Without
//! a resizable BAR, the mappable part of a GPU's memory is a *window* of 256 MB. That stays a heap
//! apart, and takes no images.

use ash::vk::{self, MemoryHeapFlags as HeapFlags, MemoryPropertyFlags as Flags};

use crate::MAX_DEVICES;

pub(crate) const DEVICE_HEAP: u32 = 0;
pub(crate) const HOST_HEAP: u32 = 1;
const WINDOW_HEAP: u32 = 2;
const MAPPABLE: Flags =
    Flags::from_raw(Flags::HOST_VISIBLE.as_raw() | Flags::HOST_COHERENT.as_raw());

type Memory = vk::PhysicalDeviceMemoryProperties;
/// A driver's index for something, on each physical device.
type Below = [u32; MAX_DEVICES];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// An instance in each GPU's own memory. `below` is the driver's type on each physical device.
    Local { below: Below, mappable: bool, heap: u32 },
    /// One instance in all, which every GPU imports.
    Host,
}

impl Kind {
    pub fn heap(self) -> u32 {
        match self {
            Self::Local { heap, .. } => heap,
            Self::Host => HOST_HEAP,
        }
    }
}

/// What a resource may be bound to, beside each GPU's main heap.
#[derive(Clone, Copy)]
pub(crate) struct Fits {
    pub host: bool,
    pub window: bool,
}

pub(crate) struct Heap {
    /// The heap's size on the GPU that has the least of it.
    pub size: u64,
    pub below: Below,
}

/// Device memory, then host memory, then mappable device memory if every GPU has some.
pub(crate) struct MemoryTypes {
    kinds: Vec<Kind>,
    pub heaps: Vec<Heap>,
}

/// The types with these flags that need no feature or special use, in the largest heap that has any.
fn best_types(gpu: &Memory, wanted: Flags) -> Vec<u32> {
    let ordinary = Flags::DEVICE_LOCAL | MAPPABLE | Flags::HOST_CACHED;
    let types = gpu.memory_types_as_slice().iter().zip(0..).filter(|(kind, _)| {
        kind.property_flags.contains(wanted) && ordinary.contains(kind.property_flags)
    });
    // Within a heap, those that the host cannot see, if there is a choice.
    let rank = |kind: &vk::MemoryType| {
        let is_hidden = !kind.property_flags.contains(Flags::HOST_VISIBLE);
        (gpu.memory_heaps[kind.heap_index as usize].size, is_hidden, kind.heap_index)
    };
    let best = types.clone().map(|(kind, _)| rank(kind)).max();
    types.filter(|(kind, _)| Some(rank(kind)) == best).map(|(_, index)| index).collect()
}

/// Each way to take one type from each GPU's list. A resource may need any of them: some drivers keep
/// depth images, say, in a type of their own. GPUs with the same table of types take the same.
fn combinations(gpus: &[Memory], wanted: Flags) -> Vec<Below> {
    let lists: Vec<_> = gpus.iter().map(|gpu| best_types(gpu, wanted)).collect();
    let flags = |gpu: usize| gpus[gpu].memory_types.map(|kind| kind.property_flags);
    let mut all = vec![Below::default()];
    for (gpu, list) in lists.iter().enumerate() {
        let twin =
            (0..gpu).find(|&earlier| lists[earlier] == *list && flags(earlier) == flags(gpu));
        let mut longer = Vec::new();
        for &index in list {
            for mut below in all.iter().copied() {
                below[gpu] = index;
                longer.extend(twin.is_none_or(|twin| below[twin] == index).then_some(below));
            }
        }
        all = longer;
    }
    all.truncate(vk::MAX_MEMORY_TYPES - 4);
    all
}

impl MemoryTypes {
    pub fn shared_by(gpus: &[Memory]) -> Self {
        let heap_of = |types: &Below| {
            let mut heap = Heap { size: u64::MAX, below: Below::default() };
            for ((gpu, &index), below) in gpus.iter().zip(types).zip(&mut heap.below) {
                *below = gpu.memory_types[index as usize].heap_index;
                heap.size = heap.size.min(gpu.memory_heaps[*below as usize].size);
            }
            heap
        };
        let [device, host, mappable] =
            [Flags::DEVICE_LOCAL, MAPPABLE, MAPPABLE | Flags::DEVICE_LOCAL]
                .map(|wanted| combinations(gpus, wanted));
        let first = |types: &[Below]| heap_of(types.first().unwrap_or(&Below::default()));
        let mut heaps = vec![first(&device), first(&host)];
        let local = |below| Kind::Local { below, mappable: false, heap: DEVICE_HEAP };
        let mut kinds: Vec<_> = device.into_iter().map(local).chain([Kind::Host]).collect();
        if let Some(&below) = mappable.first() {
            let own = Some(heap_of(&below)).filter(|own| own.below != heaps[0].below);
            let heap = if own.is_some() { WINDOW_HEAP } else { DEVICE_HEAP };
            heaps.extend(own);
            kinds.push(Kind::Local { below, mappable: true, heap });
        }
        Self { kinds, heaps }
    }

    pub fn properties(&self, several_devices: bool) -> Memory {
        let describe = |kind: &Kind| vk::MemoryType {
            heap_index: kind.heap(),
            property_flags: match kind {
                Kind::Local { mappable: false, .. } => Flags::DEVICE_LOCAL,
                Kind::Local { mappable: true, .. } => Flags::DEVICE_LOCAL | MAPPABLE,
                Kind::Host => MAPPABLE | Flags::HOST_CACHED,
            },
        };
        let instances =
            if several_devices { HeapFlags::MULTI_INSTANCE } else { HeapFlags::empty() };
        let heap = |(heap, index): (&Heap, u32)| vk::MemoryHeap {
            size: heap.size,
            flags: match index {
                HOST_HEAP => HeapFlags::empty(),
                _ => HeapFlags::DEVICE_LOCAL | instances,
            },
        };
        Memory::default()
            .memory_types(&self.kinds.iter().map(describe).collect::<Vec<_>>())
            .memory_heaps(&self.heaps.iter().zip(0..).map(heap).collect::<Vec<_>>())
    }

    /// The kind of a type, if it exists and its heap could hold `size` bytes.
    pub fn kind(&self, index: u32, size: u64) -> Option<Kind> {
        let kind = *self.kinds.get(index as usize)?;
        (size <= self.heaps[kind.heap() as usize].size).then_some(kind)
    }

    /// The group's type bits for a resource that has the driver's `bits` on one GPU.
    pub fn translate(&self, physical: usize, bits: u32, fits: Fits) -> u32 {
        let allows = |kind: &Kind| match *kind {
            Kind::Local { below, heap, .. } => {
                bits >> below[physical] & 1 == 1 && (heap != WINDOW_HEAP || fits.window)
            }
            Kind::Host => fits.host,
        };
        self.kinds.iter().zip(0..).map(|(kind, index)| u32::from(allows(kind)) << index).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOCAL: Flags = Flags::DEVICE_LOCAL;
    const BUFFER: Fits = Fits { host: true, window: true };
    const IMAGE: Fits = Fits { host: false, window: false };

    fn gpu(types: &[(Flags, u32)], heaps: &[u64]) -> Memory {
        let kind = |&(property_flags, heap_index)| vk::MemoryType { property_flags, heap_index };
        let heap = |&size| vk::MemoryHeap { size, ..Default::default() };
        Memory::default()
            .memory_types(&types.iter().map(kind).collect::<Vec<_>>())
            .memory_heaps(&heaps.iter().map(heap).collect::<Vec<_>>())
    }

    fn geforce() -> Memory {
        let types =
            [(Flags::empty(), 1), (LOCAL, 0), (LOCAL, 0), (MAPPABLE, 1), (MAPPABLE | LOCAL, 2)];
        gpu(&types, &[8, 16, 1])
    }

    fn sizes(types: &MemoryTypes) -> Vec<u64> {
        types.heaps.iter().map(|heap| heap.size).collect()
    }

    #[test]
    fn each_gpus_types_are_renumbered() {
        let alike = MemoryTypes::shared_by(&[geforce(), geforce()]);
        assert_eq!(sizes(&alike), [8, 16, 1]);
        assert_eq!(alike.translate(0, 0b00100, IMAGE), 0b0010);
        assert_eq!(alike.translate(1, 0b11011, BUFFER), 0b1101);

        let other = gpu(&[(LOCAL, 1), (MAPPABLE, 0)], &[16, 4]);
        let both = MemoryTypes::shared_by(&[geforce(), other]);
        assert!(matches!(both.kind(1, 4), Some(Kind::Local { below: [2, 0, ..], .. })));
        assert_eq!(
            [both.kind(1, 5), both.kind(2, 5), both.kind(3, 1)],
            [None, Some(Kind::Host), None]
        );
        assert_eq!(both.translate(1, 0b01, IMAGE), 0b011);
    }

    #[test]
    fn an_image_finds_the_main_heaps_whichever_type_each_driver_wants() {
        let coherent = LOCAL | Flags::DEVICE_COHERENT_AMD;
        let types = [(MAPPABLE | LOCAL, 2), (LOCAL, 0), (LOCAL, 0), (MAPPABLE, 1), (coherent, 0)];
        let both = MemoryTypes::shared_by(&[geforce(), gpu(&types, &[12, 16, 1])]);
        for (first, second) in [(1, 1), (1, 2), (2, 1), (2, 2)] {
            // Both drivers would also let it into their windows.
            let bits = both.translate(0, 1 << first | 0b10000, IMAGE)
                & both.translate(1, 1 << second | 0b10001, IMAGE);
            let below = [first, second, 0, 0, 0, 0, 0, 0];
            assert_eq!(
                (bits.count_ones(), both.kind(bits.trailing_zeros(), 8)),
                (1, Some(Kind::Local { below, mappable: false, heap: DEVICE_HEAP }))
            );
        }
    }

    #[test]
    fn a_window_that_is_listed_first_is_neither_the_device_heap_nor_the_hosts() {
        let all_mappable = gpu(&[(MAPPABLE | LOCAL, 0), (MAPPABLE | LOCAL, 1)], &[1, 32]);
        assert_eq!(sizes(&MemoryTypes::shared_by(&[all_mappable])), [32, 32]);
    }
}
