//! Vulkan's C conventions: arrays, enumerations, `pNext` chains and masks.

use std::{
    ffi::{CStr, c_char, c_void},
    fmt,
    io::Write,
};

use ash::{
    prelude::VkResult,
    vk::{self, TaggedStructure},
};

/// Writes one whole line to standard error, and carries on if that is closed.
pub(crate) fn say(message: fmt::Arguments) {
    let _ = std::io::stderr().write_all(format!("vklink: {message}\n").as_bytes());
}

/// # Safety
/// The pointer must be null, or to a C string that lives for `'a`.
pub(crate) unsafe fn name<'a>(name: *const c_char) -> Option<&'a str> {
    name.as_ref().and_then(|name| CStr::from_ptr(name).to_str().ok())
}

/// A Vulkan array, whose pointer may be null or dangling when its length is zero.
///
/// # Safety
/// Otherwise it must point to `len` elements, which stay unchanged for `'a`.
pub(crate) unsafe fn slice<'a, T>(first: *const T, len: u32) -> &'a [T] {
    if len == 0 || first.is_null() { &[] } else { std::slice::from_raw_parts(first, len as usize) }
}

/// Answers an enumeration call.
///
/// # Safety
/// `count` must be writable, and `out` null or with room for that many elements.
pub(crate) unsafe fn fill<T: Copy>(items: &[T], count: *mut u32, out: *mut T) -> VkResult<()> {
    fill_with(items, count, out, |item, slot| slot.write(*item))
}

/// Answers an enumeration call whose elements have a header that the caller owns.
///
/// # Safety
/// As for [`fill`].
pub(crate) unsafe fn fill_with<S, T>(
    items: &[S],
    count: *mut u32,
    out: *mut T,
    write: impl Fn(&S, *mut T),
) -> VkResult<()> {
    if out.is_null() {
        *count = items.len() as u32;
        return Ok(());
    }
    let written = items.len().min(*count as usize);
    for (index, item) in items[..written].iter().enumerate() {
        write(item, out.add(index));
    }
    *count = written as u32;
    if written < items.len() { Err(vk::Result::INCOMPLETE) } else { Ok(()) }
}

/// The structures of a `pNext` chain.
///
/// # Safety
/// The chain must be well formed, and outlive the iterator.
pub(crate) unsafe fn nodes(
    first: *const c_void,
) -> impl Iterator<Item = *mut vk::BaseOutStructure<'static>> {
    let some = |node: *mut vk::BaseOutStructure<'static>| (!node.is_null()).then_some(node);
    std::iter::successors(some(first.cast_mut().cast()), move |&node| some((*node).p_next))
}

/// # Safety
/// The chain must be well formed, and stay unchanged for `'a`.
pub(crate) unsafe fn find<'a, T: TaggedStructure>(first: *const c_void) -> Option<&'a T> {
    nodes(first).find(|&node| (*node).s_type == T::STRUCTURE_TYPE).map(|node| &*node.cast())
}

/// # Safety
/// The chain must be well formed and writable, and nothing else may use the structure for `'a`.
pub(crate) unsafe fn find_mut<'a, T: TaggedStructure>(first: *mut c_void) -> Option<&'a mut T> {
    nodes(first).find(|&node| (*node).s_type == T::STRUCTURE_TYPE).map(|node| &mut *node.cast())
}

/// The device indices in a mask, lowest first.
#[inline]
pub(crate) fn indices(mut mask: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(index)
    })
}
