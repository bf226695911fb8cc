//! The task's own exported memory, by logical address.

use std::ops::Range;

use mbcf_shm::Span;

use crate::{Result, Slice, Task};

/// Runs `act` on the task's `len` bytes at `addr`, if one region holds them.
#[inline]
pub fn with_memory<T>(
    task: &Task,
    addr: u64,
    len: usize,
    act: impl FnOnce(Span<'_>) -> T,
) -> Option<T> {
    let regions = task.regions().ok()?;
    regions.space.own(addr, len as u64).map(act)
}

/// The task's `len` bytes at `addr`, to be sent from where they lie.
pub fn slice(task: &Task, addr: u64, len: usize) -> Slice {
    Slice::new(task.session.owner, addr, len)
}

/// Waits until no operation of the task's uses its own memory in `range`.
pub fn wait_until_unused(task: &Task, range: &Range<u64>) -> Result<()> {
    task.session.wait_until_unused(range)
}
