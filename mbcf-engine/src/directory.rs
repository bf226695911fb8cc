//! Where the cluster's nodes are.
//!
//! Daemons announce themselves to the beacons, and answer for their lanes when asked. On Ethernet
//! the beacon is the broadcast address. UDP has none, so there a daemon also announces itself to
//! every node that it knows, and refers nodes to each other until all know all.
//!
//! Where an announcement could be forged or replayed, on UDP and under a secret, news is believed
//! only from one that quotes a token of ours.

use mbcf_proto::control::{Announcement, Control, Presence};
use mbcf_proto::frame::Frame;
use mbcf_proto::link::Address;
use mbcf_proto::{Endpoint, Epoch, NodeId};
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

/// The first gap between announcements is the interval divided by this.
const FIRST_GAP: u64 = 200;

/// The referrals that a node gets from all the others together, as far as each one's share allows.
const REFERRALS: usize = 256;
const SHARE: std::ops::RangeInclusive<usize> = 2..=16;

/// A peer whose address we have is sought at the beacons once in this time, after a burst. It is
/// more likely busy than moved, and if all ask everybody about all, the cluster stays busy for good.
const SEARCH_GAP: Nanos = Nanos::millis(40);
const SEARCH_BURST: u64 = 32;

/// A token in an announcement is good for between one and two of these.
const TOKEN_PERIOD: Nanos = Nanos::millis(2000);

/// Being believed by a seed takes three messages in a row, which a lossy network seldom passes. So
/// a new daemon tries this often, up to [`KNOCKS`] times.
const KNOCK_INTERVAL: Nanos = Nanos::millis(100);
const KNOCKS: u32 = 100;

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
    /// When it was last heard at `address`. It may have other interfaces.
    placed_at: Nanos,
    /// The highest count in the seal of an announcement.
    latest: u64,
}

pub(crate) struct Directory {
    /// Boxed, since up to half of a table is empty.
    nodes: FxHashMap<NodeId, Box<Node>>,
    /// Their numbers and ours, in order.
    ranks: Vec<NodeId>,
    roster: Box<dyn Roster>,
    started_at: Nanos,
    announcements: u32,
    announce_at: Nanos,
    /// How many more times to try the seeds, and when. It is 0 once any node shows that it knows us.
    knocks: u32,
    knock_at: Nanos,
    /// When the searches so far would have ended, had each waited for [`SEARCH_GAP`].
    searched_until: Nanos,
    pub duplicate: Option<Duplicate>,
}

impl Directory {
    pub fn new(cx: &Context, roster: Box<dyn Roster>) -> Self {
        Self {
            nodes: FxHashMap::default(),
            ranks: vec![cx.config.endpoint.node],
            roster,
            started_at: cx.now,
            announcements: 0,
            announce_at: if cx.config.endpoint.is_daemon() {
                cx.now
            } else {
                Nanos::NEVER
            },
            knocks: KNOCKS
                * u32::from(
                    cx.config.endpoint.is_daemon() && cx.config.beacons.iter().any(Address::is_udp),
                ),
            knock_at: cx.now + KNOCK_INTERVAL,
            searched_until: Nanos(0),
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
            let (presence, _) = self.roster.presence(endpoint.holder, cx.now);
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
                false => self.roster.presence(about.holder, cx.now),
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

    /// Takes in another daemon's announcement.
    pub fn heard(
        &mut self,
        from: Address,
        frame: &Frame<'_>,
        said: Announcement,
        peers: &mut PeerTable,
        cx: &mut Context,
    ) {
        let id = frame.envelope.node;
        if id == cx.config.endpoint.node {
            return self.heard_own_number(from, frame, said, cx);
        }
        let before = self.nodes.get(&id).map(|node| **node);
        let same_life = before.filter(|before| before.boot == said.boot);
        if same_life.is_some_and(|known| frame.stamp.is_old(known.latest)) {
            cx.counters.dropped_replayed += 1;
            return;
        }
        let known = same_life.filter(|known| known.address == from || !from.is_udp());
        let quoted = frame.envelope.target_epoch;
        let is_token = |age| quoted == token(from, before, age, cx);
        if known.is_none() && needs_proof(from, cx) && !(0..2).any(is_token) {
            return self.respond(from, frame, said, Some(token(from, before, 0, cx)), cx);
        }

        // A node with several interfaces is heard on each. The best that still works is kept.
        let (address, placed_at) = match known {
            Some(known) if !self.gives_way(&known, from, cx.now) => {
                (known.address, known.placed_at)
            }
            _ => (from, cx.now),
        };
        let node = Node {
            address,
            boot: said.boot,
            heard_at: cx.now,
            placed_at,
            latest: frame.stamp.count,
        };
        if let Some(entry) = self.nodes.get_mut(&id) {
            **entry = node;
        } else {
            self.nodes.insert(id, node.into());
            self.ranks.insert(self.rank(id), id);
        }
        if said.answers == 0 || frame.envelope.source_epoch == Epoch(0) {
            self.knocks = 0;
        }
        if known.is_none_or(|known| known.address != address) {
            log::info!("node {id} is at {from}");
            if let Some(peer) = peers.get(Endpoint::daemon(id)) {
                peer.doubt();
            }
        }
        let knows_fewer = from.is_udp() && (said.known as usize) < self.nodes.len();
        let is_wanted = known.is_none() || knows_fewer;
        self.respond(from, frame, said, is_wanted.then_some(Epoch(0)), cx);
        let route = Route {
            life: frame.stamp.source,
            ..Route::daemon(from)
        };
        // If the old address still answers, the two daemons must learn of each other.
        if let Some(Address::Udp(address)) = before.map(|it| it.address).filter(|it| *it != from) {
            cx.outbox.push(route, Control::Refer { node: id, address });
        }
        if knows_fewer {
            self.refer_others(id, route, said, cx);
        }
    }

    fn gives_way(&self, known: &Node, to: Address, now: Nanos) -> bool {
        let is_stale = now - known.placed_at > self.interval() * 3 / 2;
        known.address == to || to.rail() < known.address.rail() || is_stale
    }

    /// Answers a first announcement if there is a `token` for it, which may be 0, and an answer if
    /// that brings a token of its own. So an exchange has three messages at most.
    fn respond(
        &self,
        from: Address,
        frame: &Frame<'_>,
        said: Announcement,
        token: Option<Epoch>,
        cx: &mut Context,
    ) {
        let is_challenge = said.answers == cx.config.boot && frame.envelope.source_epoch.0 != 0;
        let source_epoch = match token {
            Some(token) if said.answers == 0 => token,
            _ if is_challenge => Epoch(0),
            _ => return,
        };
        let route = Route {
            source_epoch,
            ..Route::back(from, frame)
        };
        let answer = self.say(said.boot, cx);
        cx.outbox.answer(route, answer, &mut cx.counters);
    }

    fn rank(&self, node: NodeId) -> usize {
        self.ranks.partition_point(|other| *other < node)
    }

    /// Every node that the asker follows up will refer it further, so each gives only a share,
    /// chosen by rank. The shares tile the cluster, as in a de Bruijn graph: the asker reaches every
    /// node in a few steps and is told of each about twice. They shift with the asker's age, so
    /// that a dead node hides nobody for long.
    fn refer_others(&self, asker: NodeId, route: Route, said: Announcement, cx: &mut Context) {
        let size = self.ranks.len();
        let share = (REFERRALS / size).clamp(*SHARE.start(), *SHARE.end());
        let first = self.rank(cx.config.endpoint.node) * share + said.uptime_ms as usize / 1000;
        for node in (first..first + share.min(size)).map(|rank| self.ranks[rank % size]) {
            if let (true, Some(Address::Udp(address))) = (node != asker, self.address(node)) {
                cx.outbox.push(route, Control::Refer { node, address });
            }
        }
    }

    /// Only an answer to our own announcement can make us stop: anything else may be a replay of
    /// our own earlier life.
    fn heard_own_number(
        &mut self,
        address: Address,
        frame: &Frame<'_>,
        said: Announcement,
        cx: &mut Context,
    ) {
        let (boot, uptime) = (cx.config.boot, self.uptime_ms(cx));
        if said.boot == boot {
            cx.counters.dropped_own_frame += 1;
            return;
        }
        self.respond(address, frame, said, Some(token(address, None, 0, cx)), cx);
        if said.answers != boot && needs_proof(address, cx) {
            return;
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
        match self.knocks {
            0 => self.announce_at,
            _ => self.announce_at.min(self.knock(cx)),
        }
    }

    #[cold]
    fn knock(&mut self, cx: &mut Context) -> Nanos {
        if cx.now >= self.knock_at {
            (self.knocks, self.knock_at) = (self.knocks - 1, cx.now + KNOCK_INTERVAL);
            for index in 0..cx.config.beacons.len() {
                let (route, announce) = self.announcement(cx.config.beacons[index], cx);
                cx.outbox.push(route, announce);
            }
        }
        self.knock_at
    }

    #[cold]
    fn announce(&mut self, cx: &mut Context) {
        let interval = self.interval();
        self.nodes
            .retain(|_, node| cx.now - node.heard_at < interval * LIFETIME);
        if self.ranks.len() > self.nodes.len() + 1 {
            let me = cx.config.endpoint.node;
            self.ranks
                .retain(|node| *node == me || self.nodes.contains_key(node));
        }
        let unicast = self.nodes.values().map(|node| node.address);
        let unicast =
            unicast.filter(|address| address.is_udp() && !cx.config.beacons.contains(address));
        for address in unicast
            .chain(cx.config.beacons.iter().copied())
            .collect::<Vec<_>>()
        {
            let (route, announce) = self.announcement(address, cx);
            cx.outbox.push(route, announce);
        }
        // The first few come quickly, in case some are lost.
        self.announce_at =
            cx.now + (interval / FIRST_GAP).backed_off(self.announcements * 2, interval);
        self.announcements = (self.announcements + 1).min(16);
    }

    /// One that answers nothing. Its token can bring in a node that we do not know at all.
    fn announcement(&self, address: Address, cx: &Context) -> (Route, Control<'static>) {
        let mut route = Route::daemon(address);
        if needs_proof(address, cx) {
            route.source_epoch = token(address, None, 0, cx);
        }
        (route, self.say(0, cx))
    }

    fn say(&self, answers: u32, cx: &Context) -> Control<'static> {
        Control::Announce(Announcement {
            boot: cx.config.boot,
            answers,
            uptime_ms: self.uptime_ms(cx),
            known: self.nodes.len() as u32,
        })
    }

    fn uptime_ms(&self, cx: &Context) -> u32 {
        u32::try_from((cx.now - self.started_at).0 / 1_000_000).unwrap_or(u32::MAX)
    }
}

fn needs_proof(address: Address, cx: &Context) -> bool {
    address.is_udp() || cx.outbox.egress.sealer.is_some()
}

/// The token of `age` periods ago. It depends on what it would replace, so that an old answer
/// cannot undo a newer one.
fn token(address: Address, known: Option<Node>, age: u64, cx: &Context) -> Epoch {
    let period = (cx.now.0 / TOKEN_PERIOD.0).wrapping_sub(age);
    cx.open_token(address, (period, known.map(|it| (it.boot, it.address))))
}
