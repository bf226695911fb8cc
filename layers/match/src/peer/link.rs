//! The records between two endpoints: their order, their credit, and those that a FIFO refused.
//!
//! All senders share the receiver's FIFO, and each may fill a quarter of it. When more than four
//! do so at once the FIFO refuses records. Those are sent again, and the receiver puts what
//! overtook them back in order by its serial number.

use std::collections::VecDeque;

use mbcf_proto::Nanos;
use mbcf_shm::Span;
use mbcf_shm::queue::record_size;
use mbcf_shm::record_ring::RecordWriter;
use mbcf_user::raw::{self, Pauses, Ticket};
use mbcf_user::{Fault, PBox, Reply};
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use crate::context::Context;
use crate::fifo::FIFO_SHARE;
use crate::inbox::RING_BYTES;
use crate::record::{AccessId, Flags, Header, Kind, Reader, Record, Serial};
use crate::task::Task;
use crate::task::published::{self, Locator};
use crate::{Address, Error};

/// Credit that no record has carried back gets one of its own when this much is owed.
const CREDIT_DUE: u64 = FIFO_SHARE as u64 / 4;

/// From this many bytes in its FIFO on, a record wakes a receiver that is not polling. That is
/// several full records before the sender would have to stop.
const WAKE_AT: usize = FIFO_SHARE / 2;

/// What an MBCF operation that is under way is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Purpose {
    Record,
    Probe,
    /// Sets a request's flag to say that its write has begun.
    Begin,
    /// Writes this message in place.
    Write(Serial),
    Access(AccessId),
}

impl Purpose {
    /// Whether a completion waits for its end.
    #[inline]
    fn is_awaited(self) -> bool {
        matches!(self, Self::Write(_) | Self::Access(_))
    }
}

pub(crate) struct Link {
    pub address: Address,
    /// The serial number of our next record, and of the peer's.
    pub next: Serial,
    pub heard: Serial,
    /// The bytes that we have put in the peer's FIFO, and how many it has said that it took out.
    spent: u64,
    returned: u64,
    /// The peer's bytes that we have taken out of ours, and how many it has been told of.
    released: u64,
    reported: u64,
    /// What the last record in each direction said about [`Flags::AT_LIMIT`].
    pub peer_is_at_limit: bool,
    announced_limit: bool,
    /// In the order they were started, which is the order they end in.
    under_way: VecDeque<(Option<Ticket>, Purpose)>,
    /// A record has been injected since the last of those, so no end will show that it has landed.
    pub has_untracked: bool,
    /// How many of those a completion waits for.
    awaited: usize,
    /// Records that must be sent and have found no room. Nothing overtakes them.
    backlog: VecDeque<(Kind, Vec<u8>)>,
    refused: VecDeque<PBox<'static>>,
    repeat_at: Nanos,
    pauses: Pauses,
    /// The peer's records that overtook one that was refused.
    early: FxHashMap<Serial, Vec<u8>>,
    /// What a peer of this node has offered in place of its FIFO.
    ring: Option<RecordWriter>,
}

impl Link {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            next: Serial(0),
            heard: Serial(0),
            spent: 0,
            returned: 0,
            released: 0,
            reported: 0,
            peer_is_at_limit: false,
            announced_limit: false,
            under_way: VecDeque::new(),
            has_untracked: false,
            awaited: 0,
            backlog: VecDeque::new(),
            refused: VecDeque::new(),
            repeat_at: Nanos(0),
            pauses: Pauses::LINK,
            early: FxHashMap::default(),
            ring: None,
        }
    }

    /// Whether something waits to be sent, or sent again.
    #[inline]
    pub fn is_blocked(&self) -> bool {
        !self.backlog.is_empty() || !self.refused.is_empty()
    }

    /// Whether the peer should be told that it may send more.
    #[inline]
    pub fn owes_credit<T>(&self, cx: &Context<T>) -> bool {
        self.released - self.reported >= CREDIT_DUE
            || (self.announced_limit && !cx.held.is_at_limit())
    }

    /// Whether the peer's FIFO has room for about `len` more bytes of ours.
    #[inline]
    pub fn has_credit(&self, len: usize) -> bool {
        (self.spent - self.returned) as usize + len <= FIFO_SHARE
    }

    /// Whether long messages go by remote write. That takes two lanes. Two copies through a ring
    /// are faster than one through the kernel, which must pin each page.
    #[inline]
    pub fn writes_in_place<T>(&self, cx: &Context<T>) -> bool {
        cx.tx.task.is_direct() && self.address.is_direct() && self.ring.is_none()
    }

    /// When refused records are next sent again.
    pub fn deadline(&self) -> Option<Nanos> {
        (!self.refused.is_empty()).then_some(self.repeat_at)
    }

    #[inline]
    pub fn has_operations(&self) -> bool {
        !self.under_way.is_empty()
    }

    /// Whether a completion waits for the end of one.
    #[inline]
    pub fn awaits_ending(&self) -> bool {
        self.awaited > 0
    }

    /// Whether one would fail if the peer's FIFO had gone. Windows and buffers can outlive that.
    pub fn is_testing_fifo(&self) -> bool {
        let mut purposes = self.under_way.iter().map(|(_, purpose)| purpose);
        purposes.any(|purpose| matches!(purpose, Purpose::Record | Purpose::Probe))
    }

    /// Starts an operation, or returns false if the task has no room.
    #[inline]
    pub fn start<T>(
        &mut self,
        cx: &mut Context<T>,
        pbox: &PBox<'_>,
        purpose: Purpose,
    ) -> Result<bool, Error> {
        let ticket = cx.tx.queue(pbox)?;
        Ok(self.track(cx, ticket, purpose))
    }

    /// Keeps an operation until it ends, if the task had room for it, and returns whether it had.
    #[inline]
    pub fn track<T>(
        &mut self,
        cx: &mut Context<T>,
        ticket: Option<Ticket>,
        purpose: Purpose,
    ) -> bool {
        if ticket.is_none() {
            return false;
        }
        self.under_way.push_back((ticket, purpose));
        self.has_untracked = false;
        if purpose.is_awaited() {
            self.awaited += 1;
            cx.tx.awaits_ending = true;
        }
        true
    }

    /// Takes the oldest operation, if it has ended.
    #[inline]
    pub fn take_ended(&mut self, task: &Task) -> Option<(Purpose, mbcf_user::Result<Reply>)> {
        let outcome = task.redeem(&mut self.under_way.front_mut()?.0)?;
        let (_, purpose) = self.under_way.pop_front()?;
        self.awaited -= usize::from(purpose.is_awaited());
        Some((purpose, outcome))
    }

    /// Sends a record now, or returns false.
    pub fn try_send<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) -> Result<bool, Error> {
        Ok(!self.is_blocked() && self.emit_any(cx, record)?)
    }

    /// The same, compiled into its caller, whose record's layout is then known.
    #[inline(always)]
    pub fn try_send_inline<T>(
        &mut self,
        cx: &mut Context<T>,
        record: Record<'_>,
    ) -> Result<bool, Error> {
        Ok(!self.is_blocked() && self.emit(cx, record)?)
    }

    /// Sends a record now, or a copy as soon as there is room.
    pub fn send<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) -> Result<(), Error> {
        if !self.try_send(cx, record)? {
            self.backlog.push_back((record.kind, record.to_vec()));
        }
        Ok(())
    }

    #[inline(never)]
    fn emit_any<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) -> Result<bool, Error> {
        self.emit(cx, record)
    }

    #[inline(always)]
    fn emit<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) -> Result<bool, Error> {
        let cost = fifo_cost(record.kind, record.len());
        let in_fifo = (self.spent - self.returned) as usize + cost;
        if in_fifo > FIFO_SHARE {
            return Ok(false);
        }
        let is_at_limit = cx.held.is_at_limit();
        let mut header = Header::new(record.kind, cx.tx.address);
        (header.serial, header.heard, header.credit) = (self.next, self.heard, self.released);
        header.flags = record.flags;
        header.flags.set(Flags::AT_LIMIT, is_at_limit);
        let len = size_of::<Header>() + record.len();
        // Programs expect a message to themselves to arrive at once. Only a record that must follow
        // a write still has to go through the engine.
        if self.address == cx.tx.address && self.under_way.is_empty() {
            cx.loopback
                .push_back([header.as_bytes(), &record.to_vec()].concat());
        } else {
            // A message that asks for no answer can wait until the receiver's program asks for it.
            let is_plain = matches!(record.kind, Kind::Eager | Kind::Data);
            let wakes = !is_plain || record.flags.contains(Flags::CONFIRMED) || in_fifo >= WAKE_AT;
            if let Some(ring) = self.ring.as_mut().filter(|_| self.awaited == 0)
                && ring.push(len, |room| fill(room, &header, &record))
            {
                cx.counters.ring_records += 1;
                if wakes || ring.must_ring() {
                    self.signal(cx, wakes)?;
                }
            } else if record.kind == Kind::Eager
                && (cx.tx).inject((self.address, wakes), len, |room| {
                    fill(room, &header, &record)
                })
            {
                self.has_untracked = true;
            } else {
                let pbox = self.to_fifo(&[], wakes);
                let ticket = cx
                    .tx
                    .gather(&pbox, len, |room| fill(room, &header, &record))?;
                if !self.track(cx, ticket, Purpose::Record) {
                    return Ok(false);
                }
            }
        }
        self.next.0 += 1;
        self.spent += cost as u64;
        (self.reported, self.announced_limit) = (self.released, is_at_limit);
        cx.held.is_announced |= is_at_limit;
        Ok(true)
    }

    #[inline(always)]
    fn to_fifo(&self, bytes: &'static [u8], wakes: bool) -> PBox<'static> {
        let pbox = PBox::fifo(self.address.fifo(), bytes);
        if wakes { pbox.wakeup() } else { pbox }
    }

    /// Tells the peer's task of a record in the ring, with one in the FIFO that is too short to count.
    #[cold]
    fn signal<T>(&mut self, cx: &mut Context<T>, wakes: bool) -> Result<(), Error> {
        let pbox = self.to_fifo(&[0], wakes);
        if !self.start(cx, &pbox, Purpose::Record)? {
            self.refused.push_back(pbox);
        }
        Ok(())
    }

    pub fn has_ring(&self) -> bool {
        self.ring.is_some()
    }

    /// Takes up the peer's offer. Only a process of the same user, in the same namespace, can.
    #[cold]
    pub fn open_ring<T>(&mut self, locator: Locator, cx: &Context<T>) {
        if self.ring.is_none() && self.address.node() == cx.tx.address.node() {
            let memory = published::open(locator, RING_BYTES);
            self.ring = memory.ok().map(RecordWriter::new);
        }
    }

    /// Sends what was refused or has waited for room.
    pub fn catch_up<T>(&mut self, cx: &mut Context<T>) -> Result<(), Error> {
        while cx.now >= self.repeat_at
            && let Some(pbox) = self.refused.pop_front()
        {
            if !self.start(cx, &pbox, Purpose::Record)? {
                self.refused.push_front(pbox);
                // A deadline that stayed in the past would have a waiting endpoint spin.
                self.repeat_at = cx.now + Pauses::LINK.peek().into();
                break;
            }
        }
        while self.refused.is_empty()
            && let Some((kind, bytes)) = self.backlog.pop_front()
        {
            if !self.emit_any(cx, Record::new(kind, &bytes[..]))? {
                self.backlog.push_front((kind, bytes));
                break;
            }
        }
        Ok(())
    }

    /// Gives credit back in a record of its own, if it is due and has found no other to ride on.
    #[inline]
    pub fn report_credit<T>(&mut self, cx: &mut Context<T>) -> Result<(), Error> {
        if self.owes_credit(cx) {
            self.emit_any(cx, Record::bare(Kind::Credit))?;
        }
        Ok(())
    }

    pub fn was_refused(&mut self, record: PBox<'static>, now: Nanos) {
        if self.refused.is_empty() {
            if now >= self.repeat_at + Pauses::LINK.longest().into() {
                self.pauses = Pauses::LINK;
            }
            self.repeat_at = now + self.pauses.advance().into();
        }
        self.refused.push_back(record.wakeup());
    }

    /// Takes in the header of the peer's next record, after which `len` bytes are left.
    #[inline]
    pub fn hear(&mut self, header: &Header, kind: Kind, len: usize) {
        self.heard.0 += 1;
        self.returned = header.credit.min(self.spent);
        self.released += fifo_cost(kind, len) as u64;
        self.peer_is_at_limit = header.flags.contains(Flags::AT_LIMIT);
    }

    /// Keeps a record that came before its turn. The peer's credit limits how many can.
    pub fn keep_early(&mut self, serial: Serial, record: Reader<'_>) -> Result<(), Error> {
        if serial < self.heard || serial.0 - self.heard.0 > FIFO_SHARE as u64 {
            return Err(Error::Protocol);
        }
        self.early.insert(serial, record.to_vec());
        Ok(())
    }

    #[inline]
    pub fn has_early(&self) -> bool {
        !self.early.is_empty()
    }

    /// A record that came early, and whose turn has come.
    pub fn take_early(&mut self) -> Option<Vec<u8>> {
        self.early.remove(&self.heard)
    }

    /// Leaves a gap in our serial numbers, so that the peer acts on no later record, and forgets
    /// the operations under way.
    #[cold]
    pub fn break_off(&mut self, task: &Task) {
        self.next.0 += 1;
        self.awaited = 0;
        let tickets = self.under_way.drain(..).filter_map(|(ticket, _)| ticket);
        tickets.for_each(|ticket| task.abandon(ticket));
    }

    /// Forgets everything that was to be sent.
    pub fn abandon(&mut self, task: &Task) {
        self.break_off(task);
        *self = Self::new(self.address);
    }
}

/// Whether an operation that failed so did nothing, and says nothing against the peer.
///
/// A loss of our own to that peer is reaped before the `AfterLoss` that it causes. So one that is
/// reaped first is for an operation of another endpoint, or to another, between the same two tasks.
pub(super) fn is_transient(fault: Fault) -> bool {
    fault == Fault::AfterLoss || raw::is_transient(fault)
}

#[inline(always)]
fn fill(room: Span<'_>, header: &Header, record: &Record<'_>) {
    room.put(0, header);
    record.copy_to(room.split(size_of::<Header>()).1);
}

/// Credit costs nothing, or two peers without any could never give each other some.
#[inline]
fn fifo_cost(kind: Kind, len: usize) -> usize {
    match kind {
        Kind::Credit => 0,
        _ => record_size(size_of::<Header>() + len),
    }
}
