//! Exported memory.

mod export;
mod peer;
mod placed;
mod slice;
pub(crate) mod survey;

use std::fmt;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use mbcf_proto::layout::Rights;
use mbcf_shm::{Block, Span};

use crate::backend::Change;
use crate::thread::lock;
use crate::{Handle, Result, Task};
pub(crate) use export::Regions;
pub(crate) use slice::Owner;
pub use slice::Slice;

/// Memory that peers can reach.
///
/// They can change it at any moment, so there is no `&[u8]` into it: copy bytes in and out, or use
/// its words as atomics. Like a slice, it panics on an index that is out of range.
///
/// Clones share the one region. Dropping the last waits for the task's own operations that use
/// it, and then withdraws it. In a task that uses futures it never waits: peers are shut out at once,
/// and the memory is freed once those operations have ended.
#[derive(Clone)]
pub struct Region {
    block: Block,
    exported: Arc<Exported>,
}

struct Exported {
    task: Task,
    addr: u64,
    len: usize,
}

impl Region {
    /// What a peer needs to reach it.
    pub fn handle(&self) -> Handle {
        self.task().session.handle(self.addr(), self.len())
    }

    /// The task that exports it.
    #[inline]
    pub fn task(&self) -> &Task {
        &self.exported.task
    }

    /// Its logical address.
    #[inline]
    pub fn addr(&self) -> u64 {
        self.exported.addr
    }

    /// Its length in bytes, which is never zero.
    #[inline]
    #[expect(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.block.span().len()
    }

    /// Part of it, to send from or receive into with no copy through the port.
    #[inline]
    #[track_caller]
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Slice {
        let Range { start, end } = self.bounds(range);
        Slice::new(
            self.task().session.owner,
            self.addr() + start as u64,
            end - start,
        )
    }

    /// Copies bytes out, from `offset`.
    #[inline]
    #[track_caller]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        self.span(offset, into.len()).source().read(into);
    }

    /// Copies bytes in, at `offset`.
    #[inline]
    #[track_caller]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        self.span(offset, bytes.len()).write(bytes);
    }

    /// A copy of some of its bytes.
    #[track_caller]
    pub fn to_vec(&self, range: impl RangeBounds<usize>) -> Vec<u8> {
        let Range { start, end } = self.bounds(range);
        self.span(start, end - start).source().to_vec()
    }

    /// The 32-bit word at `offset`, which must be a multiple of 4.
    #[inline]
    #[track_caller]
    pub fn atomic_u32(&self, offset: usize) -> &AtomicU32 {
        self.span(offset, 4)
            .u32_at(0)
            .expect("a 32-bit word lies at a multiple of 4")
    }

    /// The 64-bit word at `offset`, which must be a multiple of 8.
    #[inline]
    #[track_caller]
    pub fn atomic_u64(&self, offset: usize) -> &AtomicU64 {
        self.span(offset, 8)
            .u64_at(0)
            .expect("a 64-bit word lies at a multiple of 8")
    }

    /// Its first byte, for `unsafe` code that has agreed with its peers who writes when.
    pub fn as_ptr(&self) -> *mut u8 {
        self.block.span().as_ptr()
    }

    /// Waits until the 32-bit flag at `offset` is `value`. The data of the WRITE_F that set it can
    /// then be read.
    #[inline]
    #[track_caller]
    pub fn wait_flag(&self, offset: usize, value: u32, timeout: Duration) -> Result<()> {
        let flag = self.atomic_u32(offset);
        self.task()
            .wait_until(timeout, || flag.load(Acquire) == value)
    }

    /// Changes what peers may do, from the moment this returns.
    pub fn set_rights(&self, rights: Rights) -> Result<()> {
        let session = &self.task().session;
        session.change(Change::Protect(self.addr(), rights))?;
        let terms = &mut lock(&session.regions).terms;
        terms.insert(self.addr(), (self.len(), rights));
        Ok(())
    }

    /// Shuts all peers out. The memory stays the task's own.
    pub fn revoke(&self) -> Result<()> {
        self.set_rights(Rights::empty())
    }

    /// Drops this clone and returns the bytes. Those of [`Task::expose`] on a direct lane are the
    /// original vector, if no other clone is left.
    pub fn into_vec(self) -> Vec<u8> {
        if let Some(last) = Arc::into_inner(self.exported) {
            // It fails only if the task has ended, and its operations with it.
            _ = last.task.session.wait_until_unused(&last.range());
        }
        self.block.into_vec()
    }

    #[doc(hidden)]
    #[inline]
    #[track_caller]
    pub fn span(&self, offset: usize, len: usize) -> Span<'_> {
        match self.block.span().get(offset, len) {
            Some(span) => span,
            None => panic!(
                "{len} bytes at offset {offset} are outside a region of {}",
                self.len()
            ),
        }
    }

    #[inline]
    #[track_caller]
    pub(crate) fn bounds(&self, range: impl RangeBounds<usize>) -> Range<usize> {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(end) => end.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => self.len(),
        };
        assert!(
            start <= end && end <= self.len(),
            "{start}..{end} is outside a region of {} bytes",
            self.len()
        );
        start..end
    }
}

impl Exported {
    fn range(&self) -> Range<u64> {
        self.addr..self.addr + self.len as u64
    }
}

impl Drop for Exported {
    fn drop(&mut self) {
        let session = &self.task.session;
        if session.check_process().is_err() {
            return;
        }
        session.withdraw(self.range());
        // The handler may own another region, so it is dropped only once the lock is free.
        let handler = lock(&session.handlers).of_regions.remove(&self.addr);
        drop(handler);
        lock(&session.regions).terms.remove(&self.addr);
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Region({} bytes at {:#x})", self.len(), self.addr())
    }
}
