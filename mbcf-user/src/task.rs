//! A task: sending PBoxes, and waiting.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use mbcf_proto::{Class, Key, NodeId, Op, TaskId};
use mbcf_shm::turn::Sequel;
use mbcf_shm::wake::Events;

use crate::backend::Change;
use crate::session::{Audience, Piece, Session, Ticket};
use crate::thread::lock;
use crate::{Counts, Error, Fence, Options, PBox, Pending, Reply, Result};

/// How long a peer is waited for before it is probed: too seldom to cost anything, and soon enough
/// for a person.
const PROBE_PERIOD: Duration = Duration::from_millis(200);

/// A member of the cluster, with memory of its own and a number by which peers reach it.
///
/// Clones share the one task, and any thread may use it. Its operations on another task take
/// effect once each, in the order they were sent. It detaches when it is closed, or when its last
/// clone and the last thing made from it are dropped; either way its writes and atomics
/// complete first.
#[derive(Clone)]
pub struct Task {
    pub(crate) session: Arc<Session>,
}

impl Task {
    /// Attaches to the daemon that `MBCF_SOCKET` names, or to the default one, and on a direct
    /// lane if `MBCF_DIRECT` is 1. [`Options`] makes those choices in code.
    pub fn attach() -> Result<Self> {
        Options::new().attach()
    }

    /// The node that it is on.
    pub fn node(&self) -> NodeId {
        self.session.node
    }

    /// Its physical task number.
    pub fn id(&self) -> TaskId {
        self.session.task
    }

    /// The key that peers need to reach it.
    pub fn key(&self) -> Key {
        Key(self.session.key.load(Relaxed))
    }

    /// Changes its key. From the moment this returns, every handle with the old one is refused.
    pub fn set_key(&self, key: Key) -> Result<()> {
        let session = &self.session;
        // The lock keeps two threads from leaving the engine and the session with different keys.
        let _changing = session.lock(&session.rekeying)?;
        session.change(Change::Key(key))?;
        session.key.store(key.0, Relaxed);
        Ok(())
    }

    /// Changes its key to a random one, and returns that.
    pub fn renew_key(&self) -> Result<Key> {
        let key = Key(mbcf_os::process::random_u64() as u32);
        self.set_key(key).map(|()| key)
    }

    /// Whether it may send kernel commands, as root's tasks may.
    pub fn is_privileged(&self) -> bool {
        self.session.privileged
    }

    /// Whether it has a direct lane.
    pub fn is_direct(&self) -> bool {
        self.session.backend.is_direct()
    }

    /// Sends an operation and waits until it has taken effect.
    #[inline]
    pub fn call(&self, pbox: &PBox<'_>) -> Result<Reply> {
        let piece = Piece::whole(pbox);
        let len = if piece.fetches { piece.len } else { 0 };
        Reply::filled(len, |room| {
            let status = self.session.transfer(pbox, room)?;
            match pbox.op() {
                Op::StreamRead => Ok((status, len.min(status as usize))),
                _ => Ok((status, len)),
            }
        })
    }

    /// Sends an operation and returns at once. If it fails, the next fence says so.
    ///
    /// It waits only for room among the operations that may be under way to its target, or to its
    /// end if it moves more than 64 KiB of memory that is not exported.
    #[inline]
    pub fn post(&self, pbox: &PBox<'_>) -> Result<()> {
        match self.issue(pbox, Audience::Fence, true)? {
            Some(_) => Ok(()),
            None => self.post_long(pbox),
        }
    }

    /// As [`Task::post`], but [`Error::WouldBlock`] where that would wait for room.
    #[inline]
    pub fn try_post(&self, pbox: &PBox<'_>) -> Result<()> {
        self.issue(pbox, Audience::Fence, false).map(drop)
    }

    /// As [`Task::post`], returning the means to wait for this one operation.
    pub fn start(&self, pbox: &PBox<'_>) -> Result<Pending> {
        Ok(match self.issue(pbox, Audience::Later, true)? {
            Some(ticket) => self.pending(ticket, pbox),
            None => Pending::ended(self.session.clone(), self.call(pbox)),
        })
    }

    /// As [`Task::start`], but [`Error::WouldBlock`] where that would wait for room.
    pub fn try_start(&self, pbox: &PBox<'_>) -> Result<Pending> {
        let ticket = self.issue(pbox, Audience::Later, false)?;
        Ok(self.pending(ticket.ok_or(Error::WouldBlock)?, pbox))
    }

    /// Posts a chain of operations in one go. Those for one node share a frame as far as they
    /// fit (the guide's PBOX_LINK), and the chain may go to several nodes (MULTI_PACKET). If one
    /// is malformed, none is sent.
    pub fn post_chain(&self, chain: &[PBox<'_>]) -> Result<()> {
        self.send_chain(chain, Audience::Fence, |_, _| {})
    }

    /// As [`Task::post_chain`], returning the means to wait for each.
    pub fn start_chain(&self, chain: &[PBox<'_>]) -> Result<Vec<Pending>> {
        let mut started = Vec::with_capacity(chain.len());
        self.send_chain(chain, Audience::Later, |ticket, pbox| {
            started.push(self.pending(ticket, pbox))
        })?;
        Ok(started)
    }

    /// Returns `None`, having sent nothing, if the operation is too long for one slot.
    #[inline]
    fn issue(&self, pbox: &PBox<'_>, audience: Audience, may_wait: bool) -> Result<Option<Ticket>> {
        let (session, piece) = (&*self.session, Piece::whole(pbox));
        session.admit(pbox)?;
        if pbox.descriptor.status != 0 {
            session.expect_status();
        }
        let ticket = if !may_wait {
            piece.check_short()?;
            let ticket = session.try_submit(&piece, audience);
            ticket.ok_or_else(|| self.no_room())?
        } else if piece.is_long() {
            return Ok(None);
        } else {
            session.submit(&piece, audience)?
        };
        session.backend.posted(&session.port, piece.len as u64);
        Ok(Some(ticket))
    }

    #[cold]
    fn no_room(&self) -> Error {
        self.session.request_ack();
        self.session.poll().err().unwrap_or(Error::WouldBlock)
    }

    #[cold]
    fn post_long(&self, pbox: &PBox<'_>) -> Result<()> {
        match self.session.transfer(pbox, &mut []) {
            Err(Error::Failed(failure)) => lock(&self.session.op_table).failures.remember(*failure),
            other => _ = other?,
        }
        Ok(())
    }

    fn send_chain(
        &self,
        chain: &[PBox<'_>],
        audience: Audience,
        mut sent: impl FnMut(Ticket, &PBox<'_>),
    ) -> Result<()> {
        let session = &*self.session;
        for pbox in chain {
            pbox.check(session.owner)?;
            Piece::whole(pbox).check_short()?;
        }
        chain.iter().try_for_each(|pbox| session.admit(pbox))?;
        if chain.iter().any(|pbox| pbox.descriptor.status != 0) {
            session.expect_status();
        }
        let mut rest = chain;
        while !rest.is_empty() {
            rest = &rest[session.submit_together(rest, audience, &mut sent)?..];
        }
        session.backend.flush(&session.port, Sequel::Work);
        Ok(())
    }

    pub(crate) fn pending(&self, ticket: Ticket, pbox: &PBox<'_>) -> Pending {
        let answered = pbox.command.reports_success() || pbox.fetches;
        Pending::under_way(self.session.clone(), ticket, answered)
    }

    /// Sends what has been posted, now.
    ///
    /// The operations of a rapid burst are held back so that they share frames, until the task
    /// next waits or polls, and for 0.1 ms at most.
    pub fn flush(&self) -> Result<()> {
        self.session.check_process()?;
        self.session.backend.flush(&self.session.port, Sequel::Work);
        self.session.check_attached()
    }

    /// Waits until every operation sent so far has ended. If any that was posted has failed
    /// since the last fence, the error lists them.
    pub fn fence(&self) -> Result<()> {
        self.fence_on(Fence::ALL, Duration::MAX)
    }

    /// As [`Task::fence`], for some of the operations and at most `timeout`.
    pub fn fence_on(&self, fence: Fence, timeout: Duration) -> Result<()> {
        self.session.fence(fence, timeout)
    }

    /// The EMB counters of one class at one level.
    pub fn counts(&self, level: u8, class: Class) -> Result<Counts> {
        if level >= mbcf_proto::Command::LEVELS {
            return Err(Error::invalid("an EMB level is from 0 to 7"));
        }
        self.session.poll()?;
        Ok(*self.session.reaped().counts_mut(level, class))
    }

    /// Waits until `condition` holds. It should look only at what MBCF changes: the task's
    /// exported memory, results and status words. Pass [`Duration::MAX`] to wait for ever.
    ///
    /// Prefer this to a spin loop of your own: it shares the core, sleeps when nothing comes, and
    /// on a direct lane it is what receives the frames.
    #[inline]
    pub fn wait_until(&self, timeout: Duration, mut condition: impl FnMut() -> bool) -> Result<()> {
        let events = Events::WRITE | Events::QUEUE | Events::COMPLETION;
        self.session
            .wait(events, timeout, || condition().then_some(()))
    }

    /// Waits until `check` gives something that a peer is to send, or until `probe` fails. Waiting
    /// sends nothing, so only a probe can find that the peer has gone.
    pub(crate) fn wait_probing<T>(
        &self,
        check: impl Fn() -> Option<T>,
        probe: impl Fn() -> Result<()>,
    ) -> Result<T> {
        loop {
            let waited = match self.wait_until(PROBE_PERIOD, || check().is_some()) {
                Err(Error::TimedOut) => probe(),
                outcome => outcome,
            };
            if let Some(found) = check() {
                return Ok(found);
            }
            waited?;
        }
    }

    /// Sleeps until an operation with [`PBox::wakeup`] arrives or `timeout` passes, and returns
    /// whether one did. One that came since the last sleep ends this one at once.
    #[doc(alias = "conditional_sleep")]
    pub fn sleep(&self, timeout: Duration) -> Result<bool> {
        let session = &*self.session;
        let woken = session.wait(Events::WAKEUP, timeout, || {
            let count = session.port.wakeups().load(Acquire);
            (session.wakeups_seen.swap(count, Relaxed) != count).then_some(())
        });
        match woken {
            Err(Error::TimedOut) => Ok(false),
            woken => woken.map(|()| true),
        }
    }

    /// Has the task's waiting threads and futures look at their conditions again.
    #[doc(hidden)]
    pub fn wake(&self) -> Result<()> {
        self.session.check_process()?;
        mbcf_lane::wake::threads(&self.session.port, Events::WRITE);
        Ok(())
    }

    /// The socket of its daemon.
    #[doc(hidden)]
    pub fn socket(&self) -> &std::path::Path {
        &self.session.socket
    }

    /// Fences, then detaches the task and all its clones. Peers can no longer reach its memory.
    pub fn close(self) -> Result<()> {
        self.session.close()
    }
}

impl fmt::Debug for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Task({} on node {})", self.id(), self.node())
    }
}
