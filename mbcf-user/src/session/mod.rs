//! One attachment: the state behind a task and everything made from it.

pub(crate) mod bare;
mod op_table;
mod piece;
mod pool;
pub(crate) mod staging;
mod submit;
mod tracks;
mod wait;
mod waker;
mod withdraw;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use mbcf_lane::wake;
use mbcf_os::process::forks;
use mbcf_os::socket::Connection;
use mbcf_proto::{Command, Fault, Key, NodeId, TaskId};
use mbcf_shm::port::Port;
use mbcf_shm::wake::Events;

use crate::backend::{Attached, Backend, Change};
use crate::control::Control;
use crate::region::{Owner, Regions};
use crate::signal::Handlers;
use crate::thread::lock;
use crate::{Error, Fence, Handle, Result, dir, logical};
use op_table::OpTable;
pub(crate) use op_table::{Audience, Ticket};
pub(crate) use piece::Piece;
pub(crate) use wait::DAEMON_CHECK;
pub(crate) use waker::WakeCondition;

const ATTACHED: u8 = 0;
const DAEMON_GONE: u8 = 1;
const CLOSED: u8 = 2;

pub(crate) struct Session {
    pub node: NodeId,
    pub task: TaskId,
    pub key: AtomicU32,
    pub rekeying: Mutex<()>,
    pub uid: u32,
    pub privileged: bool,
    pub peer_timeout: Duration,
    pub socket: PathBuf,
    pub owner: Owner,
    pub port: Port,
    pub control: Control,
    pub backend: Backend,
    pub events: Connection,
    pub op_table: Mutex<OpTable>,
    pub regions: Mutex<Regions>,
    pub handlers: Mutex<Handlers>,
    pub logical: Mutex<logical::Table>,
    /// Held while a record is taken from the task queue.
    pub notices: Mutex<()>,
    pub directory: dir::State,
    /// The port's count of wake-ups when a sleep last ended.
    pub wakeups_seen: AtomicU32,
    wakers: Arc<Mutex<waker::Wakers>>,
    /// The process's count of forks when it attached.
    forks: u32,
    state: AtomicU8,
    /// When to look for the daemon next.
    daemon_check_at: AtomicU64,
    tracks: Mutex<tracks::Tracks>,
    uses_futures: AtomicBool,
    /// The program has waited in the library since it last sent a status word.
    has_waited: AtomicBool,
    /// The addresses of regions that have been dropped, and that operations still use.
    retired: Mutex<Vec<Range<u64>>>,
}

impl Session {
    pub fn new(
        socket: PathBuf,
        control: Control,
        Attached {
            answer,
            port,
            events,
            backend,
        }: Attached,
    ) -> Self {
        let owner = Owner::fresh();
        Self {
            node: NodeId(answer.node),
            task: TaskId(answer.task),
            key: AtomicU32::new(answer.key),
            rekeying: Mutex::default(),
            uid: answer.uid,
            privileged: answer.privileged != 0,
            peer_timeout: Duration::from_millis(answer.peer_timeout_ms.into()),
            socket,
            owner,
            op_table: Mutex::new(OpTable::new(port.clone(), owner)),
            port,
            control,
            backend,
            events,
            regions: Mutex::default(),
            handlers: Mutex::default(),
            logical: Mutex::default(),
            notices: Mutex::default(),
            directory: dir::State::default(),
            wakeups_seen: AtomicU32::new(0),
            wakers: Arc::default(),
            forks: forks(),
            state: AtomicU8::new(ATTACHED),
            daemon_check_at: AtomicU64::new(0),
            tracks: Mutex::default(),
            uses_futures: AtomicBool::new(false),
            has_waited: AtomicBool::new(false),
            retired: Mutex::default(),
        }
    }

    pub fn handle(&self, addr: u64, size: usize) -> Handle {
        Handle::new(
            self.node,
            self.task,
            Key(self.key.load(Acquire)),
            addr,
            size as u64,
        )
    }

    /// The table of operations, once it has taken in the completions that were waiting.
    #[inline(always)]
    pub fn reaped(&self) -> MutexGuard<'_, OpTable> {
        let mut op_table = lock(&self.op_table);
        op_table.reap();
        op_table
    }

    /// Comes before any lock: in a forked child, a thread that no longer exists may hold it.
    #[inline]
    pub fn check_process(&self) -> Result<()> {
        if forks() == self.forks {
            Ok(())
        } else {
            Err(Error::Forked)
        }
    }

    /// Takes a lock of the task's or of something made from it, unless this is a forked child.
    #[inline]
    pub fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> Result<MutexGuard<'a, T>> {
        self.check_process().map(|()| lock(mutex))
    }

    #[inline]
    pub fn check_attached(&self) -> Result<()> {
        match self.state.load(Acquire) {
            ATTACHED => Ok(()),
            state => Err(self.detached(state)),
        }
    }

    /// Fails what is under way. Every caller that finds the task detached does this, so an
    /// operation that slipped in at the last moment cannot be left waiting.
    #[cold]
    fn detached(&self, state: u8) -> Error {
        lock(&self.op_table).fail_all(Fault::DaemonGone, |descriptor| {
            if let Some(command) = Command::from_word(descriptor.command) {
                self.store_status(descriptor.status, Fault::DaemonGone.status_word(command.op));
            }
        });
        if state == CLOSED {
            Error::Closed
        } else {
            Error::DaemonGone
        }
    }

    pub fn look_for_daemon(&self) {
        if self.control.is_closed() {
            _ = self
                .state
                .compare_exchange(ATTACHED, DAEMON_GONE, AcqRel, Acquire);
            wake::threads(&self.port, Events::all());
        }
    }

    /// Tells whoever runs the engine.
    pub fn change(&self, change: Change) -> Result<()> {
        self.check_process()?;
        self.check_attached()?;
        self.backend.change(&self.control, change)
    }

    pub fn store_status(&self, addr: u64, status: i32) {
        let regions = lock(&self.regions);
        if let Some(word) = regions.space.own(addr, 4).and_then(|word| word.u32_at(0)) {
            word.store(status.cast_unsigned(), Release);
        }
    }

    /// Waits for the operations so far that `fence` covers, and reports those that were posted
    /// and failed.
    pub fn fence(&self, fence: Fence, timeout: Duration) -> Result<()> {
        let (before, mut has_asked) = (self.lock(&self.op_table)?.issued(), false);
        self.wait(Events::COMPLETION, timeout, || {
            let outcome = self.reaped().pass_fence(fence, before);
            if outcome.is_none() && !std::mem::replace(&mut has_asked, true) {
                self.request_ack();
            }
            outcome
        })?
    }

    /// Completes what is under way, then detaches.
    pub fn close(&self) -> Result<()> {
        self.check_process()?;
        let outcome = self.fence(Fence::ALL, Duration::MAX);
        if self.state.swap(CLOSED, AcqRel) != CLOSED {
            self.directory.close();
            self.backend.stop(&self.control);
            self.events.shutdown();
            wake::threads(&self.port, Events::all());
            // A handler that owns a region owns the task too, so only this can free them.
            let handlers = std::mem::take(&mut *lock(&self.handlers));
            drop(handlers);
        }
        outcome
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.check_process().is_ok() {
            lock(&self.op_table).forget_reads();
        }
        _ = self.close();
    }
}
