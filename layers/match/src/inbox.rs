//! Where an endpoint's records arrive: its FIFO, and a ring for each busy sender of its own node.
//!
//! A ring is memory that the two endpoints share, so its records take no frame and pass no engine.
//! A sender may put any record in either place, since serial numbers restore their order.

use mbcf_shm::record_ring::RecordReader;
use mbcf_user::{MAX_RECORD, NodeId, TaskId};

use crate::fifo::{FIFO_SHARE, Fifo};
use crate::record::Reader;
use crate::selector::PeerIndex;
use crate::task::published::{self, Locator, Published};
use crate::{Address, Error};

/// Room for all that a sender has credit for, and for what is lost where the ring wraps.
pub(crate) const RING_BYTES: usize = FIFO_SHARE + 2 * MAX_RECORD;

/// A sender is offered a ring at this record. Making one costs about as much as so many through the
/// FIFO, and a peer that only takes part in a job's start never gets that far.
pub(crate) const RING_AFTER: u64 = 16;

/// Every poll looks at each ring. This is enough for a three-dimensional halo exchange. An
/// endpoint writes to no more than this either, so its rings take at most 33 MiB of address space.
pub(crate) const MOST_RINGS: usize = 26;

struct Ring {
    reader: RecordReader,
    peer: PeerIndex,
    sender: (NodeId, TaskId),
    _published: Published,
}

pub(crate) struct Inbox {
    fifo: Fifo,
    rings: Vec<Ring>,
    /// The ring whose turn is next. The FIFO's comes after the last.
    turn: usize,
}

impl Inbox {
    pub fn new(fifo: Fifo) -> Self {
        let (rings, turn) = (Vec::new(), 0);
        Self { fifo, rings, turn }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.fifo.is_empty() && self.rings.iter().all(|ring| ring.reader.is_empty())
    }

    #[inline]
    pub fn rings(&self) -> usize {
        self.rings.len()
    }

    /// Has `act` read a record, and then frees it. Returns whether there was one.
    #[inline(always)]
    pub fn take(&mut self, act: impl FnOnce((NodeId, TaskId), Reader<'_>)) -> Result<bool, Error> {
        let has_fifo_record = !self.fifo.is_empty();
        let has_record = |index: &usize| !self.rings[*index].reader.is_empty();
        let passed = if has_fifo_record { 0 } else { self.turn };
        let mut order = (self.turn..self.rings.len()).chain(0..passed.min(self.rings.len()));
        let Some(index) = order.find(has_record) else {
            self.turn = 0;
            return match has_fifo_record {
                true => self.fifo.take(act).map(|()| true),
                false => Ok(false),
            };
        };
        self.turn = index + 1;
        let Ring { reader, sender, .. } = &mut self.rings[index];
        if !reader.take(|record| act(*sender, Reader([record, Default::default()]))) {
            self.rings.remove(index);
        }
        Ok(true)
    }

    /// Makes a ring for a peer, if it can.
    #[cold]
    pub fn add_ring(&mut self, peer: PeerIndex, address: Address) -> Option<Locator> {
        let has_room = self.rings.len() < MOST_RINGS;
        let (memory, published) = has_room.then(|| published::publish(RING_BYTES).ok())??;
        let locator = published.locator;
        self.rings.push(Ring {
            reader: RecordReader::new(memory),
            peer,
            sender: (address.node(), address.fifo().task()),
            _published: published,
        });
        Some(locator)
    }

    pub fn remove_ring(&mut self, peer: PeerIndex) {
        self.rings.retain(|ring| ring.peer != peer);
    }

    /// Has each ring's sender put something in the FIFO with its next record, since only that wakes
    /// a sleeper. The caller must then look once more.
    pub fn rest(&self) {
        self.rings.iter().for_each(|ring| ring.reader.rest());
    }
}
