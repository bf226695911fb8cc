//! Taking a region back once the task's own operations no longer use it.
//!
//! Cancelling a future drops whatever it owns, on the executor's thread, and an operation on a silent
//! peer can last for ever. So in a task that uses futures, a region that is still in use is only shut
//! to peers. It keeps its memory until a later wait of the task finds those operations ended.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mbcf_proto::layout::Rights;
use mbcf_shm::wake::Events;

use super::Session;
use crate::Result;
use crate::backend::Change;
use crate::thread::lock;

impl Session {
    /// Withdraws the region at `range`. It waits for the operations that use it only if the task
    /// has never used a future.
    pub fn withdraw(&self, range: Range<u64>) {
        // If a step fails the task is detached, and the region with it.
        if !self.uses_futures.load(Relaxed) {
            _ = self.wait_until_unused(&range);
        } else if self.reaped().uses(&range) {
            _ = self.change(Change::Protect(range.start, Rights::empty()));
            return lock(&self.retired).push(range);
        }
        self.unmap(range.start);
    }

    /// Withdraws the regions that were dropped while in use, and no longer are.
    pub(super) fn withdraw_retired(&self) {
        let mut retired = lock(&self.retired);
        let unused: Vec<_> = (retired.extract_if(.., |range| !self.reaped().uses(range))).collect();
        drop(retired);
        unused.iter().for_each(|range| self.unmap(range.start));
    }

    /// Waits until no operation of the task's uses its own memory in `range`.
    pub fn wait_until_unused(&self, range: &Range<u64>) -> Result<()> {
        let is_unused = || (!self.reaped().uses(range)).then_some(());
        self.wait(Events::COMPLETION, Duration::MAX, is_unused)
    }

    fn unmap(&self, addr: u64) {
        _ = self.change(Change::Withdraw(addr));
        _ = lock(&self.regions).space.remove(addr);
    }
}
