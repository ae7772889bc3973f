//! The program's host memory, which a member imports only as far as it uses it.
//!
//! Allocators take blocks of 64 MB and more, and fill a little of them. Linux's driver for AMD checks
//! every imported page on every submit, used or not. So a buffer that is only copied to and from has
//! its own pages imported, for as long as it lives.

use std::{
    ops::Range,
    sync::{Arc, Weak},
};

use ash::{prelude::VkResult, vk};
use parking_lot::Mutex;

use super::pinned::{Attached, Pages};
use crate::{MAX_DEVICES, hardware::member::Member};

/// Each import is one of a driver's allocations, of which there may be only 4,096 in all.
const MOST_PARTS: usize = 128;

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
        let wanted = bytes.map(|it| self.pages.around(&it)).filter(|_| parts.len() < MOST_PARTS);
        let holds = |part: &Arc<Attached>| {
            wanted
                .as_ref()
                .is_some_and(|it| part.bytes.start <= it.start && it.end <= part.bytes.end)
        };
        if let Some(part) = parts.iter().filter_map(Weak::upgrade).find(holds) {
            return Ok(part);
        }
        let bytes = wanted.clone().unwrap_or(0..self.pages.len());
        let attached = Attached::new(member, &self.pages, bytes, self.flags)?;
        if wanted.is_some() && !attached.is_mirror() {
            parts.push(Arc::downgrade(&attached));
        } else {
            *whole = Some(attached.clone());
        }
        Ok(attached)
    }
}
