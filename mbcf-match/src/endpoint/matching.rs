//! Matching: receives that wait for messages, and messages that wait for receives.

use std::collections::VecDeque;

use slab::Slab;
use zerocopy::IntoBytes;

use super::{Core, Endpoint, PeerIndex};
use crate::peer::{MESSAGE_COST, Piece, Receipt};
use crate::record::{Id, Kind, Reader, Serial};
use crate::{Address, Buffer, Completion, Error, Message, Pattern};

struct Receive<T> {
    pattern: Pattern,
    /// The request that is in force for it. It goes before the buffer, which it may have exported.
    request: Option<Box<(Serial, Piece)>>,
    /// The request that its source has been asked to give up, so that it can be cancelled.
    recalled: Option<Serial>,
    buffer: Buffer,
    token: T,
    /// Its entry among the pools, if it is a receive of many.
    pool: Option<usize>,
}

/// How far a receive of many has got.
struct Pool {
    used: usize,
    least: usize,
    /// Its completions that are still to come, counting one for as long as it is posted.
    holds: usize,
}

/// Where the bytes of a message are.
pub(super) enum Body<B> {
    Here(B),
    /// With the sender, under this number.
    Offered(Id),
}

/// A message that has been taken out of matching, for [`Endpoint::receive_claimed`] or
/// [`Endpoint::discard`] on the same endpoint.
#[must_use = "a sender waits until its message is received or discarded"]
pub struct Claim {
    message: Message,
    body: Body<Vec<u8>>,
}

impl Claim {
    /// What was claimed.
    pub fn message(&self) -> Message {
        self.message
    }

    /// The memory that it takes.
    fn cost(&self) -> usize {
        match &self.body {
            Body::Here(bytes) => MESSAGE_COST + bytes.len(),
            Body::Offered(_) => MESSAGE_COST,
        }
    }
}

impl std::fmt::Debug for Claim {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Claim({:?})", self.message)
    }
}

pub(super) struct Board<T> {
    posted: VecDeque<Receive<T>>,
    /// In the order of their arrival, whoever sent them.
    unexpected: VecDeque<Claim>,
    unexpected_bytes: usize,
    pools: Slab<Pool>,
}

impl<T> Default for Board<T> {
    fn default() -> Self {
        Self {
            posted: VecDeque::new(),
            unexpected: VecDeque::new(),
            unexpected_bytes: 0,
            pools: Slab::new(),
        }
    }
}

impl<T> Board<T> {
    #[inline]
    fn find(&self, pattern: &Pattern) -> Option<usize> {
        let accepts =
            |Claim { message, .. }: &Claim| pattern.accepts(message.source, message.envelope.tag);
        self.unexpected.iter().position(accepts)
    }

    #[inline]
    fn claim(&mut self, pattern: &Pattern) -> Option<Claim> {
        let claim = self.unexpected.remove(self.find(pattern)?)?;
        self.unexpected_bytes -= claim.cost();
        Some(claim)
    }

    /// The sources that posted receives name.
    pub fn sources(&self) -> impl Iterator<Item = Address> {
        self.posted
            .iter()
            .filter_map(|receive| receive.pattern.source)
    }

    /// Takes one hold off a pool, and returns whether that was the last.
    fn let_go(&mut self, pool: usize) -> bool {
        self.pools[pool].holds -= 1;
        let is_last = self.pools[pool].holds == 0;
        if is_last {
            self.pools.remove(pool);
        }
        is_last
    }
}

impl<T: Clone> Board<T> {
    /// Gives a message the posted receive at `position`, or its part of it.
    #[inline]
    fn assign(&mut self, position: usize, message: Message) -> Option<(Receipt<T>, Option<Piece>)> {
        let Some(index) = self.posted[position].pool else {
            let receive = self.posted.remove(position)?;
            let receipt = Receipt::new(Some(receive.token), receive.buffer, message);
            return Some((receipt, receive.request.map(|request| request.1)));
        };
        let (receive, pool) = (&self.posted[position], &mut self.pools[index]);
        let (start, size) = (pool.used, receive.buffer.len());
        pool.used += message.len.min(size - start);
        let receipt = Receipt {
            share: Some((index, start)),
            ..Receipt::new(
                Some(receive.token.clone()),
                receive.buffer.part(start..pool.used),
                message,
            )
        };
        if size - pool.used < pool.least.max(1) {
            self.posted.remove(position);
        } else {
            pool.holds += 1;
        }
        Some((receipt, None))
    }
}

impl<T: Clone> Endpoint<T> {
    /// Starts to receive the first message that `pattern` accepts.
    #[inline]
    pub fn receive(&mut self, pattern: Pattern, buffer: impl Into<Buffer>, token: T) {
        match self.claim(pattern) {
            Some(claim) => self.receive_claimed(claim, buffer, token),
            None => self.core.post(pattern, buffer.into(), token),
        }
    }

    /// Starts to receive messages into one buffer, each right after the last, until fewer than
    /// `least` bytes are left. Each has a completion of its own.
    pub fn receive_many(
        &mut self,
        pattern: Pattern,
        buffer: impl Into<Buffer>,
        least: usize,
        token: T,
    ) {
        let core = &mut self.core;
        let pool = core.board.pools.insert(Pool {
            used: 0,
            least,
            holds: 1,
        });
        let position = core.board.posted.len();
        core.board
            .posted
            .push_back(Receive::new(pattern, buffer.into(), token, Some(pool)));
        while position < core.board.posted.len()
            && let Some(claim) = core.board.claim(&pattern)
            && let Some((receipt, _)) = core.board.assign(position, claim.message)
        {
            core.deliver_claimed(claim, receipt);
        }
        if position < core.board.posted.len()
            && let Some(error) = core.fate_of(pattern.source)
        {
            core.withdraw(position, error);
        }
    }

    /// The first message that has arrived, has no receive and is accepted by `pattern`.
    pub fn probe(&self, pattern: Pattern) -> Option<Message> {
        let board = &self.core.board;
        Some(board.unexpected[board.find(&pattern)?].message)
    }

    /// As [`probe`](Self::probe), and no other receive can then match the message.
    #[inline]
    pub fn claim(&mut self, pattern: Pattern) -> Option<Claim> {
        self.core.board.claim(&pattern)
    }

    /// Starts to receive a claimed message.
    #[inline]
    pub fn receive_claimed(&mut self, claim: Claim, buffer: impl Into<Buffer>, token: T) {
        let receipt = Receipt::new(Some(token), buffer.into(), claim.message);
        self.core.deliver_claimed(claim, receipt);
    }

    /// Throws a claimed message away. Its send succeeds.
    pub fn discard(&mut self, claim: Claim) {
        let receipt = Receipt::new(None, Buffer::default(), claim.message);
        self.core.deliver_claimed(claim, receipt);
    }

    /// Why no more messages can come from `source`, or with `None` from anyone, if that is so.
    /// Asking also has the source probed, as a receive from it would.
    pub fn failure(&mut self, source: Option<Address>) -> Option<Error> {
        if let Some(index) = source.map(|source| self.core.peer(source)) {
            self.core.peers[index.0].tried = true;
        }
        self.core.fate_of(source)
    }

    /// Cancels the first waiting receive whose token is `chosen`, and returns whether there was one.
    ///
    /// It completes with [`Error::Cancelled`]. If it has sent a request, that happens once its
    /// source has made progress, and a message that was already on its way may still match it.
    pub fn cancel(&mut self, mut chosen: impl FnMut(&T) -> bool) -> bool {
        let core = &mut self.core;
        let is_chosen = |receive: &Receive<T>| receive.recalled.is_none() && chosen(&receive.token);
        let Some(position) = core.board.posted.iter().position(is_chosen) else {
            return false;
        };
        let receive = &mut core.board.posted[position];
        receive.recalled = receive.request.as_ref().map(|request| request.0);
        match receive.recalled.zip(receive.pattern.source) {
            None => core.withdraw(position, Error::Cancelled),
            Some((serial, source)) => {
                let index = core.peer(source);
                let sent =
                    core.peers[index.0]
                        .link
                        .reply(&mut core.cx, Kind::Recall, serial.as_bytes());
                core.check(index, sent);
                core.pump_and_send(index);
            }
        }
        true
    }
}

impl<T> Receive<T> {
    #[inline]
    fn new(pattern: Pattern, buffer: Buffer, token: T, pool: Option<usize>) -> Self {
        Self {
            pattern,
            request: None,
            recalled: None,
            buffer,
            token,
            pool,
        }
    }
}

impl<T: Clone> Core<T> {
    #[inline]
    fn fate_of(&mut self, source: Option<Address>) -> Option<Error> {
        match source.map(|source| self.peer(source)) {
            Some(index) => self.peers[index.0].fate.clone(),
            None => self.fate.clone(),
        }
    }

    #[inline]
    fn post(&mut self, pattern: Pattern, buffer: Buffer, token: T) {
        if let Some(error) = self.fate_of(pattern.source) {
            return self.cx.complete(token, buffer, Err(error));
        }
        let mut receive = Receive::new(pattern, buffer, token, None);
        if let Some(source) = pattern
            .source
            .filter(|_| receive.buffer.len() > crate::EAGER_LIMIT)
        {
            receive.request = self.request(source, &receive).map(Box::new);
        }
        self.board.posted.push_back(receive);
    }

    /// The sender picks the receive for a message from the requests that it has. So a receive may
    /// send one only if every earlier receive that could take the same message has too.
    fn request(&mut self, source: Address, receive: &Receive<T>) -> Option<(Serial, Piece)> {
        let index = self.peer(source);
        let (peer, cx) = (&mut self.peers[index.0], &mut self.cx);
        let hides = |earlier: &Receive<T>| {
            earlier.request.is_none() && earlier.pattern.overlaps(&receive.pattern)
        };
        if !peer.inbound.wants_request(&cx.outlet.task, &receive.buffer)
            || self.board.posted.iter().any(hides)
        {
            return None;
        }
        // The receive works without a request, and a lasting fault shows elsewhere.
        let request = peer
            .inbound
            .request(&mut peer.link, cx, &receive.pattern, &receive.buffer);
        self.pump_and_send(index);
        request.ok()?
    }

    /// Matches a message whose sender had heard our records before `heard`.
    #[inline]
    pub(super) fn arrive(
        &mut self,
        index: PeerIndex,
        heard: Serial,
        message: Message,
        body: Body<Reader<'_>>,
    ) {
        if self.peers[index.0].inbound.may_have_crossed(heard) {
            self.void_requests(index, heard);
        }
        let board = &mut self.board;
        let accepts = |receive: &Receive<T>| {
            receive
                .pattern
                .accepts(message.source, message.envelope.tag)
        };
        let position = board.posted.iter().position(accepts);
        if let Some((receipt, requested)) =
            position.and_then(|position| board.assign(position, message))
        {
            return self.deliver(index, body, receipt, requested);
        }
        let body = match body {
            Body::Here(bytes) => Body::Here(bytes.to_vec()),
            Body::Offered(id) => Body::Offered(id),
        };
        let claim = Claim { message, body };
        board.unexpected_bytes += claim.cost();
        board.unexpected.push_back(claim);
        let peak = &mut self.cx.counters.unexpected_peak;
        *peak = (board.unexpected_bytes as u64).max(*peak);
    }

    /// The peer ignores the requests that it had not heard of when it sent a message.
    fn void_requests(&mut self, index: PeerIndex, heard: Serial) {
        let peer = &mut self.peers[index.0];
        for receive in &mut self.board.posted {
            if receive.pattern.source == Some(peer.link.address)
                && let Some(request) = receive.request.take_if(|request| request.0 >= heard)
            {
                peer.inbound.waste_request(request.1);
                self.cx.counters.requests_crossed += 1;
            }
        }
    }

    #[inline]
    fn deliver_claimed(&mut self, claim: Claim, receipt: Receipt<T>) {
        let index = self.peer(claim.message.source);
        match (&claim.body, &self.peers[index.0].fate) {
            (Body::Here(bytes), _) => {
                self.deliver(index, Body::Here(bytes[..].into()), receipt, None)
            }
            (Body::Offered(_), Some(error)) => self.finish(receipt, Err(error.clone())),
            (Body::Offered(id), None) => self.deliver(index, Body::Offered(*id), receipt, None),
        }
        let peer = &self.peers[index.0];
        if peer.fate.is_none()
            && (peer.link.owes_credit() || matches!(claim.body, Body::Offered(_)))
        {
            self.pump_and_send(index);
        }
    }

    #[inline]
    fn deliver(
        &mut self,
        index: PeerIndex,
        body: Body<Reader<'_>>,
        receipt: Receipt<T>,
        requested: Option<Piece>,
    ) {
        let peer = &mut self.peers[index.0];
        match body {
            Body::Here(bytes) => {
                if let Some(piece) = requested {
                    peer.inbound.waste_request(piece);
                }
                bytes.copy_to(&receipt.buffer, 0);
                peer.link.release_heap(bytes.len());
                self.finish(receipt, Ok(()));
            }
            Body::Offered(id) if peer.inbound.has(id) => {
                drop(requested);
                self.check(index, Err(Error::Protocol));
                self.finish(receipt, Err(Error::Protocol));
            }
            Body::Offered(id) => peer.inbound.fetch(&mut self.cx, id, receipt, requested),
        }
    }

    /// Completes a receive that a message has matched.
    #[inline]
    pub(super) fn finish(&mut self, receipt: Receipt<T>, outcome: Result<(), Error>) {
        let Some(token) = receipt.token else { return };
        let mut completion = Completion::new(token, receipt.buffer, outcome);
        if completion.outcome.is_ok() && completion.len < receipt.message.len {
            completion.outcome = Err(Error::Truncated);
        }
        completion.len = completion.len.min(receipt.message.len);
        completion.message = Some(receipt.message);
        if let Some((pool, offset)) = receipt.share {
            (completion.offset, completion.last) = (offset, self.board.let_go(pool));
        }
        self.cx.completions.push_back(completion);
    }

    /// Ends a posted receive that no message has matched.
    fn withdraw(&mut self, position: usize, error: Error) {
        let Some(receive) = self.board.posted.remove(position) else {
            return;
        };
        if let Some((request, source)) = receive.request.zip(receive.pattern.source) {
            let index = self.peer(source);
            self.peers[index.0].inbound.waste_request(request.1);
        }
        let mut completion = Completion::new(receive.token, receive.buffer, Err(error));
        completion.last = receive.pool.is_none_or(|pool| self.board.let_go(pool));
        self.cx.completions.push_back(completion);
    }

    /// Ends the posted receives that name `source`, or with `None` those that name none.
    pub(super) fn fail_receives(&mut self, source: Option<Address>, error: &Error) {
        let mut position = 0;
        while let Some(receive) = self.board.posted.get(position) {
            if receive.pattern.source == source {
                self.withdraw(position, error.clone());
            } else {
                position += 1;
            }
        }
    }

    /// Cancels the receive whose request has been given up, unless a message got there first.
    pub(super) fn recalled(&mut self, source: Address, serial: Serial) {
        let is_it = |receive: &Receive<T>| {
            (receive.pattern.source, receive.recalled) == (Some(source), Some(serial))
        };
        if let Some(position) = self.board.posted.iter().position(is_it) {
            self.withdraw(position, Error::Cancelled);
        }
    }
}
