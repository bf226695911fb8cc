//! Our own announcements: when they go, to whom, and with which token.

use mbcf_proto::Epoch;
use mbcf_proto::control::{Announcement, Control};
use mbcf_proto::link::Address;

use super::{Discovery, Node, SEED_INTERVAL};
use crate::Nanos;
use crate::context::Context;
use crate::outbox::Route;

/// A node that misses this many announcements is forgotten.
const LIFETIME: u64 = 10;

/// The first gap between announcements is the interval divided by this.
const FIRST_GAP: u64 = 200;

/// A token in an announcement is good for between one and two of these.
const TOKEN_PERIOD: Nanos = Nanos::millis(2000);

impl Discovery {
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
        match self.seed_tries {
            0 => self.announce_at,
            _ => self.announce_at.min(self.announce_to_seeds(cx)),
        }
    }

    #[cold]
    fn announce_to_seeds(&mut self, cx: &mut Context) -> Nanos {
        if cx.now >= self.seeds_at {
            (self.seed_tries, self.seeds_at) = (self.seed_tries - 1, cx.now + SEED_INTERVAL);
            for index in 0..cx.config.beacons.len() {
                let (route, announce) = self.announcement(cx.config.beacons[index], cx);
                cx.outbox.push(route, announce);
            }
        }
        self.seeds_at
    }

    #[cold]
    fn announce(&mut self, cx: &mut Context) {
        let interval = self.interval();
        self.nodes
            .retain(|_, node| cx.now - node.heard_at < interval * LIFETIME);
        self.joined_at.take_if(|_| self.nodes.is_empty());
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
    pub(super) fn announcement(&self, address: Address, cx: &Context) -> (Route, Control<'static>) {
        let mut route = Route::daemon(address);
        if needs_proof(address, cx) {
            route.source_epoch = token(address, None, 0, cx);
        }
        (route, Control::Announce(self.say(0, cx)))
    }

    pub(super) fn say(&self, answers: u32, cx: &Context) -> Announcement {
        let millis_since = |at| u32::try_from((cx.now - at).0 / 1_000_000).unwrap_or(u32::MAX);
        Announcement {
            boot: cx.config.boot,
            answers,
            uptime_ms: millis_since(self.started_at),
            known: self.nodes.len() as u32,
            joined_ms: Some(self.joined_at.map_or(0, millis_since)),
        }
    }
}

pub(super) fn needs_proof(address: Address, cx: &Context) -> bool {
    address.is_udp() || cx.outbox.egress.sealer.is_some()
}

/// The token of `age` periods ago. It depends on what it would replace, so that an old answer
/// cannot undo a newer one.
pub(super) fn token(address: Address, known: Option<Node>, age: u64, cx: &Context) -> Epoch {
    let period = (cx.now.0 / TOKEN_PERIOD.0).wrapping_sub(age);
    cx.open_token(address, (period, known.map(|it| (it.boot, it.address))))
}
