//! Runs a member's protocol on a thread of its own, so that a program that computes holds up
//! neither its part of the tree nor the ordering.
//!
//! The program's threads step the same protocol under the same lock, and send what comes of that.
//! Only the member's thread receives.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mbcf_user::raw::Backoff;
use mbcf_user::{PBox, Task};

use crate::post::{self, Input, Post};
use crate::protocol::{Machine, Output, Protocol, Stop};
use crate::seats::{Held, Kind, Seats};
use crate::{Error, Member, Result};

/// How many messages are taken before the program has a turn.
const TURN: usize = 256;

/// How long a member that is dropped tries to leave before it just ends.
const FAREWELL: Duration = Duration::from_secs(10);

pub(crate) struct Runner<M: Machine> {
    pub me: Member,
    task: Task,
    shared: Arc<Shared<M>>,
    thread: Option<JoinHandle<()>>,
}

struct Shared<M> {
    core: Mutex<Core<M>>,
    /// Signalled after every delivery, and at the end.
    changed: Condvar,
}

struct Core<M> {
    protocol: Protocol<M>,
    /// `None` once the member has stopped and its thread has noticed.
    post: Option<Post>,
    /// What stopped it, if that was the task's end.
    detached: Option<fn() -> mbcf_user::Error>,
}

impl<M: Machine + Send + 'static> Runner<M> {
    /// Joins a group, or founds it. Each attempt is a new member, with a machine of its own.
    pub fn join(
        task: &Task,
        name: &str,
        kind: Kind,
        timeout: Duration,
        mut machine: impl FnMut(Member) -> Result<M>,
    ) -> Result<Self> {
        let (mut seats, mut backoff) = (Seats::new(task, name, kind)?, Backoff::slow(timeout));
        let _door = seats.hold_door(&mut backoff)?;
        loop {
            let contact = seats.find_member(&mut backoff)?;
            let post = Post::open(task)?;
            let (me, seat) = (post.me(), seats.take(post.me())?);
            let runner = Self::start(task, post, seat, Protocol::new(me, contact, machine(me)?))?;
            let admitted = runner.wait(backoff.left().unwrap_or_default(), |protocol| {
                let was_refused = protocol.stopped() == Some(&Stop::NotAdmitted);
                (protocol.is_admitted() || was_refused).then_some(Ok(!was_refused))
            });
            if admitted? {
                return Ok(runner);
            }
            drop(runner);
            backoff.pause()?;
        }
    }

    fn start(task: &Task, post: Post, seat: Held, protocol: Protocol<M>) -> Result<Self> {
        let me = post.me();
        let mut core = Core {
            protocol,
            post: Some(post),
            detached: None,
        };
        core.act();
        let shared = Arc::new(Shared {
            core: Mutex::new(core),
            changed: Condvar::new(),
        });
        let (theirs, their_task) = (shared.clone(), task.clone());
        let thread = thread::Builder::new().name("mbcf-group".into());
        let thread = thread.spawn(move || {
            theirs.run(&their_task);
            drop(seat);
        });
        Ok(Self {
            me,
            task: task.clone(),
            shared,
            thread: Some(thread.map_err(mbcf_user::Error::from)?),
        })
    }
}

impl<M: Machine> Runner<M> {
    /// Looks at the protocol, even if it has stopped.
    pub fn look<T>(&self, look: impl FnOnce(&mut Protocol<M>) -> T) -> T {
        look(&mut self.shared.lock().protocol)
    }

    /// Waits until `attempt` gives something, and then acts on what it did.
    pub fn wait<T>(
        &self,
        timeout: Duration,
        mut attempt: impl FnMut(&mut Protocol<M>) -> Option<Result<T>>,
    ) -> Result<T> {
        let (backoff, mut core) = (Backoff::new(timeout), self.shared.lock());
        loop {
            if let Some(outcome) = attempt(&mut core.protocol) {
                let before = core.protocol.committed();
                core.act();
                if core.protocol.committed() != before {
                    self.shared.changed.notify_all();
                }
                return outcome;
            }
            core.check()?;
            let woken = self.shared.changed.wait_timeout(core, backoff.left()?);
            core = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Returns once all that the member has sent is delivered, and the others will see it leave.
    pub fn leave(&self, timeout: Duration) -> Result<()> {
        self.wait(timeout, |protocol| {
            protocol.leave();
            Some(Ok(()))
        })?;
        self.wait(timeout, |protocol| {
            (protocol.stopped() == Some(&Stop::Left)).then_some(Ok(()))
        })
    }
}

impl<M: Machine> Drop for Runner<M> {
    fn drop(&mut self) {
        if !thread::panicking() && self.look(|it| it.is_admitted() && !it.is_leaving()) {
            _ = self.leave(FAREWELL);
        }
        self.look(|protocol| protocol.stop(Stop::Left));
        // Its completion wakes the thread. If the task has ended, that has woken it.
        let woken = self.task.call(&PBox::nop(self.me.address()));
        if !matches!(woken, Err(mbcf_user::Error::Forked)) {
            _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

impl<M: Machine> Shared<M> {
    /// A panic in the program's closure leaves the protocol as it was.
    fn lock(&self) -> MutexGuard<'_, Core<M>> {
        self.core.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, task: &Task) {
        let outcome = catch_unwind(AssertUnwindSafe(|| self.serve(task)));
        let mut core = self.lock();
        match outcome {
            Ok(Ok(())) => {}
            Ok(Err(error)) => core.fail(error),
            Err(_) => (core.protocol).stop(Stop::Failed("its thread panicked".into())),
        }
        // Closing the mailbox can wait for peers, which the program should not.
        let post = core.post.take();
        drop(core);
        self.changed.notify_all();
        drop(post);
    }

    fn serve(&self, task: &Task) -> mbcf_user::Result<()> {
        loop {
            let mut core = self.lock();
            let before = core.protocol.committed();
            let Some(deadline) = core.turn()? else {
                return Ok(());
            };
            let has_delivered = core.protocol.committed() != before;
            drop(core);
            if has_delivered {
                self.changed.notify_all();
            }
            post::wait(task, deadline, || {
                let Core { protocol, post, .. } = &mut *self.lock();
                protocol.stopped().is_some() || post.as_mut().is_some_and(Post::has_news)
            })?;
        }
    }
}

impl<M: Machine> Core<M> {
    /// Acts on what has arrived. Returns when to do so again, or `None` if the member has stopped.
    fn turn(&mut self) -> mbcf_user::Result<Option<Instant>> {
        for _ in 0..TURN {
            match self.post.as_mut().map_or(Ok(None), Post::receive)? {
                Some(Input::Message(from, message)) => self.protocol.receive(from, message),
                Some(Input::Lost(peer, verdict)) => self.protocol.lose(peer, verdict),
                None => break,
            }
        }
        self.act();
        let is_running = self.protocol.stopped().is_none();
        let post = self.post.as_mut().filter(|_| is_running);
        post.map(Post::run_timers).transpose()
    }

    /// Carries out what the protocol asks for.
    fn act(&mut self) {
        let Some(post) = &mut self.post else { return };
        for output in self.protocol.outputs() {
            match output {
                Output::Send(to, message) => post.send(to, &message),
                Output::Disconnect(peer) => post.disconnect(peer),
            }
        }
        if let Err(error) = post.flush() {
            self.fail(error);
        }
    }

    fn fail(&mut self, error: mbcf_user::Error) {
        use mbcf_user::Error::{Closed, DaemonGone};
        if self.protocol.stopped().is_none() {
            self.detached = match error {
                Closed => Some(|| Closed),
                DaemonGone => Some(|| DaemonGone),
                _ => None,
            };
            (self.protocol).stop(Stop::Failed(format!("its task failed ({error})")));
        }
    }

    fn check(&self) -> Result<()> {
        match (self.protocol.stopped(), self.detached) {
            (None, _) => Ok(()),
            (_, Some(error)) => Err(error().into()),
            (Some(Stop::Failed(why)), _) => Err(Error::Stopped(why.clone())),
            (Some(Stop::CutOff | Stop::NotAdmitted | Stop::Left), _) => Err(Error::CutOff),
        }
    }
}
