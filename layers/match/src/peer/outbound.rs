//! The sender's half of a message.

use std::collections::VecDeque;

use mbcf_user::{PBox, Rights};
use rustc_hash::FxHashMap;

use super::route::{Purpose, Route};
use crate::context::Context;
use crate::record::{Grant, Kind, Label, Payload, Record, Request, Serial, Target, capacity};
use crate::task::Region;
use crate::{Buffer, EAGER_LIMIT, Envelope, Error};

/// A message that must go through the FIFO anyway waits for no grant up to this length, below which
/// the round trip through two daemons would be over a tenth of its time.
const STREAMED_EAGERLY: usize = 256 * 1024;

pub(crate) struct Send<T> {
    pub envelope: Envelope,
    pub buffer: Buffer,
    pub token: T,
}

impl<T> Send<T> {
    fn can_be_written(&self, route: &Route, cx: &Context<T>) -> bool {
        route.writes_in_place(cx) && self.buffer.whole().is_some() && !self.buffer.is_empty()
    }
}

#[derive(Clone, Copy)]
enum Stage {
    /// It waits for a grant.
    Offered,
    /// It has a request's buffer, whose flag must first say so.
    Requested(Target),
    /// It is to be written in place.
    Granted(Target),
    /// The write is under way. If that fails, the peer grants the message again.
    Writing,
    /// Its bytes up to this offset are to go through the FIFO.
    Streaming(usize),
    Sent,
}

/// A send whose label has left.
struct Transfer<T> {
    id: Serial,
    /// The buffer, for as long as a write from it is to come or under way.
    exported: Option<Region>,
    send: Send<T>,
    stage: Stage,
    /// The bytes that have gone through the FIFO.
    streamed: usize,
    awaits_confirmation: bool,
}

pub(crate) struct Outbound<T> {
    transfers: FxHashMap<Serial, Transfer<T>>,
    /// Those that have something to send, in the order they were granted.
    granted: VecDeque<Serial>,
    /// Offers that go without a grant while the peer is below its limit: short messages, and all
    /// those of an endpoint that is closing.
    pushed: VecDeque<Serial>,
    pushes_all: bool,
    /// The peer's requests that are in force, in the order of their receives.
    requests: Vec<Request>,
    /// Above the serial number of every message so far.
    messages_end: Serial,
}

impl<T> Default for Outbound<T> {
    fn default() -> Self {
        Self {
            transfers: FxHashMap::default(),
            granted: VecDeque::new(),
            pushed: VecDeque::new(),
            pushes_all: false,
            requests: Vec::new(),
            messages_end: Serial(0),
        }
    }
}

impl<T> Outbound<T> {
    pub fn is_idle(&self) -> bool {
        self.transfers.is_empty()
    }

    /// Whether it has something to send.
    #[inline]
    pub fn has_work(&self, route: &Route) -> bool {
        !self.granted.is_empty() || (!self.pushed.is_empty() && !route.peer_is_at_limit)
    }

    /// Whether a send waits only because the peer is at its limit.
    pub fn waits_on_limit(&self, route: &Route) -> bool {
        route.peer_is_at_limit && self.pushed.iter().any(|id| self.is_offered(*id))
    }

    fn is_offered(&self, id: Serial) -> bool {
        let transfer = self.transfers.get(&id);
        transfer.is_some_and(|transfer| matches!(transfer.stage, Stage::Offered))
    }

    /// Sends a whole message through the FIFO with no grant, or returns false.
    #[inline(always)]
    pub fn send_eager(
        &mut self,
        route: &mut Route,
        cx: &mut Context<T>,
        envelope: Envelope,
        data: Payload<'_>,
    ) -> bool {
        let (id, label) = (route.link.next(), Label::new(envelope, data.len()));
        let head = data.part(0, capacity::<Label>());
        let record = Record::new(Kind::Eager, &label).with_envelope(envelope);
        let has_room = !route.peer_is_at_limit && route.link.has_credit(data.len());
        if !has_room || !route.try_send_inline(cx, record.with_data(head)) {
            return false;
        }
        if head.len() < data.len() {
            send_tail(route, cx, (id, envelope), data);
        }
        cx.counters.fifo_bytes += data.len() as u64;
        self.count_message(cx, id, envelope);
        true
    }

    /// Sends a label, with its message if that is short and the
    /// peer can hold it. If it has left, [`Outbound::keep`] comes next.
    pub fn send_label(
        &mut self,
        route: &mut Route,
        cx: &mut Context<T>,
        send: &Send<T>,
    ) -> Option<Labelled> {
        let (id, len) = (route.link.next(), send.buffer.len());
        let is_eager =
            len <= EAGER_LIMIT || (len <= STREAMED_EAGERLY && !route.writes_in_place(cx));
        if is_eager && !route.peer_is_at_limit {
            let sent = self.send_eager(route, cx, send.envelope, Payload::buffer(&send.buffer));
            return sent.then_some(Labelled(id, Stage::Sent));
        }
        let request = self.first_request(send.envelope);
        let (kind, stage) = match request.filter(|_| send.can_be_written(route, cx)) {
            Some(at) => (Kind::Direct, Stage::Requested(self.requests[at].target)),
            None => (Kind::Offer, Stage::Offered),
        };
        let label = Label::new(send.envelope, len);
        if !route.try_send(cx, Record::new(kind, &label).with_envelope(send.envelope)) {
            return None;
        }
        self.count_message(cx, id, send.envelope);
        Some(Labelled(id, stage))
    }

    /// Keeps a send whose label has left, until it completes.
    pub fn keep(&mut self, cx: &mut Context<T>, Labelled(id, stage): Labelled, send: Send<T>) {
        match stage {
            Stage::Sent if !send.envelope.confirmed => {
                return cx.complete(send.token, send.buffer, Ok(()));
            }
            Stage::Sent => {}
            Stage::Offered => self.push_if_allowed(id, send.buffer.len()),
            _ => self.granted.push_back(id),
        }
        let transfer = Transfer {
            id,
            exported: None,
            awaits_confirmation: send.envelope.confirmed,
            send,
            stage,
            streamed: 0,
        };
        self.transfers.insert(id, transfer);
    }

    fn push_if_allowed(&mut self, id: Serial, len: usize) {
        if len <= EAGER_LIMIT || self.pushes_all {
            // Offers that were granted while the peer stayed at its limit must not pile up here.
            while self.pushed.front().is_some_and(|id| !self.is_offered(*id)) {
                self.pushed.pop_front();
            }
            self.pushed.push_back(id);
        }
    }

    /// Has the peer take every message whether it has a receive or not, as far as its limit allows.
    pub fn push_all(&mut self) {
        let mut offered: Vec<_> = self.transfers.keys().copied().collect();
        offered.retain(|id| self.is_offered(*id));
        offered.sort_unstable();
        (self.pushed, self.pushes_all) = (offered.into(), true);
    }

    #[inline]
    fn first_request(&self, envelope: Envelope) -> Option<usize> {
        let accepts = |request: &Request| request.tags.accepts(envelope.tag);
        self.requests.iter().position(accepts)
    }

    /// Every message uses up the first request that it matches, as it will the receive.
    #[inline]
    fn count_message(&mut self, cx: &mut Context<T>, id: Serial, envelope: Envelope) {
        self.messages_end = Serial(id.0 + 1);
        cx.counters.messages += 1;
        if let Some(at) = self.first_request(envelope) {
            self.requests.remove(at);
        }
    }

    /// A request is void if it crossed a message, which may have taken its receive. The peer sees
    /// the same in that message's header.
    pub fn take_request(&mut self, heard: Serial, request: Request) {
        if heard >= self.messages_end {
            self.requests.push(request);
        }
    }

    pub fn forget_requests(&mut self) {
        self.requests.clear();
    }

    /// A grant can cross the last bytes of a message that went without one.
    pub fn take_grant(
        &mut self,
        route: &Route,
        cx: &mut Context<T>,
        Grant { message, target }: Grant,
    ) {
        let Some(transfer) = self.transfers.get_mut(&message) else {
            return;
        };
        let is_exported = target.addr != 0 && transfer.streamed == 0;
        transfer.stage = match transfer.stage {
            Stage::Offered if is_exported && transfer.send.can_be_written(route, cx) => {
                Stage::Granted(target)
            }
            Stage::Offered | Stage::Writing => {
                Stage::Streaming(transfer.send.buffer.len().min(target.len as usize))
            }
            _ => return,
        };
        self.granted.push_back(message);
    }

    pub fn take_confirmation(&mut self, cx: &mut Context<T>, id: Serial) {
        if let Some(transfer) = self.transfers.get_mut(&id) {
            transfer.awaits_confirmation = false;
            self.complete_if_done(cx, id);
        }
    }

    /// Takes in the end of a message's remote write.
    pub fn write_ended(&mut self, cx: &mut Context<T>, id: Serial, succeeded: bool) {
        let Some(transfer) = self.transfers.get_mut(&id) else {
            return;
        };
        transfer.exported = None;
        if let Stage::Writing = transfer.stage {
            transfer.stage = if succeeded {
                Stage::Sent
            } else {
                Stage::Offered
            };
            if !succeeded && self.pushes_all {
                self.pushed.push_back(id);
            }
        }
        self.complete_if_done(cx, id);
    }

    /// Sends the bytes of messages until there are none or there is no room.
    pub fn send_data(&mut self, route: &mut Route, cx: &mut Context<T>) {
        while let Some(&id) = self.granted.front() {
            if let Some(transfer) = self.transfers.get_mut(&id)
                && !transfer.advance(route, cx)
            {
                return;
            }
            self.granted.pop_front();
            self.complete_if_done(cx, id);
        }
        while let Some(&id) = self.pushed.front().filter(|_| !route.peer_is_at_limit) {
            if let Some(transfer) = self.transfers.get_mut(&id)
                && let Stage::Offered = transfer.stage
                && !transfer.push(route, cx)
            {
                return;
            }
            self.pushed.pop_front();
            self.complete_if_done(cx, id);
        }
    }

    fn complete_if_done(&mut self, cx: &mut Context<T>, id: Serial) {
        if self.transfers.get(&id).is_some_and(Transfer::is_done)
            && let Some(Transfer { send, .. }) = self.transfers.remove(&id)
        {
            cx.complete(send.token, send.buffer, Ok(()));
        }
    }

    /// The sends that were under way, oldest first.
    pub fn abandon(&mut self) -> impl Iterator<Item = Send<T>> + use<T> {
        let mut transfers: Vec<_> = std::mem::take(self).transfers.into_values().collect();
        transfers.sort_unstable_by_key(|transfer| transfer.id);
        transfers.into_iter().map(|transfer| transfer.send)
    }
}

/// The record with the bytes of a message from `sent` on. If they do not all fit, it takes 56 KiB,
/// which make a single TCP packet, where a full record would spill into a second.
fn data_record<'a>(
    id: &'a Serial,
    envelope: Envelope,
    all: Payload<'a>,
    sent: usize,
) -> Record<'a> {
    let left = all.len() - sent;
    let len = if left <= capacity::<Serial>() {
        left
    } else {
        56 * 1024
    };
    let record = Record::new(Kind::Data, id).with_envelope(envelope);
    record.with_data(all.part(sent, len))
}

/// Sends what did not fit in an eager message's first record.
#[inline(never)]
fn send_tail<T>(
    route: &mut Route,
    cx: &mut Context<T>,
    (id, envelope): (Serial, Envelope),
    all: Payload<'_>,
) {
    let mut sent = capacity::<Label>();
    while sent < all.len() {
        let record = data_record(&id, envelope, all, sent);
        route.send(cx, record);
        sent += record.data.len();
    }
}

/// A message whose label has just left, and what comes next for it.
pub(crate) struct Labelled(Serial, Stage);

impl<T> Transfer<T> {
    fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Sent) && self.exported.is_none() && !self.awaits_confirmation
    }

    /// Sends what the peer has asked for. Returns false if there was no room for all of it.
    fn advance(&mut self, route: &mut Route, cx: &mut Context<T>) -> bool {
        loop {
            let stage = self.stage;
            self.stage = match stage {
                Stage::Requested(target) if self.begin(route, cx, target) => Stage::Granted(target),
                Stage::Granted(target) if self.write(route, cx, target) => Stage::Writing,
                Stage::Streaming(end) if self.streamed >= end => Stage::Sent,
                Stage::Streaming(end) if self.stream(route, cx, end) => continue,
                Stage::Requested(_) | Stage::Granted(_) | Stage::Streaming(_) => return false,
                Stage::Offered | Stage::Writing | Stage::Sent => return true,
            };
        }
    }

    /// As [`Transfer::advance`], for a message that has no grant. Even an empty one takes a record.
    fn push(&mut self, route: &mut Route, cx: &mut Context<T>) -> bool {
        let len = self.send.buffer.len();
        while self.stream(route, cx, len) {
            if self.streamed == len {
                self.stage = Stage::Sent;
                return true;
            }
        }
        false
    }

    /// Sends one record of the bytes before `end`.
    fn stream(&mut self, route: &mut Route, cx: &mut Context<T>, end: usize) -> bool {
        let wanted = Payload::buffer(&self.send.buffer).part(0, end);
        let record = data_record(&self.id, self.send.envelope, wanted, self.streamed);
        let sent = route.try_send(cx, record);
        if sent {
            self.streamed += record.data.len();
            cx.counters.fifo_bytes += record.data.len() as u64;
        }
        sent
    }

    /// Writes the first byte, so that the flag is set only if the buffer has not been revoked.
    fn begin(&self, route: &mut Route, cx: &mut Context<T>, target: Target) -> bool {
        let [to, flag] = [target.addr, target.flag].map(|addr| route.address.memory(addr));
        let pbox = PBox::write_flag(to, &[], flag, Target::BEGUN);
        let ticket = (cx.tx).gather(&pbox, 1, |room| self.send.buffer.read(0, room));
        route.track(cx, ticket, Purpose::Begin)
    }

    /// Writes the message in place, and sends the record that says so.
    fn write(&mut self, route: &mut Route, cx: &mut Context<T>, target: Target) -> bool {
        if self.exported.is_none() {
            let block = self.send.buffer.whole().cloned().ok_or(Error::Protocol);
            let exposed = block.and_then(|it| Ok(cx.tx.task.expose_block(it, Rights::empty())?));
            self.exported = cx.check(route.index, exposed);
        }
        let Some(region) = &self.exported else {
            return false;
        };
        let len = region.len().min(target.len as usize);
        let [to, flag] = [target.addr, target.flag].map(|addr| route.address.memory(addr));
        // The send cannot complete before the answer, so it asks for one at once.
        let pbox = PBox::write_flag(to, region.slice(0..len), flag, Target::WRITTEN).stat();
        if !route.start(cx, &pbox, Purpose::Write(self.id)) {
            return false;
        }
        cx.counters.write_bytes += len as u64;
        route.send(cx, Record::new(Kind::Wrote, &self.id));
        true
    }
}
