//! Everything that the provider has open, behind one lock.
//!
//! A process has one task, however many domains it opens: Open MPI opens two, and would otherwise
//! take two lanes and poll both.

use std::fmt::Display;
use std::io::Write;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError, TryLockError};

use mbcf_user::Task;
use slab::Slab;

use crate::address_vector::AddressVector;
use crate::completion_queue::Queue;
use crate::counter::Counter;
use crate::domain::Domain;
use crate::endpoint::Endpoint;
use crate::memory::Registration;
use crate::progress::Activity;
use crate::settings::Settings;
use crate::statistics::Statistics;

#[derive(Default)]
pub(crate) struct State {
    /// Attached while any domain is open.
    pub task: Option<Task>,
    pub domains: Slab<Domain>,
    pub endpoints: Slab<Endpoint>,
    pub registrations: Slab<Registration>,
    pub vectors: Slab<AddressVector>,
    pub sinks: Sinks,
    pub settings: Settings,
    pub activity: Activity,
    /// `None` unless they are to be reported.
    pub statistics: Option<Statistics>,
}

/// Where completions go.
#[derive(Default)]
pub(crate) struct Sinks {
    pub queues: Slab<Queue>,
    pub counters: Slab<Counter>,
}

impl Sinks {
    /// Whether the program may be asleep on the descriptor of one.
    pub fn is_armed(&self) -> bool {
        self.queues.iter().any(|(_, it)| it.wait.is_armed())
            || self.counters.iter().any(|(_, it)| it.wait.is_armed())
    }

    #[inline]
    pub fn has_entries(&self) -> bool {
        self.queues.iter().any(|(_, it)| !it.entries.is_empty())
    }
}

static STATE: LazyLock<Mutex<State>> = LazyLock::new(Mutex::default);

#[inline]
pub(crate) fn lock() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives `None` if another thread has the lock.
pub(crate) fn try_lock() -> Option<MutexGuard<'static, State>> {
    match STATE.try_lock() {
        Ok(state) => Some(state),
        Err(TryLockError::Poisoned(error)) => Some(error.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

/// MPI libraries show only an error's number, so its cause and cure go to standard error.
#[cold]
pub(crate) fn tell(text: impl Display) {
    _ = std::io::stderr().write_all(format!("mbcf: {text}\n").as_bytes());
}
