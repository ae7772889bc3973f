//! Buffers for uploads and small read-backs that cost the drivers nothing.
//!
//! wgpu makes a buffer for each `write_buffer`, hundreds a frame, and every GPU's driver would make
//! and destroy each. A read-back of a few bytes would have a page pinned for it. Here such a buffer is only a
//! [slice](slices) of a *segment*: a real buffer over a part of one of wgpu's blocks of memory. Only segments in use
//! exist, because linked GPUs pin the pages under each host buffer, and AMD's Linux driver checks all that are pinned
//! on every submit.
//!
//! Some drivers refuse to pin a page twice, so segments never overlap. Each lies in a *slot*, whose size is a
//! power of two and divides its offset. Small slices share slots, and a large one has its slot to itself. Each
//! [`Kind`] gets a memory type, a copy of a real one, so that nothing else lies in their blocks.

use std::sync::Arc;

use ash::{
    prelude::VkResult,
    vk::{self, BufferUsageFlags as Usage, MemoryPropertyFlags as Flags},
};
use device_group_vulkan::gpu::{Gpu, Owned};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::command::slices::{self, Segment};

/// The sizes of the slots that small uploads share, and that read-backs do.
const SHARED_SLOT: u64 = 512 << 10;
const READ_BACK_SLOT: u64 = BLOCK_STEP;
/// A larger read-back would fill most of its own pages.
const LARGEST_READ_BACK: u64 = 2 << 10;
/// A larger upload gets a real buffer. This holds a frame of 4K video in half floats.
const LARGEST_SLOT: u64 = 64 << 20;
/// A large slice's segment is a whole number of these parts of its slot, so it outlasts small changes of size.
const STEPS_PER_SLOT: u64 = 8;
/// A block's size is a multiple of this, so that it has room for any padding of its last segment.
const BLOCK_STEP: u64 = 64 << 10;
/// A multiple of every texel block's size.
const ALIGNMENT: u64 = 256;
/// A segment is destroyed at the end of the first frame in which it is empty, because a burst of uploads
/// seldom comes twice. One that has had to be made again is kept until it has been empty for this many.
const IDLE_FRAMES: u32 = 8;

/// The slices of each kind have a memory type, in this order after the real ones.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    SmallUpload,
    LargeUpload,
    ReadBack,
}

const KINDS: [Kind; 3] = [Kind::SmallUpload, Kind::LargeUpload, Kind::ReadBack];

/// A block of memory, and a slot's offset and size in that.
type Slot = (vk::DeviceMemory, u64, u64);

struct Occupant {
    segment: Segment,
    size: u64,
    /// The number of frames for which it has been empty.
    idle_frames: u32,
}

/// A block that wgpu has freed. A game that streams would soon have it allocated and pinned again.
struct Spare {
    memory: Owned<vk::DeviceMemory>,
    idle_frames: u32,
}

pub struct Staging {
    /// The real memory type of each kind, if its segments can be in that.
    memory_types: [Option<u32>; KINDS.len()],
    memory: Mutex<Memory>,
    gpu: Arc<Gpu>,
}

#[derive(Default)]
struct Memory {
    /// The size of each allocation of the added types, and its type.
    blocks: FxHashMap<vk::DeviceMemory, (u64, u32)>,
    /// Where the host has each. They stay mapped, because uniforms are read from them as a submission is recorded.
    mapped: FxHashMap<vk::DeviceMemory, usize>,
    segments: FxHashMap<Slot, Occupant>,
    /// The slots whose segments have been destroyed before.
    expired: FxHashSet<Slot>,
    /// Declared after the segments, which lie in them.
    spares: Vec<Spare>,
}

impl Memory {
    fn forget(&mut self, memory: vk::DeviceMemory) {
        self.blocks.remove(&memory);
        self.mapped.remove(&memory);
        self.segments.retain(|&(of, ..), _| of != memory);
        self.expired.retain(|&(of, ..)| of != memory);
    }
}

impl Kind {
    fn of(buffer: vk::Buffer, size: u64) -> Self {
        match size {
            _ if !slices::is_upload(buffer) => Self::ReadBack,
            ..=SHARED_SLOT => Self::SmallUpload,
            _ => Self::LargeUpload,
        }
    }

    /// The real type to copy for it: one in the host's own memory if there is a choice, and cached if the host reads it.
    fn real_type(self, memory: &vk::PhysicalDeviceMemoryProperties) -> Option<u32> {
        let types = memory.memory_types_as_slice().iter().zip(0..).filter(|(kind, _)| {
            let heap = memory.memory_heaps[kind.heap_index as usize];
            kind.property_flags.contains(Flags::HOST_VISIBLE | Flags::HOST_COHERENT)
                && !heap.flags.contains(vk::MemoryHeapFlags::MULTI_INSTANCE)
        });
        let best = types.min_by_key(|(kind, _)| {
            let has = |flag| kind.property_flags.contains(flag);
            (self == Self::ReadBack && !has(Flags::HOST_CACHED), has(Flags::DEVICE_LOCAL))
        });
        let has_room = memory.memory_type_count as usize + KINDS.len() <= vk::MAX_MEMORY_TYPES;
        best.map(|(_, index)| index).filter(|_| has_room)
    }

    /// A buffer for one of its segments, and what that needs.
    fn create_segment(
        self,
        gpu: &Arc<Gpu>,
        size: u64,
    ) -> VkResult<(Owned<vk::Buffer>, vk::MemoryRequirements)> {
        let mut info = vk::BufferCreateInfo::default().size(size).usage(Usage::TRANSFER_SRC);
        if self == Self::ReadBack {
            info = for_all_queues(gpu, info.usage(Usage::TRANSFER_DST));
        }
        // SAFETY: the description is valid, and the buffer is the device's.
        unsafe {
            let buffer = gpu.own("vkCreateBuffer", Ok(create_real(gpu, &info)?));
            let buffer = buffer.map_err(|_| vk::Result::ERROR_UNKNOWN)?;
            let needs = gpu.device.get_buffer_memory_requirements(*buffer);
            Ok((buffer, needs))
        }
    }
}

/// Adds the types of the slices, after the real ones.
pub fn add_memory_types(memory: &mut vk::PhysicalDeviceMemoryProperties) {
    let real = *memory;
    for kind in KINDS {
        let Some(index) = kind.real_type(&real) else { return };
        let mut copy = real.memory_types[index as usize];
        // An allocator insists on this for a buffer that it does not map, though no GPU can read such a one.
        if kind == Kind::ReadBack {
            copy.property_flags |= Flags::DEVICE_LOCAL;
        }
        memory.memory_types[memory.memory_type_count as usize] = copy;
        memory.memory_type_count += 1;
    }
}

/// A read-back may leave by the copy queue.
pub fn for_all_queues<'a>(
    gpu: &'a Gpu,
    info: vk::BufferCreateInfo<'a>,
) -> vk::BufferCreateInfo<'a> {
    match &gpu.families[..] {
        all @ [_, _, ..] => {
            info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(all)
        }
        _ => info,
    }
}

/// A real buffer. One whose handle would pass for a slice's is made again.
///
/// # Safety
/// The description must be valid.
pub unsafe fn create_real(gpu: &Gpu, info: &vk::BufferCreateInfo) -> VkResult<vk::Buffer> {
    // SAFETY: the caller's description is valid, and nothing has used the buffer that is destroyed.
    unsafe {
        let made = gpu.device.create_buffer(info, None)?;
        if !slices::is_slice(made) {
            return Ok(made);
        }
        let other = create_real(gpu, info);
        gpu.device.destroy_buffer(made, None);
        other
    }
}

impl Staging {
    pub fn new(gpu: Arc<Gpu>) -> Self {
        let memory_types = KINDS.map(|kind| {
            let allowed = kind.create_segment(&gpu, ALIGNMENT).ok()?.1.memory_type_bits;
            kind.real_type(&gpu.group.memory).filter(|index| allowed >> index & 1 == 1)
        });
        Self { memory_types, memory: Mutex::default(), gpu }
    }

    /// The number under which wgpu knows one of the types that [`add_memory_types`] has added.
    fn added_type(&self, kind: Kind) -> u32 {
        self.gpu.group.memory.memory_type_count + kind as u32
    }

    /// `None` for a buffer that has to be real.
    pub fn create_slice(&self, info: &vk::BufferCreateInfo) -> Option<vk::Buffer> {
        let kind = match (info.usage, info.size) {
            (Usage::TRANSFER_SRC, ..=LARGEST_SLOT) => Kind::SmallUpload,
            (Usage::TRANSFER_DST, ..=LARGEST_READ_BACK) => Kind::ReadBack,
            _ => return None,
        };
        self.memory_types[kind as usize].filter(|_| info.p_next.is_null())?;
        slices::create(info.size, kind == Kind::ReadBack)
    }

    /// # Safety
    /// As for `vkAllocateMemory`, where the added types count among the device's.
    pub unsafe fn allocate(&self, info: &vk::MemoryAllocateInfo) -> VkResult<vk::DeviceMemory> {
        let kind = KINDS.into_iter().find(|&it| self.added_type(it) == info.memory_type_index);
        let Some(real) = kind.and_then(|it| it.real_type(&self.gpu.group.memory)) else {
            // SAFETY: the caller's description is valid, and names a real type.
            return unsafe { self.gpu.device.allocate_memory(info, None) };
        };
        let block = (info.allocation_size.next_multiple_of(BLOCK_STEP), info.memory_type_index);
        {
            let Memory { blocks, spares, .. } = &mut *self.memory.lock();
            let fits = |spare: &mut Spare| blocks.get(&*spare.memory) == Some(&block);
            if let Some(spare) = spares.extract_if(.., fits).next() {
                return Ok(spare.memory.give_away());
            }
        }
        // The caller's chain is left out, because it could dedicate the memory to a slice.
        let info =
            vk::MemoryAllocateInfo::default().allocation_size(block.0).memory_type_index(real);
        // SAFETY: the type is a real one that the host can map, and nothing uses the memory if that fails.
        let (memory, address) = unsafe {
            let (device, memory) =
                (&self.gpu.device, self.gpu.device.allocate_memory(&info, None)?);
            let mapped = device.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default());
            (memory, mapped.inspect_err(|_| device.free_memory(memory, None))?)
        };
        let Memory { blocks, mapped, .. } = &mut *self.memory.lock();
        blocks.insert(memory, block);
        mapped.insert(memory, address.expose_provenance());
        Ok(memory)
    }

    /// Where the host has a block of one of the added types.
    pub fn mapping(&self, memory: vk::DeviceMemory) -> Option<usize> {
        self.memory.lock().mapped.get(&memory).copied()
    }

    /// Takes memory that wgpu frees. Tells whether it is kept as a spare; if not, the caller frees it.
    pub fn take_back(&self, memory: vk::DeviceMemory) -> bool {
        let known = &mut *self.memory.lock();
        let Some(&(_, memory_type)) = known.blocks.get(&memory) else { return false };
        let is_kept = memory_type == self.added_type(Kind::LargeUpload);
        if is_kept {
            let owned = self.gpu.own("vkAllocateMemory", Ok(memory));
            known.spares.extend(owned.map(|memory| Spare { memory, idle_frames: 0 }));
        } else {
            known.forget(memory);
        }
        is_kept
    }

    /// # Safety
    /// The buffer must be alive, and of this device.
    pub unsafe fn requirements(&self, buffer: vk::Buffer) -> vk::MemoryRequirements {
        // SAFETY: the caller's handle is the driver's, or else points to a live box.
        unsafe {
            let Some(slice) = slices::find(buffer) else {
                return self.gpu.device.get_buffer_memory_requirements(buffer);
            };
            let (size, kind) = ((*slice).size, Kind::of(buffer, (*slice).size));
            vk::MemoryRequirements {
                size: if kind == Kind::LargeUpload { size.next_power_of_two() } else { size },
                // So aligned, a slice cannot cross the edge of a slot.
                alignment: size.next_power_of_two().max(ALIGNMENT),
                memory_type_bits: 1 << self.added_type(kind),
            }
        }
    }

    /// # Safety
    /// As for `vkBindBufferMemory`, with the [`requirements`](Self::requirements) given here.
    pub unsafe fn bind(
        &self,
        buffer: vk::Buffer,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> VkResult<()> {
        // SAFETY: the caller's handle is the driver's, or else points to a box that it has to itself.
        unsafe {
            let Some(slice) = slices::find(buffer) else {
                return self.gpu.device.bind_buffer_memory(buffer, memory, offset);
            };
            let kind = Kind::of(buffer, (*slice).size);
            let shared = if kind == Kind::ReadBack { READ_BACK_SLOT } else { SHARED_SLOT };
            let slot = (*slice).size.next_power_of_two().max(shared);
            let size = (*slice).size.next_multiple_of(slot / STEPS_PER_SLOT).max(shared);
            let within = offset % slot;
            let segment = self.segment(kind, (memory, offset - within, slot), size)?;
            (*slice).place = Some((segment, within));
            (*slice).mapped = self.mapping(memory).map(|it| it + (offset - within) as usize);
        }
        Ok(())
    }

    /// A slot's segment, which is made unless one of at least this size is there.
    fn segment(
        &self,
        kind: Kind,
        slot @ (memory, start, length): Slot,
        size: u64,
    ) -> VkResult<Segment> {
        let Memory { blocks, segments, .. } = &mut *self.memory.lock();
        if let Some(occupant) = segments.get_mut(&slot).filter(|it| it.size >= size) {
            occupant.idle_frames = 0;
            return Ok(occupant.segment.clone());
        }
        // wgpu's allocator has just given out these bytes, so any segment over them is empty.
        segments
            .retain(|&(of, at, its), _| of != memory || at + its <= start || start + length <= at);
        let room = blocks.get(&memory).and_then(|block| block.0.checked_sub(start));
        let room = room.ok_or(vk::Result::ERROR_UNKNOWN)?;
        let (buffer, needs) = kind.create_segment(&self.gpu, room.min(size))?;
        if needs.size > room {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        // SAFETY: `blocks` lists only live memory of a type that such buffers take, and the room from
        // `start` on has just been checked.
        unsafe { self.gpu.device.bind_buffer_memory(*buffer, memory, start) }?;
        let segment = Arc::new(buffer);
        segments.insert(slot, Occupant { segment: segment.clone(), size, idle_frames: 0 });
        Ok(segment)
    }

    /// wgpu keeps a slice until its copies have run, so no batch uses a segment that is empty.
    pub fn end_frame(&self) {
        let known = &mut *self.memory.lock();
        known.segments.retain(|&slot, Occupant { segment, idle_frames, .. }| {
            *idle_frames += u32::from(Arc::strong_count(segment) == 1);
            let mut has_recurred = || !known.expired.insert(slot);
            *idle_frames == 0 || (has_recurred() && *idle_frames < IDLE_FRAMES)
        });
        known.spares.iter_mut().for_each(|spare| spare.idle_frames += 1);
        while let Some(at) = known.spares.iter().position(|it| it.idle_frames >= IDLE_FRAMES) {
            let spare = known.spares.swap_remove(at);
            known.forget(*spare.memory);
        }
    }
}
