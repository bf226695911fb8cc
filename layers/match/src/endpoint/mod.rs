//! An endpoint, and its table of peers.

mod arrival;
mod board;
mod matching;
mod progress;
mod receive;
mod send;
mod windows;

use std::collections::VecDeque;
use std::fmt;

use mbcf_engine::Nanos;
use rustc_hash::FxHashMap;

use crate::context::{Context, Outlet};
use crate::peer::{FIFO_SHARE, Peer};
use crate::task::{Fifo, Task};
use crate::{Address, Counters, Error, Notice, Window, WindowKey};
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
    failed_peers: Vec<(PeerIndex, Error)>,
    board: Board<T>,
    windows: FxHashMap<WindowKey, Window>,
    notices: VecDeque<Notice>,
    /// Why nothing more can be done at all.
    peer_error: Option<Error>,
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
            failed_peers: Vec::new(),
            board: Board::default(),
            windows: FxHashMap::default(),
            notices: VecDeque::new(),
            peer_error: None,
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
        peer.peer_error = self.peer_error.clone();
        self.peers.push(peer);
        self.index.insert(address, index);
        index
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
            self.failed_peers.push((index, error));
        }
    }
}

impl<T: Clone> fmt::Debug for Endpoint<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({:?})", self.address())
    }
}
