//! Other daemons' announcements: which to believe, and how to answer.

use mbcf_proto::control::{Announcement, Control};
use mbcf_proto::frame::Frame;
use mbcf_proto::link::Address;
use mbcf_proto::{Endpoint, Epoch, NodeId};

use super::announce::{needs_proof, token};
use super::{Discovery, Duplicate, Node};
use crate::Nanos;
use crate::context::Context;
use crate::outbox::Route;
use crate::peer::PeerTable;

/// The referrals that a node gets from all the others together, as far as each one's share allows.
const REFERRALS: usize = 256;
const SHARE: std::ops::RangeInclusive<usize> = 2..=16;

/// Uptimes closer than this are too close to compare across a network.
const SAME_AGE_MS: u32 = 20;

/// Two daemons may hear of the same new node at times this far apart, if a frame or two are lost.
const SAME_STANDING_MS: u32 = 250;

impl Discovery {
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
            self.joined_at.get_or_insert(cx.now);
            self.nodes.insert(id, node.into());
            self.ranks.insert(self.rank(id), id);
        }
        if said.answers == 0 || frame.envelope.source_epoch == Epoch(0) {
            self.seed_tries = 0;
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
        // On UDP an answer may be no larger than its question.
        let mut answer = self.say(said.boot, cx);
        answer.joined_ms = said.joined_ms.and(answer.joined_ms);
        cx.outbox
            .answer(route, Control::Announce(answer), &mut cx.counters);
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
        let boot = cx.config.boot;
        if said.boot == boot {
            cx.counters.dropped_own_frame += 1;
            return;
        }
        self.respond(address, frame, said, Some(token(address, None, 0, cx)), cx);
        if said.answers != boot && needs_proof(address, cx) {
            return;
        }
        let older = is_older(&said, &self.say(0, cx));
        let is_senior =
            (said.answers == boot && older) || self.duplicate.is_some_and(|seen| seen.is_senior);
        self.duplicate = Some(Duplicate { address, is_senior });
    }
}

/// Whether the daemon that says `theirs` has the better claim to a node number. That is the one
/// which the cluster has known for longer, since a spare host may have run unplugged for days.
fn is_older(theirs: &Announcement, ours: &Announcement) -> bool {
    let clearly =
        |theirs: u32, ours: u32, margin| (theirs.abs_diff(ours) >= margin).then_some(theirs > ours);
    let joined = theirs.joined_ms.zip(ours.joined_ms);
    joined
        .and_then(|(theirs, ours)| clearly(theirs, ours, SAME_STANDING_MS))
        .or_else(|| clearly(theirs.uptime_ms, ours.uptime_ms, SAME_AGE_MS))
        .unwrap_or(theirs.boot > ours.boot)
}
