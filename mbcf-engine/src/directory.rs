//! Where the cluster's nodes are.
//!
//! Daemons announce themselves to the beacons, and answer for their lanes when asked. On Ethernet
//! the beacon is the broadcast address. UDP has none, so there a daemon also announces itself to
//! every node that it knows, and refers nodes to each other until all know all.

use mbcf_proto::control::{Announcement, Control, Presence};
use mbcf_proto::frame::Frame;
use mbcf_proto::link::Address;
use mbcf_proto::{Endpoint, NodeId};
use rustc_hash::FxHashMap;

use crate::context::Context;
use crate::outbox::Route;
use crate::peer::{Peer, PeerTable};
use crate::{Nanos, Roster};

/// The time between announcements in a small cluster.
const INTERVAL: Nanos = Nanos::millis(2000);

/// In a large one the interval is this for each node, so a node hears twenty a second at most.
const INTERVAL_PER_NODE: Nanos = Nanos::millis(50);

/// A node that misses this many announcements is forgotten.
const LIFETIME: u64 = 10;

/// One that misses this many is shown as silent.
const SILENCE: u64 = 3;

/// The most referrals that one announcement is answered with.
const REFERRALS: usize = 32;

/// Uptimes closer than this are too close to compare across a network.
const SAME_AGE_MS: u32 = 20;

/// Another daemon has this node's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Duplicate {
    /// Where it is.
    pub address: Address,
    /// Whether it has answered us and was there first, so that we are the one to stop.
    pub is_senior: bool,
}

#[derive(Clone, Copy, Debug)]
struct Node {
    address: Address,
    boot: u32,
    heard_at: Nanos,
}

pub(crate) struct Directory {
    nodes: FxHashMap<NodeId, Node>,
    roster: Box<dyn Roster>,
    started_at: Nanos,
    announcements: u32,
    announce_at: Nanos,
    /// Where the next run of referrals starts among the nodes.
    referred: usize,
    pub duplicate: Option<Duplicate>,
}

impl Directory {
    pub fn new(cx: &Context, roster: Box<dyn Roster>) -> Self {
        Self {
            nodes: FxHashMap::default(),
            roster,
            started_at: cx.now,
            announcements: 0,
            announce_at: if cx.config.endpoint.is_daemon() {
                cx.now
            } else {
                Nanos::NEVER
            },
            referred: 0,
            duplicate: None,
        }
    }

    pub fn address(&self, node: NodeId) -> Option<Address> {
        self.nodes.get(&node).map(|node| node.address)
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = (NodeId, Address)> {
        self.nodes.iter().map(|(id, node)| (*id, node.address))
    }

    pub fn is_silent(&self, node: NodeId, now: Nanos) -> bool {
        let node = self.nodes.get(&node);
        node.is_none_or(|node| now - node.heard_at >= self.interval() * SILENCE)
    }

    fn interval(&self) -> Nanos {
        INTERVAL.max(INTERVAL_PER_NODE * self.nodes.len() as u64)
    }

    /// Asks a peer's daemon where the peer is and how it does.
    pub fn seek(&mut self, peer: &mut Peer, cx: &mut Context) {
        let (me, endpoint) = (cx.config.endpoint, peer.endpoint);
        if endpoint.node != me.node {
            let known = self
                .address(endpoint.node)
                .filter(|address| !cx.config.beacons.contains(address));
            known
                .into_iter()
                .for_each(|address| peer.seek_at(address, cx));
            (0..cx.config.beacons.len())
                .for_each(|index| peer.seek_at(cx.config.beacons[index], cx));
            // A lane hears no announcements, and its own node may be the only seed.
            if !me.is_daemon() && !cx.config.beacons.contains(&Address::BROADCAST) {
                peer.seek_at(Address::Neighbour(0), cx);
            }
        } else if me.is_daemon() {
            let (presence, _) = self.roster.presence(endpoint.holder, cx.now);
            peer.found(Address::Neighbour(0), presence, peer.epoch(), cx);
        } else {
            peer.seek_at(Address::Neighbour(0), cx);
        }
    }

    /// Answers a SEEK, or a frame for a lane that reached us instead of its holder.
    pub fn answer(&mut self, from: Address, frame: &Frame<'_>, about: Endpoint, cx: &mut Context) {
        let (me, route) = (cx.config.endpoint, Route::back(from, frame));
        if about.node == me.node {
            let (presence, port) = match about == me {
                true => (Presence::Running, 0),
                false => self.roster.presence(about.holder, cx.now),
            };
            cx.outbox.push(
                route,
                Control::Here {
                    holder: about.holder,
                    presence,
                    port,
                },
            );
        } else if let Some(Address::Udp(address)) = self.address(about.node) {
            cx.outbox.push(
                route,
                Control::Refer {
                    node: about.node,
                    address,
                },
            );
        }
    }

    /// Follows a referral. The node is believed only when it speaks for itself.
    pub fn referred(
        &mut self,
        node: NodeId,
        address: Address,
        peers: &mut PeerTable,
        cx: &mut Context,
    ) {
        if cx.config.endpoint.is_daemon() && self.address(node) != Some(address) {
            self.announce_to(address, 0, cx);
        }
        peers.for_busy(|peer| {
            if peer.endpoint.node == node && peer.is_waiting() {
                peer.seek_at(address, cx);
            }
        });
    }

    /// Takes in another daemon's announcement.
    pub fn heard(
        &mut self,
        from: Address,
        id: NodeId,
        said: Announcement,
        peers: &mut PeerTable,
        cx: &mut Context,
    ) {
        if id == cx.config.endpoint.node {
            return self.heard_own_number(from, said, cx);
        }
        let node = Node {
            address: from,
            boot: said.boot,
            heard_at: cx.now,
        };
        let before = self.nodes.insert(id, node);
        let is_news =
            before.is_none_or(|before| (before.boot, before.address) != (said.boot, from));
        if is_news {
            log::info!("node {id} is at {from}");
            if let Some(peer) = peers.get(Endpoint::daemon(id)) {
                peer.doubt();
            }
        }
        let knows_fewer = is_udp(from) && (said.known as usize) < self.nodes.len();
        if said.answers == 0 && (is_news || knows_fewer) {
            self.announce_to(from, said.boot, cx);
        }
        // If the old address still answers, the two daemons must learn of each other.
        if let Some(Node {
            address: Address::Udp(address),
            ..
        }) = before.filter(|before| before.address != from)
        {
            cx.outbox
                .push(Route::daemon(from), Control::Refer { node: id, address });
        }
        if knows_fewer {
            self.refer_others(id, from, cx);
        }
    }

    fn refer_others(&mut self, id: NodeId, to: Address, cx: &mut Context) {
        let count = self.nodes.len().min(REFERRALS);
        self.referred = (self.referred + count) % self.nodes.len();
        for (&node, known) in self.nodes.iter().cycle().skip(self.referred).take(count) {
            if let (true, Address::Udp(address)) = (node != id, known.address) {
                cx.outbox
                    .push(Route::daemon(to), Control::Refer { node, address });
            }
        }
    }

    /// Only an answer to our own announcement can make us stop: anything else may be a replay of
    /// our own earlier life.
    fn heard_own_number(&mut self, address: Address, said: Announcement, cx: &mut Context) {
        let (boot, uptime) = (cx.config.boot, self.uptime_ms(cx));
        if said.boot == boot {
            cx.counters.dropped_own_frame += 1;
            return;
        }
        if said.answers == 0 {
            self.announce_to(address, said.boot, cx);
        }
        let older = match uptime.abs_diff(said.uptime_ms) < SAME_AGE_MS {
            true => said.boot > boot,
            false => said.uptime_ms > uptime,
        };
        let is_senior =
            (said.answers == boot && older) || self.duplicate.is_some_and(|seen| seen.is_senior);
        self.duplicate = Some(Duplicate { address, is_senior });
    }

    /// Announces us again from the start, as after a change of address.
    pub fn reannounce(&mut self, cx: &Context) {
        if cx.config.endpoint.is_daemon() {
            (self.announcements, self.announce_at) = (0, cx.now);
        }
    }

    /// Announces us if it is time, and returns when it will next be.
    #[inline]
    pub fn advance(&mut self, cx: &mut Context) -> Nanos {
        if cx.now >= self.announce_at {
            self.announce(cx);
        }
        self.announce_at
    }

    #[cold]
    fn announce(&mut self, cx: &mut Context) {
        let interval = self.interval();
        self.nodes
            .retain(|_, node| cx.now - node.heard_at < interval * LIFETIME);
        let unicast = self.nodes.values().map(|node| node.address);
        let unicast =
            unicast.filter(|address| is_udp(*address) && !cx.config.beacons.contains(address));
        for address in unicast
            .chain(cx.config.beacons.iter().copied())
            .collect::<Vec<_>>()
        {
            self.announce_to(address, 0, cx);
        }
        // The first few come quickly, in case some are lost.
        self.announce_at = cx.now + Nanos::millis(10).backed_off(self.announcements * 2, interval);
        self.announcements = (self.announcements + 1).min(16);
    }

    fn announce_to(&self, address: Address, answers: u32, cx: &mut Context) {
        let announce = Control::Announce(Announcement {
            boot: cx.config.boot,
            answers,
            uptime_ms: self.uptime_ms(cx),
            known: self.nodes.len() as u32,
        });
        cx.outbox.push(Route::daemon(address), announce);
    }

    fn uptime_ms(&self, cx: &Context) -> u32 {
        u32::try_from((cx.now - self.started_at).0 / 1_000_000).unwrap_or(u32::MAX)
    }
}

fn is_udp(address: Address) -> bool {
    matches!(address, Address::Udp(_))
}
