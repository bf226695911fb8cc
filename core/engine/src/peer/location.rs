//! Which address a peer's frames are sent to.
//!
//! Where a frame seems to come from proves nothing: it may be forged or copied, and the way back
//! may not work. So an address is taken only once a question that was sent there has been answered,
//! and a channel leaves its address only when that has stopped working, or for a better interface.

use mbcf_proto::Fault;
use mbcf_proto::control::{Control, Presence};
use mbcf_proto::frame::Envelope;
use mbcf_proto::link::{Address, Rail};

use super::{Peer, SUSPICIOUS};
use crate::Nanos;
use crate::context::Context;
use crate::outbox::Route;

/// How often a channel that is in use tries the interfaces that are preferred to its own.
const RETURN_INTERVAL: Nanos = Nanos::millis(1000);

impl Peer {
    /// Each answer that is acted on ends the occasion, so none can be used twice.
    fn token_scope(&self) -> impl std::hash::Hash {
        (self.endpoint, self.epoch(), self.answers)
    }

    /// The way to ask the daemon at `address` about the peer.
    pub fn inquiry(&self, address: Address, cx: &Context) -> (Route, Control<'static>) {
        let route = Route {
            source_epoch: self.epoch(),
            target_epoch: cx.open_token(address, self.token_scope()),
            ..Route::daemon(address)
        };
        let about = self.endpoint;
        (route, Control::Seek { about })
    }

    /// Asks the daemon at a beacon or a proven address about the peer.
    pub fn seek_at(&self, address: Address, cx: &mut Context) {
        let (route, seek) = self.inquiry(address, cx);
        cx.outbox.push(route, seek);
    }

    /// Asks the peer itself whether it is at `address`, in answer to a frame.
    pub(super) fn challenge(&self, address: Address, cx: &mut Context) {
        let route = Route {
            holder: self.endpoint.holder,
            source_epoch: self.epoch(),
            target_epoch: cx.token(address, self.token_scope()),
            ..Route::daemon(address)
        };
        cx.outbox.answer(route, Control::Prove, &mut cx.counters);
    }

    /// Takes in a HERE from the peer's daemon, which says that the peer has this UDP `port`.
    pub fn found(
        &mut self,
        from: Address,
        envelope: &Envelope,
        (presence, port): (Presence, u16),
        cx: &mut Context,
    ) {
        if envelope.target_epoch != self.epoch() {
            return;
        }
        let mut address = from;
        if let (Address::Udp(socket), 1..) = (&mut address, port) {
            socket.set_port(port);
        }
        // A holder that has gone never comes back, so that news needs no token.
        let is_fresh = envelope.source_epoch == cx.open_token(from, self.token_scope());
        if is_fresh || presence == Presence::Absent {
            self.told(address, presence, cx);
        } else if from.is_udp() && self.address != Some(address) {
            // A host with several addresses may answer from another than the one that was asked.
            self.challenge(address, cx);
        }
    }

    /// Takes the word of the peer's daemon.
    pub fn told(&mut self, address: Address, presence: Presence, cx: &mut Context) {
        match presence {
            Presence::Absent => {
                // With no channel nothing is in doubt. An operation that has begun is a later piece.
                let begun = match self.channel {
                    Some(_) => Fault::PeerReset,
                    None => Fault::Interrupted,
                };
                return self.close(begun, Fault::NoSuchTask, cx);
            }
            Presence::Stalled => {
                self.peer_timeout.excuse();
                self.keep_offer(cx);
            }
            Presence::Running => {}
        }
        if !address.is_neighbour() {
            self.reached(address, cx);
        }
    }

    /// Takes in a PROOF. Returns whether it has made `from` the peer's address.
    pub(super) fn proven(&mut self, from: Address, envelope: &Envelope, cx: &mut Context) -> bool {
        let was_sent_to = |address| envelope.source_epoch == cx.token(address, self.token_scope());
        if self.address.is_some_and(was_sent_to) {
            self.doubted = false;
            self.answers = self.answers.wrapping_add(1);
            return false;
        }
        let is_proof = was_sent_to(from);
        if is_proof {
            self.reached(from, cx);
        }
        is_proof && self.address == Some(from)
    }

    /// Its node's announcements have proven `address`.
    pub fn vouch(&mut self, address: Address) {
        if self.channel.is_none() {
            self.address = Some(address);
        }
    }

    fn reached(&mut self, address: Address, cx: &mut Context) {
        self.answers = self.answers.wrapping_add(1);
        if self.address == Some(address) {
            return;
        }
        let Some(channel) = &mut self.channel else {
            // Finding it may have used up most of the wait, and opening takes several messages too.
            if self.address.replace(address).is_none() {
                self.peer_timeout.excuse();
            }
            if !self.flows.is_empty() {
                self.send_open(address, cx);
            }
            return;
        };
        if self.peer_timeout.misses() >= SUSPICIOUS || address.rail() < channel.route.address.rail()
        {
            (self.address, channel.route.address) = (Some(address), address);
            self.return_at = cx.now + RETURN_INTERVAL;
            cx.counters.channels_moved += 1;
        }
    }

    /// A frame that was of no use has come from another address than the channel's. If the peer
    /// has moved, our acknowledgements go astray and all that it sends is a repeat.
    #[cold]
    pub(super) fn heard_elsewhere(&mut self, from: Address, cx: &mut Context) {
        let (misses, was_doubted) = (self.peer_timeout.misses(), self.doubted);
        self.doubted = true;
        match self.address {
            _ if misses >= SUSPICIOUS => self.challenge(from, cx),
            Some(usual) if misses > 0 || !was_doubted => self.challenge(usual, cx),
            _ => {}
        }
    }

    /// Looks for the peer on the interfaces before `current`, if it is time to.
    #[cold]
    pub(super) fn seek_better_rail(&mut self, current: Rail, cx: &mut Context) {
        if cx.now >= self.return_at {
            self.return_at = cx.now + RETURN_INTERVAL;
            (0..current.0).for_each(|rail| self.seek_at(Address::broadcast(Rail(rail)), cx));
        }
    }
}
