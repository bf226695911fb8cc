//! Everything that the provider has open, behind one lock.
//!
//! A process has one task, however many domains it opens: Open MPI opens two, and would otherwise
//! take two lanes and poll both.

mod activity;
mod address_vector;
mod delay;
mod endpoint;
mod report;
mod sinks;

use std::ffi::c_int;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError, TryLockError};

use mbcf_match::WindowKey;
use mbcf_os::thread::Thread;
use mbcf_user::Task;
use rustc_hash::FxHashSet;
use slab::Slab;

use crate::settings::Settings;
use crate::statistics::Statistics;
pub(crate) use activity::{Activity, QUIET_UNTIL, look_again};
pub(crate) use address_vector::AddressVector;
pub(crate) use endpoint::{Endpoint, Registration, Side, Token};
pub(crate) use report::errno;
pub(crate) use sinks::{Counter, Failure, Queue, Sinks, WaitObject};

#[derive(Default)]
pub(crate) struct State {
    /// Attached while any domain is open.
    pub task: Option<Task>,
    pub progress_thread: Option<Thread>,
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

impl State {
    #[inline]
    pub fn any_endpoint(&self, holds: impl Fn(&Endpoint) -> bool) -> bool {
        self.endpoints.iter().any(|(_, it)| holds(it))
    }

    pub fn any_registration(&self, holds: impl Fn(&Registration) -> bool) -> bool {
        self.registrations.iter().any(|(_, it)| holds(it))
    }
}

pub(crate) struct Domain {
    /// The keys in use, if the program chooses them.
    pub chosen_keys: Option<FxHashSet<WindowKey>>,
    pub mr_mode: c_int,
    /// Peers' accesses can be counted.
    pub counts_accesses: bool,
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
