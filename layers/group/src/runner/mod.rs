//! The program's side of a member: joining, waiting and leaving.
//!
//! The member's protocol runs on a thread of its own, so that a program that computes holds up
//! neither its part of the tree nor the ordering. The program's threads step the same protocol under
//! the same lock, and send what comes of that. Only the member's thread receives.

mod member_thread;
mod wait;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use mbcf_mailbox::unblock;
use mbcf_user::Task;
use mbcf_user::raw::Backoff;

use crate::protocol::{Machine, Protocol, Stop};
use crate::roster::Roster;
use crate::{Error, Founding, Member, Result};
use member_thread::Shared;
pub(crate) use wait::{Wait, blocking};

/// How long a member that is dropped tries to leave before it just ends: the default of the daemon's
/// peer timeout, so that it outlasts the death of another member's node.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Runner<M: Machine + Send + 'static> {
    pub has_founded: bool,
    /// The limit of each blocking wait.
    pub timeout: Duration,
    task: Task,
    pub shared: Arc<Shared<M>>,
    /// It may be dropped on an executor's thread, where it must not wait.
    is_async: AtomicBool,
}

impl<M: Machine + Send + 'static> Runner<M> {
    /// Joins a group, or founds it. Each attempt is a new member, with a machine of its own.
    pub fn join(
        mut roster: Roster,
        founding: Founding,
        timeout: Duration,
        is_cancelled: &dyn Fn() -> bool,
        mut machine: impl FnMut(Member) -> Result<M>,
    ) -> Result<Self> {
        let (id, mut backoff) = (roster.id(), Backoff::slow(timeout));
        while !is_cancelled() {
            // One that waits for a member must not keep the founder out meanwhile.
            let may_found = id.may_found(founding);
            if may_found || roster.find_member(&mut backoff)?.is_some() {
                let _lock = roster.lock(&mut backoff)?;
                let contact = roster.find_member(&mut backoff)?;
                if may_found || contact.is_some() {
                    let runner = Self {
                        has_founded: contact.is_none(),
                        timeout: Duration::MAX,
                        task: roster.task.clone(),
                        shared: Shared::start(&roster, contact, &mut machine)?,
                        is_async: AtomicBool::new(false),
                    };
                    if let Some(runner) = runner.await_admission(&backoff)? {
                        id.note_joined();
                        return Ok(runner);
                    }
                }
            }
            backoff.pause()?;
        }
        Err(Error::TimedOut)
    }

    /// [`Runner::join`] on a thread of its own, since the directory has no futures.
    pub async fn join_async(
        roster: Roster,
        founding: Founding,
        timeout: Duration,
        machine: impl FnMut(Member) -> Result<M> + Send + 'static,
    ) -> Result<Self> {
        unblock(move |is_cancelled| {
            let runner = Self::join(roster, founding, timeout, is_cancelled, machine)?;
            runner.is_async.store(true, Relaxed);
            Ok(runner)
        })
        .await
    }

    /// `None` if it was turned away.
    fn await_admission(mut self, backoff: &Backoff) -> Result<Option<Self>> {
        let left = || backoff.left().unwrap_or_default();
        let admitted = blocking(self.wait(Wait::Blocking(left()), |protocol| {
            let was_refused = protocol.stopped() == Some(&Stop::NotAdmitted);
            (protocol.is_admitted() || was_refused).then_some(Ok(!was_refused))
        }));
        if !matches!(admitted, Ok(true)) {
            self.timeout = left();
        }
        Ok(admitted?.then_some(self))
    }

    /// How the calls that block wait.
    pub fn blocks(&self) -> Wait {
        Wait::Blocking(self.timeout)
    }

    pub fn members(&self) -> Vec<Member> {
        self.shared.look(|protocol| protocol.members().to_vec())
    }

    /// Waits until `attempt` gives something, and then acts on what it did.
    pub async fn wait<T>(
        &self,
        wait: Wait,
        attempt: impl FnMut(&mut Protocol<M>) -> Option<Result<T>>,
    ) -> Result<T> {
        if let Wait::Async = wait {
            self.is_async.store(true, Relaxed);
        }
        self.shared.wait(wait, attempt).await
    }

    pub fn expel(&self, member: Member) -> Result<()> {
        blocking(self.wait(self.blocks(), |protocol| {
            let is_running = protocol.stopped().is_none();
            is_running.then(|| protocol.expel(member).or(Err(Error::CannotExpel(member))))
        }))
    }

    pub async fn silent_members_async(&self, max_wait: Duration) -> Result<Vec<Member>> {
        let shared = self.shared.clone();
        unblock(move |_| shared.silent_members(max_wait)).await
    }

    /// Returns once all that the member has sent is delivered, and the others will see it leave.
    pub async fn leave(mut self, wait: Wait) -> Result<()> {
        self.is_async.fetch_or(matches!(wait, Wait::Async), Relaxed);
        let outcome = self.shared.leave(wait).await;
        match (&outcome, wait) {
            (Err(Error::TimedOut), _) => self.timeout = Duration::ZERO,
            (_, Wait::Async) => {
                self.shared.end(&self.task, wait).await;
                // Nothing is left to wait for.
                self.is_async.store(false, Relaxed);
            }
            (_, Wait::Blocking(_)) => {}
        }
        outcome
    }
}

impl<M: Machine + Send + 'static> Drop for Runner<M> {
    fn drop(&mut self) {
        if self.task.wake().is_err() {
            // This is a forked child, in which the member's thread does not exist.
            return;
        }
        let (shared, task) = (self.shared.clone(), self.task.clone());
        let is_panicking = thread::panicking();
        let backoff = Backoff::new(self.timeout.min(LEAVE_TIMEOUT));
        let finish = move || {
            let wait = || Wait::Blocking(backoff.left().unwrap_or_default());
            if !is_panicking && shared.look(|it| it.is_admitted() && !it.is_leaving()) {
                _ = blocking(shared.leave(wait()));
            }
            blocking(shared.end(&task, wait()));
        };
        if !*self.is_async.get_mut() {
            finish();
        } else if thread::Builder::new().spawn(finish).is_err() {
            blocking(self.shared.end(&self.task, Wait::Blocking(Duration::ZERO)));
        }
    }
}
