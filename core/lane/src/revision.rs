//! Shared memory with one writer, whom readers never hold up. Its revision is odd during a write.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, fence};

/// Runs `write` under a new revision.
pub(crate) fn revised<T>(revision: &AtomicU32, write: impl FnOnce() -> T) {
    let odd = revision.load(Relaxed) | 1;
    revision.store(odd, Relaxed);
    fence(Release);
    write();
    revision.store(odd.wrapping_add(1), Release);
}

/// What `read` finds, unless a write was under way meanwhile.
pub(crate) fn unrevised<T>(revision: &AtomicU32, read: impl FnOnce() -> Option<T>) -> Option<T> {
    let before = revision.load(Acquire);
    let found = read();
    fence(Acquire);
    found.filter(|_| before.is_multiple_of(2) && revision.load(Relaxed) == before)
}
