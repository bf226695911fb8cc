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

impl Discovery {
    /// Asks a peer's daemon where the peer is and how it does.
    pub fn seek(&mut self, peer: &mut Peer, cx: &mut Context) {
        let (me, endpoint) = (cx.config.endpoint, peer.endpoint);
        if endpoint.node != me.node {
            let announced = self.address(endpoint.node);
            // On Ethernet a lane's daemon has the lane's address.
            let in_use = peer.channel().map(|channel| channel.route.address);
            let known = announced.or(in_use.filter(|address| !address.is_udp()));
            let searches = known.is_none() || self.may_search(cx.now);
            if searches {
                (0..cx.config.beacons.len())
                    .for_each(|index| peer.seek_at(cx.config.beacons[index], cx));
            }
            let direct = match searches {
                true => announced.filter(|address| !cx.config.beacons.contains(address)),
                false => known,
            };
            direct.inspect(|address| peer.seek_at(*address, cx));
            // A lane hears no announcements, and its own node may be the only seed.
            if !me.is_daemon() && !cx.config.beacons.contains(&Address::BROADCAST) {
                peer.seek_at(Address::Neighbour(0), cx);
            }
        } else if me.is_daemon() {
            let (presence, _) = self.lane_table.presence(endpoint.holder, cx.now);
            peer.told(Address::Neighbour(0), presence, cx);
        } else {
            peer.seek_at(Address::Neighbour(0), cx);
        }
    }

    fn may_search(&mut self, now: Nanos) -> bool {
        let until = self.searched_until.max(now) + SEARCH_GAP;
        let may = until - now <= SEARCH_GAP * SEARCH_BURST;
        if may {
            self.searched_until = until;
        }
        may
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
        } else if let Some(Address::Udp(address)) = self.address(about.node) {
            let node = about.node;
            let refer = Control::Refer { node, address };
            cx.outbox.answer(route, refer, &mut cx.counters);
        }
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
        let is_news = cx.config.endpoint.is_daemon() && self.address(node) != Some(address);
        if quoted == Epoch(0) && is_news {
            let (route, announce) = self.announcement(address, cx);
            cx.outbox.answer(route, announce, &mut cx.counters);
        }
        peers.for_busy(|peer| {
            if (peer.endpoint.node, peer.epoch()) == (node, quoted) && peer.is_waiting() {
                let (route, seek) = peer.inquiry(address, cx);
                cx.outbox.answer(route, seek, &mut cx.counters);
            }
        });
    }
}
