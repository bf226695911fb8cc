//! Decides when a direct lane holds small operations back so that they share frames.
//!
//! A frame costs the same whatever it holds, but a lane sends inside the caller's own call and
//! cannot know whether another follows. So it sends at once until it has seen a run of calls in
//! quick succession, and from then on only when it has enough, or when the program waits. If the
//! program stops calling, the background thread sends the rest.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_engine::Nanos;

/// This many calls, each soon after the last returned, make a burst.
const RUN: u64 = 8;
const SOON: Nanos = Nanos::micros(3);

/// A burst is sent when it would take this many bytes on the wire.
const ENOUGH: u64 = 8 * 1024;
const COMMAND_BYTES: u64 = 16;

/// Threads that race here only make the guess a little worse.
#[derive(Debug, Default)]
pub(super) struct Burst {
    run: AtomicU64,
    sent_at: AtomicU64,
    held: AtomicU64,
}

impl Burst {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.run.load(Relaxed) >= RUN
    }

    /// In a burst: counts `bytes` more, and returns whether there is now enough to send.
    #[inline]
    pub fn add(&self, bytes: u64) -> bool {
        let held = self
            .held
            .load(Relaxed)
            .saturating_add(bytes)
            .saturating_add(COMMAND_BYTES);
        self.held
            .store(if held < ENOUGH { held } else { 0 }, Relaxed);
        held >= ENOUGH
    }

    /// Notes a call whose operation is sent at once.
    #[inline]
    pub fn sending(&self, now: Nanos) {
        let soon = now - Nanos(self.sent_at.load(Relaxed)) < SOON;
        self.run
            .store(if soon { self.run.load(Relaxed) + 1 } else { 0 }, Relaxed);
    }

    /// Notes when that call returns.
    #[inline]
    pub fn sent(&self, now: Nanos) {
        self.sent_at.store(now.0, Relaxed);
    }

    #[inline]
    pub fn end(&self) {
        self.run.store(0, Relaxed);
    }
}
