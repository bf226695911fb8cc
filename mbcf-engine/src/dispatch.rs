//! Decides what an arriving frame is, and whose.

use mbcf_proto::control::{Control, Presence};
use mbcf_proto::frame::{Frame, Kind, VERSION_OFFSET};
use mbcf_proto::link::Address;
use mbcf_proto::{Endpoint, Malformed};

use crate::outbox::Route;
use crate::{Engine, Mismatch};

impl Engine {
    #[inline]
    pub(crate) fn dispatch(&mut self, from: Address, bytes: &[u8]) -> Result<(), Malformed> {
        let (cx, frame) = (&mut self.cx, Frame::parse(bytes)?);
        let (me, source, kind) = (cx.config.endpoint, frame.source(), frame.kind()?);
        let target = Endpoint::of(me.node, frame.tasks.target);
        if frame.envelope.cluster != cx.config.cluster {
            cx.counters.dropped_foreign_cluster += 1;
            self.strangers
                .note(from, Mismatch::Cluster(source.node), cx.now);
        } else if let (Kind::Control(Control::Announce(said)), true) = (kind, me.is_daemon()) {
            self.directory
                .heard(from, source.node, said, &mut self.peers, cx);
        } else if source == me || (source.node == me.node) != matches!(from, Address::Neighbour(_))
        {
            cx.counters.dropped_own_frame += 1;
        } else if target != me {
            self.misdirected(from, &frame, &kind, target);
        } else if let Kind::Control(message) = kind {
            self.control(from, &frame, message);
        } else {
            self.for_channel(from, &frame, &kind);
        }
        Ok(())
    }

    #[cold]
    pub(crate) fn malformed(&mut self, from: Address, bytes: &[u8], reason: Malformed) {
        self.cx.counters.count_malformed(reason);
        if let (Malformed::Version, Some(version)) = (reason, bytes.get(VERSION_OFFSET)) {
            self.strangers
                .note(from, Mismatch::Version(*version), self.cx.now);
        }
    }

    #[inline]
    fn for_channel(&mut self, from: Address, frame: &Frame<'_>, kind: &Kind<'_>) {
        let (cx, peer) = (&mut self.cx, self.peers.get(frame.source()));
        if !peer.is_some_and(|peer| peer.receive(from, frame, kind, cx)) {
            cx.counters.dropped_stale_epoch += 1;
            if !is_answer(kind) {
                cx.outbox.push(Route::back(from, frame), Control::Reset);
            }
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
                self.peers
                    .get_or_add(source, cx)
                    .receive(from, frame, &Kind::Control(message), cx);
            }
            Control::Seek { about } if cx.config.endpoint.is_daemon() => {
                self.directory.answer(from, frame, about, cx);
            }
            Control::Here {
                holder,
                presence,
                port,
            } => {
                let mut address = from;
                if let (Address::Udp(socket), 1..) = (&mut address, port) {
                    socket.set_port(port);
                }
                if let Some(peer) = self.peers.get(Endpoint::of(source.node, holder)) {
                    peer.found(address, presence, frame.envelope.target_epoch, cx);
                }
            }
            Control::Refer { node, address } => {
                self.directory
                    .referred(node, Address::Udp(address), &mut self.peers, cx);
            }
            Control::Seek { .. } | Control::Announce(_) => cx.counters.dropped_misdirected += 1,
            Control::Ack { .. } | Control::Accept { .. } | Control::Reset => {
                self.for_channel(from, frame, &Kind::Control(message));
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
            self.directory.answer(from, frame, target, cx);
        } else if holder.lane() == cx.config.endpoint.holder.lane() {
            let gone = Control::Here {
                holder,
                presence: Presence::Absent,
                port: 0,
            };
            cx.outbox.push(Route::back(from, frame), gone);
        }
    }
}

/// An answer is never answered, so two engines cannot keep each other talking.
fn is_answer(kind: &Kind<'_>) -> bool {
    use Control::{Accept, Here, Refer, Reset};
    matches!(
        kind,
        Kind::Control(Accept { .. } | Here { .. } | Refer { .. } | Reset)
    )
}
