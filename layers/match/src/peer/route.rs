//! How records travel between two endpoints: through a FIFO, in a frame of their own, or in a ring.
//!
//! All senders share the receiver's FIFO, and each may fill a quarter of it. When more than four
//! do so at once the FIFO refuses records. The link recovers by selective repeat, so that a short
//! message needs no copy but its frame.

use std::collections::VecDeque;

use mbcf_link::Link;
use mbcf_proto::Nanos;
use mbcf_shm::Span;
use mbcf_shm::queue::record_size;
use mbcf_shm::record_ring::RecordWriter;
use mbcf_user::raw::Ticket;
use mbcf_user::{Fault, PBox, Reply};
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use crate::context::Context;
use crate::fifo::FIFO_SHARE;
use crate::inbox::RING_BYTES;
use crate::record::{AccessId, Flags, Header, Kind, Reader, Record, Serial};
use crate::selector::PeerIndex;
use crate::task::Task;
use crate::task::published::{self, Locator};
use crate::{Address, Error};

/// How long a refused record waits for room in its own task: about a round trip, after which some
/// operation has ended. With no pause, a waiting endpoint would spin.
const NO_ROOM_PAUSE: Nanos = Nanos::micros(50);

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

pub(crate) struct Route {
    pub index: PeerIndex,
    pub address: Address,
    pub link: Link<(Option<Ticket>, Purpose), FIFO_SHARE>,
    /// What the last record in each direction said about [`Flags::AT_LIMIT`].
    pub peer_is_at_limit: bool,
    announced_limit: bool,
    /// A record has been injected since the last operation, so no end will show that it has landed.
    pub has_untracked: bool,
    /// How many operations a completion waits for.
    awaited: usize,
    /// Records that must be sent and have found no room. Nothing overtakes them.
    backlog: VecDeque<(Kind, Vec<u8>)>,
    refused: VecDeque<PBox<'static>>,
    /// The peer's records that overtook one that was refused.
    early: FxHashMap<Serial, Vec<u8>>,
    /// What a peer of this node has offered in place of its FIFO.
    ring: Option<RecordWriter>,
}

impl Route {
    pub fn new(index: PeerIndex, address: Address) -> Self {
        Self {
            index,
            address,
            link: Link::default(),
            peer_is_at_limit: false,
            announced_limit: false,
            has_untracked: false,
            awaited: 0,
            backlog: VecDeque::new(),
            refused: VecDeque::new(),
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
        self.link.owes_credit() || (self.announced_limit && !cx.is_at_limit())
    }

    /// Whether long messages go by remote write. That takes two lanes. Two copies through a ring
    /// are faster than one through the kernel, which must pin each page.
    #[inline]
    pub fn writes_in_place<T>(&self, cx: &Context<T>) -> bool {
        cx.tx.task.is_direct() && self.address.is_direct() && self.ring.is_none()
    }

    /// When refused records are next sent again.
    pub fn deadline(&self) -> Option<Nanos> {
        (!self.refused.is_empty()).then(|| self.link.paused_until().unwrap_or_default())
    }

    #[inline]
    pub fn has_operations(&self) -> bool {
        !self.link.under_way.is_empty()
    }

    /// Whether a completion waits for the end of one.
    #[inline]
    pub fn awaits_ending(&self) -> bool {
        self.awaited > 0
    }

    /// Whether one would fail if the peer's FIFO had gone. Windows and buffers can outlive that.
    pub fn is_testing_fifo(&self) -> bool {
        let mut purposes = self.link.under_way.iter().map(|(_, purpose)| purpose);
        purposes.any(|purpose| matches!(purpose, Purpose::Record | Purpose::Probe))
    }

    /// Starts an operation, or returns false if the task does not take it.
    #[inline]
    pub fn start<T>(&mut self, cx: &mut Context<T>, pbox: &PBox<'_>, purpose: Purpose) -> bool {
        let ticket = cx.tx.queue(pbox);
        self.track(cx, ticket, purpose)
    }

    /// Keeps an operation until it ends, if the task has taken it, and returns whether it has.
    /// A task that refuses it for anything but want of room ends the peer.
    #[inline(always)]
    pub fn track<T>(
        &mut self,
        cx: &mut Context<T>,
        ticket: Result<Option<Ticket>, Error>,
        purpose: Purpose,
    ) -> bool {
        let ticket = cx.check(self.index, ticket).flatten();
        if ticket.is_none() {
            return false;
        }
        self.link.under_way.push_back((ticket, purpose));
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
        let ((_, purpose), outcome) = self.link.take_ended(|it| task.redeem(&mut it.0))?;
        self.awaited -= usize::from(purpose.is_awaited());
        Some((purpose, outcome))
    }

    /// Sends a record now, or returns false.
    pub fn try_send<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) -> bool {
        !self.is_blocked() && self.emit_any(cx, record)
    }

    /// The same, compiled into its caller, whose record's layout is then known.
    #[inline(always)]
    pub fn try_send_inline<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) -> bool {
        !self.is_blocked() && self.emit(cx, record)
    }

    /// Sends a record now, or a copy as soon as there is room.
    pub fn send<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) {
        if !self.try_send(cx, record) {
            self.backlog.push_back((record.kind, record.to_vec()));
        }
    }

    #[inline(never)]
    fn emit_any<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) -> bool {
        self.emit(cx, record)
    }

    #[inline(always)]
    fn emit<T>(&mut self, cx: &mut Context<T>, record: Record<'_>) -> bool {
        let cost = fifo_cost(record.kind, record.len());
        if !self.link.has_credit(cost) {
            return false;
        }
        let is_at_limit = cx.is_at_limit();
        let mut header = Header::new(record.kind, cx.tx.address);
        (header.serial, header.heard) = (self.link.next(), self.link.heard());
        (header.credit, header.flags) = (self.link.released(), record.flags);
        header.flags.set(Flags::AT_LIMIT, is_at_limit);
        let len = size_of::<Header>() + record.len();
        // Programs expect a message to themselves to arrive at once. Only a record that must follow
        // a write still has to go through the engine.
        if self.address == cx.tx.address && self.link.under_way.is_empty() {
            cx.loopback
                .push_back([header.as_bytes(), &record.to_vec()].concat());
        } else {
            // A message that asks for no answer can wait until the receiver's program asks for it.
            let is_plain = matches!(record.kind, Kind::Eager | Kind::Data);
            let wakes = !is_plain
                || record.flags.contains(Flags::CONFIRMED)
                || self.link.in_flight() + cost >= WAKE_AT;
            if let Some(ring) = self.ring.as_mut().filter(|_| self.awaited == 0)
                && ring.push(len, |room| fill(room, &header, &record))
            {
                cx.counters.ring_records += 1;
                if wakes || ring.must_ring() {
                    self.signal(cx, wakes);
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
                    .gather(&pbox, len, |room| fill(room, &header, &record));
                if !self.track(cx, ticket, Purpose::Record) {
                    return false;
                }
            }
        }
        self.link.sent(cost);
        self.announced_limit = is_at_limit;
        cx.announced_limit |= is_at_limit;
        true
    }

    #[inline(always)]
    fn to_fifo(&self, bytes: &'static [u8], wakes: bool) -> PBox<'static> {
        let pbox = PBox::fifo(self.address.fifo(), bytes);
        if wakes { pbox.wakeup() } else { pbox }
    }

    /// Tells the peer's task of a record in the ring, with one in the FIFO that is too short to count.
    #[cold]
    fn signal<T>(&mut self, cx: &mut Context<T>, wakes: bool) {
        let pbox = self.to_fifo(&[0], wakes);
        if !self.start(cx, &pbox, Purpose::Record) {
            self.refused.push_back(pbox);
        }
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
    pub fn catch_up<T>(&mut self, cx: &mut Context<T>) {
        while self.link.resume(cx.now)
            && let Some(pbox) = self.refused.pop_front()
        {
            if !self.start(cx, &pbox, Purpose::Record) {
                self.refused.push_front(pbox);
                self.link.pause_until(Some(cx.now + NO_ROOM_PAUSE));
            }
        }
        while self.refused.is_empty()
            && let Some((kind, bytes)) = self.backlog.pop_front()
        {
            if !self.emit_any(cx, Record::new(kind, &bytes[..])) {
                self.backlog.push_front((kind, bytes));
                break;
            }
        }
    }

    /// Gives credit back in a record of its own, if it is due and has found no other to ride on.
    #[inline]
    pub fn report_credit<T>(&mut self, cx: &mut Context<T>) {
        if self.owes_credit(cx) {
            self.emit_any(cx, Record::bare(Kind::Credit));
        }
    }

    pub fn was_refused(&mut self, record: PBox<'static>, now: Nanos) {
        self.link.refused(now);
        self.refused.push_back(record.wakeup());
    }

    /// Takes in the header of the peer's next record, after which `len` bytes are left.
    #[inline]
    pub fn hear(&mut self, header: &Header, kind: Kind, len: usize) {
        self.link.received(fifo_cost(kind, len));
        self.link.credit_returned(header.credit);
        self.peer_is_at_limit = header.flags.contains(Flags::AT_LIMIT);
    }

    /// Keeps a record that came before its turn. The peer's credit limits how many can.
    pub fn keep_early(&mut self, serial: Serial, record: Reader<'_>) -> Result<(), Error> {
        let lead = serial.0.checked_sub(self.link.heard().0);
        if lead.is_none_or(|lead| lead > FIFO_SHARE as u64) {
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
        self.early.remove(&self.link.heard())
    }

    /// Leaves a gap in our serial numbers, so that the peer acts on no later record, and forgets
    /// the operations under way.
    #[cold]
    pub fn break_off(&mut self, task: &Task) {
        self.link.sent(0);
        self.awaited = 0;
        let tickets = self.link.under_way.drain(..).filter_map(|it| it.0);
        tickets.for_each(|ticket| task.abandon(ticket));
    }

    /// Forgets everything that was to be sent.
    pub fn abandon(&mut self, task: &Task) {
        self.break_off(task);
        *self = Self::new(self.index, self.address);
    }
}

/// Whether an operation that failed so did nothing, and says nothing against the peer.
///
/// A loss of our own to that peer is reaped before the `AfterLoss` that it causes. So one that is
/// reaped first is for an operation of another endpoint, or to another, between the same two tasks.
pub(super) fn is_transient(fault: Fault) -> bool {
    fault == Fault::AfterLoss || mbcf_link::is_transient(fault)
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
