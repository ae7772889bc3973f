//! The program's host memory, which a member imports only as far as it uses it.
//!
//! Allocators take blocks of 64 MB and more, and fill a little of them. Linux's driver for AMD checks
//! every imported page on every submit, used or not. So a buffer that is only copied to and from has
//! its own pages imported, for as long as it lives.
//!
//! A driver may refuse to import a page twice. Such buffers therefore share no page, and once there are many,
//! a new one's import takes all the room between its neighbours' and no more.

use std::{
    ops::Range,
    sync::{Arc, Weak},
};

use ash::{prelude::VkResult, vk};
use parking_lot::Mutex;

use super::pinned::{Attached, Pages};
use crate::{MAX_DEVICES, hardware::member::Member};

/// Each import is one of a driver's allocations, of which there may be only 4,096 in all. Past this many,
/// imports fill whole gaps, of which there is at most one more.
const MAX_PARTS: usize = 128;

pub(crate) struct HostMemory {
    pub pages: Arc<Pages>,
    flags: vk::MemoryAllocateFlags,
    members: Mutex<[Imports; MAX_DEVICES]>,
}

#[derive(Default)]
struct Imports {
    whole: Option<Arc<Attached>>,
    /// The imported ranges of pages. The buffers that are bound to one keep it alive.
    parts: Vec<Weak<Attached>>,
}

impl HostMemory {
    pub fn new(pages: Arc<Pages>, flags: vk::MemoryAllocateFlags) -> Self {
        Self { pages, flags, members: Mutex::default() }
    }

    /// The member's memory for these bytes, or with `None` for all and for as long as `self` lives.
    pub unsafe fn attach(
        &self,
        member: &Arc<Member>,
        bytes: Option<Range<u64>>,
    ) -> VkResult<Arc<Attached>> {
        let Imports { whole, parts } = &mut self.members.lock()[member.physical];
        if let Some(whole) = whole {
            return Ok(whole.clone());
        }
        parts.retain(|part| part.strong_count() > 0);
        let wanted = bytes.map(|it| self.pages.around(&it));
        let mut bytes = 0..self.pages.len();
        if let Some(wanted) = &wanted {
            for part in parts.iter().filter_map(Weak::upgrade) {
                match (part.bytes.start, part.bytes.end) {
                    (start, end) if start <= wanted.start && wanted.end <= end => return Ok(part),
                    (_, end) if end <= wanted.start => bytes.start = bytes.start.max(end),
                    (start, _) if wanted.end <= start => bytes.end = bytes.end.min(start),
                    // No import could serve the buffer without this overlap, which most drivers allow.
                    _ => {}
                }
            }
            if parts.len() < MAX_PARTS {
                bytes = wanted.clone();
            }
        }
        let attached = Attached::new(member, &self.pages, bytes, self.flags)?;
        if wanted.is_some() && !attached.is_mirror() {
            parts.push(Arc::downgrade(&attached));
        } else {
            *whole = Some(attached.clone());
        }
        Ok(attached)
    }
}
