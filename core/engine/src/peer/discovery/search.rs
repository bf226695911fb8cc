//! Finding one peer: SEEK, and the HERE or REFER that answers it.

use mbcf_proto::control::{Control, Presence};
use mbcf_proto::frame::Frame;
use mbcf_proto::link::Address;
use mbcf_proto::{Endpoint, Epoch, NodeId};

use super::Discovery;
use crate::Nanos;
use crate::context::Context;
use crate::outbox::Route;
use crate::peer::{Peer, PeerTable};

/// A peer whose address we have is sought at the beacons once in this time, after a burst. It is
/// more likely busy than moved, and if all ask everybody about all, the cluster stays busy for good.
const SEARCH_GAP: Nanos = Nanos::millis(40);
const SEARCH_BURST: u64 = 32;

/// A switch may take many broadcasts for a storm. So one waits for this many timeouts: in a lane
/// whose daemon has never answered; where another interface may work; and where only a new MAC
/// address could be the cause, of which the node's own announcement tells sooner.
const MISSES_BEFORE_BROADCAST: [u32; 3] = [4, 4, 9];

impl Discovery {
    /// Asks a peer's daemon where the peer is and how it does.
    pub fn seek(&mut self, peer: &mut Peer, cx: &mut Context) {
        let (me, endpoint) = (cx.config.endpoint, peer.endpoint);
        if endpoint.node != me.node {
            let announced = self.address(endpoint.node);
            // On Ethernet a lane's daemon has the lane's address.
            let in_use = peer.channel().map(|channel| channel.route.address);
            let known = announced.or(in_use.filter(|address| !address.is_udp()));
            let searches = self.must_search(peer, known.is_some(), cx);
            if searches {
                (0..cx.config.beacons.len())
                    .for_each(|index| peer.seek_at(cx.config.beacons[index], cx));
            }
            let direct = match searches {
                true => announced.filter(|address| !cx.config.beacons.contains(address)),
                false => known,
            };
            direct.inspect(|address| peer.seek_at(*address, cx));
            // A lane hears no announcements, but its daemon does.
            if !me.is_daemon() && !cx.config.beacons.contains(&Address::Neighbour(0)) {
                peer.seek_at(Address::Neighbour(0), cx);
            }
        } else if me.is_daemon() {
            let (presence, _) = self.lane_table.presence(endpoint.holder, cx.now);
            peer.told(Address::Neighbour(0), presence, cx);
        } else {
            peer.seek_at(Address::Neighbour(0), cx);
        }
    }

    /// Whether the beacons are to be asked, and not only the peer's daemon or a lane's own.
    fn must_search(&mut self, peer: &Peer, is_known: bool, cx: &Context) -> bool {
        let (beacons, is_daemon) = (&cx.config.beacons, cx.config.endpoint.is_daemon());
        let [on_its_own, for_failover, for_a_move] = MISSES_BEFORE_BROADCAST;
        let misses_before = match is_known {
            _ if !beacons.contains(&Address::BROADCAST) => 0,
            false if is_daemon => 0,
            // A daemon of the first release does not answer its lanes on Ethernet.
            false if !self.is_referred => on_its_own * u32::from(peer.is_waiting()),
            _ if beacons.len() > 1 => for_failover,
            _ => for_a_move,
        };
        peer.misses() >= misses_before
            && (!is_known || self.searches.take(cx.now, SEARCH_BURST, SEARCH_GAP))
    }

    /// Answers a SEEK, or a frame for a lane that reached us instead of its holder.
    pub fn answer(&mut self, from: Address, frame: &Frame<'_>, about: Endpoint, cx: &mut Context) {
        let (me, route) = (cx.config.endpoint, Route::back(from, frame));
        if about.node == me.node {
            let (presence, port) = match about == me {
                true => (Presence::Running, 0),
                false => self.lane_table.presence(about.holder, cx.now),
            };
            let here = Control::Here {
                holder: about.holder,
                presence,
                port,
            };
            cx.outbox.answer(route, here, &mut cx.counters);
            return;
        }
        let node = about.node;
        let refer = match self.address(node) {
            Some(Address::Udp(address)) => Control::Refer { node, address },
            Some(Address::Mac(mac, rail)) if from.is_neighbour() => {
                Control::ReferMac { node, mac, rail }
            }
            _ => return,
        };
        cx.outbox.answer(route, refer, &mut cx.counters);
    }

    /// Follows a referral with one question, since the node is believed only when it speaks for
    /// itself. One that answers a SEEK has `quoted` our epoch for the peer that is sought.
    pub fn referred(
        &mut self,
        (node, address): (NodeId, Address),
        quoted: Epoch,
        peers: &mut PeerTable,
        cx: &mut Context,
    ) {
        self.is_referred = true;
        let is_news = cx.config.endpoint.is_daemon() && self.address(node) != Some(address);
        if quoted == Epoch(0) && is_news {
            let (route, announce) = self.announcement(address, cx);
            cx.outbox.answer(route, announce, &mut cx.counters);
        }
        peers.for_busy(|peer| {
            if (peer.endpoint.node, peer.epoch()) == (node, quoted)
                && (peer.is_waiting() || !address.is_udp())
            {
                let (route, seek) = peer.inquiry(address, cx);
                cx.outbox.answer(route, seek, &mut cx.counters);
            }
        });
    }
}
