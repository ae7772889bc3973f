//! Short loans of pinned host memory, out of a few chunks that stay.

use std::{ops::Range, sync::Arc};

use ash::{prelude::VkResult, vk};
use parking_lot::Mutex;

use super::{
    ownership::Commands,
    pinned::{Import, Pages, Span},
};
use crate::hardware::member::Member;

/// A multiple of every texel size, and of what copy engines like.
const ALIGNMENT: u64 = 768;
const SMALLEST_CHUNK: u64 = 1 << 16;
/// A chunk that this many of the program's submits have not needed is unpinned. Some kernels check
/// every pinned page on every submit.
const IDLE_SUBMITS: u64 = 128;

struct Chunk {
    /// Made when a member first needs one.
    imports: Mutex<Vec<Import>>,
    pages: Arc<Pages>,
    /// The ranges of bytes that are on lease, in ascending order.
    lent: Mutex<Vec<Range<u64>>>,
}

#[derive(Default)]
pub(crate) struct Arena(Mutex<Chunks>);

#[derive(Default)]
struct Chunks {
    /// The largest first, each with the number of the last submit that it served.
    all: Vec<(Arc<Chunk>, u64)>,
    submits: u64,
}

/// A part of a chunk, which goes back when dropped.
pub(crate) struct Lease {
    chunk: Arc<Chunk>,
    pub offset: u64,
    size: u64,
}

impl Arena {
    pub fn lease(&self, size: u64, page_size: u64) -> VkResult<Lease> {
        let (size, chunks) = (size.max(1), &mut *self.0.lock());
        let now = chunks.submits;
        for (chunk, used) in &mut chunks.all {
            if let Some(lease) = cut(chunk, size) {
                *used = now;
                return Ok(lease);
            }
        }
        // What is empty now is too small, as after a window has grown.
        chunks.all.retain(|(chunk, _)| is_lent(chunk));
        // Rounded up, because a moving split line changes the size a little on every frame.
        let rounded = size.next_multiple_of(size.next_power_of_two().div_ceil(16));
        let pinned: u64 = chunks.all.iter().map(|(chunk, _)| chunk.pages.len()).sum();
        let pages = Pages::new(rounded.max(pinned / 2).max(SMALLEST_CHUNK), page_size)?;
        let lent = Mutex::new(Vec::from([Range { start: 0, end: size }]));
        let chunk = Arc::new(Chunk { imports: Mutex::default(), pages, lent });
        let at = chunks.all.partition_point(|(other, _)| other.pages.len() >= chunk.pages.len());
        chunks.all.insert(at, (chunk.clone(), now));
        Ok(Lease { chunk, offset: 0, size })
    }

    pub fn count_submit(&self) {
        let Chunks { all, submits } = &mut *self.0.lock();
        *submits += 1;
        all.retain(|(chunk, used)| is_lent(chunk) || *submits - used < IDLE_SUBMITS);
    }
}

fn is_lent(chunk: &Arc<Chunk>) -> bool {
    Arc::strong_count(chunk) > 1
}

/// Lends the first gap that is large enough.
fn cut(chunk: &Arc<Chunk>, size: u64) -> Option<Lease> {
    let (mut lent, mut offset) = (chunk.lent.lock(), 0_u64);
    for at in 0..=lent.len() {
        let next = lent.get(at).cloned().unwrap_or(chunk.pages.len()..chunk.pages.len());
        if offset + size <= next.start {
            lent.insert(at, offset..offset + size);
            return Some(Lease { chunk: chunk.clone(), offset, size });
        }
        offset = next.end.next_multiple_of(ALIGNMENT);
    }
    None
}

impl Lease {
    /// The buffer in which `member` finds the lease, at [`offset`](Self::offset).
    pub unsafe fn buffer(&self, member: &Arc<Member>) -> VkResult<vk::Buffer> {
        let mut imports = self.chunk.imports.lock();
        if let Some(import) = imports.iter().find(|import| import.is_of(member)) {
            return Ok(import.buffer);
        }
        Ok(imports.push_mut(Import::new(member, &self.chunk.pages)?).buffer)
    }

    fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + self.size
    }

    /// Its bytes in the member's mirror, once the member has a [`buffer`](Self::buffer).
    pub fn span(&self, member: &Member) -> Option<Span> {
        let imports = self.chunk.imports.lock();
        imports.iter().find(|import| import.is_of(member))?.attached.span(self.bytes())
    }

    /// The member's buffer, if that is the very memory that other drivers have too.
    fn shared(&self, member: &Member) -> Option<vk::Buffer> {
        let imports = self.chunk.imports.lock();
        let import = imports.iter().find(|import| import.is_of(member))?;
        (!import.attached.is_mirror()).then_some(import.buffer)
    }

    /// A receiver records this before it reads the lease.
    ///
    /// # Safety
    /// The command buffer must be recording outside a render pass, and the lease be kept until it has run.
    pub unsafe fn acquire(&self, commands: Commands) {
        commands.acquire(self.shared(commands.member).map(|it| (it, self.bytes())));
    }

    /// A sender records this after it has written the lease. It needs no acquire, as it keeps nothing.
    ///
    /// # Safety
    /// As for [`acquire`](Self::acquire).
    pub unsafe fn release(&self, commands: Commands) {
        commands.release(self.shared(commands.member).map(|it| (it, self.bytes())));
    }

    pub fn start(&self) -> *mut u8 {
        self.chunk.pages.start().wrapping_add(self.offset as usize)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.chunk.lent.lock().retain(|range| range.start != self.offset);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const FRAME: u64 = 1 << 20;

    fn pinned(arena: &Arena) -> (usize, u64) {
        let chunks = &arena.0.lock().all;
        (chunks.len(), chunks.iter().map(|(chunk, _)| chunk.pages.len()).sum())
    }

    #[test]
    fn leases_never_overlap_and_memory_follows_the_need() {
        let (arena, mut in_flight) = (Arena::default(), VecDeque::<(Lease, u64)>::new());
        // A window that grows, has a wandering split line, and shrinks.
        for frame in 0..2000_u64 {
            let size = match frame {
                ..400 => FRAME * (frame + 1) / 400,
                400..800 => FRAME - frame * 7919 % (FRAME / 10),
                _ => FRAME / 4,
            };
            let lease = arena.lease(size, 4096).unwrap();
            let span = |lease: &Lease, size| lease.start() as u64..lease.start() as u64 + size;
            let new = span(&lease, size);
            assert!(in_flight.iter().all(|(other, size)| {
                let old = span(other, *size);
                old.end <= new.start || new.end <= old.start
            }));
            in_flight.push_back((lease, size));
            arena.count_submit();
            if in_flight.len() == 3 {
                in_flight.pop_front();
            }
            let (chunks, bytes) = pinned(&arena);
            assert!(chunks <= 4 && bytes <= 4 * FRAME, "frame {frame}: {chunks} {bytes}");
        }
        assert_eq!(pinned(&arena), (1, FRAME));
        in_flight.clear();
        (0..IDLE_SUBMITS).for_each(|_| arena.count_submit());
        assert_eq!(pinned(&arena), (0, 0));
    }
}
