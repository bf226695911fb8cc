//! Where completions go: queues and counters, and the descriptors that announce them.

use std::collections::VecDeque;
use std::ffi::{CString, c_int};

use mbcf_match::{Address, Error};
use mbcf_os::bell::Bell;
use slab::Slab;

use crate::abi::*;

#[derive(Default)]
pub(crate) struct Sinks {
    pub queues: Slab<Queue>,
    pub counters: Slab<Counter>,
}

impl Sinks {
    /// Whether the program may be asleep on the descriptor of one.
    pub fn is_armed(&self) -> bool {
        self.queues.iter().any(|(_, it)| it.wait.is_armed)
            || self.counters.iter().any(|(_, it)| it.wait.is_armed)
    }

    #[inline]
    pub fn has_entries(&self) -> bool {
        self.queues.iter().any(|(_, it)| !it.entries.is_empty())
    }
}

pub(crate) struct Entry {
    pub public: CqEntry,
    /// The sender, with the address vector to find it in.
    pub source: Option<(usize, Address)>,
    /// It is an error if the sender is not there.
    pub needs_source: bool,
    pub failure: Option<Box<Failure>>,
}

pub(crate) struct Failure {
    pub errno: Errno,
    /// The bytes of a message that did not fit.
    pub overflow: usize,
    pub cause: Option<Error>,
}

impl Failure {
    /// One that its number says all about.
    pub fn plain(errno: c_int) -> Box<Self> {
        Box::new(Self {
            errno: Errno(errno),
            overflow: 0,
            cause: None,
        })
    }
}

/// It grows as needed, so it never overruns.
#[derive(Default)]
pub(crate) struct Queue {
    pub entries: VecDeque<Entry>,
    /// Each format is the beginning of the next, so it is known by its length.
    pub entry_size: usize,
    /// `fi_cq_signal` has been called, and has not yet ended a wait.
    pub signalled: bool,
    /// The cause of the last failure that was read.
    pub last_cause: CString,
    /// The sender that the last failure did not know.
    pub unknown_source: [u8; Address::BYTES],
    pub wait: WaitObject,
}

impl Queue {
    #[inline]
    pub fn push(&mut self, entry: Entry) {
        self.entries.push_back(entry);
        self.wait.signal();
    }
}

#[derive(Default)]
pub(crate) struct Counter {
    pub successes: u64,
    pub failures: u64,
    /// It has changed since the program last read it.
    pub has_news: bool,
    pub wait: WaitObject,
}

impl Counter {
    #[inline]
    pub fn count(&mut self, succeeded: bool) {
        self.change(succeeded, |count| count.wrapping_add(1));
    }

    /// Changes the count of successes, or else that of failures.
    #[inline]
    pub fn change(&mut self, of_successes: bool, change: impl FnOnce(u64) -> u64) {
        match of_successes {
            true => self.successes = change(self.successes),
            false => self.failures = change(self.failures),
        }
        self.has_news = true;
        self.wait.signal();
    }
}

/// Blocking calls wait by making progress, so only FI_WAIT_FD needs anything.
#[derive(Default)]
pub(crate) struct WaitObject {
    pub bell: Option<Bell>,
    /// `fi_trywait` has let the program sleep, and nothing has happened since.
    pub is_armed: bool,
}

impl WaitObject {
    pub fn open(kind: c_int) -> Outcome<Self> {
        let bell = match kind {
            FI_WAIT_NONE | FI_WAIT_UNSPEC | FI_WAIT_YIELD => None,
            FI_WAIT_FD => Some(Bell::new().or(Err(Errno(FI_EMFILE)))?),
            _ => return Err(Errno(FI_ENOSYS)),
        };
        let is_armed = false;
        Ok(Self { bell, is_armed })
    }

    /// Makes the descriptor readable, if the program may be asleep on it.
    #[inline]
    pub fn signal(&mut self) {
        if self.is_armed {
            self.is_armed = false;
            self.bell.iter().for_each(Bell::ring);
        }
    }
}
