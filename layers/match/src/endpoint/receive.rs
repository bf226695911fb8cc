//! The calls that post, probe for and cancel receives.

use zerocopy::IntoBytes;

use super::board::{Claim, Receive};
use super::{Core, Endpoint};
use crate::peer::{Piece, Receipt};
use crate::record::{Kind, Serial};
use crate::{Address, Buffer, Error, Message, Pattern};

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
        let receive = Receive::new(pattern, buffer.into(), token);
        let position = core.board.post_pool(receive, least);
        while position < core.board.posted.len()
            && let Some(claim) = core.board.claim(&pattern)
            && let Some((receipt, _)) = core.board.assign(position, claim.message)
        {
            core.deliver_claimed(claim, receipt);
        }
        if position < core.board.posted.len()
            && let Some(error) = core.peer_error_of(pattern.source)
        {
            core.withdraw(position, error);
        }
    }

    /// The first message that has arrived, has no receive and is accepted by `pattern`.
    pub fn probe(&self, pattern: Pattern) -> Option<Message> {
        self.core.board.peek(&pattern)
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
        self.core.peer_error_of(source)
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

impl<T: Clone> Core<T> {
    #[inline]
    fn peer_error_of(&mut self, source: Option<Address>) -> Option<Error> {
        match source.map(|source| self.peer(source)) {
            Some(index) => self.peers[index.0].peer_error.clone(),
            None => self.peer_error.clone(),
        }
    }

    #[inline]
    fn post(&mut self, pattern: Pattern, buffer: Buffer, token: T) {
        if let Some(error) = self.peer_error_of(pattern.source) {
            return self.cx.complete(token, buffer, Err(error));
        }
        let mut receive = Receive::new(pattern, buffer, token);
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
}
