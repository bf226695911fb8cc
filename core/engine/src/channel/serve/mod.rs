//! From the commands of a frame to their effects and replies.

mod guard;
mod share;

use mbcf_proto::body::{Body, Item, Tasks};
use mbcf_proto::{Endpoint, Fault, Op, Reply, Request, Serial, Status};
use mbcf_shm::Source;
use mbcf_shm::wake::Events;

use super::send::REPLY_CREDIT;
use crate::channel::Channel;
use crate::context::Context;
use crate::serve::{Arrival, Consumer, Responder};
use crate::task::Payload;
use crate::transport::{Origin, Pool, Sender};
pub(super) use share::{LARGE_FRAME, Load};

/// A peer that keeps to its credit never has this many bytes of replies waiting, even in the
/// smallest frames.
pub(in crate::channel) const MAX_BACKLOG: usize = 4 * REPLY_CREDIT;

/// A reply is not squeezed into the end of a frame for less data than this.
const SMALLEST_PIECE: usize = 64;

impl Channel {
    /// Acts on the commands of the next frame in order. Returns false if one cannot be read: the
    /// two ends would then number later commands differently, so the channel must end.
    #[inline]
    pub(in crate::channel) fn serve_frame(
        &mut self,
        mut body: Body<'_>,
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) -> bool {
        while let Some(item) = body.next() {
            match item {
                Ok(Item::Request(request, data)) => {
                    self.serve(body.tasks(), (&request, data), consumer, cx)
                }
                Ok(Item::Reply(reply, data)) => {
                    if let Some(Err(fault)) = reply.status {
                        self.fail_injected(|number| number == reply.number, fault, cx);
                    }
                    self.unacked.reply(&reply, (data, data.len()), cx);
                }
                Err(reason) => {
                    cx.counters.count_malformed(reason);
                    return false;
                }
            }
        }
        true
    }

    /// Acts on a command whose `len` bytes of data are in their place.
    pub(in crate::channel) fn serve_landed(
        &mut self,
        tasks: &Tasks,
        command: &Item<'_>,
        len: usize,
        cx: &mut Context,
    ) {
        match command {
            Item::Request(request, _) => self.serve(tasks, (request, &[]), None, cx),
            Item::Reply(reply, _) => self.unacked.reply(reply, (&[], len), cx),
        }
    }

    /// Whether a READ's data may wait in memory for its turn on the stream. Behind data that does,
    /// it must, even if the stream has gone.
    #[inline]
    fn defers(&self, request: &Request) -> bool {
        request.may_defer
            && request.command.op == Op::Read
            && (self.writer().is_some() || self.sender.long_bytes() > 0)
    }

    /// Acts on commands sent with NO_FLOW_CONTROL. They take no number and get no reply.
    pub(in crate::channel) fn serve_unsequenced(&mut self, mut body: Body<'_>, cx: &mut Context) {
        while let Some(item) = body.next() {
            match item {
                Ok(Item::Request(request, data)) if request.is_whole() => {
                    let (node, tasks) = (self.peer.node, body.tasks());
                    let arrival = Arrival {
                        node,
                        tasks,
                        request: &request,
                        data: data.into(),
                        consumer: None,
                    };
                    let mut responder = Responder::default();
                    let served = match self.objection(&arrival, cx) {
                        Some(fault) => Err(fault),
                        None => responder.serve(&cx.tasks, &arrival, &mut cx.scratch),
                    };
                    let events = served
                        .as_ref()
                        .map_or(Events::empty(), |outcome| outcome.events);
                    let status = served.map(|outcome| outcome.status);
                    if status == Err(Fault::WrongKey) {
                        self.look_for_guess(tasks, cx);
                    }
                    cx.served(node, tasks, &request, status, events);
                }
                Ok(_) => cx.counters.count_malformed(mbcf_proto::Malformed::BadPart),
                Err(reason) => cx.counters.count_malformed(reason),
            }
        }
    }

    #[inline]
    fn serve(
        &mut self,
        tasks: &Tasks,
        (request, data): (&Request, &[u8]),
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) {
        let arrival = Arrival {
            node: self.peer.node,
            tasks,
            request,
            data: data.into(),
            consumer,
        };
        let (returns_data, defers) = (request.returns_data(), self.defers(request));
        let is_overloaded = returns_data && self.sender.backlog() > MAX_BACKLOG;
        let objection = self.objection(&arrival, cx);
        let objection = objection.or(is_overloaded.then_some(Fault::Overloaded));
        let served = match objection {
            Some(fault) => Err(self.responder.refuse(&arrival, fault)),
            None => self.responder.serve(&cx.tasks, &arrival, &mut cx.scratch),
        };
        let (status, data, events) = match served {
            Ok(outcome) if returns_data => (Ok(outcome.status), outcome.data, outcome.events),
            Ok(outcome) => (Ok(outcome.status), Source::default(), outcome.events),
            Err(fault) => (Err(fault), Source::default(), Events::empty()),
        };
        if returns_data || is_worth_telling(request, status) {
            // The header of a frame that starts with this reply must name the two endpoints.
            let within = |end: Endpoint, task| {
                if Endpoint::of(end.node, task) == end {
                    task
                } else {
                    end.holder
                }
            };
            let back = Tasks::keyless(
                within(cx.config.endpoint, tasks.target),
                within(self.peer, tasks.source),
            );
            let reply = Reply {
                command: request.command,
                number: self.done,
                status: Some(status),
            };
            if defers && !data.is_empty() {
                let payload = Payload {
                    task: tasks.target,
                    addr: request.addr + request.offset,
                    len: request.size,
                    reader: Some((self.peer.node, tasks.source)),
                    number: self.done,
                };
                let command = (&back, &Item::Reply(reply, &[]));
                self.sender
                    .add_long(&mut cx.pool, command, payload, self.done);
            } else {
                let threshold = cx.streams.threshold_for(&self.route.address);
                self.wants_stream |= data.len() as u64 >= threshold;
                send_reply(&mut self.sender, &mut cx.pool, &back, &reply, data);
            }
        }
        if status.is_err() && objection.is_none() {
            self.look_for_guess(tasks, cx);
        }
        self.done += 1;
        cx.served(self.peer.node, tasks, request, status, events);
    }
}

/// A failure is always told. A success is told if asked for, once at the end, and earlier only
/// for a part whose status is not the ordinary one.
#[inline]
fn is_worth_telling(request: &Request, status: Status) -> bool {
    let Ok(value) = status else { return true };
    let op = request.command.op;
    let unusual = || !op.is_record() && value != op.success(request.len);
    request.command.reports_success() && (request.is_last() || unusual())
}

/// Copies a reply into frames. The status goes with its last piece.
#[inline]
fn send_reply(
    sender: &mut Sender,
    pool: &mut Pool,
    tasks: &Tasks,
    reply: &Reply,
    mut data: Source<'_>,
) {
    let done: Serial = reply.number;
    loop {
        if sender.room(None) < Reply::OVERHEAD + data.len().min(SMALLEST_PIECE) {
            sender.start(pool, tasks, Origin::Reply, done);
        }
        let (piece, rest) = data.split(sender.room(None) - Reply::OVERHEAD);
        let status = reply.status.filter(|_| rest.is_empty());
        sender.draft().add_reply(&Reply { status, ..*reply }, piece);
        if rest.is_empty() {
            return;
        }
        data = rest;
    }
}
