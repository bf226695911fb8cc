//! The records between two endpoints: their order, their credits, and those that a FIFO refused.
//!
//! All senders share the receiver's FIFO, and each may fill a quarter of it. When more than four
//! do so at once the FIFO refuses records. Those are sent again, and the receiver puts what
//! overtook them back in order by its serial number.

use std::collections::VecDeque;

use mbcf_engine::Nanos;
use mbcf_shm::queue::record_size;
use mbcf_user::PBox;
use rustc_hash::FxHashMap;
use zerocopy::{Immutable, IntoBytes};

use super::staging::Chunk;
use crate::context::Context;
use crate::record::{Header, Id, Kind, Reader, Serial};
use crate::task::Pending;
use crate::{Address, Error};

/// The bytes of a FIFO that one sender may fill.
pub(crate) const FIFO_SHARE: u32 = 256 * 1024;

/// The bytes that a receiver holds for one sender's messages that have no receive yet.
const HEAP_SHARE: u32 = 8 << 20;

/// What such a message counts for, besides its data.
pub(crate) const MESSAGE_COST: usize = 128;

/// How long a sender that insists is kept waiting for each further share of the heap.
const TIMEOUT: Nanos = Nanos::millis(1000);

/// How long to leave a peer that has refused a record. It doubles while that goes on.
const PAUSE: [Nanos; 2] = [Nanos::micros(50), Nanos::millis(20)];

/// One resource in both directions, as running totals that wrap.
#[derive(Debug, Default)]
struct Credit {
    /// What we have taken at the peer, and how much of that it has given back.
    spent: u32,
    returned: u32,
    /// What we have given back to the peer, and how much of that it has been told.
    released: u32,
    reported: u32,
}

impl Credit {
    #[inline]
    fn allows(&self, cost: usize, limit: u32) -> bool {
        self.spent.wrapping_sub(self.returned) as usize + cost <= limit as usize
    }

    #[inline]
    fn is_due(&self, share: u32) -> bool {
        self.released.wrapping_sub(self.reported) >= share / 4
    }
}

/// What an MBCF operation that is under way is for.
#[derive(Debug)]
pub(crate) enum Purpose {
    Record,
    Probe,
    /// A piece of a message, from staging memory.
    Staged(Chunk),
    /// A piece of a message, from the buffer of this send.
    InPlace(Id),
    Access(Id),
}

pub(crate) struct Link {
    pub address: Address,
    /// The serial number of our next record, and of the peer's.
    pub next: Serial,
    pub heard: Serial,
    fifo: Credit,
    heap: Credit,
    heap_limit: u32,
    insisting_since: Option<Nanos>,
    /// In the order they were started, which is the order they end in.
    pub flights: VecDeque<(Pending, Purpose)>,
    /// Records of the protocol's own that wait for credit. Nothing overtakes them.
    backlog: VecDeque<(Kind, Vec<u8>)>,
    refused: VecDeque<PBox<'static>>,
    repeat_at: Nanos,
    pause: Nanos,
    /// The peer's records that overtook one that was refused.
    early: FxHashMap<Serial, Vec<u8>>,
}

impl Link {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            next: Serial(0),
            heard: Serial(0),
            fifo: Credit::default(),
            heap: Credit::default(),
            heap_limit: HEAP_SHARE,
            insisting_since: None,
            flights: VecDeque::new(),
            backlog: VecDeque::new(),
            refused: VecDeque::new(),
            repeat_at: Nanos(0),
            pause: Nanos(0),
            early: FxHashMap::default(),
        }
    }

    /// Whether something waits to be sent, or sent again.
    #[inline]
    pub fn is_blocked(&self) -> bool {
        !self.backlog.is_empty() || !self.refused.is_empty()
    }

    #[inline]
    pub fn owes_credit(&self) -> bool {
        self.fifo.is_due(FIFO_SHARE) || self.heap.is_due(HEAP_SHARE)
    }

    /// When refused records are next sent again.
    pub fn deadline(&self) -> Option<Nanos> {
        (!self.refused.is_empty()).then_some(self.repeat_at)
    }

    /// Starts an operation, or returns false if the task has no room.
    #[inline]
    pub fn start<T>(
        &mut self,
        cx: &mut Context<T>,
        pbox: &PBox<'_>,
        purpose: Purpose,
    ) -> Result<bool, Error> {
        let pending = cx.outlet.queue(pbox)?;
        Ok(pending
            .map(|pending| self.flights.push_back((pending, purpose)))
            .is_some())
    }

    /// Sends a record now, or returns false. `fill` appends its `len` bytes of data.
    #[inline]
    pub fn try_send<T>(
        &mut self,
        cx: &mut Context<T>,
        (kind, body): (Kind, &(impl IntoBytes + Immutable)),
        len: usize,
        fill: impl FnOnce(&mut Vec<u8>),
    ) -> Result<bool, Error> {
        if self.is_blocked() {
            return Ok(false);
        }
        self.emit(cx, kind, size_of_val(body) + len, |record| {
            record.extend_from_slice(body.as_bytes());
            fill(record);
        })
    }

    /// Sends a record that answers the peer, now or as soon as there is credit.
    pub fn reply<T>(&mut self, cx: &mut Context<T>, kind: Kind, body: &[u8]) -> Result<(), Error> {
        if self.is_blocked() || !self.emit_bytes(cx, kind, body)? {
            self.backlog.push_back((kind, body.to_vec()));
        }
        Ok(())
    }

    fn emit_bytes<T>(
        &mut self,
        cx: &mut Context<T>,
        kind: Kind,
        body: &[u8],
    ) -> Result<bool, Error> {
        self.emit(cx, kind, body.len(), |record| {
            record.extend_from_slice(body)
        })
    }

    #[inline]
    fn emit<T>(
        &mut self,
        cx: &mut Context<T>,
        kind: Kind,
        len: usize,
        fill: impl FnOnce(&mut Vec<u8>),
    ) -> Result<bool, Error> {
        let cost = fifo_cost(kind, len);
        if !self.fifo.allows(cost, FIFO_SHARE) {
            return Ok(false);
        }
        let header = Header {
            serial: self.next,
            heard: self.heard,
            fifo_credit: self.fifo.released,
            heap_credit: self.heap.released,
            ..Header::new(kind, cx.outlet.address)
        };
        cx.scratch.clear();
        cx.scratch.extend_from_slice(header.as_bytes());
        fill(&mut cx.scratch);
        // Programs expect a message to themselves to arrive at once. Only a record that must follow
        // a write still has to go through the engine.
        if self.address == cx.outlet.address && self.flights.is_empty() {
            cx.looped.push_back(cx.scratch.clone());
        } else {
            let pbox = PBox::fifo(self.address.fifo(), &cx.scratch);
            let Some(pending) = cx.outlet.queue(&pbox)? else {
                return Ok(false);
            };
            self.flights.push_back((pending, Purpose::Record));
        }
        self.next.0 += 1;
        self.fifo.spent = self.fifo.spent.wrapping_add(cost as u32);
        (self.fifo.reported, self.heap.reported) = (self.fifo.released, self.heap.released);
        Ok(true)
    }

    /// Sends what was refused or has waited for credit.
    #[inline]
    pub fn catch_up<T>(&mut self, cx: &mut Context<T>) -> Result<(), Error> {
        while cx.outlet.now >= self.repeat_at
            && let Some(pbox) = self.refused.pop_front()
        {
            if !self.start(cx, &pbox, Purpose::Record)? {
                self.refused.push_front(pbox);
                break;
            }
        }
        while self.refused.is_empty()
            && let Some((kind, body)) = self.backlog.pop_front()
        {
            if !self.emit_bytes(cx, kind, &body)? {
                self.backlog.push_front((kind, body));
                break;
            }
        }
        Ok(())
    }

    /// Gives credit back in a record of its own, if enough has found no other to ride on.
    #[inline]
    pub fn report_credit<T>(&mut self, cx: &mut Context<T>) -> Result<(), Error> {
        if self.owes_credit() {
            self.emit_bytes(cx, Kind::Credit, &[])?;
        }
        Ok(())
    }

    pub fn was_refused(&mut self, record: PBox<'static>, now: Nanos) {
        if self.refused.is_empty() {
            let [shortest, longest] = PAUSE;
            let again = now < self.repeat_at + longest;
            self.pause = if again { self.pause * 2 } else { shortest }.clamp(shortest, longest);
            self.repeat_at = now + self.pause;
        }
        self.refused.push_back(record);
    }

    /// Takes in the header of the peer's next record, after which `len` bytes are left.
    #[inline]
    pub fn hear(&mut self, header: &Header, len: usize) {
        self.heard.0 += 1;
        (self.fifo.returned, self.heap.returned) = (header.fifo_credit, header.heap_credit);
        let cost = fifo_cost(header.kind, len) as u32;
        self.fifo.released = self.fifo.released.wrapping_add(cost);
    }

    /// Keeps a record that came before its turn. The peer's credit limits how many can.
    pub fn hold(&mut self, serial: Serial, record: Reader<'_>) -> Result<(), Error> {
        if serial < self.heard || serial.0 - self.heard.0 > FIFO_SHARE.into() {
            return Err(Error::Protocol);
        }
        self.early.insert(serial, record.to_vec());
        Ok(())
    }

    /// A held record whose turn has come.
    #[inline]
    pub fn release(&mut self) -> Option<Vec<u8>> {
        if self.early.is_empty() {
            return None;
        }
        self.early.remove(&self.heard)
    }

    /// Whether the peer would hold a message of `len` bytes, should it have no receive for it.
    #[inline]
    pub fn peer_can_hold(&self, len: usize) -> bool {
        self.heap.allows(len + MESSAGE_COST, self.heap_limit)
    }

    #[inline]
    pub fn spend_heap(&mut self, len: usize) {
        self.heap.spent = self.heap.spent.wrapping_add((len + MESSAGE_COST) as u32);
        self.insisting_since = None;
        if self.heap.allows(0, HEAP_SHARE) {
            self.heap_limit = HEAP_SHARE;
        }
    }

    #[inline]
    pub fn release_heap(&mut self, len: usize) {
        self.heap.released = self.heap.released.wrapping_add((len + MESSAGE_COST) as u32);
    }

    /// Takes one more share of the peer's heap, once it has given none back for long enough.
    pub fn insist(&mut self, len: usize, now: Nanos) {
        if !self.peer_can_hold(len) && now - *self.insisting_since.get_or_insert(now) >= TIMEOUT {
            self.heap_limit = self.heap_limit.saturating_add(HEAP_SHARE);
        }
    }

    /// Leaves a gap in our serial numbers, so that the peer acts on no later record. Those under
    /// way are never repeated, as one may say that a write has landed which has not.
    #[cold]
    pub fn break_off(&mut self) {
        self.next.0 += 1;
        self.flights.clear();
    }

    /// Forgets everything that was to be sent.
    pub fn abandon(&mut self) {
        *self = Self::new(self.address);
    }
}

/// Credits cost nothing, or two peers without any could never give each other some.
#[inline]
fn fifo_cost(kind: Kind, len: usize) -> usize {
    match kind {
        Kind::Credit => 0,
        _ => record_size(size_of::<Header>() + len),
    }
}
