//! Our reads, writes and atomics on a peer's windows.
//!
//! Where the peer's engine serves the window, an access is one MBCF command. Otherwise it goes in
//! pieces through the FIFO, and the peer's endpoint answers each.

use mbcf_user::raw::Ticket;
use mbcf_user::{Data, Fault, Handle, MAX_RECORD, PBox, Reply, Rights};
use slab::Slab;

use super::batch::{BURST, Batch};
use super::route::{Purpose, Route};
use crate::atomic::word;
use crate::context::Context;
use crate::fifo::FIFO_SHARE;
use crate::record::{Access, AccessId, Action, Answer, Kind, Payload, Reader, Record, capacity};
use crate::task::Region;
use crate::{Atomic, Buffer, Datatype, Error, Operator, Place, Refusal};

/// The most bytes of a window that one record covers.
pub(crate) const PIECE: usize = capacity::<Access>();

/// The longest access that is copied through a lane's port. Two copies of this many bytes cost
/// about as much as exporting the buffer.
const COPIED: usize = 16 * 1024;

/// What an answer counts for against the limit on what is owed, besides its data: about its
/// record in the FIFO, and its entry in a queue if that must wait.
const ANSWER_COST: usize = 128;

/// An access as it was asked for.
pub(crate) struct Job<T> {
    pub action: Action,
    pub place: Place,
    pub atomic: Option<Atomic>,
    pub notice: Option<u64>,
    pub buffer: Buffer,
    pub token: T,
}

impl<T> Job<T> {
    #[inline]
    pub fn new(action: Action, place: Place, buffer: Buffer, token: T) -> Self {
        Self {
            action,
            place,
            atomic: None,
            notice: None,
            buffer,
            token,
        }
    }

    pub fn len(&self) -> usize {
        self.atomic.as_ref().map_or(self.buffer.len(), Atomic::len)
    }

    /// The piece that covers `len` bytes from `offset`, and the data that follows it.
    #[inline]
    fn piece(&self, id: AccessId, offset: usize, len: usize) -> (Access, Payload<'_>) {
        let (total, atomic) = (self.len(), self.atomic.as_ref());
        let piece = Access {
            key: self.place.key.0,
            start: self.place.offset,
            total: total as u64,
            offset: offset as u64,
            notice: self.notice.unwrap_or(0),
            len: len as u64,
            id,
            action: self.action,
            datatype: atomic.map_or(Datatype::U8, |atomic| atomic.datatype),
            operator: atomic.map_or(Operator::Read, |atomic| atomic.operator),
            has_notice: offset + len == total && self.notice.is_some(),
        };
        let data = match (atomic, self.action) {
            (Some(atomic), _) => Payload::bytes(&atomic.bytes[..]),
            (None, Action::Write) => Payload::buffer(&self.buffer).part(offset, len),
            (None, _) => Payload::bytes(&[][..]),
        };
        (piece, data)
    }
}

struct UnderWay<T> {
    /// The buffer, exported in place.
    exported: Option<Region>,
    job: Job<T>,
    /// The bytes that have been asked for, and those that have been answered.
    issued: usize,
    answered: usize,
    outcome: Result<(), Error>,
}

pub(crate) struct Accesses<T> {
    all: Slab<UnderWay<T>>,
    /// What the unanswered pieces count for. It bounds the answers that the peer must queue.
    owed: usize,
    /// How many have not wholly left.
    queued: usize,
}

impl<T> Default for Accesses<T> {
    fn default() -> Self {
        Self {
            all: Slab::new(),
            owed: 0,
            queued: 0,
        }
    }
}

impl<T> Accesses<T> {
    pub fn is_idle(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether none that has left is still to complete.
    pub fn are_all_queued(&self) -> bool {
        self.all.len() == self.queued
    }

    #[inline]
    pub fn add(&mut self, job: Job<T>) -> AccessId {
        self.queued += 1;
        let index = self.all.insert(UnderWay {
            exported: None,
            job,
            issued: 0,
            answered: 0,
            outcome: Ok(()),
        });
        AccessId(index as u32)
    }

    #[inline]
    pub fn is_in_burst(&self) -> bool {
        self.owed > 0 && self.all.len() - self.queued >= BURST
    }

    /// Adds a short access, and puts it in a batch that is not full.
    #[inline]
    pub fn add_to(&mut self, batch: &mut Batch, job: Job<T>) {
        let id = self.add(job);
        let access = &mut self.all[id.index()];
        access.issued = access.job.len();
        let (piece, data) = access.job.piece(id, 0, access.issued);
        batch.push(&piece, data);
    }

    /// Sends a batch, or returns false.
    pub fn issue_batch(&mut self, route: &mut Route, cx: &mut Context<T>, batch: &Batch) -> bool {
        let has_left = self.owed < FIFO_SHARE && route.try_send(cx, batch.record());
        if has_left {
            cx.counters.served_accesses += batch.count as u64;
            self.owed += batch.covered + batch.count * ANSWER_COST;
            self.queued -= batch.count;
        }
        has_left
    }

    /// Sends as much of an access as can go. Returns whether all of it has.
    #[inline]
    pub fn issue(&mut self, route: &mut Route, cx: &mut Context<T>, id: AccessId) -> bool {
        let access = self.all.get_mut(id.index()).ok_or(Error::Protocol);
        let Some(access) = cx.check(route.index, access) else {
            return false;
        };
        let total = access.job.len();
        // A command would overtake pieces that still lie in the peer's FIFO.
        if self.owed == 0
            && access.issued == 0
            && let Some(addr) = access.job.place.addr(total)
            && let Some(ticket) = access
                .start_command(cx, route.address.memory(addr))
                .transpose()
        {
            let started = route.track(cx, ticket, Purpose::Access(id));
            cx.counters.direct_accesses += u64::from(started);
            self.queued -= usize::from(started);
            return started;
        }
        while self.owed < FIFO_SHARE {
            let len = (total - access.issued).min(PIECE);
            let (piece, data) = access.job.piece(id, access.issued, len);
            if !route.try_send(cx, Record::new(Kind::Access, &piece).with_data(data)) {
                break;
            }
            access.issued += len;
            self.owed += len + ANSWER_COST;
            if access.issued == total {
                cx.counters.served_accesses += 1;
                self.queued -= 1;
                return true;
            }
        }
        false
    }

    /// Takes in a record of one answer or more.
    pub fn answered(&mut self, cx: &mut Context<T>, mut rest: Reader<'_>) -> Result<(), Error> {
        self.take_answer(cx, &mut rest)?;
        while rest.len() > 0 {
            self.take_answer(cx, &mut rest)?;
        }
        Ok(())
    }

    /// Takes the answer to one piece, and what that fetched, from the front of `rest`.
    #[inline]
    fn take_answer(&mut self, cx: &mut Context<T>, rest: &mut Reader<'_>) -> Result<(), Error> {
        let answer: Answer = rest.take()?;
        let access = self.all.get_mut(answer.id.index()).ok_or(Error::Protocol)?;
        let len = answer.len as usize;
        if len > access.issued - access.answered {
            return Err(Error::Protocol);
        }
        self.owed = self
            .owed
            .checked_sub(len + ANSWER_COST)
            .ok_or(Error::Protocol)?;
        match answer.refusal {
            0 if access.job.action.fetches() => rest
                .take_data(len)?
                .copy_to(&access.job.buffer, access.answered),
            0 => {}
            code if code == Refusal::NoRights as u32 => {
                access.outcome = Err(Error::Refused(Refusal::NoRights))
            }
            _ => access.outcome = Err(Error::Refused(Refusal::OutOfRange)),
        }
        access.answered += len;
        if access.answered == access.job.len() {
            self.all.remove(answer.id.index()).complete(cx);
        }
        Ok(())
    }

    /// Takes in the end of an access that was one command.
    #[inline]
    pub fn ended(
        &mut self,
        cx: &mut Context<T>,
        id: AccessId,
        outcome: mbcf_user::Result<Reply>,
    ) -> Result<(), Error> {
        let access = self.all.get_mut(id.index()).ok_or(Error::Protocol)?;
        match outcome {
            Ok(reply) if access.job.action.fetches() => {
                access.job.buffer.write(0, reply.data().into())
            }
            Ok(_) => {}
            Err(error) if error.fault() == Some(Fault::OutOfRange) => {
                access.outcome = Err(Error::Refused(Refusal::OutOfRange));
            }
            Err(error) => return Err(error.into()),
        }
        self.all.remove(id.index()).complete(cx);
        Ok(())
    }

    pub fn fail(self, cx: &mut Context<T>, error: &Error) {
        for (_, mut access) in self.all {
            access.outcome = Err(error.clone());
            access.complete(cx);
        }
    }
}

impl<T> UnderWay<T> {
    #[inline]
    fn complete(self, cx: &mut Context<T>) {
        drop(self.exported);
        cx.complete(self.job.token, self.job.buffer, self.outcome);
    }

    /// Starts the one MBCF command that does it, if there is one. That has no ticket if the task
    /// has no room.
    #[inline]
    fn start_command(
        &mut self,
        cx: &mut Context<T>,
        at: Handle,
    ) -> Result<Option<Option<Ticket>>, Error> {
        let (job, len, tx) = (&self.job, self.job.len(), &mut cx.tx);
        let in_place = job.buffer.whole();
        let pbox = if job.notice.is_some() || len == 0 {
            None
        } else if let Some(atomic) = &job.atomic {
            atomic_command(atomic, at)
        } else if let Some(block) = in_place.filter(|_| len > COPIED && tx.task.is_direct()) {
            let region = tx.task.expose_block(block.clone(), Rights::empty())?;
            let slice = self.exported.insert(region).slice(..);
            Some(match job.action {
                Action::Read => PBox::read_into(at, slice),
                _ => PBox::write(at, slice),
            })
        } else if len > MAX_RECORD {
            None
        } else if job.action == Action::Read {
            Some(PBox::read(at, len))
        } else {
            let pbox = PBox::write(at, &[]).stat();
            return (tx.gather(&pbox, len, |room| job.buffer.read(0, room))).map(Some);
        };
        pbox.map(|pbox| tx.queue(&pbox.stat())).transpose()
    }
}

/// MBCF's own atomics are on one aligned integer.
fn atomic_command(atomic: &Atomic, at: Handle) -> Option<PBox<'static>> {
    let size = atomic.datatype.size();
    if atomic.len() != size || atomic.datatype.is_float() || !at.addr().is_multiple_of(size as u64)
    {
        return None;
    }
    let (operand, comparand) = atomic.bytes.split_at(size);
    let data = |value: u64| match size {
        1 => Data::from(value as u8),
        2 => Data::from(value as u16),
        4 => Data::from(value as u32),
        _ => Data::from(value),
    };
    let (is_zero, operand) = (word(operand) == 0, data(word(operand)));
    Some(match atomic.operator {
        // The window may lie in read-only memory, where even adding zero would fault.
        Operator::Read => PBox::read(at, size),
        Operator::Sum if is_zero => PBox::read(at, size),
        Operator::Sum => PBox::fetch_add(at, operand),
        Operator::Write => PBox::swap(at, operand),
        Operator::SwapIfEqual => PBox::compare_swap(at, word(comparand), 0).data(operand),
        _ => return None,
    })
}
