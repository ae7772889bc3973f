//! What every hook needs: a place in the function table, and checked views of its arguments.

use std::ffi::c_void;

use ash::vk::{self, TaggedStructure};

use crate::{DeviceGroupError, vulkan::Result};

/// Defines `find`, which gives this module's function for a Vulkan name or its KHR alias.
macro_rules! table {
    ($($pfn:ident => $function:expr,)*) => {
        pub fn find(name: &str) -> vk::PFN_vkVoidFunction {
            $(if name.trim_end_matches("KHR") == stringify!($pfn)["PFN_".len()..].trim_end_matches("KHR") {
                // SAFETY: the function has the type of this name, to which Vulkan's callers cast it back.
                return Some(unsafe { std::mem::transmute::<vk::$pfn, unsafe extern "system" fn()>($function) });
            })*
            None
        }
    };
}

pub type Allocator<'a> = *const vk::AllocationCallbacks<'a>;

/// The error for a valid Vulkan call of a kind that wgpu-hal does not make.
pub fn unexpected(call: &str) -> DeviceGroupError {
    DeviceGroupError::Renderer(format!(
        "wgpu has called {call}, which this version of bevy_device_group cannot follow. If no code of \
         yours uses `as_hal`, update bevy_device_group, or go back to the wgpu-hal that you had before"
    ))
}

pub fn expect(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(unexpected(otherwise)) }
}

/// # Safety
/// `start` must point to `count` values, or `count` must be zero.
pub unsafe fn slice<'a, T>(start: *const T, count: u32) -> &'a [T] {
    // SAFETY: the count is not zero, so the caller vouches for the pointer.
    if count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, count as usize) } }
}

/// # Safety
/// `out` must have room for one value.
pub unsafe fn answer<T>(out: *mut T, value: T) -> vk::Result {
    // SAFETY: the caller vouches for the room, and nothing there needs dropping.
    unsafe { out.write(value) };
    vk::Result::SUCCESS
}

/// # Safety
/// `count` must be valid, and `out` null or with room for that many values.
pub unsafe fn enumerate<T: Copy>(values: &[T], count: *mut u32, out: *mut T) -> vk::Result {
    // SAFETY: no more is written than the caller's `count` has room for.
    unsafe {
        let length = if out.is_null() { values.len() } else { values.len().min(*count as usize) };
        if !out.is_null() {
            out.copy_from_nonoverlapping(values.as_ptr(), length);
        }
        answer(count, length as u32)
    }
}

/// The structure in a `pNext` chain that may hold a `T` and nothing else.
///
/// # Safety
/// `chain` must be null, or a valid chain that outlives `'a`.
pub unsafe fn sole_extension<'a, T: TaggedStructure>(
    chain: *const c_void,
    call: &str,
) -> Result<Option<&'a T>> {
    // SAFETY: every structure of the caller's chain begins with this header.
    let Some(header) = (unsafe { chain.cast::<vk::BaseInStructure>().as_ref() }) else {
        return Ok(None);
    };
    match (header.s_type, header.p_next.is_null()) {
        // SAFETY: the tag says that it is a `T`.
        (tag, true) if tag == T::STRUCTURE_TYPE => Ok(Some(unsafe { &*chain.cast() })),
        (tag, true) => Err(unexpected(&format!("{call} with a {tag:?}"))),
        (_, false) => Err(unexpected(&format!("{call} with several chained structures"))),
    }
}

#[cfg(test)]
mod tests {
    use std::ptr::{from_ref, null};

    use super::*;

    #[test]
    fn a_chain_is_read_only_if_it_is_the_one_expected() {
        // SAFETY: each chain is of locals that outlive the call.
        let read = |chain| unsafe {
            let found = sole_extension::<vk::TimelineSemaphoreSubmitInfo>(chain, "vkQueueSubmit");
            found.map(|it| it.is_some()).map_err(|error| error.to_string())
        };
        let (mut known, other) =
            (vk::TimelineSemaphoreSubmitInfo::default(), vk::ProtectedSubmitInfo::default());
        assert_eq!([read(null()), read(from_ref(&known).cast())], [Ok(false), Ok(true)]);
        let message = read(from_ref(&other).cast()).unwrap_err();
        assert!(message.contains("vkQueueSubmit with a PROTECTED_SUBMIT_INFO"), "{message}");
        known.p_next = from_ref(&other).cast();
        assert!(read(from_ref(&known).cast()).unwrap_err().contains("several"));
    }
}
