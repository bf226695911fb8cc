//! Buffers in the port for data that is too long for a slot and lies in no region.
//!
//! Operations to different peers complete in any order, so each buffer is freed on its own.

use mbcf_proto::MAX_RECORD;
use mbcf_shm::port::{INLINE, SLOTS, STAGING, STAGING_ADDR};

use super::Piece;

/// The sizes of buffer, and how many there are of each.
const CLASSES: [(usize, usize); 4] = [(256, 1024), (2048, 384), (8192, 128), (MAX_RECORD, 32)];

impl Piece<'_> {
    /// Whether it needs a buffer.
    #[inline]
    pub fn is_staged(&self) -> bool {
        (self.bytes.is_some() && self.len > INLINE) || (self.fetches && self.len > 8)
    }

    /// How much of the port it takes, where [`SLOTS`] is all of its slots or all buffers of a size.
    pub fn share(&self) -> usize {
        Self::share_of_staged(if self.is_staged() { self.len } else { 0 })
    }

    /// The most that any piece of `len` bytes takes.
    pub fn share_of_staged(len: usize) -> usize {
        let class = CLASSES.iter().find(|(size, _)| len > 8 && len <= *size);
        class.map_or(1, |(_, count)| SLOTS.div_ceil(*count))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Buffer {
    offset: u32,
    class: u8,
}

impl Buffer {
    #[inline]
    pub fn addr(self) -> u64 {
        STAGING_ADDR + u64::from(self.offset)
    }
}

#[derive(Debug)]
pub(super) struct Staging {
    free: [Vec<u32>; CLASSES.len()],
}

impl Staging {
    pub fn new() -> Self {
        let mut end = 0;
        let free = CLASSES.map(|(size, count)| {
            let start = end;
            end += size * count;
            (start..end)
                .step_by(size)
                .rev()
                .map(|offset| offset as u32)
                .collect()
        });
        assert!(end <= STAGING);
        Self { free }
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Option<Buffer> {
        let class = CLASSES.iter().position(|(size, _)| len <= *size)?;
        Some(Buffer {
            offset: self.free[class].pop()?,
            class: class as u8,
        })
    }

    #[inline]
    pub fn give(&mut self, buffer: Buffer) {
        self.free[usize::from(buffer.class)].push(buffer.offset);
    }
}
