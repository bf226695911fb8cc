//! What polls and the progress thread know of the program's calls.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_proto::Nanos;

/// Until when a poll has nothing to find, or 0.
pub(crate) static QUIET_UNTIL: AtomicU64 = AtomicU64::new(0);

/// Has the next poll look, because something may have changed.
#[inline]
pub(crate) fn look_again() {
    QUIET_UNTIL.store(0, Relaxed);
}

/// What the program's threads have been doing.
#[derive(Default)]
pub(crate) struct Activity {
    /// How often they have made progress. While this changes, the progress thread keeps out.
    pub looks: u64,
    /// How many of them have given their core away, and will look when they have it back.
    pub pausing: u32,
    /// One has started an operation since the last look in vain. A peek is none, nor is a refusal.
    pub has_started: bool,
    /// The task's count of wake-ups at the last look.
    pub wakes: u32,
    /// Since when they have neither started nor found anything.
    pub idle_since: Option<Nanos>,
    /// Until then, the first read of an empty queue only follows the taking of its entries.
    pub rereads_until: Nanos,
}

impl Activity {
    /// The program has started an operation.
    #[inline]
    pub fn note_call(&mut self) {
        (self.idle_since, self.rereads_until) = (None, Nanos(0));
        look_again();
    }
}
