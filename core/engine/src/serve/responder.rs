//! Who may carry out an operation, and how its parts add up to one whole.

use std::sync::atomic::Ordering::Release;

use mbcf_proto::{Fault, Flags, MAX_RECORD, Op};
use mbcf_shm::Span;
use mbcf_shm::wake::Events;
use rustc_hash::FxHashMap;

use super::ops::{self, Arrival, Call, Outcome};
use crate::task::TaskTable;

/// The operations in parts that a channel may have under way however short memory is.
const ALWAYS_ACCEPTED: usize = 16;

/// What a target remembers about one sender's unfinished operations.
#[derive(Debug, Default)]
pub(crate) struct Responder {
    /// The next offset of each operation whose parts have all been accepted so far, by the
    /// sender's seat and track. A part that is not expected here is refused, so a refused
    /// operation stays refused even if the reason goes away, and its flag is never set.
    accepted: FxHashMap<(u16, u8), u64>,
    /// The record being put together. Its parts come one after another.
    record: Vec<u8>,
    /// More parts of it are to come.
    is_assembling: bool,
    /// Data of the next command has been written ahead of it, so a refusal is too late.
    has_landed: bool,
}

impl Responder {
    /// Carries out one command.
    #[inline]
    pub fn serve<'a>(
        &'a mut self,
        tasks: &'a TaskTable,
        arrival: &Arrival<'a>,
        scratch: &'a mut [u8],
    ) -> Result<Outcome<'a>, Fault> {
        let request = arrival.request;
        if request.is_whole() {
            deliver(tasks, arrival, scratch)
        } else if request.command.op.is_record() {
            self.serve_record(tasks, arrival, scratch)
        } else {
            self.serve_part(tasks, arrival, scratch)
        }
    }

    /// Refuses a command without looking at it, and with it the rest of its operation.
    pub fn refuse(&mut self, arrival: &Arrival<'_>, fault: Fault) -> Fault {
        let request = arrival.request;
        if !request.is_whole() {
            self.accepted.remove(&transfer(arrival));
            self.is_assembling = false;
        }
        if !std::mem::take(&mut self.has_landed) && request.offset == 0 {
            fault
        } else {
            Fault::Interrupted
        }
    }

    /// Where the data of a part would go, if the part would be accepted and does nothing else. The
    /// caller may write it there, and then [serve](Self::serve) the part with no data.
    pub fn place<'t>(&self, tasks: &'t TaskTable, arrival: &Arrival<'_>) -> Option<Span<'t>> {
        let request = arrival.request;
        let is_plain = request.command.op.is_plain_write() && !request.is_last();
        if !is_plain || !self.expects(arrival) || deliver(tasks, arrival, &mut []).is_err() {
            return None;
        }
        let space = &tasks.get(arrival.tasks.target)?.memory.space;
        space.own(request.addr + request.offset, request.size.into())
    }

    /// The caller is about to write to a [place](Self::place).
    pub fn note_landing(&mut self) {
        self.has_landed = true;
    }

    #[inline]
    fn expects(&self, arrival: &Arrival<'_>) -> bool {
        let offset = arrival.request.offset;
        offset == 0 || self.accepted.get(&transfer(arrival)) == Some(&offset)
    }

    /// The memory that it holds.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.record.capacity() + self.accepted.capacity() * size_of::<((u16, u8), u64)>()
    }

    /// Whether a command starts an operation that would take more memory.
    pub fn needs_room(&self, arrival: &Arrival<'_>) -> bool {
        let request = arrival.request;
        let grows = match request.command.op.is_record() {
            true => request.len > self.record.capacity() as u64,
            false => self.accepted.len() >= ALWAYS_ACCEPTED,
        };
        grows && request.offset == 0 && !request.is_whole()
    }

    /// Frees the memory that is not in use.
    #[cold]
    pub fn trim(&mut self) {
        self.accepted.shrink_to(ALWAYS_ACCEPTED);
        if !self.is_assembling {
            self.record = Vec::new();
        }
    }

    /// As [`Responder::trim`], keeping no room for later operations either.
    pub fn trim_fully(&mut self) {
        self.trim();
        self.accepted.shrink_to_fit();
    }

    #[inline]
    fn serve_part<'a>(
        &mut self,
        tasks: &'a TaskTable,
        arrival: &Arrival<'a>,
        scratch: &'a mut [u8],
    ) -> Result<Outcome<'a>, Fault> {
        let (request, transfer) = (arrival.request, transfer(arrival));
        if !self.expects(arrival) {
            return Err(self.refuse(arrival, Fault::Interrupted));
        }
        let outcome = deliver(tasks, arrival, scratch).map_err(|why| self.refuse(arrival, why))?;
        self.has_landed = false;
        if request.is_last() {
            self.accepted.remove(&transfer);
        } else {
            self.accepted
                .insert(transfer, request.offset + u64::from(request.size));
        }
        Ok(outcome)
    }

    fn serve_record<'a>(
        &'a mut self,
        tasks: &'a TaskTable,
        arrival: &Arrival<'a>,
        scratch: &'a mut [u8],
    ) -> Result<Outcome<'a>, Fault> {
        let request = arrival.request;
        if request.len > MAX_RECORD as u64 {
            return Err(Fault::BadLength);
        } else if request.offset == 0 {
            self.record.clear();
            self.record.reserve_exact(request.len as usize);
            self.is_assembling = true;
        }
        let start = self.record.len();
        let fits = request.len <= self.record.capacity() as u64;
        if !self.is_assembling || !fits || request.offset != start as u64 {
            return Err(Fault::BadLength);
        }
        self.is_assembling = !request.is_last();
        self.record.resize(start + arrival.data.len(), 0);
        arrival.data.read(&mut self.record[start..]);
        if !request.is_last() {
            return Ok(Outcome::new(1, Events::empty()));
        }
        let data = self.record.as_slice().into();
        deliver(tasks, &Arrival { data, ..*arrival }, scratch)
    }
}

#[inline]
fn transfer(arrival: &Arrival<'_>) -> (u16, u8) {
    (arrival.tasks.source.seat() as u16, arrival.request.track)
}

#[inline]
fn deliver<'a>(
    tasks: &'a TaskTable,
    arrival: &Arrival<'a>,
    scratch: &'a mut [u8],
) -> Result<Outcome<'a>, Fault> {
    let request = arrival.request;
    let mut target = tasks.get(arrival.tasks.target).ok_or(Fault::NoSuchTask)?;
    if target.key != arrival.tasks.target_key {
        return Err(Fault::WrongKey);
    }
    if target.memory.gate.is_shut() || request.command.op.is_kernel() {
        target = ops::screen(tasks, target, arrival)?;
    }
    let mut outcome = if arrival.offer_to_consumer() {
        Outcome::new(Op::Fifo.success(request.len), Events::QUEUE)
    } else {
        let call = Call {
            target: &target.memory,
            copy_jobs: &tasks.copy_jobs,
            here: tasks.node,
            node: arrival.node,
            tasks: arrival.tasks,
            request,
            data: arrival.data,
        };
        ops::execute(&call, scratch)?
    };
    if request.command.flags.contains(Flags::TASK_WAKEUP) && request.is_last() {
        target.memory.port.wakeups().fetch_add(1, Release);
        outcome.events |= Events::WAKEUP;
    }
    Ok(outcome)
}
