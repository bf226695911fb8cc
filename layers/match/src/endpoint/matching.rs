//! Bringing a message and a receive together, and ending the receive.

use super::board::{Body, Claim, Receive};
use super::{Core, PeerIndex};
use crate::peer::{Piece, Receipt};
use crate::record::{Reader, Serial};
use crate::{Address, Completion, Error, Message};

impl<T: Clone> Core<T> {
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
        let held = board.keep(Claim { message, body }) as u64;
        let peak = &mut self.cx.counters.unexpected_peak;
        *peak = held.max(*peak);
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
    pub(super) fn deliver_claimed(&mut self, claim: Claim, receipt: Receipt<T>) {
        let index = self.peer(claim.message.source);
        match (&claim.body, &self.peers[index.0].peer_error) {
            (Body::Here(bytes), _) => {
                self.deliver(index, Body::Here(bytes[..].into()), receipt, None)
            }
            (Body::Offered(_), Some(error)) => self.finish(receipt, Err(error.clone())),
            (Body::Offered(id), None) => self.deliver(index, Body::Offered(*id), receipt, None),
        }
        let peer = &self.peers[index.0];
        if peer.peer_error.is_none()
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
    pub(super) fn withdraw(&mut self, position: usize, error: Error) {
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
