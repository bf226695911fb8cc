//! Opens a channel, and tells its frames from those of any other.
//!
//! A channel is named by two epochs, one chosen by each end and never used again. Each end always
//! has one fresh epoch on offer. A frame that quotes the offer proves that its sender heard it, so
//! only such a frame can open a channel or replace one; an old frame, replayed, cannot.

use mbcf_proto::control::{Capacity, Control, Features};
use mbcf_proto::frame::{Frame, Kind};
use mbcf_proto::link::Address;
use mbcf_proto::{Epoch, Fault};

use super::{Path, Peer, PeerTimeout};
use crate::Nanos;
use crate::channel::Channel;
use crate::context::Context;
use crate::outbox::Route;
use crate::peer::Discovery;
use crate::serve::Consumer;

/// How many times a lane's daemon is asked about it before an offer lapses.
const INQUIRIES: u64 = 16;

impl Peer {
    /// Takes in a frame from the peer. Returns false if it belongs to no channel that we have.
    #[inline]
    pub fn receive(
        &mut self,
        from: Address,
        frame: &Frame<'_>,
        kind: &Kind<'_>,
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) -> bool {
        let (theirs, ours) = (frame.envelope.source_epoch, frame.envelope.target_epoch);
        let is_current = self.epoch_with(theirs) == Some(ours);
        match *kind {
            Kind::Control(Control::Reset) if is_current => {
                self.close(Fault::PeerReset, Fault::Unreachable, cx);
            }
            Kind::Control(Control::Reset) => return false,
            Kind::Control(Control::Open {
                capacity,
                features,
                size,
                ..
            }) => {
                self.answer_open(from, frame, (capacity, features), size, cx);
            }
            _ if !is_current && (ours != self.offer || theirs == Epoch(0)) => return false,
            _ => {
                if !is_current {
                    // An offer can be guessed, so on UDP a channel leads only to a proven address.
                    let Some(address) = self
                        .address
                        .filter(|_| from.is_udp())
                        .or_else(|| self.trust(from, cx))
                    else {
                        return true;
                    };
                    self.open(Route::back(address, frame), cx);
                }
                match *kind {
                    Kind::Control(Control::Accept {
                        capacity,
                        features,
                        size,
                    }) => match self.is_new(frame) {
                        true => self.learn((capacity, features), size, cx),
                        false => cx.counters.dropped_replayed += 1,
                    },
                    _ => self.receive_on_channel(from, frame, kind, consumer, cx),
                }
            }
        }
        true
    }

    /// Our epoch on the channel, if the peer's is `theirs`.
    #[inline]
    fn epoch_with(&self, theirs: Epoch) -> Option<Epoch> {
        let route = &self.channel.as_ref()?.route;
        (route.target_epoch == theirs).then_some(route.source_epoch)
    }

    /// Where to answer a frame from `from`. If nowhere yet, that address is asked for a proof.
    fn trust(&mut self, from: Address, cx: &mut Context) -> Option<Address> {
        if !from.is_udp() || self.address == Some(from) {
            return Some(from);
        }
        if self.channel.is_some() {
            self.heard_elsewhere(from, cx);
            return self.address;
        }
        self.challenge(from, cx);
        self.kept_until = cx.now + cx.config.peer_timeout;
        None
    }

    fn answer_open(
        &mut self,
        from: Address,
        frame: &Frame<'_>,
        theirs: (Capacity, Features),
        size: u32,
        cx: &mut Context,
    ) {
        let epoch = frame.envelope.source_epoch;
        let is_same_life = self
            .channel
            .as_ref()
            .is_some_and(|it| it.route.life == frame.stamp.source);
        let current = self.epoch_with(epoch).filter(|_| is_same_life);
        if current.is_some() && !self.is_new(frame) {
            cx.counters.dropped_replayed += 1;
            return;
        }
        if let Some(address) = self.trust(from, cx) {
            let route = Route {
                source_epoch: current.unwrap_or(self.offer),
                ..Route::back(address, frame)
            };
            self.accept(route, size, cx);
        }

        // One Ethernet segment passes the same sizes both ways. Routes may not.
        let proven = if from.is_udp() { 0 } else { size };
        if current.is_some() {
            self.learn(theirs, proven, cx);
        } else {
            let mut path = self.take_caller(epoch);
            path.learn(theirs, proven);
            self.caller = Some(Box::new((epoch, path)));
        }
    }

    fn accept(&mut self, route: Route, size: u32, cx: &mut Context) {
        let capacity = cx.capacity(route.address);
        let features = Features::all();
        cx.outbox.push(
            route,
            Control::Accept {
                capacity,
                features,
                size,
            },
        );
        self.keep_offer(cx);
    }

    /// Takes in a PROOF, and answers the OPEN that has waited for it.
    pub fn take_proof(&mut self, from: Address, frame: &Frame<'_>, cx: &mut Context) {
        if self.proven(from, &frame.envelope, cx)
            && let Some(&(target_epoch, _)) = self.caller.as_deref()
        {
            let route = Route {
                source_epoch: self.offer,
                target_epoch,
                ..Route::back(from, frame)
            };
            self.accept(route, 0, cx);
        }
    }

    /// The peer may have heard our offer, and is given time to take it.
    pub(super) fn keep_offer(&mut self, cx: &Context) {
        self.kept_until = cx.now + cx.config.peer_timeout;
        if !self.endpoint.is_daemon() {
            self.ask_at = cx.now + cx.config.peer_timeout / INQUIRIES;
        }
    }

    /// Returns when to be called again, or `None` once the offer has lapsed. A lane that was
    /// stopped before it could take the offer must still find it there when it runs again.
    pub(super) fn hold_offer(
        &mut self,
        cx: &mut Context,
        discovery: &mut Discovery,
    ) -> Option<Nanos> {
        if cx.now >= self.ask_at {
            self.ask_at = cx.now + cx.config.peer_timeout / INQUIRIES;
            discovery.seek(self, cx);
        }
        (cx.now < self.kept_until).then_some(self.kept_until.min(self.ask_at))
    }

    fn take_caller(&mut self, theirs: Epoch) -> Path {
        let caller = self.caller.take().filter(|caller| caller.0 == theirs);
        caller.map(|caller| caller.1).unwrap_or_default()
    }

    /// Starts a channel with our offer, in place of any that the peer has forgotten.
    #[cold]
    fn open(&mut self, route: Route, cx: &mut Context) {
        if self.channel.is_some() {
            self.close(Fault::PeerReset, Fault::Unreachable, cx);
        }
        let (address, theirs) = (route.address, route.target_epoch);
        (self.offer, self.latest) = (cx.fresh_epoch(), 0);
        let ours = cx.capacity(address);
        self.address = Some(address);
        self.path = self.take_caller(theirs);
        let allowed = self.path.allowed(ours);
        let mut channel = Channel::new(self.endpoint, route, ours, allowed, cx.now);
        channel.features = self.path.features;
        self.channel = Some(channel);
        self.peer_timeout = PeerTimeout::default();
        cx.counters.channels_opened += 1;
    }

    fn learn(&mut self, theirs: (Capacity, Features), size: u32, cx: &Context) {
        self.path.learn(theirs, size);
        if let Some(channel) = &mut self.channel {
            let ours = cx.capacity(channel.route.address);
            channel.features = self.path.features;
            channel.sender.allow(self.path.allowed(ours));
        }
    }

    /// A full-sized OPEN, so that the usual path is proven at once, then one that surely passes.
    pub(super) fn send_open(&self, address: Address, cx: &mut Context) {
        for size in [self.path.limit(cx.capacity(address)), 0] {
            self.send_padded_open(address, size, cx);
        }
    }

    pub(super) fn probe_path(&mut self, cx: &mut Context) {
        let Some(address) = self.address else { return };
        let mut path = std::mem::take(&mut self.path);
        path.search(cx.capacity(address), cx.now, |size| {
            self.send_padded_open(address, size, cx)
        });
        self.path = path;
    }

    fn send_padded_open(&self, address: Address, size: u32, cx: &mut Context) {
        let route = Route {
            holder: self.endpoint.holder,
            source_epoch: self.epoch(),
            ..Route::daemon(address)
        };
        let (node, capacity) = (self.endpoint.node, cx.capacity(address));
        cx.outbox.push(
            route,
            Control::Open {
                node,
                capacity,
                features: Features::all(),
                size,
            },
        );
    }
}
