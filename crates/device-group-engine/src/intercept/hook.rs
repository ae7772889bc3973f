//! What every hook needs: a place in the function table, and checked views of its arguments.

use std::ffi::c_void;

use ash::vk::{self, TaggedStructure};
use device_group_plan::DeviceGroupError;
use device_group_vulkan::Result;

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

/// Defines `vkCmd*` hooks and their table. Each body has its buffer's `Recording` as its first argument. The
/// module must import the lists' `record`.
macro_rules! hooks {
    ($($pfn:ident($list:ident $(, $argument:ident: $type:ty)* $(,)?) $body:block)*) => {
        table! {$(
            $pfn => {
                unsafe extern "system" fn hook(buffer: vk::CommandBuffer $(, $argument: $type)*) {
                    // SAFETY: Vulkan's callers record only into a buffer that they have begun, with its
                    // pool to themselves, and give as many values behind each pointer as its count says.
                    // The bodies read no more than that, and keep only copies, in this list.
                    unsafe { record(buffer, |$list| $body) }
                }
                hook
            },
        )*}
    };
}

pub type Allocator<'a> = *const vk::AllocationCallbacks<'a>;

/// The error for a Vulkan call that cannot even be made on one device alone.
pub fn unexpected(call: &str) -> DeviceGroupError {
    DeviceGroupError::Renderer(format!(
        "wgpu has called {call}, which this version of bevy_device_group cannot pass on. If no code of \
         yours uses `as_hal`, update bevy_device_group, or go back to the wgpu-hal that you had before"
    ))
}

pub fn expect(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(unexpected(otherwise)) }
}

/// # Safety
/// `start` must point to `count` values, or `count` must be zero.
pub unsafe fn slice<'a, T>(start: *const T, count: u32) -> &'a [T] {
    // SAFETY: the count is not zero, so the caller's contract covers the pointer.
    if count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, count as usize) } }
}

/// # Safety
/// `out` must have room for one value.
pub unsafe fn answer<T>(out: *mut T, value: T) -> vk::Result {
    // SAFETY: the caller's contract covers the room, and nothing there needs dropping.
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

/// The structures of a `pNext` chain.
///
/// # Safety
/// `chain` must be null, or a valid chain that outlives the iterator.
pub unsafe fn links(
    chain: *const c_void,
) -> impl Iterator<Item = (vk::StructureType, *const c_void)> {
    let mut next = chain.cast::<vk::BaseInStructure>();
    std::iter::from_fn(move || {
        // SAFETY: every structure of the caller's chain begins with this header.
        let header = unsafe { next.as_ref() }?;
        Some((header.s_type, std::mem::replace(&mut next, header.p_next).cast()))
    })
}

/// The `T` in a `pNext` chain.
///
/// # Safety
/// `chain` must be null, or a valid chain that outlives `'a`.
pub unsafe fn extension<'a, T: TaggedStructure>(chain: *const c_void) -> Option<&'a T> {
    // SAFETY: the caller's chain is valid, and the tag says that the structure is a `T`.
    unsafe { links(chain).find(|it| it.0 == T::STRUCTURE_TYPE).map(|it| &*it.1.cast()) }
}
