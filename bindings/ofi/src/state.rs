//! Everything that the provider has open, behind one lock.
//!
//! A process has one task, however many domains it opens: Open MPI opens two, and would otherwise
//! take two lanes and poll both.

use std::fmt::Display;
use std::io::Write;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use mbcf_engine::Nanos;
use mbcf_user::Task;
use slab::Slab;

use crate::address_vector::AddressVector;
use crate::completion_queue::Queue;
use crate::counter::Counter;
use crate::domain::Domain;
use crate::endpoint::Endpoint;
use crate::memory::Registration;
use crate::progress::Idling;

#[derive(Default)]
pub(crate) struct State {
    /// Attached while any domain is open.
    pub task: Option<Task>,
    pub domains: Slab<Domain>,
    pub endpoints: Slab<Endpoint>,
    pub registrations: Slab<Registration>,
    pub vectors: Slab<AddressVector>,
    pub sinks: Sinks,
    /// Until when the program is taken to be acting on a completion.
    pub grace: Option<Nanos>,
    pub idling: Idling,
}

/// Where completions go.
#[derive(Default)]
pub(crate) struct Sinks {
    pub queues: Slab<Queue>,
    pub counters: Slab<Counter>,
}

#[inline]
pub(crate) fn lock() -> MutexGuard<'static, State> {
    static STATE: LazyLock<Mutex<State>> = LazyLock::new(Mutex::default);
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// MPI libraries show only an error's number, so its cause and cure go to standard error.
#[cold]
pub(crate) fn tell(text: impl Display) {
    _ = std::io::stderr().write_all(format!("mbcf: {text}\n").as_bytes());
}
