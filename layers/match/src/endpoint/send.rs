//! The calls that send messages.

use super::Endpoint;
use crate::peer::Send;
use crate::record::Payload;
use crate::{Address, Buffer, EAGER_LIMIT, Envelope, Error};

impl<T: Clone> Endpoint<T> {
    /// Starts to send a message.
    ///
    /// One of at most [`EAGER_LIMIT`] bytes completes as soon as it has left, if the peer can hold
    /// it. A longer one may stay here until a receive has matched it.
    pub fn send(&mut self, to: Address, envelope: Envelope, buffer: impl Into<Buffer>, token: T) {
        let (core, buffer) = (&mut self.core, buffer.into());
        let index = core.peer(to);
        let peer = &mut core.peers[index];
        let send = Send {
            envelope,
            buffer,
            token,
        };
        if peer.failure.is_some() {
            return peer.end_send(&mut core.cx, send);
        }
        peer.send(send);
        core.transmit(index);
        core.cx.tx.post();
    }

    /// Sends a copy of at most [`EAGER_LIMIT`] bytes now, with no completion, or gives
    /// [`Error::WouldBlock`].
    #[inline]
    pub fn try_send(&mut self, to: Address, envelope: Envelope, bytes: &[u8]) -> Result<(), Error> {
        if bytes.len() > EAGER_LIMIT || envelope.confirmed {
            return Err(Error::Invalid(
                "use `send` for more than 64 KiB, or to have it confirmed",
            ));
        }
        let core = &mut self.core;
        let index = core.peer(to);
        let peer = &mut core.peers[index];
        if peer.failure.is_some() {
            return peer.send_outcome(&core.cx, envelope, bytes.len());
        }
        let data = Payload::bytes(bytes);
        let sent = peer.is_clear()
            && (peer.outbound).send_eager(&mut peer.route, &mut core.cx, envelope, data);
        // A sender that only tries again must still learn that its peer has died.
        peer.liveness.was_tried |= !sent;
        let is_busy = !sent || peer.route.has_operations() || peer.route.is_blocked();
        core.cx.tx.post();
        if is_busy {
            core.list(index);
        }
        if sent {
            return Ok(());
        }
        match core.cx.failing.last() {
            Some((failed, error @ Error::Task(_))) if *failed == index => Err(error.clone()),
            _ => Err(Error::WouldBlock),
        }
    }

    /// Holds later sends and accesses to a peer back until the earlier ones have completed.
    #[doc(hidden)]
    pub fn fence(&mut self, peer: Address) {
        let index = self.core.peer(peer);
        self.core.peers[index].fence();
    }

    /// Whether a peer takes no more messages until its program has received some.
    #[doc(hidden)]
    pub fn is_at_limit(&mut self, peer: Address) -> bool {
        let index = self.core.peer(peer);
        self.core.peers[index].route.peer_is_at_limit
    }

    /// Has no effect but to have the peer probed: a sender cannot raise its receiver's limit. See
    /// [`set_unexpected_limit`](Self::set_unexpected_limit).
    #[doc(hidden)]
    pub fn insist(&mut self, to: Address, _len: usize) {
        self.failure(Some(to));
    }
}
