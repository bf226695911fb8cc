//! The task's record of its operations: which slots are in use, and who waits for each.

use mbcf_proto::layout::{Descriptor, IN_PORT};
use mbcf_proto::{Class, Command, Fault, Op, Status};
use mbcf_shm::port::{Port, SLOTS, Slot, TaskSide};
use slab::Slab;

use super::piece::Piece;
use super::pool::{Lease, Pool};
use super::staging::{Buffer, Staging};
use crate::failures::Failures;
use crate::region::Owner;
use crate::reply::Fetched;
use crate::{Counts, Failure, Fence, PBox, Reply};

/// The slots that are kept for peers that have few: enough for 128 silent ones at once.
const RESERVED_SLOTS: usize = 256;

/// Who learns how an operation ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    /// The next fence, if it fails.
    Fence,
    /// The holder of a ticket, whenever it asks.
    Later,
    /// A caller that is waiting now, and so can be trusted to free the staging buffer.
    Caller,
    /// Nobody. No fence waits for it.
    Nobody,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(usize);

pub(crate) type Ending = Result<Reply, Box<Failure>>;

#[derive(Debug)]
enum Waiter {
    Waiting(Slot),
    Ended(Ending),
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    /// Its place among all the task's operations.
    number: u64,
    level: u8,
    class: Class,
    is_slot_a_loan: bool,
    buffer: Option<Buffer>,
    audience: Audience,
    ticket: u32,
}

#[derive(Debug)]
pub(crate) struct OpTable {
    port: Port,
    owner: Owner,
    rings: TaskSide,
    entries: Box<[Option<Entry>]>,
    slots: Pool<Slot>,
    staging: Staging,
    waiters: Slab<Waiter>,
    /// Of posted operations, for the next fence.
    pub failures: Failures,
    counts: [[Counts; 3]; Command::LEVELS as usize],
    issued: u64,
}

impl OpTable {
    pub fn new(port: Port, owner: Owner) -> Self {
        Self {
            port,
            owner,
            rings: TaskSide::default(),
            entries: vec![None; SLOTS].into(),
            slots: Pool::new((0..SLOTS as u16).map(Slot), RESERVED_SLOTS),
            staging: Staging::new(),
            waiters: Slab::new(),
            failures: Failures::default(),
            counts: Default::default(),
            issued: 0,
        }
    }

    /// Fills a slot, or returns `None` if there is no room for its target just now.
    /// The slot must be submitted.
    #[inline]
    pub fn prepare(&mut self, piece: &Piece<'_>, audience: Audience) -> Option<(Slot, Ticket)> {
        let lease = self.slots.offer(piece.descriptor)?;
        let buffer = if piece.is_staged() {
            Some(self.staging.take(piece.len, piece.descriptor)?)
        } else {
            None
        };
        self.slots.take(lease, piece.descriptor);
        let slot = lease.item;
        let addr = buffer.map_or(slot.inline_addr(), Buffer::addr);
        let mut descriptor = Descriptor {
            command: piece.command.word(),
            ..*piece.descriptor
        };
        if let Some((bytes, room)) = piece.bytes.zip(self.port.data(addr, piece.len as u64)) {
            room.write(bytes);
            descriptor.data = addr;
        }
        if piece.fetches {
            descriptor.result = addr;
        }
        self.port.describe(slot, &descriptor);

        let ticket = if audience == Audience::Fence {
            0
        } else {
            self.waiters.insert(Waiter::Waiting(slot))
        };
        let (level, class) = (piece.command.level, piece.command.op.class());
        self.entries[slot.index()] = Some(Entry {
            number: self.issued,
            level,
            class,
            is_slot_a_loan: lease.is_loan,
            buffer,
            audience,
            ticket: ticket as u32,
        });
        self.issued += 1;
        self.counts_mut(level, class).requests += 1;
        Some((slot, Ticket(ticket)))
    }

    /// Puts a piece in the port if there is room.
    #[inline(always)]
    pub fn try_submit(&mut self, piece: &Piece<'_>, audience: Audience) -> Option<Ticket> {
        let (slot, ticket) = self.prepare(piece, audience)?;
        self.submit(&[slot]);
        Some(ticket)
    }

    #[inline]
    pub fn submit(&mut self, slots: &[Slot]) {
        self.rings.submit(&self.port, slots);
    }

    /// Takes in the completions that are waiting.
    #[inline]
    pub fn reap(&mut self) {
        while let Some((slot, status)) = self.rings.completion(&self.port) {
            self.finish(slot, status);
        }
    }

    #[inline]
    fn finish(&mut self, slot: Slot, status: Status) {
        let Some(mut entry) = self.entries[slot.index()].take() else {
            return;
        };
        self.counts_mut(entry.level, entry.class).replies += 1;
        if status.is_err_and(Fault::is_loss) && entry.audience != Audience::Nobody {
            self.rings.withhold();
        }
        match (status, entry.audience) {
            (Ok(_), Audience::Fence) | (_, Audience::Nobody) => {}
            (Err(fault), Audience::Fence) => self.failures.remember(self.failure(slot, fault)),
            (Ok(status), _) => {
                let fetched = self.fetched(slot, status, &mut entry);
                self.waiters[entry.ticket as usize] = Waiter::Ended(Ok(Reply { status, fetched }));
            }
            (Err(fault), _) => {
                self.waiters[entry.ticket as usize] =
                    Waiter::Ended(Err(self.failure(slot, fault).into()));
            }
        }
        if let Some(buffer) = entry.buffer {
            self.staging.give(buffer);
        }
        let (item, is_loan) = (slot, entry.is_slot_a_loan);
        self.slots.give(Lease { item, is_loan });
    }

    /// Moves a result out of its slot, so that a ticket nobody looks at holds nothing scarce.
    #[inline]
    fn fetched(&self, slot: Slot, status: u32, entry: &mut Entry) -> Fetched {
        let descriptor = self.port.descriptor(slot);
        let is_stream = Command::from_word(descriptor.command)
            .is_some_and(|command| command.op == Op::StreamRead);
        let len = if is_stream {
            status.into()
        } else {
            piece_len(&descriptor)
        };
        let Some(result) = self.port_data(descriptor.result, len) else {
            return Fetched::Nothing;
        };
        let len = result.len();
        if len <= 8 {
            let mut word = [0; 8];
            result.read(&mut word);
            return Fetched::Word(word, len);
        }
        match entry.buffer.take_if(|_| entry.audience == Audience::Caller) {
            Some(buffer) => Fetched::Staged(buffer, len),
            None => Fetched::Bytes(result.to_vec()),
        }
    }

    #[inline]
    fn port_data(&self, addr: u64, len: u64) -> Option<mbcf_shm::Source<'_>> {
        self.port
            .data(addr, len)
            .filter(|_| addr & IN_PORT != 0)
            .map(|span| span.source())
    }

    #[cold]
    fn failure(&self, slot: Slot, fault: Fault) -> Failure {
        let descriptor = self.port.descriptor(slot);
        let bytes = self
            .port_data(descriptor.data, piece_len(&descriptor))
            .map(|data| data.to_vec());
        Failure::new(fault, PBox::recovered(descriptor, bytes, self.owner))
    }

    /// How a ticket's operation ended, if it has. That uses the ticket up.
    #[inline]
    pub fn redeem(&mut self, ticket: Ticket) -> Option<Ending> {
        self.reap();
        let Waiter::Ended(_) = self.waiters[ticket.0] else {
            return None;
        };
        match self.waiters.remove(ticket.0) {
            Waiter::Ended(ending) => Some(ending.inspect_err(|failure| self.reporting(failure))),
            Waiter::Waiting(_) => None,
        }
    }

    /// Whether a ticket, which may have been used up, waits for its operation.
    pub fn is_under_way(&self, ticket: Ticket) -> bool {
        matches!(self.waiters.get(ticket.0), Some(Waiter::Waiting(_)))
    }

    /// Nobody will ask for this ticket, so a failure goes to the next fence.
    pub fn abandon(&mut self, ticket: Ticket) {
        match self.waiters.remove(ticket.0) {
            Waiter::Waiting(slot) => self.entries[slot.index()]
                .iter_mut()
                .for_each(|entry| entry.audience = Audience::Fence),
            Waiter::Ended(Ok(reply)) => {
                if let Fetched::Staged(buffer, _) = reply.fetched {
                    self.release(buffer);
                }
            }
            Waiter::Ended(Err(failure)) => self.failures.remember(*failure),
        }
    }

    /// Nobody will ask for this ticket or wants to know how its operation ends.
    pub fn forget(&mut self, ticket: Ticket) {
        if self.redeem(ticket).is_none()
            && let Waiter::Waiting(slot) = self.waiters.remove(ticket.0)
            && let Some(entry) = &mut self.entries[slot.index()]
        {
            entry.audience = Audience::Nobody;
        }
    }

    pub fn release(&mut self, buffer: Buffer) {
        self.staging.give(buffer);
    }

    /// Fails every operation, after `each` has seen its descriptor.
    pub fn fail_all(&mut self, fault: Fault, mut each: impl FnMut(&Descriptor)) {
        self.reap();
        let mut busy: Vec<_> = self
            .under_way()
            .map(|(slot, entry)| (entry.number, slot))
            .collect();
        busy.sort_by_key(|(number, _)| *number);
        for (_, slot) in busy {
            each(&self.port.descriptor(slot));
            self.finish(slot, Err(fault));
        }
    }

    fn under_way(&self) -> impl Iterator<Item = (Slot, &Entry)> {
        let entries = (0..).map(Slot).zip(&self.entries);
        let busy = entries.filter_map(|(slot, entry)| Some((slot, entry.as_ref()?)));
        busy.take(SLOTS - self.slots.free())
    }

    /// How many operations there have been. Each has a number below this.
    #[inline]
    pub fn issued(&self) -> u64 {
        self.issued
    }

    /// How many of those have ended.
    #[inline]
    pub fn ended(&self) -> u64 {
        self.issued - (SLOTS - self.slots.free()) as u64
    }

    /// How a fence over the operations numbered below `before` ends, unless one that it covers is
    /// still under way.
    #[inline]
    pub fn pass_fence(&mut self, fence: Fence, before: u64) -> Option<crate::Result<()>> {
        let is_held_up = self.under_way().any(|(_, entry)| {
            entry.number < before
                && entry.audience != Audience::Nobody
                && fence.covers(entry.level, entry.class)
        });
        if is_held_up {
            return None;
        }
        let failure = self.take_failures(fence);
        Some(failure.map_or(Ok(()), |failure| Err(failure.into())))
    }

    /// Forgets the reads under way, once nobody is left to see what they bring.
    pub fn forget_reads(&mut self) {
        let entries = self.entries.iter_mut().flatten();
        for read in entries.filter(|entry| entry.class == Class::Read) {
            read.audience = Audience::Nobody;
        }
    }

    /// Whether an operation under way uses the task's own memory in `range`.
    pub fn uses(&self, range: &std::ops::Range<u64>) -> bool {
        self.under_way().any(|(slot, _)| {
            let Descriptor {
                data,
                result,
                status,
                ..
            } = self.port.descriptor(slot);
            [data, result, status]
                .iter()
                .any(|addr| range.contains(addr))
        })
    }

    /// The remembered failures that `fence` covers, as one.
    #[inline]
    pub fn take_failures(&mut self, fence: Fence) -> Option<Failure> {
        let covered =
            |it: &Failure| fence.covers(it.request.command.level, it.request.op().class());
        let first = self.failures.take(covered)?;
        for failure in first.others.iter().chain([&first]) {
            self.reporting(failure);
        }
        Some(first)
    }

    /// Once the program knows of a loss, it may send to that target again.
    #[cold]
    fn reporting(&mut self, failure: &Failure) {
        if failure.fault.is_loss() || failure.fault == Fault::AfterLoss {
            self.rings.disclose();
        }
    }

    #[inline]
    pub fn counts_mut(&mut self, level: u8, class: Class) -> &mut Counts {
        &mut self.counts[usize::from(level % Command::LEVELS)][class as usize - 1]
    }
}

#[inline]
fn piece_len(descriptor: &Descriptor) -> u64 {
    if descriptor.track == 0 {
        descriptor.len
    } else {
        descriptor.size.into()
    }
}
