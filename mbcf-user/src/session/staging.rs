//! Buffers in the port for data that is too long for a slot and lies in no region.
//!
//! Operations to different peers complete in any order, so each buffer is freed on its own.

use mbcf_proto::MAX_RECORD;
use mbcf_proto::layout::Descriptor;
use mbcf_shm::port::{SLOTS, STAGING, STAGING_ADDR};

use super::pool::{Lease, Pool};

/// The sizes of buffer, how many there are of each, and how many of those are the pool's reserve.
/// They fill the staging area. The fewer there are of a size, the larger the part that is kept back.
const CLASSES: [(usize, usize, usize); 4] = [
    (256, 1024, 256),
    (2048, 384, 128),
    (8192, 128, 64),
    (MAX_RECORD, 32, 16),
];

/// How much of the port a piece with `len` bytes to stage takes at most, where [`SLOTS`] is all of
/// its slots or all buffers of a size.
pub(crate) fn share(len: usize) -> usize {
    let class = CLASSES.iter().find(|(size, ..)| len > 8 && len <= *size);
    class.map_or(1, |(_, count, _)| SLOTS.div_ceil(*count))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Buffer {
    offset: u32,
    class: u8,
    is_loan: bool,
}

impl Buffer {
    #[inline]
    pub fn addr(self) -> u64 {
        STAGING_ADDR + u64::from(self.offset)
    }
}

/// The offsets of the free buffers of each size.
#[derive(Debug)]
pub(super) struct Staging([Pool<u32>; CLASSES.len()]);

impl Staging {
    pub fn new() -> Self {
        let mut end = 0;
        let pools = CLASSES.map(|(size, count, reserve)| {
            let start = end;
            end += size * count;
            let offsets = (start..end).step_by(size).map(|offset| offset as u32);
            Pool::new(offsets, reserve)
        });
        assert!(end <= STAGING);
        Self(pools)
    }

    /// A buffer of at least `len` bytes, if the operation's target may have one.
    #[inline]
    pub fn take(&mut self, len: usize, operation: &Descriptor) -> Option<Buffer> {
        let class = CLASSES.iter().position(|(size, ..)| len <= *size)?;
        let lease = self.0[class].offer(operation)?;
        self.0[class].take(lease, operation);
        Some(Buffer {
            offset: lease.item,
            class: class as u8,
            is_loan: lease.is_loan,
        })
    }

    #[inline]
    pub fn give(&mut self, buffer: Buffer) {
        let (item, is_loan) = (buffer.offset, buffer.is_loan);
        self.0[usize::from(buffer.class)].give(Lease { item, is_loan });
    }
}
