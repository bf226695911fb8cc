//! The commands that we have sent on a channel and that the peer has not accounted for.
//!
//! Commands are numbered by their place in the channel. The peer answers those that return data,
//! ask for a status or fail, in order, and reports a running `done`. So a command that `done` or
//! a later reply has passed over succeeded, and none needs a reply merely to complete.

use std::collections::VecDeque;

use mbcf_proto::{Fault, Op, Reply, Request, Serial};

use mbcf_shm::Span;

use crate::context::Context;
use crate::task::{TaskTable, Ticket};

/// How many bytes of replies may be owed. The peer copies each reply out at once, so that it
/// never has to stop serving; this bounds the memory that takes.
pub(in crate::channel) const REPLY_CREDIT: usize = 512 * 1024;

/// What a reply counts for against the credit, besides its data.
const REPLY_COST: usize = 64;

/// How many commands may be owed an account. Each could come back as a refusal.
const MAX_COMMANDS: usize = 16 * 1024;

#[derive(Clone, Copy, Debug)]
struct Entry {
    /// `None` for an injected record, and once its task has been given up.
    ticket: Option<Ticket>,
    offset: u64,
    /// The bytes that its reply may carry, if it is owed one.
    returns: Option<u32>,
    /// It is a READ that the peer may defer.
    is_deferred: bool,
}

impl Entry {
    /// What it takes of the credit. Deferred data counts half, so that the peer has a second long
    /// reply to send while the first is being received.
    #[inline]
    fn cost(&self) -> usize {
        let cost = |size| (size as usize >> u8::from(self.is_deferred)) + REPLY_COST;
        self.returns.map_or(0, cost)
    }
}

#[derive(Debug)]
pub(in crate::channel) struct Unacked {
    /// Entry `n` is command `first + n`.
    entries: VecDeque<Entry>,
    first: Serial,
    /// The bytes that have come back for the first entry.
    received: u32,
    owed: usize,
    /// The seat for each entry that is deferred. The credit keeps them few.
    #[expect(
        clippy::box_collection,
        reason = "most peers have none, and pay one word"
    )]
    deferred: Option<Box<VecDeque<u16>>>,
}

impl Unacked {
    pub fn new(first: Serial) -> Self {
        Self {
            entries: VecDeque::new(),
            first,
            received: 0,
            owed: 0,
            deferred: None,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether the limits allow another command like `request`.
    #[inline]
    pub fn admits(&self, request: &Request) -> bool {
        self.entries.len() < MAX_COMMANDS && (self.owed < REPLY_CREDIT || !request.returns_data())
    }

    #[inline]
    pub fn record(&mut self, ticket: Option<Ticket>, request: &Request) {
        let entry = Entry {
            ticket,
            offset: request.offset,
            returns: request.returns_data().then_some(request.size),
            is_deferred: request.may_defer,
        };
        self.owed += entry.cost();
        self.entries.push_back(entry);
        if let Some(ticket) = ticket.filter(|_| request.may_defer) {
            self.deferred.get_or_insert_default().push_back(ticket.seat);
        }
    }

    /// The number of the oldest command that is not accounted for.
    #[inline]
    pub fn first_number(&self) -> Serial {
        self.first
    }

    /// The number of the next command.
    #[inline]
    pub fn next_number(&self) -> Serial {
        self.first + self.entries.len() as u32
    }

    /// Whether any READ that the peer may defer is unanswered.
    #[inline]
    pub fn has_deferred(&self) -> bool {
        self.deferred
            .as_ref()
            .is_some_and(|seats| !seats.is_empty())
    }

    /// Whether a task has such a READ.
    #[inline]
    pub fn has_deferred_for(&self, seat: u16) -> bool {
        self.deferred
            .as_ref()
            .is_some_and(|seats| seats.contains(&seat))
    }

    /// Fails the operation of a command whose data has gone before it was known to have arrived.
    pub fn interrupt(&self, number: Serial, cx: &mut Context) {
        let entry = self.entries.get((number - self.first) as usize);
        if let Some(ticket) = entry.and_then(|entry| entry.ticket) {
            cx.tasks.operation(ticket).0.merge(Err(Fault::Interrupted));
        }
    }

    /// Where the data of a whole, successful reply of `len` bytes belongs.
    pub fn place<'t>(&self, reply: &Reply, len: usize, tasks: &'t TaskTable) -> Option<Span<'t>> {
        let index = (reply.number - self.first) as usize;
        let entry = self.entries.get(index)?;
        let task = tasks.seated(entry.ticket?.seat);
        let operation = task.peek(entry.ticket?.slot)?;
        let is_whole = reply.command.op == operation.request.command.op
            && matches!(reply.status, Some(Ok(_)))
            && entry.returns == Some(len as u32)
            && (index > 0 || self.received == 0);
        let place = operation.result(&task.memory, entry.offset, len);
        place.filter(|_| is_whole)
    }

    /// Closes every command numbered below `done`. Returns whether there were any.
    #[inline]
    pub fn advance(&mut self, done: Serial, cx: &mut Context) -> bool {
        let count = (done - self.first) as usize;
        if count > self.entries.len() {
            return false;
        }
        for _ in 0..count {
            let unanswered = self.entries[0].returns.map(|_| Fault::BadReply);
            self.close_first(unanswered, cx);
        }
        count > 0
    }

    /// Takes in a reply with `len` bytes, which go only where our own request said. They are in
    /// `data`, or are in their [place](Self::place) already.
    #[inline]
    pub fn reply(&mut self, reply: &Reply, (data, len): (&[u8], usize), cx: &mut Context) {
        let Some(&entry) = self.entries.get((reply.number - self.first) as usize) else {
            cx.counters.dropped_stray_reply += 1;
            return;
        };
        self.advance(reply.number, cx);
        let Some(ticket) = entry.ticket else {
            if reply.status.is_some() {
                self.close_first(None, cx);
            }
            return;
        };
        let (operation, memory) = cx.tasks.operation(ticket);
        let (op, room) = (operation.request.command.op, entry.returns.unwrap_or(0));
        if reply.command.op != op || len > (room - self.received) as usize {
            return self.close_first(Some(Fault::BadReply), cx);
        }
        operation.store(memory, entry.offset + u64::from(self.received), data.into());
        self.received += len as u32;
        let Some(status) = reply.status else { return };
        let expected = match status {
            Ok(len) if op == Op::StreamRead => len,
            Ok(_) => room,
            Err(_) => self.received,
        };
        operation.merge(if self.received == expected {
            status
        } else {
            Err(Fault::BadReply)
        });
        self.close_first(None, cx);
    }

    /// Keeps the numbers of a task's commands, and nothing else of them.
    pub fn disown(&mut self, seat: u16) {
        for entry in &mut self.entries {
            entry.ticket.take_if(|ticket| ticket.seat == seat);
        }
    }

    /// Fails the commands of the tasks that `is_chosen` picks by seat, and keeps their numbers.
    pub fn fail_tasks(&mut self, is_chosen: impl Fn(u16) -> bool, fault: Fault, cx: &mut Context) {
        let take = |entry: &mut Entry| entry.ticket.take_if(|ticket| is_chosen(ticket.seat));
        for ticket in self.entries.iter_mut().filter_map(take) {
            account_for(ticket, Some(fault), cx);
        }
    }

    /// Frees the spare room.
    pub fn trim(&mut self) {
        self.entries.shrink_to_fit();
        self.deferred.take_if(|seats| seats.is_empty());
    }

    /// Fails every command.
    pub fn fail(&mut self, fault: Fault, cx: &mut Context) {
        while !self.is_empty() {
            self.close_first(Some(fault), cx);
        }
    }

    #[inline]
    fn close_first(&mut self, fault: Option<Fault>, cx: &mut Context) {
        let Some(entry) = self.entries.pop_front() else {
            return;
        };
        self.first += 1;
        self.received = 0;
        if let Some(seats) = self.deferred.as_mut().filter(|_| entry.is_deferred) {
            seats.pop_front();
        }
        self.owed -= entry.cost();
        if let Some(ticket) = entry.ticket {
            account_for(ticket, fault, cx);
        }
    }
}

/// Ends one command of an operation, and with its last the operation.
#[inline]
fn account_for(ticket: Ticket, fault: Option<Fault>, cx: &mut Context) {
    let (operation, _) = cx.tasks.operation(ticket);
    operation.unanswered -= 1;
    if let Some(fault) = fault {
        operation.merge(Err(fault));
    }
    cx.tasks.settle(ticket, &mut cx.counters);
}
