//! Buffers of the host's that are only *slices* of a real buffer, their *segment*.
//!
//! No driver knows a slice's handle. A command names an upload's segment from the start, because nothing is tracked
//! of an upload. It names a read-back's slice until it is recorded, so that its writers are told from its neighbours'.

use std::sync::Arc;

use ash::vk::{self, Handle};
use device_group_vulkan::gpu::Owned;

use super::list::Address;

/// A slice's handle is its address with these bits set, and the next lower one if it is for read-backs.
const MARK: u64 = 0x7fff << 49;
const READ_BACK: u64 = 1 << 48;

pub type Segment = Arc<Owned<vk::Buffer>>;

pub struct Slice {
    pub size: u64,
    /// The segment that holds it, and the offset there. `None` until it is bound.
    pub place: Option<(Segment, u64)>,
    /// The host address at which that segment is mapped.
    pub mapped: Option<usize>,
}

/// `None` if the address of its box leaves no room for the mark.
pub fn create(size: u64, is_read_back: bool) -> Option<vk::Buffer> {
    let new = Box::new(Slice { size, place: None, mapped: None });
    let fits = std::ptr::from_ref(&*new).addr() as u64 & (MARK | READ_BACK) == 0;
    let mark = if is_read_back { MARK | READ_BACK } else { MARK };
    fits.then(|| Handle::from_raw(Box::into_raw(new).expose_provenance() as u64 | mark))
}

pub fn is_slice(buffer: vk::Buffer) -> bool {
    buffer.as_raw() & MARK == MARK
}

pub fn is_upload(buffer: vk::Buffer) -> bool {
    buffer.as_raw() & (MARK | READ_BACK) == MARK
}

/// The box that a slice's handle points to while it is alive.
pub fn find(buffer: vk::Buffer) -> Option<*mut Slice> {
    let address = (buffer.as_raw() & !(MARK | READ_BACK)) as usize;
    is_slice(buffer).then(|| std::ptr::with_exposed_provenance_mut(address))
}

/// The real buffer that holds a byte of this one, and its offset there.
///
/// # Safety
/// The buffer must be alive.
pub unsafe fn locate((buffer, at): Address) -> Address {
    // SAFETY: the handle of a live slice points to its box.
    let place = find(buffer).and_then(|it| unsafe { (*it).place.as_ref() });
    place.map_or((buffer, at), |(segment, start)| (***segment, start + at))
}

/// A size from an offset on, where `vk::WHOLE_SIZE` stops at a slice's end and not at its segment's.
///
/// # Safety
/// The buffer must be alive.
pub unsafe fn bounded_size((buffer, at): Address, size: u64) -> u64 {
    // SAFETY: the handle of a live slice points to its box.
    find(buffer).map_or(size, |it| size.min(unsafe { (*it).size }.saturating_sub(at)))
}

/// Where the host has the segment of an upload's slice.
///
/// # Safety
/// The buffer must be alive.
pub unsafe fn mapped_segment(buffer: vk::Buffer) -> Option<usize> {
    // SAFETY: the handle of a live slice points to its box.
    find(buffer).and_then(|it| unsafe { (*it).mapped })
}

/// Frees a slice, and leaves any other buffer alone.
///
/// # Safety
/// The buffer must be alive, and never be used again.
pub unsafe fn destroy(buffer: vk::Buffer) {
    // SAFETY: `create` boxed it, and the caller gives it up.
    drop(find(buffer).map(|it| unsafe { Box::from_raw(it) }))
}
