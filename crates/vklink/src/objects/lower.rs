//! Lowering: copying a structure with each handle replaced by the driver's handle on one device.

use std::ptr;

use ash::vk;
use bumpalo::Bump;

use crate::{hardware::member::Member, raw::slice};

/// The device to lower for, and the memory that holds the copies.
pub(crate) struct Target<'a> {
    pub device: usize,
    pub arena: &'a Bump,
}

impl Target<'_> {
    #[inline]
    pub unsafe fn value<T: Lower>(&self, mut value: T) -> T {
        value.lower(self);
        value
    }

    /// How a resource that these of the group's families share is shared on a member. Where one
    /// family of the driver's does all their work, that has it to itself.
    pub fn sharing(
        &self,
        member: &Member,
        families: impl IntoIterator<Item = u32>,
    ) -> (vk::SharingMode, *const u32, u32) {
        match &member.queues.distinct(families)[..] {
            [] | [_] => (vk::SharingMode::EXCLUSIVE, ptr::null(), 0),
            below => {
                let first = self.arena.alloc_slice_copy(below).as_ptr();
                (vk::SharingMode::CONCURRENT, first, below.len() as u32)
            }
        }
    }

    #[inline]
    pub unsafe fn array<T: Lower>(&self, first: *const T, len: u32) -> *const T {
        match slice(first, len) {
            [] => ptr::null(),
            items => {
                let copies = self.arena.alloc_slice_copy(items);
                copies.iter_mut().for_each(|copy| copy.lower(self));
                copies.as_ptr()
            }
        }
    }
}

/// A handle, or a structure that holds handles.
pub(crate) trait Lower: Copy {
    /// Replaces each handle with that of one driver.
    ///
    /// # Safety
    /// The handles in it must be the program's, and so it must not have been lowered before.
    unsafe fn lower(&mut self, to: &Target);
}

/// Says what each handle type keeps beside the driver's handles.
macro_rules! wrapped {
    ($($handle:ident: $data:ty,)*) => {$(
        impl $crate::objects::handle::Wrapped for ash::vk::$handle {
            type Data = $data;
        }

        impl $crate::objects::lower::Lower for ash::vk::$handle {
            #[inline]
            unsafe fn lower(&mut self, to: &$crate::objects::lower::Target) {
                *self = $crate::objects::handle::Wrapped::on(*self, to.device);
            }
        }
    )*};
}
pub(crate) use wrapped;
