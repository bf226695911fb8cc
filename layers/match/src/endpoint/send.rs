//! The calls that send messages.

use super::Endpoint;
use crate::peer::Send;
use crate::{Address, Buffer, EAGER_LIMIT, Envelope, Error};

impl<T: Clone> Endpoint<T> {
    /// Starts to send a message.
    ///
    /// One of at most [`EAGER_LIMIT`] bytes completes as soon as it has left, if the peer can hold
    /// it. Any other stays here until a receive has matched it.
    #[inline]
    pub fn send(&mut self, to: Address, envelope: Envelope, buffer: impl Into<Buffer>, token: T) {
        let (index, buffer) = (self.core.peer(to), buffer.into());
        let peer = &mut self.core.peers[index.0];
        if let Some(error) = &peer.peer_error {
            return self.core.cx.complete(token, buffer, Err(error.clone()));
        }
        peer.send(Send {
            envelope,
            buffer,
            token,
        });
        self.core.pump_and_send(index);
    }

    /// Sends a copy of at most [`EAGER_LIMIT`] bytes now, with no completion, or gives
    /// [`Error::WouldBlock`].
    #[inline]
    pub fn try_send(&mut self, to: Address, envelope: Envelope, bytes: &[u8]) -> Result<(), Error> {
        if bytes.len() > EAGER_LIMIT || envelope.confirmed {
            return Err(Error::Invalid(
                "use `send` for more than 16 KiB, or to have it confirmed",
            ));
        }
        let core = &mut self.core;
        let index = core.peer(to);
        let peer = &mut core.peers[index.0];
        if let Some(error) = &peer.peer_error {
            return Err(error.clone());
        }
        let fill = |record: &mut Vec<u8>| record.extend_from_slice(bytes);
        let sent = peer.is_clear()
            && (peer.outbound).send_eager(
                &mut peer.link,
                &mut core.cx,
                envelope,
                bytes.len(),
                fill,
            )?;
        core.cx.outlet.send(false);
        core.list(index);
        if sent {
            return Ok(());
        }
        // A sender that only tries again must still learn that its peer has died.
        core.peers[index.0].tried = true;
        Err(Error::WouldBlock)
    }

    /// For a caller that can do nothing but repeat [`try_send`](Self::try_send) with `len` bytes.
    /// After each second in which the peer receives nothing, it is made to hold another 8 MiB.
    pub fn insist(&mut self, to: Address, len: usize) {
        let index = self.core.peer(to);
        let now = self.core.cx.outlet.now;
        self.core.peers[index.0].link.insist(len, now);
    }
}
