//! Bringing a message and a receive together, and ending receives that get none.

use super::Core;
use crate::context::MESSAGE_COST;
use crate::queues::{Body, Key, Matched, Receive};
use crate::record::{Header, Kind, Label, Reader, Record};
use crate::selector::PeerIndex;
use crate::{Claim, Error, Message};

impl<T: Clone> Core<T> {
    /// Matches the message whose label is in a record of this `kind`.
    #[inline(always)]
    pub(super) fn take_message(
        &mut self,
        index: PeerIndex,
        (header, kind): (&Header, Kind),
        mut data: Reader<'_>,
    ) -> Result<(), Error> {
        let (label, peer): (Label, _) = (data.take()?, &mut self.peers[index]);
        let message = label.message(peer.route.address, header.flags);
        let receive = self.posted.find(index, message.envelope.tag);
        let mut export = None;
        if !peer.requests.is_empty() {
            peer.requests.void_crossed(&mut self.cx, header.heard);
            let uses_request = kind == Kind::Direct;
            export = receive.and_then(|key| peer.requests.take(&mut self.cx, key, uses_request));
        }
        let is_recalled = peer.requests.is_recalled();
        let outcome = if kind == Kind::Eager {
            self.take_eager(index, header, message, receive, data)
        } else {
            peer.inbound.start(header.serial, kind, &message, export);
            self.take_label(index, header, message, receive, data)
        };
        if is_recalled {
            self.finish_recall(index);
        }
        outcome
    }

    /// For a message whose first record has its first bytes, or all of them.
    #[inline(always)]
    pub(super) fn take_eager(
        &mut self,
        index: PeerIndex,
        header: &Header,
        message: Message,
        receive: Option<Key>,
        data: Reader<'_>,
    ) -> Result<(), Error> {
        if data.len() != message.len {
            (self.peers[index].inbound).start(header.serial, Kind::Eager, &message, None);
            return self.take_label(index, header, message, receive, data);
        }
        if let Some(key) = receive {
            let (matched, _) = self.posted.assign(&mut self.cx, key, message);
            data.copy_to(&matched.buffer, 0);
            matched.finish(&mut self.cx, Ok(()));
        } else {
            self.cx.hold(MESSAGE_COST + message.len);
            (self.unexpected).push(Claim::new(index, message, Body::Here(data.to_vec())));
        }
        if message.envelope.confirmed {
            let confirmation = Record::new(Kind::Confirm, &header.serial);
            self.peers[index].route.send(&mut self.cx, confirmation);
        }
        Ok(())
    }

    /// For a message whose transfer has just started, with its first bytes if it is eager.
    #[inline(never)]
    fn take_label(
        &mut self,
        index: PeerIndex,
        header: &Header,
        message: Message,
        receive: Option<Key>,
        data: Reader<'_>,
    ) -> Result<(), Error> {
        let (id, peer, cx) = (header.serial, &mut self.peers[index], &mut self.cx);
        if let Some(key) = receive {
            let (matched, _) = self.posted.assign(cx, key, message);
            peer.inbound.assign(&mut peer.route, cx, id, matched);
        } else {
            cx.hold(MESSAGE_COST);
            (self.unexpected).push(Claim::new(index, message, Body::Transfer(id)));
        }
        if data.len() > 0 {
            peer.inbound.take_data(&mut peer.route, cx, id, data)?;
        }
        Ok(())
    }

    pub(super) fn deliver_claimed(&mut self, claim: Claim, matched: Matched<T>) {
        self.cx.release(MESSAGE_COST);
        match claim.body {
            Body::Here(bytes) => {
                matched.buffer.write(0, bytes[..].into());
                self.cx.release(bytes.len());
                matched.finish(&mut self.cx, Ok(()));
            }
            Body::Transfer(id) => {
                let index = self.peer(claim.message.source);
                let peer = &mut self.peers[index];
                if peer.inbound.has(id) {
                    (peer.inbound).assign(&mut peer.route, &mut self.cx, id, matched);
                    self.transmit(index);
                    self.cx.tx.flush();
                } else {
                    let foreign = Error::Invalid("the claim is another endpoint's");
                    matched.finish(&mut self.cx, Err(peer.failure.clone().unwrap_or(foreign)));
                }
            }
        }
        self.announce_room();
    }

    /// Ends the posted receives that are `chosen`, which must have no requests.
    pub(super) fn withdraw_all(&mut self, chosen: impl Fn(&Receive<T>) -> bool, error: &Error) {
        let all = self.posted.iter().filter(|(_, receive)| chosen(receive));
        for key in all.map(|(key, _)| key).collect::<Vec<_>>() {
            self.posted.remove(key).fail(&mut self.cx, error.clone());
        }
    }

    /// Ends the cancelled receives from a peer, unless a write of its has yet to be matched.
    #[cold]
    pub(super) fn finish_recall(&mut self, index: PeerIndex) {
        if self.peers[index]
            .requests
            .finish_recall(&mut self.cx.exports)
        {
            let is_due = |it: &Receive<T>| it.is_cancelled && it.selector.source == Some(index);
            self.withdraw_all(is_due, &Error::Cancelled);
        }
    }
}
