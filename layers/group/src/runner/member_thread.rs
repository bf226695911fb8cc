//! A member's own thread, and the state that it shares with the program's.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use event_listener::{Event, EventListener, Listener};
use mbcf_user::Task;
use mbcf_user::raw::{Backoff, lock};

use super::wait::Wait;
use crate::founding::GroupId;
use crate::protocol::{Machine, Output, Protocol, Stop};
use crate::roster::{Registration, Roster};
use crate::transport::{Input, Transport};
use crate::{Error, Member, Result};

/// How many messages are taken before the program has a turn: some hundred microseconds' worth.
const TURN: usize = 256;

pub(crate) struct Shared<M> {
    pub me: Member,
    id: GroupId,
    core: Mutex<Core<M>>,
    /// Notified after every delivery, when the member stops, and when its thread ends.
    changed: Event,
}

struct Core<M> {
    protocol: Protocol<M>,
    /// `None` once the member has stopped and its thread has noticed.
    transport: Option<Transport>,
    /// What stopped it, if that was the task's end.
    detached: Option<fn() -> mbcf_user::Error>,
    /// The thread has closed the mailbox and given up the registration.
    has_ended: bool,
}

impl<M: Machine + Send + 'static> Shared<M> {
    /// Makes a new member, which joins through `contact` or founds the group.
    pub fn start(
        roster: &Roster,
        contact: Option<Member>,
        machine: impl FnOnce(Member) -> Result<M>,
    ) -> Result<Arc<Self>> {
        let transport = Transport::open(&roster.task)?;
        let (me, registration) = (transport.me(), roster.take(transport.me())?);
        let mut core = Core {
            protocol: Protocol::new(me, contact, machine(me)?),
            transport: Some(transport),
            detached: None,
            has_ended: false,
        };
        core.act();
        let shared = Arc::new(Self {
            me,
            id: roster.id(),
            core: Mutex::new(core),
            changed: Event::new(),
        });
        let (theirs, task) = (shared.clone(), roster.task.clone());
        let thread = thread::Builder::new().name("mbcf-group".into());
        (thread.spawn(move || theirs.run(task, registration))).map_err(mbcf_user::Error::from)?;
        Ok(shared)
    }

    /// A panic in the program's closure leaves the protocol as it was.
    fn lock(&self) -> MutexGuard<'_, Core<M>> {
        lock(&self.core)
    }

    /// Looks at the protocol, even if it has stopped.
    pub fn look<T>(&self, look: impl FnOnce(&mut Protocol<M>) -> T) -> T {
        look(&mut self.lock().protocol)
    }

    pub async fn wait<T>(
        &self,
        wait: Wait,
        mut attempt: impl FnMut(&mut Protocol<M>) -> Option<Result<T>>,
    ) -> Result<T> {
        self.until(wait, |core| {
            let before = core.protocol.committed();
            let Some(outcome) = attempt(&mut core.protocol) else {
                return core.check().err().map(Err);
            };
            core.act();
            if core.protocol.committed() != before {
                self.changed.notify(usize::MAX);
            }
            Some(outcome)
        })
        .await
    }

    async fn until<T>(
        &self,
        wait: Wait,
        mut attempt: impl FnMut(&mut Core<M>) -> Option<Result<T>>,
    ) -> Result<T> {
        let mut try_or_listen = || -> Result<Result<T>, EventListener> {
            let mut core = self.lock();
            attempt(&mut core).ok_or_else(|| self.changed.listen())
        };
        let start = Instant::now();
        loop {
            match (try_or_listen(), wait) {
                (Ok(outcome), _) => return outcome,
                (Err(change), Wait::Async) => change.await,
                (Err(change), Wait::Blocking(timeout)) => match start.checked_add(timeout) {
                    Some(deadline) if Instant::now() >= deadline => return Err(Error::TimedOut),
                    Some(deadline) => _ = change.wait_deadline(deadline),
                    None => change.wait(),
                },
            }
        }
    }

    pub async fn leave(&self, wait: Wait) -> Result<()> {
        let ask = |protocol: &mut Protocol<M>| {
            protocol.leave();
            Some(Ok(()))
        };
        self.wait(wait, ask).await?;
        self.wait(wait, |it| {
            (it.stopped() == Some(&Stop::Left)).then_some(Ok(()))
        })
        .await
    }

    /// Stops the member wherever it is, and waits for its thread.
    pub async fn end(&self, task: &Task, wait: Wait) {
        self.look(|protocol| {
            // The others have not answered its leaving, so they may be going on out of its reach.
            if protocol.stopped().is_none() && protocol.is_leaving() && protocol.members().len() > 1
            {
                self.id.note_cut_off();
            }
            protocol.stop(Stop::Left);
        });
        _ = task.wake();
        _ = self
            .until(wait, |core| core.has_ended.then_some(Ok(())))
            .await;
    }

    /// Greets every member, and returns those from which nothing has come after `max_wait`.
    pub fn silent_members(&self, max_wait: Duration) -> Result<Vec<Member>> {
        let mut silent = self.look(|protocol| protocol.members().to_vec());
        let (mut backoff, mut is_first) = (Backoff::slow(max_wait), true);
        loop {
            let mut core = self.lock();
            core.check()?;
            let Core {
                protocol,
                transport,
                ..
            } = &mut *core;
            let transport = transport.as_mut().ok_or(Error::CutOff)?;
            silent.retain(|one| *one != self.me && protocol.members().contains(one));
            // What came before the greeting does not count.
            silent.retain(|one| !transport.has_spoken(*one) || is_first);
            if std::mem::take(&mut is_first) {
                protocol.greet_all();
                core.act();
            }
            drop(core);
            if silent.is_empty() || backoff.pause().is_err() {
                return Ok(silent);
            }
        }
    }

    fn run(&self, task: Task, registration: Registration) {
        let outcome = catch_unwind(AssertUnwindSafe(|| self.serve(&task)));
        let mut core = self.lock();
        match outcome {
            Ok(Ok(())) => {}
            Ok(Err(error)) => core.fail(error),
            Err(_) => (core.protocol).stop(Stop::Failed("its thread panicked".into())),
        }
        // Closing the mailbox can wait for peers, which the program should not.
        let transport = core.transport.take();
        drop(core);
        self.changed.notify(usize::MAX);
        drop(transport);
        // The program that waits for this must be the last to hold the task, as dropping that fences.
        drop((registration, task));
        self.lock().has_ended = true;
        self.changed.notify(usize::MAX);
    }

    fn serve(&self, task: &Task) -> mbcf_user::Result<()> {
        loop {
            let mut core = self.lock();
            let before = core.protocol.committed();
            let next = core.turn();
            // Before the program can hear of it, and join again.
            if core.protocol.stopped() == Some(&Stop::CutOff) {
                self.id.note_cut_off();
            }
            let Some(max_wait) = next? else {
                return Ok(());
            };
            let has_delivered = core.protocol.committed() != before;
            drop(core);
            if has_delivered {
                self.changed.notify(usize::MAX);
            }
            task.wait_at_most(max_wait, || self.lock().has_news())?;
        }
    }
}

impl<M: Machine> Core<M> {
    /// Acts on what has arrived. Returns how soon to do so again, or `None` if the member has stopped.
    fn turn(&mut self) -> mbcf_user::Result<Option<Duration>> {
        let Some(transport) = &mut self.transport else {
            return Ok(None);
        };
        for _ in 0..TURN {
            match transport.receive()? {
                Some(Input::Message(from, message)) => self.protocol.receive(from, message),
                Some(Input::Lost(peer, verdict)) => self.protocol.lose(peer, verdict),
                None => break,
            }
        }
        self.act();
        let is_running = self.protocol.stopped().is_none();
        let transport = self.transport.as_mut().filter(|_| is_running);
        transport.map(Transport::run_timers).transpose()
    }

    /// Whether [`Core::turn`] has something to do.
    fn has_news(&mut self) -> bool {
        self.protocol.stopped().is_some()
            || self.transport.as_mut().is_some_and(Transport::has_news)
    }

    /// Carries out what the protocol asks for.
    fn act(&mut self) {
        let Some(transport) = &mut self.transport else {
            return;
        };
        for output in self.protocol.outputs() {
            match output {
                Output::Send(to, message) => transport.send(to, &message),
                Output::Disconnect(peer) => transport.disconnect(peer),
            }
        }
        if let Err(error) = transport.flush() {
            self.fail(error);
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
}
