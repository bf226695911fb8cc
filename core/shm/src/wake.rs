//! The handshakes that let one side sleep without missing the other's work.
//!
//! In each, the sleeper announces itself and then looks for work once more, while the worker
//! publishes its work and then looks for a sleeper. A full fence between the two steps on both
//! sides means that at least one sees the other.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

bitflags::bitflags! {
    /// Things that happen to a task.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Events: u32 {
        /// One of its operations ended.
        const COMPLETION = 1;
        /// A peer changed its memory.
        const WRITE = 1 << 1;
        /// A peer added to a FIFO or stream, or took from a stream.
        const QUEUE = 1 << 2;
        /// A handler is to be run.
        const SIGNAL = 1 << 3;
        /// A command with TASK_WAKEUP arrived.
        const WAKEUP = 1 << 4;
    }
}

/// The events that somebody wants to be woken for.
#[derive(Clone, Copy, Debug)]
pub struct Interest<'a>(pub &'a AtomicU32);

impl Interest<'_> {
    /// Asks to be woken. The caller must then look for work once more before it sleeps.
    pub fn register(self, events: Events) {
        self.0.fetch_or(events.bits(), SeqCst);
        fence(SeqCst);
    }

    /// Whether anybody has registered since the last wake-up.
    #[inline]
    pub fn is_registered(self) -> bool {
        self.0.load(Relaxed) != 0
    }

    /// Whether the caller, having made `events` happen, must wake the sleepers. They all wake,
    /// and register again if they want to.
    #[inline]
    pub fn take(self, events: Events) -> bool {
        fence(SeqCst);
        self.0.load(Relaxed) & events.bits() != 0 && self.0.swap(0, SeqCst) != 0
    }
}

/// A futex word that changes whenever sleepers are woken.
#[derive(Clone, Copy, Debug)]
pub struct Generation<'a>(pub &'a AtomicU32);

impl Generation<'_> {
    /// The value to sleep on. Read it before registering an interest.
    pub fn current(self) -> u32 {
        self.0.load(Acquire)
    }

    /// Ends the present generation. The caller then wakes the futex.
    pub fn advance(self) {
        self.0.fetch_add(1, Release);
    }
}

/// How a consumer rests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rest {
    /// It waits for its bell.
    Sleep = 1,
    /// It waits for its bell, and looks again by itself in a moment.
    Nap,
}

/// Whether a consumer has stopped polling, so that a producer must ring its bell.
#[derive(Clone, Copy, Debug)]
pub struct Resting<'a>(pub &'a AtomicU32);

impl Resting<'_> {
    /// Stops polling. The caller must then look for work once more.
    pub fn begin(self) {
        self.begin_as(Rest::Sleep);
    }

    /// The same, for either kind of rest.
    pub fn begin_as(self, rest: Rest) {
        self.0.store(rest as u32, Relaxed);
        fence(SeqCst);
    }

    /// Whether it has stopped, as a hint.
    #[inline]
    pub fn is_on(self) -> bool {
        self.0.load(Relaxed) != 0
    }

    /// What a caller that has published work is to expect.
    #[inline]
    pub fn state(self) -> Option<Rest> {
        fence(SeqCst);
        match self.0.load(Relaxed) {
            0 => None,
            nap if nap == Rest::Nap as u32 => Some(Rest::Nap),
            _ => Some(Rest::Sleep),
        }
    }

    /// Polls again.
    pub fn end(self) {
        self.0.store(0, Relaxed);
    }

    /// Whether the caller, having published work, must ring. Only one caller is told to.
    #[inline]
    pub fn must_ring(self) -> bool {
        fence(SeqCst);
        self.0.load(Relaxed) != 0 && self.0.swap(0, SeqCst) != 0
    }
}
