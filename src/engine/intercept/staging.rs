//! Small upload buffers that cost the drivers nothing.
//!
//! wgpu makes a buffer for each `write_buffer`, hundreds a frame, and every GPU's driver would make
//! and destroy each. Here such a buffer is only an *upload slice* of a *segment*: a real buffer over a part of
//! one of wgpu's blocks of memory. Only segments in use exist, because linked GPUs pin the pages under
//! each host buffer, and AMD's Linux driver checks all that are pinned on every submit.
//!
//! These buffers get a memory type to themselves, a copy of a real one, so that no other buffer lies
//! under a segment.

use std::{ops::RangeInclusive, sync::Arc};

use ash::{
    prelude::VkResult,
    vk::{self, Handle, MemoryPropertyFlags as Flags},
};
use bevy_platform::collections::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::{
    engine::command::Address,
    vulkan::gpu::{Gpu, Owned},
};

/// An upload slice's handle is its address with these bits set. [`create_real`] keeps them off real buffers.
const MARK: u64 = 0xffff << 48;
/// A segment's size is the least power of two in this range that holds its slice. A larger upload gets a
/// real buffer.
const SEGMENT: RangeInclusive<u64> = 512 << 10..=2 << 20;
/// A multiple of every texel block's size.
const ALIGNMENT: u64 = 256;
/// A segment is destroyed at the end of the first frame in which it is empty, because a burst of uploads
/// seldom comes twice. One that has had to be made again is kept until it has been empty for this many.
const IDLE_FRAMES: u32 = 8;

type Segment = Arc<Owned<vk::Buffer>>;
/// A block of memory, and a segment's offset and size in that.
type SegmentKey = (vk::DeviceMemory, u64, u64);

struct UploadSlice {
    size: u64,
    /// The segment that holds the slice, and the offset there. `None` until it is bound.
    place: Option<(Segment, u64)>,
    /// The host address at which that segment is mapped.
    mapped: Option<usize>,
}

pub struct Staging {
    /// The real memory type of upload slices, if a transfer source can be in that.
    memory_type: Option<u32>,
    memory: Mutex<Memory>,
    gpu: Arc<Gpu>,
}

#[derive(Default)]
struct Memory {
    /// The size of each allocation of their type.
    blocks: HashMap<vk::DeviceMemory, u64>,
    /// Where the host has those that are mapped.
    mapped: HashMap<vk::DeviceMemory, usize>,
    /// Each segment, with the number of frames for which it has been empty.
    segments: HashMap<SegmentKey, (Segment, u32)>,
    /// The keys of the segments that have been destroyed before.
    expired: HashSet<SegmentKey>,
}

/// The real type to copy for upload slices: one in the host's own memory, if there is a choice.
fn upload_type(memory: &vk::PhysicalDeviceMemoryProperties) -> Option<u32> {
    let types = memory.memory_types_as_slice().iter().zip(0..).filter(|(kind, _)| {
        let heap = memory.memory_heaps[kind.heap_index as usize];
        kind.property_flags.contains(Flags::HOST_VISIBLE | Flags::HOST_COHERENT)
            && !heap.flags.contains(vk::MemoryHeapFlags::MULTI_INSTANCE)
    });
    let best = types.min_by_key(|(kind, _)| kind.property_flags.contains(Flags::DEVICE_LOCAL));
    best.map(|(_, index)| index).filter(|_| memory.memory_type_count < vk::MAX_MEMORY_TYPES as u32)
}

/// Adds the type of upload slices, after the real ones.
pub fn add_memory_type(memory: &mut vk::PhysicalDeviceMemoryProperties) {
    if let Some(real) = upload_type(memory) {
        memory.memory_types[memory.memory_type_count as usize] = memory.memory_types[real as usize];
        memory.memory_type_count += 1;
    }
}

pub fn is_upload_slice(buffer: vk::Buffer) -> bool {
    buffer.as_raw() & MARK == MARK
}

fn upload_slice(buffer: vk::Buffer) -> Option<*mut UploadSlice> {
    let address = (buffer.as_raw() & !MARK) as usize;
    is_upload_slice(buffer).then(|| std::ptr::with_exposed_provenance_mut(address))
}

/// The real buffer that holds this one, and where it starts there.
///
/// # Safety
/// The buffer must be alive.
pub unsafe fn address(buffer: vk::Buffer) -> Address {
    // SAFETY: the handle of a live upload slice points to its box.
    let place = upload_slice(buffer).and_then(|it| unsafe { (*it).place.as_ref() });
    place.map_or((buffer, 0), |(segment, offset)| (***segment, *offset))
}

/// Where the host has the real buffer that holds an upload slice.
///
/// # Safety
/// The buffer must be alive.
pub unsafe fn mapped_segment(buffer: vk::Buffer) -> Option<usize> {
    // SAFETY: the handle of a live upload slice points to its box.
    upload_slice(buffer).and_then(|it| unsafe { (*it).mapped })
}

/// Tells whether the buffer was an upload slice.
///
/// # Safety
/// The buffer must be alive, and never be used again.
pub unsafe fn destroy(buffer: vk::Buffer) -> bool {
    // SAFETY: `create_slice` boxed it, and the caller gives it up.
    upload_slice(buffer).map(|it| drop(unsafe { Box::from_raw(it) })).is_some()
}

/// A real buffer. One whose handle would pass for an upload slice's is made again.
///
/// # Safety
/// The description must be valid.
pub unsafe fn create_real(gpu: &Gpu, info: &vk::BufferCreateInfo) -> VkResult<vk::Buffer> {
    // SAFETY: the caller's description is valid, and nothing has used the buffer that is destroyed.
    unsafe {
        let made = gpu.device.create_buffer(info, None)?;
        if !is_upload_slice(made) {
            return Ok(made);
        }
        let other = create_real(gpu, info);
        gpu.device.destroy_buffer(made, None);
        other
    }
}

fn source(gpu: &Arc<Gpu>, size: u64) -> VkResult<(Owned<vk::Buffer>, vk::MemoryRequirements)> {
    let info = vk::BufferCreateInfo::default().size(size).usage(vk::BufferUsageFlags::TRANSFER_SRC);
    // SAFETY: the description is valid, and the buffer is the device's.
    unsafe {
        let buffer = gpu.own("vkCreateBuffer", Ok(create_real(gpu, &info)?));
        let buffer = buffer.map_err(|_| vk::Result::ERROR_UNKNOWN)?;
        let needs = gpu.device.get_buffer_memory_requirements(*buffer);
        Ok((buffer, needs))
    }
}

impl Staging {
    pub fn new(gpu: Arc<Gpu>) -> Self {
        let allowed = source(&gpu, ALIGNMENT).map_or(0, |(_, needs)| needs.memory_type_bits);
        let memory_type = upload_type(&gpu.group.memory).filter(|index| allowed >> index & 1 == 1);
        Self { memory_type, memory: Mutex::default(), gpu }
    }

    /// The number under which wgpu knows the type that [`add_memory_type`] has added.
    fn added_type(&self) -> u32 {
        self.gpu.group.memory.memory_type_count
    }

    /// `None` for a buffer that has to be real.
    pub fn create_slice(&self, info: &vk::BufferCreateInfo) -> Option<vk::Buffer> {
        let is_plain = info.usage == vk::BufferUsageFlags::TRANSFER_SRC && info.p_next.is_null();
        self.memory_type.filter(|_| is_plain && info.size <= *SEGMENT.end())?;
        let new = Box::new(UploadSlice { size: info.size, place: None, mapped: None });
        let fits = std::ptr::from_ref(&*new).addr() as u64 & MARK == 0;
        fits.then(|| Handle::from_raw(Box::into_raw(new).expose_provenance() as u64 | MARK))
    }

    /// # Safety
    /// As for `vkAllocateMemory`, where the added type counts as one of the device's.
    pub unsafe fn allocate(&self, info: &vk::MemoryAllocateInfo) -> VkResult<vk::DeviceMemory> {
        let real = self.memory_type.filter(|_| info.memory_type_index == self.added_type());
        let info = real.map_or(*info, |index| info.memory_type_index(index));
        // SAFETY: the caller's description is valid, now that it names the real type.
        let memory = unsafe { self.gpu.device.allocate_memory(&info, None) }?;
        self.memory.lock().blocks.extend(real.map(|_| (memory, info.allocation_size)));
        Ok(memory)
    }

    /// wgpu's allocator maps all of a block at once, until it frees that.
    pub fn note_mapping(&self, memory: vk::DeviceMemory, address: usize) {
        let Memory { blocks, mapped, .. } = &mut *self.memory.lock();
        mapped.extend(blocks.contains_key(&memory).then_some((memory, address)));
    }

    /// Destroys the segments over memory that is about to be freed.
    pub fn forget(&self, memory: vk::DeviceMemory) {
        let Memory { blocks, mapped, segments, expired } = &mut *self.memory.lock();
        blocks.remove(&memory);
        mapped.remove(&memory);
        segments.retain(|&(of, ..), _| of != memory);
        expired.retain(|&(of, ..)| of != memory);
    }

    /// # Safety
    /// The buffer must be alive, and of this device.
    pub unsafe fn requirements(&self, buffer: vk::Buffer) -> vk::MemoryRequirements {
        // SAFETY: the caller's handle is the driver's, or else points to a live box.
        unsafe {
            let Some(slice) = upload_slice(buffer) else {
                return self.gpu.device.get_buffer_memory_requirements(buffer);
            };
            vk::MemoryRequirements {
                size: (*slice).size,
                // So aligned, a slice cannot cross the edge of a segment.
                alignment: (*slice).size.next_power_of_two().max(ALIGNMENT),
                memory_type_bits: 1 << self.added_type(),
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
            let Some(slice) = upload_slice(buffer) else {
                return self.gpu.device.bind_buffer_memory(buffer, memory, offset);
            };
            let size = (*slice).size.next_power_of_two().max(*SEGMENT.start());
            let within = offset % size;
            (*slice).place = Some((self.segment((memory, offset - within, size))?, within));
            (*slice).mapped =
                self.memory.lock().mapped.get(&memory).map(|it| it + (offset - within) as usize);
        }
        Ok(())
    }

    /// The segment over some bytes of a block, which is made if it does not exist.
    fn segment(&self, key @ (memory, start, size): SegmentKey) -> VkResult<Segment> {
        let Memory { blocks, segments, .. } = &mut *self.memory.lock();
        if let Some((segment, idle_frames)) = segments.get_mut(&key) {
            *idle_frames = 0;
            return Ok(segment.clone());
        }
        let room = blocks.get(&memory).and_then(|size| size.checked_sub(start));
        let room = room.ok_or(vk::Result::ERROR_UNKNOWN)?;
        let (buffer, needs) = source(&self.gpu, room.min(size))?;
        if needs.size > room {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        // SAFETY: `blocks` lists only live memory of a type that such buffers take, and the room from
        // `start` on has just been checked.
        unsafe { self.gpu.device.bind_buffer_memory(*buffer, memory, start) }?;
        let segment = Arc::new(buffer);
        segments.insert(key, (segment.clone(), 0));
        Ok(segment)
    }

    /// wgpu keeps an upload slice until its copies have run, so no batch uses a segment that is empty.
    pub fn end_frame(&self) {
        let Memory { segments, expired, .. } = &mut *self.memory.lock();
        segments.retain(|&key, (segment, idle_frames)| {
            *idle_frames += u32::from(Arc::strong_count(segment) == 1);
            let mut has_recurred = || !expired.insert(key);
            *idle_frames == 0 || (has_recurred() && *idle_frames < IDLE_FRAMES)
        });
    }
}
