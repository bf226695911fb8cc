//! An endpoint, and the calls that start operations on it.

mod arrival;
mod board;
mod matching;
mod progress;
mod receive;

use std::collections::VecDeque;
use std::fmt;

use mbcf_engine::Nanos;
use rustc_hash::FxHashMap;

use crate::context::{Context, Outlet};
use crate::peer::{FIFO_SHARE, Job, Peer, Send};
use crate::record::Action;
use crate::task::{Fifo, Task};
use crate::{
    Address, Atomic, Buffer, Counters, EAGER_LIMIT, Envelope, Error, Notice, Place, Window,
    WindowKey,
};
use board::Board;
pub use board::Claim;

/// Room for four senders' shares, and for the records that return credit.
const FIFO_BYTES: usize = 4 * FIFO_SHARE as usize + 4096;

/// A place to send and receive matched messages. A task may have any number.
///
/// Each operation carries a token of type `T`, which comes back in its
/// [`Completion`](crate::Completion). Operations move on only inside the endpoint's calls, so call
/// [`wait`](Self::wait) or [`progress`](Self::progress) while any is under way at either end.
///
/// Messages from one endpoint to another match in the order they were sent, and receives in the
/// order they were posted. Dropping an endpoint waits until what it has sent has landed.
pub struct Endpoint<T: Clone> {
    fifo: Fifo,
    core: Core<T>,
}

/// A peer's place in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct PeerIndex(usize);

/// All but the FIFO, which is borrowed while a record is acted on.
struct Core<T> {
    cx: Context<T>,
    peers: Vec<Peer<T>>,
    index: FxHashMap<Address, PeerIndex>,
    /// The peers that have something to send or under way.
    busy: Vec<PeerIndex>,
    /// Those that have failed, and whose last records are still to be read.
    doomed: Vec<(PeerIndex, Error)>,
    board: Board<T>,
    windows: FxHashMap<WindowKey, Window>,
    notices: VecDeque<Notice>,
    /// Why nothing more can be done at all.
    fate: Option<Error>,
    /// The task's count of ended operations when we last looked at ours.
    reaped: u64,
    /// Whether the last progress left that look to the next.
    put_off: bool,
    probe_at: Nanos,
}

impl<T: Clone> Endpoint<T> {
    /// Opens an endpoint. Nothing is set up for a peer before the first contact with it.
    pub fn open(task: &Task) -> Result<Self, Error> {
        let fifo = task.fifo(FIFO_BYTES)?;
        let cx = Context {
            outlet: Outlet::new(task.clone(), Address::of(fifo.handle())),
            counters: Counters::default(),
            completions: VecDeque::new(),
            scratch: Vec::new(),
            looped: VecDeque::new(),
        };
        let core = Core {
            cx,
            peers: Vec::new(),
            index: FxHashMap::default(),
            busy: Vec::new(),
            doomed: Vec::new(),
            board: Board::default(),
            windows: FxHashMap::default(),
            notices: VecDeque::new(),
            fate: None,
            reaped: 0,
            put_off: false,
            probe_at: Nanos(0),
        };
        Ok(Self { fifo, core })
    }

    /// What peers send to.
    pub fn address(&self) -> Address {
        self.core.cx.outlet.address
    }

    /// What it has counted so far.
    pub fn counters(&self) -> Counters {
        self.core.cx.counters
    }

    /// Starts to send a message.
    ///
    /// One of at most [`EAGER_LIMIT`] bytes completes as soon as it has left, if the peer can hold
    /// it. Any other stays here until a receive has matched it.
    #[inline]
    pub fn send(&mut self, to: Address, envelope: Envelope, buffer: impl Into<Buffer>, token: T) {
        let (index, buffer) = (self.core.peer(to), buffer.into());
        let peer = &mut self.core.peers[index.0];
        if let Some(error) = &peer.fate {
            return self.core.cx.complete(token, buffer, Err(error.clone()));
        }
        peer.send(Send {
            envelope,
            buffer,
            token,
        });
        self.core.pump_and_send(index);
    }

    /// Sends a copy of at most [`EAGER_LIMIT`] bytes now, with no completion, or gives
    /// [`Error::WouldBlock`].
    #[inline]
    pub fn try_send(&mut self, to: Address, envelope: Envelope, bytes: &[u8]) -> Result<(), Error> {
        if bytes.len() > EAGER_LIMIT || envelope.confirmed {
            return Err(Error::Invalid(
                "use `send` for more than 16 KiB, or to have it confirmed",
            ));
        }
        let core = &mut self.core;
        let index = core.peer(to);
        let peer = &mut core.peers[index.0];
        if let Some(error) = &peer.fate {
            return Err(error.clone());
        }
        let fill = |record: &mut Vec<u8>| record.extend_from_slice(bytes);
        let sent = peer.is_clear()
            && (peer.outbound).send_eager(
                &mut peer.link,
                &mut core.cx,
                envelope,
                bytes.len(),
                fill,
            )?;
        core.cx.outlet.send(false);
        core.list(index);
        if sent {
            return Ok(());
        }
        // A sender that only tries again must still learn that its peer has died.
        core.peers[index.0].tried = true;
        Err(Error::WouldBlock)
    }

    /// For a caller that can do nothing but repeat [`try_send`](Self::try_send) with `len` bytes.
    /// After each second in which the peer receives nothing, it is made to hold another 8 MiB.
    pub fn insist(&mut self, to: Address, len: usize) {
        let index = self.core.peer(to);
        let now = self.core.cx.outlet.now;
        self.core.peers[index.0].link.insist(len, now);
    }

    /// Lets peers access a window through this endpoint, until it is closed.
    pub fn open_window(&mut self, window: &Window) {
        self.core.windows.insert(window.key(), window.clone());
    }

    /// Undoes [`open_window`](Self::open_window).
    pub fn close_window(&mut self, key: WindowKey) {
        self.core.windows.remove(&key);
    }

    /// Starts to fill `buffer` from a peer's window. Accesses to one peer take effect in order.
    #[inline]
    pub fn read(&mut self, peer: Address, from: Place, buffer: impl Into<Buffer>, token: T) {
        self.core
            .access(peer, Job::new(Action::Read, from, buffer.into(), token));
    }

    /// Starts to write `buffer` to a peer's window. It completes once the bytes are there, and
    /// with a `notice` the peer then gets a [`Notice`].
    #[inline]
    pub fn write(
        &mut self,
        peer: Address,
        to: Place,
        buffer: impl Into<Buffer>,
        notice: Option<u64>,
        token: T,
    ) {
        let job = Job::new(Action::Write, to, buffer.into(), token);
        self.core.access(peer, Job { notice, ..job });
    }

    /// Starts an atomic operation on a peer's window. The old values go to `result`, if given.
    #[inline]
    pub fn atomic(
        &mut self,
        peer: Address,
        at: Place,
        atomic: Atomic,
        result: Option<Buffer>,
        notice: Option<u64>,
        token: T,
    ) {
        let action = if result.is_some() {
            Action::FetchAtomic
        } else {
            Action::Atomic
        };
        let job = Job::new(action, at, result.unwrap_or_default(), token);
        self.core.access(
            peer,
            Job {
                atomic: Some(atomic),
                notice,
                ..job
            },
        );
    }

    /// The oldest notice that has not been taken.
    #[inline]
    pub fn take_notice(&mut self) -> Option<Notice> {
        self.core.notices.pop_front()
    }
}

impl<T: Clone> Core<T> {
    #[inline]
    fn peer(&mut self, address: Address) -> PeerIndex {
        match self.index.get(&address) {
            Some(index) => *index,
            None => self.meet(address),
        }
    }

    #[cold]
    fn meet(&mut self, address: Address) -> PeerIndex {
        let (index, mut peer) = (PeerIndex(self.peers.len()), Peer::new(address));
        peer.fate = self.fate.clone();
        self.peers.push(peer);
        self.index.insert(address, index);
        index
    }

    #[inline]
    fn access(&mut self, address: Address, job: Job<T>) {
        let index = self.peer(address);
        let peer = &mut self.peers[index.0];
        if let Some(error) = &peer.fate {
            return self.cx.complete(job.token, job.buffer, Err(error.clone()));
        }
        peer.access(job);
        self.pump_and_send(index);
    }

    /// Has progress look at a peer until it has nothing more to do.
    #[inline]
    fn list(&mut self, index: PeerIndex) {
        if !std::mem::replace(&mut self.peers[index.0].listed, true) {
            self.busy.push(index);
        }
    }

    #[inline]
    fn pump_and_send(&mut self, index: PeerIndex) {
        let outcome = self.peers[index.0].pump(&mut self.cx);
        self.cx.outlet.send(false);
        self.check(index, outcome);
        self.list(index);
    }

    /// Any error in dealing with a peer is the end of it.
    #[inline]
    fn check(&mut self, index: PeerIndex, outcome: Result<(), Error>) {
        if let Err(error) = outcome {
            self.doomed.push((index, error));
        }
    }
}

impl<T: Clone> fmt::Debug for Endpoint<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({:?})", self.address())
    }
}
