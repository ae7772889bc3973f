//! The host's copy of what has been uploaded to a buffer.
//!
//! A compute shader may take the length of a row from a uniform, and dividing it then needs that number. What a sprite
//! reads of its texture depends on its vertices.
//! Upload memory is slow to read, so a buffer that is rewritten often is followed only once it is asked for.

use std::{cell::Cell, ops::Range};

use ash::vk::BufferUsageFlags as Usage;
use rangemap::RangeSet;

/// Until it is asked for, this many uploads to a buffer are kept, as far as this many bytes.
const FIRST_UPLOADS: u32 = 16;
const FIRST_BYTES: u64 = 16 << 10;
/// Once it is, a uniform buffer is kept this far. Vertices and indices are not, because they may be many in each frame.
const MAX_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Uploaded {
    pub is_uniform: bool,
    bytes: Vec<u8>,
    known: RangeSet<u64>,
    uploads: u32,
    is_wanted: Cell<bool>,
}

impl Uploaded {
    /// `None` for a buffer whose contents no proof depends on.
    pub fn for_usage(usage: Usage) -> Option<Self> {
        let is_uniform = usage.contains(Usage::UNIFORM_BUFFER);
        (is_uniform || usage.intersects(Usage::VERTEX_BUFFER | Usage::INDEX_BUFFER))
            .then(|| Self { is_uniform, ..Self::default() })
    }

    pub fn forget(&mut self, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.known.remove(bytes);
        }
    }

    pub fn note(&mut self, offset: u64, bytes: &[u8]) {
        self.uploads = self.uploads.saturating_add(1);
        let end = offset + bytes.len() as u64;
        let is_early = self.uploads <= FIRST_UPLOADS && end <= FIRST_BYTES;
        let limit = if self.is_uniform { MAX_BYTES } else { FIRST_BYTES };
        if !bytes.is_empty() && (is_early || (self.is_wanted.get() && end <= limit)) {
            self.bytes.resize(self.bytes.len().max(end as usize), 0);
            self.bytes[offset as usize..end as usize].copy_from_slice(bytes);
            self.known.insert(offset..end);
        }
    }

    pub fn word(&self, offset: u64) -> Option<u32> {
        self.is_wanted.set(true);
        self.known.get(&offset).filter(|run| run.end >= offset + 4)?;
        Some(u32::from_le_bytes(*self.bytes[offset as usize..].first_chunk()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_is_its_last_upload_or_unknown() {
        let mut uploaded = Uploaded::default();
        for value in 0..=FIRST_UPLOADS {
            uploaded.forget(8..12);
            uploaded.note(8, &value.to_le_bytes());
        }
        assert_eq!(uploaded.word(8), None);
        uploaded.note(8, &[7, 0, 0, 0, 9, 0, 0, 0]);
        assert_eq!([4, 8, 12, 16].map(|at| uploaded.word(at)), [None, Some(7), Some(9), None]);
        uploaded.forget(15..16);
        assert_eq!([8, 12].map(|at| uploaded.word(at)), [Some(7), None]);
    }
}
