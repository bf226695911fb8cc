//! Decides what an arriving frame is, and whose.

use mbcf_proto::control::{Control, Presence};
use mbcf_proto::frame::{Frame, Kind};
use mbcf_proto::link::Address;
use mbcf_proto::{Endpoint, Life, Malformed};

use super::{Engine, Urgency};
use crate::outbox::Route;
use crate::serve::Consumer;

impl Engine {
    /// Takes in a frame of our cluster whose CRC or seal is right.
    #[inline]
    pub(super) fn dispatch(
        &mut self,
        from: Address,
        frame: &Frame<'_>,
        consumer: Consumer<'_>,
    ) -> Result<Urgency, Malformed> {
        let cx = &mut self.cx;
        let (me, source, kind) = (cx.config.endpoint, frame.source(), frame.kind()?);
        let target = Endpoint::of(me.node, frame.tasks.target);
        cx.outbox.credit = frame.body.len();
        if let (Kind::Control(Control::Announce(said)), true) = (kind, me.is_daemon()) {
            self.strangers.forget(from);
            self.discovery.heard(from, frame, said, &mut self.peers, cx);
        } else if source == me || (source.node == me.node) != from.is_neighbour() {
            cx.counters.dropped_own_frame += 1;
        } else if target != me {
            self.misdirected(from, frame, &kind, target);
        } else if ![Life(0), cx.config.entropy.life].contains(&frame.stamp.target) {
            self.stale(from, frame, &kind);
        } else if let Kind::Control(message) = kind {
            self.control(from, frame, message);
        } else {
            return Ok(self.for_channel(from, frame, &kind, consumer));
        }
        Ok(Urgency::Now)
    }

    #[inline]
    fn for_channel(
        &mut self,
        from: Address,
        frame: &Frame<'_>,
        kind: &Kind<'_>,
        consumer: Consumer<'_>,
    ) -> Urgency {
        if let Some(peer) = self.peers.get(frame.source())
            && peer.receive(from, frame, kind, consumer, &mut self.cx)
        {
            return match peer.has_urgent(self.cx.now) {
                true => Urgency::Now,
                false => Urgency::NextTurn,
            };
        }
        self.stale(from, frame, kind);
        Urgency::Now
    }

    /// A frame of a channel that has ended, or for an engine that was here before us.
    #[cold]
    fn stale(&mut self, from: Address, frame: &Frame<'_>, kind: &Kind<'_>) {
        let (cx, back) = (&mut self.cx, Route::back(from, frame));
        cx.counters.dropped_stale_epoch += 1;
        if !is_answer(kind) {
            cx.outbox.answer(back, Control::Reset, &mut cx.counters);
        }
    }

    fn control(&mut self, from: Address, frame: &Frame<'_>, message: Control<'_>) {
        let (cx, source) = (&mut self.cx, frame.source());
        match message {
            Control::Open { node, .. } if node != cx.config.endpoint.node => {
                cx.counters.dropped_misdirected += 1;
            }
            Control::Open { .. }
                if self.peers.is_full(&cx.limits) && self.peers.get(source).is_none() =>
            {
                cx.counters.dropped_too_many_peers += 1;
            }
            Control::Open { .. } => {
                let peer = self.peers.get_or_add(source, cx);
                if source.is_daemon() && self.discovery.address(source.node) == Some(from) {
                    peer.vouch(from);
                }
                peer.receive(from, frame, &Kind::Control(message), None, cx);
            }
            Control::Prove => {
                let back = Route::back(from, frame);
                cx.outbox.answer(back, Control::Proof, &mut cx.counters);
            }
            Control::Proof => {
                if let Some(peer) = self.peers.get(source) {
                    peer.take_proof(from, frame, cx);
                }
            }
            Control::Seek { about } if cx.config.endpoint.is_daemon() => {
                self.discovery.answer(from, frame, about, cx);
            }
            Control::Here {
                holder,
                presence,
                port,
            } => {
                if let Some(peer) = self.peers.get(Endpoint::of(source.node, holder)) {
                    peer.found(from, &frame.envelope, (presence, port), cx);
                }
            }
            Control::Refer { node, address } => {
                let (hint, quoted) = ((node, Address::Udp(address)), frame.envelope.target_epoch);
                self.discovery.referred(hint, quoted, &mut self.peers, cx);
            }
            Control::ReferMac { node, mac, rail } if from == Address::Neighbour(0) => {
                let (hint, quoted) = ((node, Address::Mac(mac, rail)), frame.envelope.target_epoch);
                self.discovery.referred(hint, quoted, &mut self.peers, cx);
            }
            Control::Seek { .. } | Control::Announce(_) | Control::ReferMac { .. } => {
                cx.counters.dropped_misdirected += 1
            }
            Control::Ack { .. }
            | Control::Accept { .. }
            | Control::Reset
            | Control::StreamAsk { .. }
            | Control::StreamAnswer { .. }
            | Control::Fragment(_)
            | Control::FragmentAck { .. } => {
                self.for_channel(from, frame, &Kind::Control(message), None);
            }
        }
    }

    /// A frame for a lane whose holder has gone reaches the daemon, or the lane's next holder.
    #[cold]
    fn misdirected(&mut self, from: Address, frame: &Frame<'_>, kind: &Kind<'_>, target: Endpoint) {
        let (cx, holder) = (&mut self.cx, target.holder);
        cx.counters.dropped_misdirected += 1;
        if is_answer(kind) {
            return;
        }
        if cx.config.endpoint.is_daemon() {
            self.discovery.answer(from, frame, target, cx);
        } else if holder.lane() == cx.config.endpoint.holder.lane() {
            let gone = Control::Here {
                holder,
                presence: Presence::Absent,
                port: 0,
            };
            let back = Route::back(from, frame);
            cx.outbox.answer(back, gone, &mut cx.counters);
        }
    }
}

/// An answer is never answered, so two engines cannot keep each other talking.
fn is_answer(kind: &Kind<'_>) -> bool {
    use Control::{Accept, Here, Proof, Refer, ReferMac, Reset};
    matches!(
        kind,
        Kind::Control(Accept { .. } | Here { .. } | Proof | Refer { .. } | ReferMac { .. } | Reset)
    )
}
