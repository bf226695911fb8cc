//! How a task hands a core that it shares with the daemon to the daemon, and gets it back.
//!
//! Yielding is cheapest. But between sessions and between cgroups, Linux honours a yield only once
//! both sides have had their share of the core. So the daemon numbers its turns, and a task whose
//! yield has not ended one sleeps until the next has ended.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

/// One of the daemon's turns on a core: a count, above the core's number plus 1. It stays 0 on a
/// lane, and under a daemon of the first release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn(pub u32);

impl Turn {
    const CORE: u32 = 0xffff;

    /// The core on which the daemon had it.
    #[inline]
    pub fn core(self) -> Option<u16> {
        ((self.0 & Self::CORE) as u16).checked_sub(1)
    }

    /// Whether the daemon had it on the core that `core` gives.
    #[inline]
    pub fn was_on(self, core: impl FnOnce() -> u16) -> bool {
        self.core().is_some_and(|its| its == core())
    }
}

/// The words of a port that tell of turns.
#[derive(Clone, Copy, Debug)]
pub struct Turns<'a> {
    /// The last that has ended. It is a futex word.
    pub last: &'a AtomicU32,
    /// Whether a thread sleeps on that.
    pub awaited: &'a AtomicU32,
    /// 1 more than the core on which the task last waited.
    pub task_core: &'a AtomicU32,
}

impl Turns<'_> {
    /// The last turn that has ended.
    #[inline]
    pub fn last(self) -> Turn {
        Turn(self.last.load(Relaxed))
    }

    /// Says on which core the task waits.
    #[inline]
    pub fn set_task_core(self, core: u16) {
        if !self.is_task_on(core) {
            self.task_core.store(u32::from(core) + 1, Relaxed);
        }
    }

    /// The core that it has last named.
    #[inline]
    pub fn task_core(self) -> Option<u16> {
        self.task_core.load(Relaxed).checked_sub(1)?.try_into().ok()
    }

    /// Whether it has last said that of this `core`.
    #[inline]
    pub fn is_task_on(self, core: u16) -> bool {
        self.task_core() == Some(core)
    }

    /// Asks to be woken when a turn ends. The caller must then check that the daemon is not resting.
    pub fn await_next(self) {
        self.awaited.store(1, Relaxed);
        fence(SeqCst);
    }

    /// Whether a thread has asked that.
    #[inline]
    pub fn is_awaited(self) -> bool {
        self.awaited.load(Relaxed) != 0
    }

    /// Ends a turn on `core`, and returns whether the caller must wake the futex.
    #[inline]
    pub fn end(self, core: u16) -> bool {
        let count = (self.last().0 | Turn::CORE).wrapping_add(1);
        self.last.store(count | (u32::from(core) + 1), Relaxed);
        fence(SeqCst);
        self.is_awaited() && self.awaited.swap(0, Relaxed) != 0
    }
}

/// What a task does after the requests for which it gives the daemon a turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sequel {
    /// It waits, so the daemon may keep the core for the answer.
    #[default]
    Wait,
    /// It goes on working, and wants the core back.
    Work,
    /// It makes many more, and wants the core for a while.
    Burst,
}
