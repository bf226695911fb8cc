//! An endpoint, and its table of peers.

mod arrival;
mod close;
mod liveness;
mod matching;
mod progress;
mod receive;
mod send;
mod windows;

use std::collections::VecDeque;
use std::fmt;
use std::ops::{Index, IndexMut};

use mbcf_proto::Nanos;
use rustc_hash::FxHashMap;
use slab::Slab;

use crate::address::VERSION;
use crate::context::Context;
use crate::exports::Exports;
use crate::fifo::{FIFO_SHARE, Fifo};
use crate::inbox::Inbox;
use crate::peer::Peer;
use crate::queues::{Posted, Unexpected};
use crate::selector::PeerIndex;
use crate::task::Task;
use crate::transmitter::Transmitter;
use crate::{Address, Counters, Delay, Error, Notice, Served, UNEXPECTED_LIMIT, Window, WindowKey};

/// Room for four senders' shares, and for the records that return credit.
const FIFO_BYTES: usize = 4 * FIFO_SHARE + 4096;

/// A place to send and receive matched messages. A task may have any number.
///
/// Each operation carries a token of type `T`, which comes back in its
/// [`Completion`](crate::Completion). Operations move on only inside the endpoint's calls, so call
/// [`wait`](Self::wait) or [`progress`](Self::progress) while any is under way at either end.
///
/// Messages from one endpoint to another match in the order they were sent, and receives in the
/// order they were posted. Dropping an endpoint waits until what it has sent has landed.
pub struct Endpoint<T: Clone> {
    /// It is polled while the rest takes records from it.
    task: Task,
    inbox: Inbox,
    core: Core<T>,
}

/// All but the inbox, which is borrowed while a record is acted on.
struct Core<T> {
    /// They go before the posted receives, whose buffers they may have exported.
    peers: Peers<T>,
    cx: Context<T>,
    /// The peers that have something to send or under way.
    busy: Vec<PeerIndex>,
    /// Those that are to be offered a ring.
    due_rings: Vec<PeerIndex>,
    posted: Posted<T>,
    unexpected: Unexpected,
    windows: FxHashMap<WindowKey, Window>,
    notices: VecDeque<Notice>,
    /// Each of these two is `None` unless it has been asked for.
    served: Option<VecDeque<Served>>,
    delays: Option<VecDeque<Delay>>,
    /// Why nothing more can be done at all.
    failure: Option<Error>,
    /// A message has come straight from its frame since the last progress.
    has_consumed: bool,
    /// The task's count of ended operations when we last looked at ours.
    reaped: u64,
    /// When the busy peers are next looked at, and the silent ones probed.
    attend_at: Nanos,
    probe_at: Nanos,
}

struct Peers<T> {
    all: Vec<Peer<T>>,
    by_address: FxHashMap<Address, PeerIndex>,
    /// The last one that was looked up. A program mostly answers whom it has just heard from.
    latest: Option<(Address, PeerIndex)>,
}

impl<T> Peers<T> {
    #[inline]
    fn find(&mut self, address: Address) -> Option<PeerIndex> {
        match self.latest {
            Some((latest, index)) if latest == address => Some(index),
            _ => self.look_up(address),
        }
    }

    #[inline(never)]
    fn look_up(&mut self, address: Address) -> Option<PeerIndex> {
        let index = *self.by_address.get(&address)?;
        self.latest = Some((address, index));
        Some(index)
    }

    fn indices(&self) -> impl Iterator<Item = PeerIndex> + use<T> {
        (0..self.all.len() as u32).map(PeerIndex)
    }
}

impl<T> Index<PeerIndex> for Peers<T> {
    type Output = Peer<T>;

    #[inline]
    fn index(&self, index: PeerIndex) -> &Peer<T> {
        &self.all[index.0 as usize]
    }
}

impl<T> IndexMut<PeerIndex> for Peers<T> {
    #[inline]
    fn index_mut(&mut self, index: PeerIndex) -> &mut Peer<T> {
        &mut self.all[index.0 as usize]
    }
}

impl<T: Clone> Endpoint<T> {
    /// Opens an endpoint. Nothing is set up for a peer before the first contact with it.
    pub fn open(task: &Task) -> Result<Self, Error> {
        let fifo = Fifo::export(task, FIFO_BYTES)?;
        let cx = Context {
            tx: Transmitter::new(task.clone(), Address::new(fifo.handle(), VERSION)),
            now: Nanos(0),
            counters: Counters::default(),
            completions: VecDeque::new(),
            held: 0,
            limit: UNEXPECTED_LIMIT,
            announced_limit: false,
            multis: Slab::new(),
            exports: Exports::default(),
            loopback: VecDeque::new(),
            failing: Vec::new(),
            outlives_peers: false,
        };
        let core = Core {
            peers: Peers {
                all: Vec::new(),
                by_address: FxHashMap::default(),
                latest: None,
            },
            cx,
            busy: Vec::new(),
            due_rings: Vec::new(),
            posted: Posted::default(),
            unexpected: Unexpected::default(),
            windows: FxHashMap::default(),
            notices: VecDeque::new(),
            served: None,
            delays: None,
            failure: None,
            has_consumed: false,
            reaped: 0,
            attend_at: Nanos(0),
            probe_at: Nanos(0),
        };
        let inbox = Inbox::new(fifo);
        Ok(Self {
            task: task.clone(),
            inbox,
            core,
        })
    }

    /// What peers send to.
    pub fn address(&self) -> Address {
        self.core.cx.tx.address
    }

    /// How many other tasks' endpoints on its own node it has been in contact with.
    #[doc(hidden)]
    pub fn neighbours(&self) -> usize {
        let own = self.address().fifo();
        let peers = self.core.peers.all.iter().map(|it| it.route.address.fifo());
        peers
            .filter(|it| it.node() == own.node() && it.task() != own.task())
            .count()
    }

    /// What it has counted so far.
    pub fn counters(&self) -> Counters {
        self.core.cx.counters
    }

    /// Sets how many bytes it holds for messages with no receive, in place of
    /// [`UNEXPECTED_LIMIT`]. Beyond that, peers' sends wait for their receives or for room.
    pub fn set_unexpected_limit(&mut self, bytes: usize) {
        self.core.cx.limit = bytes;
        self.core.announce_room();
    }
}

impl<T: Clone> Core<T> {
    #[inline]
    fn peer(&mut self, address: Address) -> PeerIndex {
        let known = self.peers.find(address);
        known.unwrap_or_else(|| self.add_peer(address))
    }

    #[cold]
    fn add_peer(&mut self, address: Address) -> PeerIndex {
        let index = PeerIndex(self.peers.all.len() as u32);
        let mut peer = Peer::new(index, address);
        peer.failure = self.failure.clone();
        if !address.is_compatible() {
            peer.fail(&mut self.cx, &Error::Version);
            peer.send_abort(&mut self.cx);
            self.report(Delay::Incompatible(address));
        }
        self.peers.all.push(peer);
        self.peers.by_address.insert(address, index);
        index
    }

    /// Has progress look at a peer until it has nothing more to do.
    #[inline]
    fn list(&mut self, index: PeerIndex) {
        if !std::mem::replace(&mut self.peers[index].is_listed, true) {
            self.busy.push(index);
        }
    }

    /// Queues on the task whatever can be sent to a peer.
    #[inline(always)]
    fn transmit(&mut self, index: PeerIndex) {
        let peer = &mut self.peers[index];
        if peer.has_work(&self.cx) && peer.failure.is_none() {
            peer.transmit(&mut self.cx);
        } else if !peer.route.has_operations() {
            return;
        }
        self.list(index);
    }

    /// Tells the peers that were told of the limit, if there is room again.
    #[inline]
    fn announce_room(&mut self) {
        if self.cx.announced_limit && !self.cx.is_at_limit() {
            self.cx.announced_limit = false;
            self.peers.indices().for_each(|index| self.transmit(index));
            self.cx.tx.flush();
        }
    }
}

impl<T: Clone> fmt::Debug for Endpoint<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({:?})", self.address())
    }
}
