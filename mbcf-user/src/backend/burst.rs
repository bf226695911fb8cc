//! Decides when a direct lane holds operations back so that they share frames, or a stream's writes.
//!
//! A frame costs the same whatever it holds, but a lane sends inside the caller's own call and
//! cannot know whether another follows. So it sends at once until it has seen a run of calls in
//! quick succession, and from then on only when it has enough, or when the program waits. If the
//! program stops calling, the flush timer has the background thread send the rest.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_proto::Nanos;

/// This many calls, each soon after the last returned, make a burst. A request and its flag, or a
/// few such pairs, do not.
const RUN: u64 = 8;

/// Less than a round trip, so that a program that waits for each answer is never in a burst.
const SOON: Nanos = Nanos::micros(3);

/// A burst is sent when it would take this many bytes on the wire: about a jumbo frame.
const ENOUGH: u64 = 8 * 1024;

/// Operations with this much data share a write to a stream, which is worth making 64 times as long:
/// a whole batch. A longer one gains too little by waiting.
const STREAMED: Range<u64> = 512..96 * 1024;
const STREAM_FACTOR: u64 = 64;

/// About what a command adds to its data in a frame.
const COMMAND_BYTES: u64 = 16;

/// The clock is read once for this many operations that are held: at most 12 µs of a burst.
const CHECK_EVERY: u64 = 4;

/// What is to be done for an operation in a burst.
pub(super) enum Hold {
    /// It is the only one that is held.
    First,
    Again,
    /// Hold it unless the others have waited long enough.
    Check,
    /// Send them all.
    Enough,
}

/// Threads that race here only make the guess a little worse.
#[derive(Debug, Default)]
pub(super) struct Burst {
    run: AtomicU64,
    sent_at: AtomicU64,
    /// The bytes and the number of the operations that are held.
    held: AtomicU64,
    count: AtomicU64,
}

impl Burst {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.run.load(Relaxed) >= RUN
    }

    /// In a burst: counts an operation with `bytes` of data.
    #[inline]
    pub fn add(&self, bytes: u64) -> Hold {
        let weight = match STREAMED.contains(&bytes) {
            true => bytes / STREAM_FACTOR,
            false => bytes.min(ENOUGH),
        };
        let held = self.held.load(Relaxed) + weight + COMMAND_BYTES;
        self.held.store(held, Relaxed);
        match self.count.fetch_add(1, Relaxed) {
            _ if held >= ENOUGH => Hold::Enough,
            0 => Hold::First,
            count if count.is_multiple_of(CHECK_EVERY) => Hold::Check,
            _ => Hold::Again,
        }
    }

    pub fn is_holding(&self) -> bool {
        self.count.load(Relaxed) != 0
    }

    /// The caller is about to send whatever is held.
    #[inline]
    pub fn release(&self) {
        self.held.store(0, Relaxed);
        self.count.store(0, Relaxed);
    }

    /// Notes a call whose operation is sent at once.
    #[inline]
    pub fn sending(&self, now: Nanos) {
        let soon = now - self.sent_at() < SOON;
        self.run
            .store(if soon { self.run.load(Relaxed) + 1 } else { 0 }, Relaxed);
    }

    /// Notes when that call returns.
    #[inline]
    pub fn sent(&self, now: Nanos) {
        self.sent_at.store(now.0, Relaxed);
    }

    /// When the last such call returned.
    #[inline]
    pub fn sent_at(&self) -> Nanos {
        Nanos(self.sent_at.load(Relaxed))
    }

    #[inline]
    pub fn end(&self) {
        self.run.store(0, Relaxed);
        self.release();
    }
}
