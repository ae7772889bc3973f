//! Rules on queue families that no validation layer checks, and that lavapipe does not need.
//!
//! | name | broken by |
//! | --- | --- |
//! | `simgpu-ownership` | reading what another GPU wrote to imported memory, with no release and acquire between |
//! | `simgpu-family` | an image barrier that names only another family than its queue's, which RADV takes at its word |

use std::ops::Range;

use ash::vk;
use parking_lot::Mutex;

use crate::{
    commands::{Op, recording},
    lavapipe::{LAVAPIPE, items},
    memory::imported_bytes,
    settings::SETTINGS,
};

hooks! {
    PFN_vkCmdPipelineBarrier: barrier,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Write,
    Release,
    Acquire,
    Read,
}

/// Addresses that a GPU has written.
struct Written {
    bytes: Range<usize>,
    by: usize,
    is_released: bool,
    /// A mask of GPUs.
    acquired_by: u32,
}

static WRITTEN: Mutex<Vec<Written>> = Mutex::new(Vec::new());

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Notes a command's use of a buffer, in drawing mode and if that is in imported memory.
pub fn record(commands: vk::CommandBuffer, how: Use, buffer: vk::Buffer, offset: u64, size: u64) {
    if let Some(all) = imported_bytes(buffer).filter(|_| !SETTINGS.is_timed()) {
        let start = all.start + offset as usize;
        let end = start.saturating_add(size as usize).min(all.end);
        recording(commands).ops.push(Op::Imported(how, start, end));
    }
}

pub fn perform(gpu: usize, how: Use, bytes: Range<usize>) {
    let mut all = WRITTEN.lock();
    if how == Use::Write {
        all.retain(|written| !overlap(&written.bytes, &bytes));
        return all.push(Written { bytes, by: gpu, is_released: false, acquired_by: 0 });
    }
    for written in all.iter_mut().filter(|written| overlap(&written.bytes, &bytes)) {
        let is_own = written.by == gpu;
        written.is_released |= how == Use::Release && is_own;
        written.acquired_by |= u32::from(how == Use::Acquire && written.is_released) << gpu;
        if how == Use::Read && !is_own && written.acquired_by >> gpu & 1 == 0 {
            let writer = written.by;
            eprintln!("simgpu: violation simgpu-ownership: GPU {gpu} reads what GPU {writer} owns");
        }
    }
}

/// The memory may be used for anything next.
pub fn forget(bytes: Range<usize>) {
    WRITTEN.lock().retain(|written| !overlap(&written.bytes, &bytes));
}

pub fn check_family(named: u32, running: u32) {
    if named != running {
        eprintln!("simgpu: violation simgpu-family: a barrier on family {running} names {named}");
    }
}

unsafe extern "system" fn barrier(
    it: vk::CommandBuffer,
    before: vk::PipelineStageFlags,
    after: vk::PipelineStageFlags,
    flags: vk::DependencyFlags,
    memory_count: u32,
    memory: *const vk::MemoryBarrier,
    buffer_count: u32,
    buffers: *const vk::BufferMemoryBarrier,
    image_count: u32,
    images: *const vk::ImageMemoryBarrier,
) {
    let (buffers, images) = (items(buffers, buffer_count), items(images, image_count));
    let outside = [vk::QUEUE_FAMILY_EXTERNAL, vk::QUEUE_FAMILY_FOREIGN_EXT];
    for barrier in buffers {
        let ends = [
            (barrier.src_queue_family_index, Use::Acquire),
            (barrier.dst_queue_family_index, Use::Release),
        ];
        for (_, how) in ends.into_iter().filter(|end| outside.contains(&end.0)) {
            record(it, how, barrier.buffer, barrier.offset, barrier.size);
        }
    }
    for barrier in images {
        let family = barrier.src_queue_family_index;
        if family == barrier.dst_queue_family_index && family != vk::QUEUE_FAMILY_IGNORED {
            recording(it).ops.push(Op::NamesFamily(family));
        }
    }
    let memory = items(memory, memory_count);
    LAVAPIPE.device.cmd_pipeline_barrier(it, before, after, flags, memory, buffers, images)
}
