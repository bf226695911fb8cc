//! How a future waits: a thread sleeps on the port's futex for it, and calls its waker.
//!
//! That needs nothing of the executor. The thread exists only while futures wait, and to the
//! engine it is one more sleeper, so a program without futures pays nothing.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use mbcf_lane::now;
use mbcf_os::futex;
use mbcf_proto::Nanos;
use mbcf_shm::port::Port;
use mbcf_shm::wake::Events;
use slab::Slab;

use super::wait::DAEMON_CHECK;
use super::{Session, Ticket};
use crate::Result;
use crate::thread::{lock, spawn};

/// What is worth waking a future for. The end of the task always is.
#[derive(Clone, Copy)]
pub(crate) enum WakeCondition {
    /// Any of these. The port does not say which event came, so others may wake it too.
    Events(Events),
    /// The end of one operation, so that a thousand futures do not all wake for each.
    Ending(Ticket),
    Time(Nanos),
}

impl WakeCondition {
    fn events(self) -> Events {
        match self {
            Self::Events(events) => events,
            Self::Ending(_) => Events::COMPLETION,
            Self::Time(_) => Events::empty(),
        }
    }
}

/// The futures that wait for one task.
#[derive(Default)]
pub(crate) struct Wakers {
    /// A waker is taken when it is called.
    waiting: Slab<(WakeCondition, Option<Waker>)>,
    has_thread: bool,
}

/// A future's place among the wakers, which it takes when it first has to wait.
struct Waiter<'a> {
    session: &'a Arc<Session>,
    wake_condition: WakeCondition,
    place: Option<usize>,
}

impl Session {
    /// Ends when `check` gives something. That is called only from `poll`, and what it gives is
    /// returned by the same `poll`, so dropping the future loses nothing.
    pub async fn wait_async<T>(
        self: &Arc<Self>,
        wake_condition: WakeCondition,
        mut check: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        self.uses_futures.store(true, Relaxed);
        let mut waiter = Waiter {
            session: self,
            wake_condition,
            place: None,
        };
        poll_fn(move |cx| {
            self.check_process()?;
            if let Some(found) = check() {
                return Poll::Ready(Ok(found));
            }
            waiter.leave_waker(cx.waker().clone())?;
            // The waker is in place before the engine can answer the interest, and whatever
            // happened before it could see the interest is found by looking once more.
            self.port.sleepers().register(wake_condition.events());
            self.backend.hand_over();
            let attached = self.check_attached();
            match check() {
                Some(found) => Poll::Ready(Ok(found)),
                None => attached.map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending),
            }
        })
        .await
    }

    pub async fn pause_async(self: &Arc<Self>, pause: Duration) -> Result<()> {
        let end = now() + Nanos::from(pause);
        let is_over = || (now() >= end).then_some(());
        self.wait_async(WakeCondition::Time(end), is_over).await
    }
}

impl Waiter<'_> {
    /// Dropping a waker can drop other futures, so none is dropped while the lock is held.
    fn leave_waker(&mut self, waker: Waker) -> Result<()> {
        let (session, wake_condition) = (self.session, self.wake_condition);
        let mut wakers = lock(&session.wakers);
        if !wakers.has_thread {
            let watcher = Watcher {
                session: Arc::downgrade(session),
                wakers: session.wakers.clone(),
                port: session.port.clone(),
                seen: session.port.generation().current(),
            };
            spawn("mbcf-wakers", move || watcher.run())?;
            wakers.has_thread = true;
        }
        let is_new = self.place.is_none();
        let place = *self
            .place
            .get_or_insert_with(|| wakers.waiting.insert((wake_condition, None)));
        let old = wakers.waiting[place].1.replace(waker);
        drop(wakers);
        drop(old);
        if is_new && matches!(wake_condition, WakeCondition::Time(_)) {
            // The thread may have chosen a longer sleep.
            session.port.generation().advance();
            futex::wake_all(session.port.generation().0);
        }
        Ok(())
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if let (Some(place), Ok(())) = (self.place, self.session.check_process()) {
            let removed = lock(&self.session.wakers).waiting.remove(place);
            drop(removed);
        }
    }
}

/// The thread.
struct Watcher {
    session: Weak<Session>,
    wakers: Arc<Mutex<Wakers>>,
    port: Port,
    /// The generation for which the wakers have been called.
    seen: u32,
}

impl Watcher {
    fn run(mut self) {
        let mut due = Vec::new();
        while let Some(next) = self.gather(&mut due) {
            due.drain(..).for_each(Waker::wake);
            futex::wait(self.port.generation().0, self.seen, (next - now()).into());
        }
    }

    /// Takes the wakers that are due, and returns when to look again. `None` ends the thread.
    fn gather(&mut self, due: &mut Vec<Waker>) -> Option<Nanos> {
        let (generation, time) = (self.port.generation().current(), now());
        let was_woken = std::mem::replace(&mut self.seen, generation) != generation;
        let mut wakers = lock(&self.wakers);
        if wakers.waiting.is_empty() {
            // It stays for one quiet daemon check, so that a busy program does not start one for each wait.
            wakers.has_thread = was_woken;
            return was_woken.then_some(time + DAEMON_CHECK);
        }
        // A future that waits keeps the session, and cannot go while we hold the lock. So the
        // task is never detached from here, later than its owner expects.
        let session = self.session.upgrade()?;
        let is_detached = session.check_daemon(time).is_err();
        let mut next = time + DAEMON_CHECK;
        // The wake-up has used the interest up, and not all who wait for an operation are woken.
        let has_ticket = |(_, (wake_condition, waker)): (_, &(WakeCondition, Option<Waker>))| {
            matches!(wake_condition, WakeCondition::Ending(_)) && waker.is_some()
        };
        if wakers.waiting.iter().any(has_ticket) {
            self.port.sleepers().register(Events::COMPLETION);
        }
        let op_table = session.reaped();
        for (_, (wake_condition, waker)) in &mut wakers.waiting {
            let is_due = match *wake_condition {
                WakeCondition::Events(_) => was_woken,
                WakeCondition::Ending(ticket) => !op_table.is_under_way(ticket),
                WakeCondition::Time(end) if end > time => {
                    next = next.min(end);
                    false
                }
                WakeCondition::Time(_) => true,
            };
            due.extend(waker.take_if(|_| is_due || is_detached));
        }
        Some(next)
    }
}
