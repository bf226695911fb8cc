//! The program's memory, as the buffer of an operation.

use std::ptr::NonNull;

use libc::iovec;
use mbcf_match::Buffer;
use mbcf_shm::Block;

use crate::abi::*;

/// Segments of the program's memory.
#[derive(Clone, Copy)]
pub(crate) struct Segments<'a>(&'a [iovec]);

impl<'a> Segments<'a> {
    /// # Safety
    ///
    /// The memory must stay valid, and be left alone by the program, for as long as anything made
    /// from this lives. It must be writable only if it is received or read into, or where a peer
    /// writes to it.
    #[inline]
    pub unsafe fn new(segments: &'a [iovec]) -> Self {
        Self(segments)
    }

    #[inline]
    pub fn len(self) -> usize {
        self.0.iter().map(|segment| segment.iov_len).sum()
    }

    #[inline]
    pub fn start(self) -> usize {
        self.0.first().map_or(0, |segment| segment.iov_base.addr())
    }

    /// The bytes, if they are in one piece.
    #[inline]
    pub fn as_slice(self) -> Option<&'a [u8]> {
        match self.0 {
            [] => Some(&[]),
            // SAFETY: the promise made to `new`.
            [only] => Some(unsafe { items(only.iov_base.cast(), only.iov_len) }),
            _ => None,
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        let pieces = self.0.chunks(1).filter_map(|one| Self(one).as_slice());
        pieces.for_each(|piece| bytes.extend_from_slice(piece));
        bytes
    }

    #[inline]
    pub fn blocks(self) -> impl Iterator<Item = Block> {
        self.0
            .iter()
            .filter(|segment| segment.iov_len > 0)
            .filter_map(|segment| {
                let start = NonNull::new(segment.iov_base.cast())?;
                // SAFETY: the promise made to `new`. `mbcf-match` only reads what it sends, and
                // stores to a window only for an access that changes it.
                Some(unsafe { Block::borrowed(start, segment.iov_len) })
            })
    }

    /// The memory itself, or with FI_INJECT among the `flags` a copy.
    #[inline(always)]
    pub fn buffer(self, flags: u64) -> Buffer {
        if flags & FI_INJECT != 0 {
            return self.to_vec().into();
        }
        Buffer::from_blocks(self.blocks())
    }
}

#[inline]
pub(crate) fn segment(start: Opaque, len: usize) -> [iovec; 1] {
    [iovec {
        iov_base: start,
        iov_len: len,
    }]
}
