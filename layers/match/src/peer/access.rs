//! Our reads, writes and atomics on a peer's windows.
//!
//! Where the peer's engine serves the window, an access is one MBCF command. Otherwise it goes in
//! pieces through the FIFO, and the peer's endpoint answers each.

use mbcf_user::{Data, Fault, Handle, MAX_RECORD, PBox, Reply, Rights};
use slab::Slab;

use super::link::{FIFO_SHARE, Link, Purpose};
use crate::atomic::word;
use crate::context::Context;
use crate::record::{Access, Action, Answer, Id, Kind, Reader};
use crate::task::{Region, Task};
use crate::{Atomic, Buffer, Datatype, Error, Operator, Place, Refusal};

/// The most bytes of a window that one record covers.
pub(crate) const PIECE: usize = 32 * 1024;

/// What an answer counts for against the limit on what is owed, besides its data.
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

    fn len(&self) -> usize {
        self.atomic.as_ref().map_or(self.buffer.len(), Atomic::len)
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
}

impl<T> Default for Accesses<T> {
    fn default() -> Self {
        Self {
            all: Slab::new(),
            owed: 0,
        }
    }
}

impl<T> Accesses<T> {
    pub fn is_idle(&self) -> bool {
        self.all.is_empty()
    }

    #[inline]
    pub fn add(&mut self, job: Job<T>) -> Id {
        let index = self.all.insert(UnderWay {
            exported: None,
            job,
            issued: 0,
            answered: 0,
            outcome: Ok(()),
        });
        Id(index as u32)
    }

    /// Sends as much of an access as can go. Returns whether all of it has.
    #[inline]
    pub fn issue(&mut self, link: &mut Link, cx: &mut Context<T>, id: Id) -> Result<bool, Error> {
        let access = self.all.get_mut(id.index()).ok_or(Error::Protocol)?;
        let total = access.job.len();
        // A command would overtake pieces that still lie in the peer's FIFO.
        if self.owed == 0
            && access.issued == 0
            && let Some(addr) = access.job.place.addr(total)
            && let Some(command) = access.command(&cx.outlet.task, link.address.memory(addr))?
        {
            let started = link.start(cx, &command.stat(), Purpose::Access(id))?;
            cx.counters.direct_accesses += u64::from(started);
            return Ok(started);
        }
        while self.owed < FIFO_SHARE as usize {
            let (job, start) = (&access.job, access.issued);
            let len = (total - start).min(PIECE);
            let is_last = start + len == total;
            let piece = Access {
                key: job.place.key.0,
                start: job.place.offset,
                total: total as u64,
                offset: start as u64,
                notice: job.notice.unwrap_or(0),
                len: len as u64,
                id,
                action: job.action,
                datatype: job
                    .atomic
                    .as_ref()
                    .map_or(Datatype::U8, |atomic| atomic.datatype),
                operator: job
                    .atomic
                    .as_ref()
                    .map_or(Operator::Read, |atomic| atomic.operator),
                has_notice: is_last && job.notice.is_some(),
            };
            let operands = job.atomic.as_ref().map_or(&[][..], |atomic| &atomic.bytes);
            let written = if job.action == Action::Write { len } else { 0 };
            let fill = |record: &mut Vec<u8>| {
                record.extend_from_slice(operands);
                job.buffer.append_to(record, start..start + written);
            };
            if !link.try_send(cx, (Kind::Access, &piece), operands.len() + written, fill)? {
                break;
            }
            access.issued += len;
            self.owed += len + ANSWER_COST;
            if is_last {
                cx.counters.served_accesses += 1;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Takes in the answer to one piece.
    pub fn answered(
        &mut self,
        cx: &mut Context<T>,
        answer: Answer,
        data: Reader<'_>,
    ) -> Result<(), Error> {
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
            0 if access.job.action.fetches() => data.copy_to(&access.job.buffer, access.answered),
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
        id: Id,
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

    /// The one MBCF command that does it, if there is one.
    #[inline]
    fn command(&mut self, task: &Task, at: Handle) -> Result<Option<PBox<'static>>, Error> {
        let (job, len) = (&self.job, self.job.len());
        if job.notice.is_some() || len == 0 {
            return Ok(None);
        }
        if let Some(atomic) = &job.atomic {
            return Ok(atomic_command(atomic, at));
        }
        if let Some(block) = job
            .buffer
            .whole()
            .filter(|_| len > PIECE && task.is_direct())
        {
            let region = task.expose_block(block.clone(), Rights::empty())?;
            let slice = self.exported.insert(region).slice(..);
            return Ok(Some(match job.action {
                Action::Read => PBox::read_into(at, slice),
                _ => PBox::write(at, slice),
            }));
        }
        Ok((len <= MAX_RECORD).then(|| match job.action {
            Action::Read => PBox::read(at, len),
            _ => {
                let mut bytes = Vec::with_capacity(len);
                job.buffer.append_to(&mut bytes, 0..len);
                PBox::write(at, bytes)
            }
        }))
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
    let operand = data(word(operand));
    Some(match atomic.operator {
        Operator::Sum => PBox::fetch_add(at, operand),
        Operator::Read => PBox::fetch_add(at, data(0)),
        Operator::Write => PBox::swap(at, operand),
        Operator::SwapIfEqual => PBox::compare_swap(at, word(comparand), 0).data(operand),
        _ => return None,
    })
}
