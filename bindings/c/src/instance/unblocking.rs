//! `MBCF_REPORT_UNBLOCK`: a signal's status goes from 2 to 1 when its target unblocks signals.
//!
//! The protocol has one reply for each command, so the libraries do this between them. A task that has
//! blocked signals exports a word that counts its blockings and unblockings, and the sender reads that
//! until it moves.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mbcf_user::raw::{self, Backoff, lock};
use mbcf_user::{Error, Fault, Handle, Op, PBox, Pending, Region, Rights, Task};

use crate::error::Result;

/// Where every task has that word, above all the addresses that `mbcf_alloc` gives. It is odd while
/// signals are blocked.
const COUNT_ADDR: u64 = 0x7fff_0000_0000_0000;

const BLOCKED: u32 = 2;
const QUEUED: u32 = 1;

pub(crate) struct Unblocking {
    task: Task,
    /// Our own word. The lock is held while the mask changes.
    count: Mutex<Option<Region>>,
    watched: Arc<Mutex<Watched>>,
    /// Spares every send the lock, in a program that never asks.
    is_used: AtomicBool,
}

#[derive(Default)]
struct Watched {
    signals: Vec<Watch>,
    has_thread: bool,
}

/// A signal of ours whose status may still change.
struct Watch {
    status: u64,
    count: Handle,
    /// The count just after the signal arrived.
    first: Option<u64>,
    reading: Pending,
}

impl Unblocking {
    pub fn new(task: Task) -> Self {
        Self {
            task,
            count: Mutex::default(),
            watched: Arc::default(),
            is_used: AtomicBool::new(false),
        }
    }

    pub fn change_mask(&self, change: impl Fn(u32) -> u32) -> Result<()> {
        let mut count = lock(&self.count);
        let count = match &mut *count {
            Some(count) => count,
            none => none.insert(self.task.export_at(COUNT_ADDR, 8, Rights::READ)?),
        };
        let (word, is_blocked) = (count.atomic_u64(0), |count: u64| count % 2 == 1);
        // The word is odd for all of the time in which a signal can be answered with 2.
        let before = self.task.change_signal_mask(|mask| mask)?;
        if change(before) != 0 && !is_blocked(word.load(Acquire)) {
            word.fetch_add(1, Release);
        }
        self.task.change_signal_mask(&change)?;
        if change(before) == 0 && is_blocked(word.load(Acquire)) {
            word.fetch_add(1, Release);
        }
        Ok(())
    }

    /// Follows a signal that has just been sent.
    pub fn watch(&self, signal: &PBox<'_>) -> Result<()> {
        let (Some(status), to) = (signal.status_addr(), signal.target()) else {
            return Ok(());
        };
        let count = Handle::new(to.node(), to.task(), to.key(), COUNT_ADDR, 8);
        let reading = self.task.start(&PBox::read(count, 8))?;
        self.is_used.store(true, Release);
        let mut watched = lock(&self.watched);
        watched.signals.push(Watch {
            status,
            count,
            first: None,
            reading,
        });
        if !watched.has_thread {
            let (task, watched) = (self.task.clone(), self.watched.clone());
            raw::spawn("mbcf-unblock", move || run(&task, &watched)).map_err(Error::from)?;
        }
        watched.has_thread = true;
        Ok(())
    }

    /// Never writes again to the status words in `range`, which the program has freed or used again.
    #[inline]
    pub fn forget(&self, range: std::ops::Range<u64>) {
        if !self.is_used.load(Acquire) {
            return;
        }
        let signals = &mut lock(&self.watched).signals;
        for watch in signals.extract_if(.., |watch| range.contains(&watch.status)) {
            watch.reading.forget();
        }
    }
}

fn run(task: &Task, watched: &Mutex<Watched>) {
    let mut backoff = Backoff::slow(Duration::MAX);
    while backoff.pause().is_ok() {
        let mut watched = lock(watched);
        watched.signals.retain_mut(|watch| watch.advance(task));
        watched.has_thread = !watched.signals.is_empty();
        if !watched.has_thread {
            return;
        }
    }
}

impl Watch {
    /// Returns whether to go on. The signal's own status is stored before any read of ours ends.
    fn advance(&mut self, task: &Task) -> bool {
        let next = match self.reading.poll() {
            Ok(None) => return true,
            Ok(Some(reply)) => {
                let first = *self.first.get_or_insert(reply.value());
                if first.is_multiple_of(2) || reply.value() != first {
                    QUEUED
                } else {
                    BLOCKED
                }
            }
            Err(error) => match error.fault() {
                // The target does not use this library, so we shall never know.
                None | Some(Fault::OutOfRange) => return false,
                Some(Fault::Stopped) => BLOCKED,
                Some(fault) => fault.status_word(Op::Signal).cast_unsigned(),
            },
        };
        let was_blocked = raw::with_memory(task, self.status, 4, |word| {
            let swap = |word: &AtomicU32| word.compare_exchange(BLOCKED, next, AcqRel, Acquire);
            word.u32_at(0).is_some_and(|word| swap(word).is_ok())
        });
        let is_open = was_blocked == Some(true) && next == BLOCKED;
        let read_again = || task.start(&PBox::read(self.count, 8)).ok();
        is_open
            .then(read_again)
            .flatten()
            .map(|reading| self.reading = reading)
            .is_some()
    }
}
