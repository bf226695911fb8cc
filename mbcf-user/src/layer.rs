//! What a layer with a progress loop of its own needs. Not part of the stable interface.
//!
//! The ordinary calls each poll the link or send at once. Such a layer polls once, looks at
//! everything it waits for, and sends what came of it together.

use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use mbcf_engine::{Consumer, FailedInjection, Injection};
use mbcf_lane::Role;
use mbcf_os::futex;
use mbcf_proto::Nanos;
use mbcf_proto::layout::Descriptor;
use mbcf_shm::Span;
use mbcf_shm::wake::Events;

use crate::backend::{Backend, Change, Handling};
use crate::session::{self, Audience, Piece};
use crate::thread::lock;
use crate::{Error, PBox, Reply, Result, Task};

/// An operation under way. Unlike a [`Pending`](crate::Pending) it holds no reference to its task,
/// so it must be given back, to [`Task::redeem`] or [`Task::abandon`].
#[derive(Debug)]
pub struct Ticket(pub(crate) session::Ticket);

#[doc(hidden)]
impl Task {
    /// Receives and sends for a moment, if that is the task's to do, and returns the time.
    #[inline]
    pub fn poll(&self) -> Result<Nanos> {
        self.poll_handling(Events::empty(), None)
    }

    /// The same for a caller that acts on the `handled` events itself, so that they need wake no
    /// other thread. The `consumer` runs under the lane's lock, and must not call the task.
    #[inline]
    pub fn poll_handling(&self, handled: Events, consumer: Consumer<'_>) -> Result<Nanos> {
        let (time, handling) = (mbcf_lane::now(), Handling { handled, consumer });
        self.session.poll_at(time, handling).map(|()| time)
    }

    /// What a thread of the task waits for just now.
    #[inline]
    pub fn role(&self) -> Role {
        self.session.backend.role(&self.session.port)
    }

    /// Lets others have the core, for a thread in that `role`.
    #[inline]
    pub fn yield_core(&self, role: Role) {
        self.session.backend.yield_core(&self.session.port, role);
    }

    /// Tells the daemon that the task's job has more ranks than cores, and takes turns on them.
    pub fn set_oversubscribed(&self) {
        self.session.port.set_oversubscribed();
    }

    /// How many of the task's operations have ended.
    #[inline]
    pub fn ended(&self) -> u64 {
        self.session.reaped().ended()
    }

    /// As [`Task::try_start`], but it is sure to leave only after [`Task::announce`] or
    /// [`Task::flush`]. Gives `None` if there is no room.
    #[inline]
    pub fn try_submit(&self, pbox: &PBox<'_>) -> Result<Option<Ticket>> {
        let piece = Piece::whole(pbox);
        self.session.admit(pbox)?;
        piece.check_short()?;
        Ok(self.session.try_submit(&piece, Audience::Later).map(Ticket))
    }

    /// As [`Task::try_submit`], for a write or a record that `pbox` gives no data. `fill` puts
    /// its `len` bytes straight into the port.
    #[inline(always)]
    pub fn try_gather(
        &self,
        pbox: &PBox<'_>,
        len: usize,
        fill: impl FnOnce(Span<'_>),
    ) -> Result<Option<Ticket>> {
        let session = &*self.session;
        session.check_process()?;
        session.check_attached()?;
        let piece = Piece {
            descriptor: &Descriptor {
                len: len as u64,
                ..pbox.descriptor
            },
            len,
            bytes: Some([].as_slice().into()),
            ..Piece::whole(pbox)
        };
        piece.check_short()?;
        let mut op_table = session.reaped();
        let Some((slot, ticket)) = op_table.prepare(&piece, Audience::Later) else {
            return Ok(None);
        };
        let addr = session.port.descriptor(slot).data;
        let room = session.port.data(addr, len as u64);
        fill(room.expect("a prepared slot has room for its data"));
        op_table.submit(&[slot]);
        Ok(Some(Ticket(ticket)))
    }

    /// On a lane, has `fill` write a FIFO record straight into a frame, and sends that. Returns false
    /// if it must take the port instead. [`mbcf_engine::Engine::inject`] has the rules.
    #[inline(always)]
    pub fn inject(&self, record: &Injection, fill: impl FnOnce(Span<'_>)) -> bool {
        match &self.session.backend {
            Backend::Direct(lane) => {
                self.session.check_process().is_ok() && lane.inject(record, fill)
            }
            Backend::Daemon(_) => false,
        }
    }

    /// Runs `act` on the injected records that have failed, for it to take out its own.
    pub fn with_failed_injections<T>(
        &self,
        act: impl FnOnce(&mut Vec<FailedInjection>) -> T,
    ) -> Option<T> {
        self.session.check_process().ok()?;
        (self.session.backend).with_engine(|engine| engine.failed_injections().map(act))?
    }

    /// How an operation ended, if it has. That takes its ticket.
    #[inline]
    pub fn redeem(&self, ticket: &mut Option<Ticket>) -> Option<Result<Reply>> {
        let ending = lock(&self.session.op_table).redeem(ticket.as_ref()?.0)?;
        *ticket = None;
        Some(ending.map_err(Error::Failed))
    }

    /// Says that nobody will ask how an operation ended. A failure goes to the next fence.
    pub fn abandon(&self, ticket: Ticket) {
        if self.session.check_process().is_ok() {
            lock(&self.session.op_table).abandon(ticket.0);
        }
    }

    /// Sends what has been queued, `bytes` in all, as [`Task::post`] would. A layer that keeps
    /// sending also keeps its lane, as if it polled.
    #[inline]
    pub fn announce(&self, bytes: u64) {
        self.session.backend.posted(&self.session.port, bytes);
        if let Backend::Direct(direct) = &self.session.backend {
            direct.poll_if_due();
        }
    }

    /// As [`Task::wait_until`], for a caller to whom a timeout is no error.
    #[inline]
    pub fn wait_at_most(&self, timeout: Duration, condition: impl FnMut() -> bool) -> Result<()> {
        match self.wait_until(timeout, condition) {
            Err(Error::TimedOut) => Ok(()),
            outcome => outcome,
        }
    }

    /// Has its operations wait this long for a silent peer, if that is longer than the daemon's
    /// `peer-timeout`. A daemon of the first release refuses.
    pub fn set_peer_timeout(&self, timeout: Duration) -> Result<()> {
        self.session.change(Change::PeerTimeout(timeout))
    }

    /// Asks peers to acknowledge now what is under way.
    pub fn request_ack(&self) {
        self.session.request_ack();
    }

    /// Changes whenever an operation with TASK_WAKEUP arrives, or the task's sleepers are woken.
    pub fn wake_count(&self) -> u32 {
        let port = &self.session.port;
        (port.wakeups().load(Acquire)).wrapping_add(port.generation().current())
    }

    /// Sleeps for at most `timeout`, until one of `events` happens, unless the condition
    /// `is_ready` once the engine knows whom to wake. Unlike a wait, this neither polls a lane
    /// nor hands it to its own thread, so it suits a thread that stands by for the program.
    pub fn park(&self, events: Events, timeout: Duration, is_ready: impl FnOnce() -> bool) {
        let port = &self.session.port;
        let generation = port.generation().current();
        port.sleepers().register(events);
        if !is_ready() {
            futex::wait(port.generation().0, generation, timeout);
        }
    }

    /// As [`Task::park`], for a thread that polls before and after. On a lane it sleeps on the link
    /// itself, so a frame costs one wake-up and not two.
    pub fn nap(&self, events: Events, timeout: Duration, is_ready: impl FnOnce() -> bool) {
        match &self.session.backend {
            Backend::Daemon(_) => self.park(events, timeout, is_ready),
            Backend::Direct(_) if is_ready() => {}
            Backend::Direct(direct) => direct.sleep(timeout),
        }
    }

    /// Ends every [`Task::park`] that is under way.
    pub fn unpark(&self) {
        let generation = self.session.port.generation();
        generation.advance();
        futex::wake_all(generation.0);
    }

    /// Leaves a lane to its own thread, because the caller is going to sleep.
    pub fn hand_over(&self) {
        self.session.backend.hand_over();
    }

    /// Fails if the task has ended. Unlike [`Task::poll`], it leaves a lane alone.
    pub fn check_daemon(&self) -> Result<()> {
        self.session.look_for_daemon();
        self.session.check_attached()
    }

    /// The frames that a direct lane has put on the network. The daemon counts those of other tasks.
    pub fn frames_sent(&self) -> Option<u64> {
        (self.session.backend).with_engine(|it| it.counters().frames_sent)
    }

    /// How many of those were repeats.
    pub fn frames_repeated(&self) -> Option<u64> {
        (self.session.backend).with_engine(|it| it.counters().retransmits)
    }

    /// The bytes that a direct lane has written to streams.
    pub fn stream_bytes_sent(&self) -> Option<u64> {
        (self.session.backend).with_engine(|it| it.counters().stream_bytes_sent)
    }
}
