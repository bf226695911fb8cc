//! A task's name for part of its own exported memory.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// Tells apart the tasks of one process, whose logical addresses may well be the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner(u32);

impl Owner {
    pub fn fresh() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// Part of one of the task's own regions, as the source or destination of an operation.
///
/// It does not borrow the region. If that is gone, the operation fails and nothing is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice {
    owner: Owner,
    addr: u64,
    len: usize,
}

impl Slice {
    #[inline]
    pub(crate) fn new(owner: Owner, addr: u64, len: usize) -> Self {
        Self { owner, addr, len }
    }

    #[inline]
    pub(crate) fn owner(self) -> Owner {
        self.owner
    }

    /// Its logical address.
    #[inline]
    pub fn addr(self) -> u64 {
        self.addr
    }

    /// Its length in bytes.
    #[inline]
    pub fn len(self) -> usize {
        self.len
    }

    /// Whether its length is zero.
    pub fn is_empty(self) -> bool {
        self.len == 0
    }
}
