//! From queued operations to commands in frames.

use mbcf_proto::body::Item;
use mbcf_proto::{Flags, MAX_RECORD, Op, Request};
use mbcf_shm::Source;

use crate::channel::Channel;
use crate::context::Context;
use crate::stream::{StreamTable, Writer};
use crate::task::Flows;
use crate::task::Operation;
use crate::task::Ticket;
use crate::transport::{Draft, Origin, Pool};

/// A part is not squeezed into the end of a frame for less data than this.
const SMALLEST_PART: usize = 64;

/// Parts are cut at multiples of this, so that no word or pixel is split.
const PART_ALIGN: usize = 8;

/// The end of a write that lands before it is checked goes as a part of its own, which does not. So
/// a program that polls the last cache line sees it only when all is right.
const TAIL: u64 = 64;

/// How far one step got with the operation whose turn it is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// A command went into a frame that was already open.
    Added,
    /// A command went, and it is the next task's turn.
    Turned,
    /// It must wait for replies or for the stream, which need not stop other tasks.
    Waiting,
    /// Frames must be sent before any more are made.
    Full,
}

impl Channel {
    /// Fills frames from `flows`. Returns true if it stopped only because a batch is full.
    #[inline]
    pub(in crate::channel) fn issue(&mut self, flows: &mut Flows, cx: &mut Context) -> bool {
        let mut waiting = 0;
        while let Some(ticket) = flows.front() {
            let (operation, memory) = cx.tasks.operation(ticket);
            let step = match operation.status.and_then(|_| operation.unsent(memory)) {
                Ok(data) => {
                    let data = (data, flows.run_bytes());
                    self.step(ticket, operation, data, &mut cx.pool, &cx.streams)
                }
                Err(fault) => {
                    operation.merge(Err(fault));
                    operation.queued = false;
                    Step::Added
                }
            };
            waiting = if step == Step::Waiting {
                waiting + 1
            } else {
                0
            };
            let mut same_task = true;
            if !operation.queued {
                same_task = flows.pop(operation.next);
                if operation.unanswered == 0 {
                    cx.tasks.settle(ticket, &mut cx.counters);
                }
            }
            match step {
                Step::Full => return true,
                Step::Turned | Step::Waiting if same_task => flows.rotate(),
                _ => {}
            }
            if waiting >= flows.len() {
                break;
            }
        }
        false
    }

    #[inline]
    fn step(
        &mut self,
        ticket: Ticket,
        operation: &mut Operation,
        (data, run_bytes): (Source<'_>, u64),
        pool: &mut Pool,
        streams: &StreamTable,
    ) -> Step {
        let remaining = operation.remaining();
        let request = &mut operation.request;
        let threshold = streams.threshold_for(&self.route.address);
        request.may_defer = request.len >= threshold && self.may_defer(request);
        if !request.may_defer && self.unacked.has_deferred_for(ticket.seat) {
            return Step::Waiting;
        }
        let whole = request.overhead(false) + data.len().next_multiple_of(4);
        let fits = whole <= Draft::capacity(self.sender.frame_size());
        let is_whole = fits && remaining == request.len && request.len <= MAX_RECORD as u64;
        if request.command.flags.contains(Flags::NO_FLOW_CONTROL) {
            // What needs an answer or several frames cannot do without sequence numbers.
            if is_whole && !request.returns_data() && !request.command.flags.contains(Flags::STAT) {
                return self.add_unsequenced(operation, data, whole, pool);
            }
            request.command.flags.remove(Flags::NO_FLOW_CONTROL);
        }
        if !self.unacked.admits(request) {
            return Step::Waiting;
        }
        if data.len() as u64 >= streams.threshold_in_run(&self.route.address, run_bytes) {
            if let Some(writer) = self.writer() {
                let Some(room) = self.sender.room_for_long(writer.room()) else {
                    return Step::Waiting;
                };
                let size = long_size(operation, room, writer, streams);
                self.add_long(ticket, operation, size, pool);
                return Step::Turned;
            }
            self.wants_stream = true;
        }
        let request = &operation.request;
        let needed = if is_whole {
            whole
        } else {
            request.overhead(true) + SMALLEST_PART
        };
        let starts = self.sender.room(Some(&operation.tasks)) < needed;
        if starts && !self.sender.takes_requests() {
            return Step::Full;
        }
        if starts {
            self.sender
                .start(pool, &operation.tasks, Origin::Request, self.done);
        }
        if is_whole {
            self.add(ticket, operation, operation.remaining() as usize, data);
        } else {
            self.add_parts(ticket, operation, data, pool);
        }
        if starts || !is_whole {
            Step::Turned
        } else {
            Step::Added
        }
    }

    /// Adds as much as the open frame holds. A record goes on into further frames, because the
    /// peer puts only one together at a time.
    fn add_parts(
        &mut self,
        ticket: Ticket,
        operation: &mut Operation,
        mut data: Source<'_>,
        pool: &mut Pool,
    ) {
        let (op, overhead) = (
            operation.request.command.op,
            operation.request.overhead(true),
        );
        loop {
            let room = self.sender.room(Some(&operation.tasks)) - overhead;
            let most = if op.sends_data() {
                room / PART_ALIGN * PART_ALIGN
            } else {
                operation.request.max_size()
            };
            let size = operation.remaining().min(most as u64) as usize;
            self.add(ticket, operation, size, data);
            if !(operation.queued && op.is_record()) {
                return;
            }
            data = data.split(size).1;
            self.sender
                .start(pool, &operation.tasks, Origin::Request, self.done);
        }
    }

    #[inline]
    fn add(&mut self, ticket: Ticket, operation: &mut Operation, size: usize, data: Source<'_>) {
        operation.request.size = size as u32;
        self.sender
            .draft()
            .add_request(&operation.tasks, &operation.request, data);
        self.issued(ticket, operation);
    }

    /// Adds a long frame with the next `size` bytes.
    fn add_long(
        &mut self,
        ticket: Ticket,
        operation: &mut Operation,
        size: usize,
        pool: &mut Pool,
    ) {
        operation.request.size = size as u32;
        let payload = operation.payload(size, self.unacked.next_number());
        let command = (&operation.tasks, &Item::Request(operation.request, &[]));
        self.sender.add_long(pool, command, payload, self.done);
        self.issued(ticket, operation);
    }

    /// Whether the target may take a large READ's data from memory as it writes its stream. One
    /// that wakes the target would have it change the memory too soon.
    fn may_defer(&self, request: &Request) -> bool {
        request.command.op == Op::Read
            && !request.command.flags.contains(Flags::TASK_WAKEUP)
            && self.reads_stream()
    }

    #[inline]
    fn issued(&mut self, ticket: Ticket, operation: &mut Operation) {
        self.unacked.record(Some(ticket), &operation.request);
        operation.request.offset += u64::from(operation.request.size);
        operation.unanswered += 1;
        operation.queued = operation.remaining() > 0;
    }

    /// The operation completes here: nobody will ever say what became of it.
    fn add_unsequenced(
        &mut self,
        operation: &mut Operation,
        data: Source<'_>,
        needed: usize,
        pool: &mut Pool,
    ) -> Step {
        let (tasks, size) = (&operation.tasks, self.sender.frame_size());
        let draft = self
            .unsequenced
            .get_or_insert_with(|| Draft::new(pool, size, tasks));
        if draft.room(Some(tasks)) < needed {
            return Step::Full;
        }
        let request = Request {
            size: operation.request.len as u32,
            ..operation.request
        };
        draft.add_request(tasks, &request, data);
        operation.queued = false;
        Step::Turned
    }
}

/// The bytes of an operation that its next long frame takes, if that has `room` for so many.
fn long_size(operation: &Operation, room: usize, writer: &Writer, streams: &StreamTable) -> usize {
    let request = &operation.request;
    let most = room.min(request.max_size()) / PART_ALIGN * PART_ALIGN;
    let size = operation.remaining().min(most as u64) as usize;
    let lands_early =
        request.command.op.is_plain_write() && !writer.is_sealed() && size > streams.most_copied();
    let before_tail = (request.len - request.offset).saturating_sub(TAIL);
    match lands_early && size as u64 > before_tail {
        true => before_tail as usize / PART_ALIGN * PART_ALIGN,
        false => size,
    }
}
