//! Transfer buffers, lent for a few frames at a time.

use std::sync::Arc;

use super::{
    Result,
    gpu::Gpu,
    memory::{Buffer, MemoryLocation},
    timeline::SyncPoint,
};

/// A buffer that stays unused for this many frames is freed.
const IDLE_FRAMES: u64 = 60;
const SMALLEST: u64 = 1 << 16;

/// A buffer that is the pool's again once every clone of its `Arc` is dropped.
pub type PooledBuffer = Buffer;

struct Entry {
    buffer: Arc<PooledBuffer>,
    location: MemoryLocation,
    lent_in: u64,
    /// The last batch that uses it, if that is known before it is free.
    last_use: Option<SyncPoint>,
}

impl Entry {
    fn is_free(&self) -> bool {
        Arc::strong_count(&self.buffer) == 1
    }
}

/// Buffers that are used again once no batch holds them.
#[derive(Default)]
pub struct Pool {
    entries: Vec<Entry>,
    frame: u64,
}

impl Pool {
    /// Gives a buffer of at least this size, which is new only if none is free.
    pub fn lend(
        &mut self,
        gpu: &Arc<Gpu>,
        size: u64,
        location: MemoryLocation,
    ) -> Result<Arc<PooledBuffer>> {
        let size = size.max(SMALLEST);
        let is_spare = |entry: &Entry, sizes: std::ops::Range<u64>| {
            entry.location == location && entry.is_free() && sizes.contains(&entry.buffer.size)
        };
        let fitting = self.entries.iter_mut().filter(|entry| is_spare(entry, size..2 * size));
        if let Some(entry) = fitting.min_by_key(|entry| entry.buffer.size) {
            (entry.lent_in, entry.last_use) = (self.frame, None);
            return Ok(entry.buffer.clone());
        }
        // Spare buffers that are just too small are what a growing window leaves behind.
        self.entries.retain(|entry| !is_spare(entry, size / 2..size));
        // Rounded up, because a moving split line changes the size a little on every frame.
        let size = size.next_multiple_of(size.next_power_of_two() / 16);
        let buffer = Arc::new(Buffer::new(gpu, size, location)?);
        self.entries.push(Entry {
            buffer: buffer.clone(),
            location,
            lent_in: self.frame,
            last_use: None,
        });
        Ok(buffer)
    }

    /// Notes that nothing will use a buffer after this batch of the draw queue.
    pub fn retire_after(&mut self, buffer: &Arc<PooledBuffer>, batch: SyncPoint) {
        let entry = self.entries.iter_mut().find(|entry| Arc::ptr_eq(&entry.buffer, buffer));
        entry.into_iter().for_each(|entry| entry.last_use = Some(batch.clone()));
    }

    /// A buffer that this frame has finished with by the batch with serial `latest`, and the batch that its next
    /// writer must wait for.
    pub fn lend_again(
        &mut self,
        size: u64,
        location: MemoryLocation,
        latest: u64,
    ) -> Option<(Arc<PooledBuffer>, SyncPoint)> {
        let size = size.max(SMALLEST);
        let entry = self.entries.iter_mut().find(|entry| {
            (entry.location, entry.lent_in) == (location, self.frame)
                && (size..2 * size).contains(&entry.buffer.size)
                && entry.last_use.as_ref().is_some_and(|batch| batch.serial <= latest)
        })?;
        Some((entry.buffer.clone(), entry.last_use.take()?))
    }

    /// Frees the buffers that have long been idle.
    pub fn end_frame(&mut self) {
        self.frame += 1;
        self.entries.retain(|entry| !entry.is_free() || self.frame - entry.lent_in < IDLE_FRAMES);
    }
}
