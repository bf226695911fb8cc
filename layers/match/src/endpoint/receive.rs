//! The calls that post, probe for and cancel receives.

use super::{Core, Endpoint};
use crate::queues::{Key, Matched, Receive};
use crate::selector::{PeerIndex, Selector};
use crate::{Address, Buffer, Claim, EAGER_LIMIT, Error, Message, Pattern};

/// A receive sends no request from behind more receives than this, since it would have to be
/// compared with each. The 26 neighbours of a three-dimensional halo exchange fit twice.
const REQUEST_DEPTH: usize = 64;

impl<T: Clone> Endpoint<T> {
    /// Starts to receive the first message that `pattern` accepts.
    #[inline]
    pub fn receive(&mut self, pattern: Pattern, buffer: impl Into<Buffer>, token: T) {
        let selector = self.core.selector(&pattern);
        match self.core.unexpected.take(&selector) {
            Some(claim) => self.receive_claimed(claim, buffer, token),
            None => self.core.post(Receive::new(selector, buffer.into(), token)),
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
        let selector = core.selector(&pattern);
        let receive = Receive::new(selector, buffer.into(), token);
        let key = core.posted.push_multi(&mut core.cx, receive, least);
        while let Some(claim) = core.unexpected.take(&selector) {
            let (matched, stays) = core.posted.assign(&mut core.cx, key, claim.message);
            core.deliver_claimed(claim, matched);
            if !stays {
                return;
            }
        }
        if let Some(error) = core.failure_of(selector.source) {
            core.posted.remove(key).fail(&mut core.cx, error);
        }
    }

    /// The first message that has arrived, has no receive and is accepted by `pattern`.
    pub fn probe(&self, pattern: Pattern) -> Option<Message> {
        let source = match pattern.source {
            Some(source) => Some(*self.core.peers.by_address.get(&source)?),
            None => None,
        };
        self.core.unexpected.peek(&Selector::new(&pattern, source))
    }

    /// As [`probe`](Self::probe), and no other receive can then match the message.
    pub fn claim(&mut self, pattern: Pattern) -> Option<Claim> {
        let selector = self.core.selector(&pattern);
        self.core.unexpected.take(&selector)
    }

    /// Starts to receive a claimed message.
    pub fn receive_claimed(&mut self, claim: Claim, buffer: impl Into<Buffer>, token: T) {
        let matched = Matched::new(Some(token), buffer.into(), claim.message);
        self.core.deliver_claimed(claim, matched);
    }

    /// Throws a claimed message away. Its send succeeds.
    pub fn discard(&mut self, claim: Claim) {
        let matched = Matched::new(None, Buffer::default(), claim.message);
        self.core.deliver_claimed(claim, matched);
    }

    /// Why no more messages can come from `source`, or with `None` from anyone, if that is so.
    /// Asking also has the source probed, as a receive from it would.
    pub fn failure(&mut self, source: Option<Address>) -> Option<Error> {
        let source = source.map(|source| self.core.peer(source));
        if let Some(index) = source {
            self.core.peers[index].liveness.was_tried = true;
        }
        self.core.failure_of(source)
    }

    /// Cancels the first waiting receive whose token is `chosen`, and returns whether there was one.
    ///
    /// It completes with [`Error::Cancelled`] at once, unless its source has begun to write a
    /// message to a posted receive. It then stays until progress has matched that message, which
    /// may be to it.
    pub fn cancel(&mut self, mut chosen: impl FnMut(&T) -> bool) -> bool {
        let core = &mut self.core;
        let is_chosen = |(_, it): &(Key, &Receive<T>)| !it.is_cancelled && chosen(&it.token);
        let Some((key, receive)) = core.posted.iter().find(is_chosen) else {
            return false;
        };
        let source = receive.selector.source;
        match source.filter(|index| core.peers[*index].requests.has(key)) {
            Some(index) => core.recall(index, key),
            None => core.posted.remove(key).fail(&mut core.cx, Error::Cancelled),
        }
        true
    }
}

impl<T: Clone> Core<T> {
    #[inline(always)]
    fn selector(&mut self, pattern: &Pattern) -> Selector {
        Selector::new(pattern, pattern.source.map(|source| self.peer(source)))
    }

    #[inline]
    fn failure_of(&self, source: Option<PeerIndex>) -> Option<Error> {
        let of_source = source.and_then(|index| self.peers[index].receive_failure(&self.cx));
        of_source.or(self.failure.as_ref()).cloned()
    }

    #[inline(always)]
    fn post(&mut self, receive: Receive<T>) {
        let (selector, is_long) = (receive.selector, receive.buffer.len() > EAGER_LIMIT);
        if let Some(error) = self.failure_of(selector.source) {
            return receive.fail(&mut self.cx, error);
        }
        let key = self.posted.push(receive);
        if let Some(index) = selector.source.filter(|_| is_long) {
            self.request(index, key, &selector);
        }
    }

    /// The sender picks the receive for a message from the requests that it has. So a receive may
    /// send one only if every earlier receive that could take the same message has too.
    #[inline(never)]
    fn request(&mut self, index: PeerIndex, key: Key, selector: &Selector) {
        let (peer, cx) = (&mut self.peers[index], &mut self.cx);
        let may_ask = cx.tx.task.is_direct()
            && peer.failure.is_none()
            && self.posted.len() <= REQUEST_DEPTH
            && peer.requests.wants_another(&cx.exports);
        let hides = |(earlier, receive): (Key, &Receive<T>)| {
            earlier != key && receive.selector.overlaps(selector) && !peer.requests.has(earlier)
        };
        if !may_ask || self.posted.iter().any(hides) {
            return;
        }
        let wanted = (selector.tags, &self.posted.get_mut(key).buffer);
        peer.requests.send(&mut peer.route, cx, key, wanted);
        self.list(index);
        self.cx.tx.post();
    }

    /// Cancels a receive that has sent a request.
    fn recall(&mut self, index: PeerIndex, key: Key) {
        self.posted.get_mut(key).is_cancelled = true;
        let peer = &mut self.peers[index];
        peer.requests.recall(&mut peer.route, &mut self.cx);
        self.list(index);
        self.cx.tx.post();
        self.finish_recall(index);
    }
}
