//! How a thread waits: it polls and spins while that pays, then sleeps on the port's futex.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mbcf_lane::{Pace, Pacer, now};
use mbcf_os::futex;
use mbcf_proto::Nanos;
use mbcf_shm::wake::Events;

use super::Session;
use crate::backend::Handling;
use crate::{Error, Result};

/// How often a waiting task checks that its daemon lives: soon enough for a person, and too seldom
/// to show in its CPU time.
pub(crate) const DAEMON_CHECK: Nanos = Nanos::millis(200);

thread_local! {
    static PACER: Cell<Pacer> = Cell::default();
}

impl Session {
    /// Waits until `check` gives something. Only `events` can change what it gives.
    #[inline]
    pub fn wait<T>(
        &self,
        events: Events,
        timeout: Duration,
        check: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        self.has_waited.store(true, Relaxed);
        self.wait_in_call(events, timeout, check)
    }

    /// Comes before an operation with a status word is posted. If the last has ended and the program
    /// never waited for it, the program spins on the word, and somebody else must serve its lane.
    pub fn expect_status(&self) {
        if !self.has_waited.swap(false, Relaxed) && self.backend.is_direct() && !self.is_busy() {
            self.backend.hand_over();
        }
    }

    /// As [`Session::wait`], for a blocking call's own operation.
    #[inline]
    pub(super) fn wait_in_call<T>(
        &self,
        events: Events,
        timeout: Duration,
        mut check: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        self.check_process()?;
        self.backend.end_run(&self.port);
        if let Some(found) = check() {
            return Ok(found);
        }
        let mut pacer = PACER.get();
        let found = self.wait_paced(&mut pacer, events, timeout.into(), &mut check);
        PACER.set(pacer);
        // When the task ends its operations fail, and the caller should hear of its own.
        found.or_else(|error| check().ok_or(error))
    }

    #[inline]
    fn wait_paced<T>(
        &self,
        pacer: &mut Pacer,
        events: Events,
        timeout: Nanos,
        check: &mut impl FnMut() -> Option<T>,
    ) -> Result<T> {
        let mut time = now();
        let deadline = time + timeout;
        if timeout == Nanos(0) && self.port.armed().is_registered() {
            // An event loop is about to sleep. Polling would take a lane from its background
            // thread, and leave it unserved until that noticed.
            self.backend.hand_over();
            return self.check_daemon(time).and(Err(Error::TimedOut));
        }
        pacer.worked(time);
        loop {
            if self.backend.poll(&self.port, time, Handling::default()) {
                pacer.worked(time);
            } else if time < deadline && self.pause(pacer, time) == Pace::Sleep {
                if let Some(found) = self.sleep(events, deadline, check)? {
                    return Ok(found);
                }
                pacer.worked(now());
            }
            if let Some(found) = check() {
                return Ok(found);
            }
            self.check_daemon(time)?;
            if time >= deadline {
                return Err(Error::TimedOut);
            }
            time = now();
        }
    }

    #[inline]
    fn pause(&self, pacer: &mut Pacer, time: Nanos) -> Pace {
        let role = self.backend.role(&self.port);
        pacer.pause(role, time, || self.backend.yield_core(&self.port, role))
    }

    /// Sleeps until woken or until `deadline`.
    #[cold]
    fn sleep<T>(
        &self,
        events: Events,
        deadline: Nanos,
        check: &mut impl FnMut() -> Option<T>,
    ) -> Result<Option<T>> {
        let generation = self.port.generation();
        let asleep_in = generation.current();
        self.port.sleepers().register(events);
        self.backend.hand_over();
        loop {
            let (found, time) = (check(), now());
            if found.is_some() || time >= deadline || generation.current() != asleep_in {
                return Ok(found);
            }
            self.check_daemon(time)?;
            futex::wait(
                generation.0,
                asleep_in,
                (deadline - time).min(DAEMON_CHECK).into(),
            );
        }
    }

    /// Makes progress without waiting, for calls that poll.
    #[inline]
    pub fn poll(&self) -> Result<()> {
        self.poll_at(now(), Handling::default())
    }

    #[inline]
    pub fn poll_at(&self, time: Nanos, handling: Handling<'_>) -> Result<()> {
        self.check_process()?;
        self.backend.poll(&self.port, time, handling);
        self.check_daemon(time)
    }

    /// A daemon that was killed wakes nobody, so every wait looks for itself now and then. Other
    /// work that can wait is done at the same time.
    #[inline]
    pub(super) fn check_daemon(&self, time: Nanos) -> Result<()> {
        if time.0 >= self.daemon_check_at.load(Relaxed) {
            self.daemon_check_at
                .store((time + DAEMON_CHECK / 2).0, Relaxed);
            self.look_for_daemon();
            self.withdraw_retired();
        }
        self.check_attached()
    }
}
