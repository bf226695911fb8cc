//! The peers of an engine. Only those with something to do cost any time.

use mbcf_proto::link::Wire;
use mbcf_proto::{Endpoint, Lane, NodeId};
use rustc_hash::{FxHashMap, FxHashSet};
use slab::Slab;

use super::Peer;
use crate::channel::Channel;
use crate::context::Context;
use crate::peer::Discovery;
use crate::{Limits, Nanos, User};

/// A peer that has been idle for this long gives back the room that its queues grew to.
const TRIM_AFTER: Nanos = Nanos::millis(2000);

struct Entry {
    peer: Peer,
    /// When it is to be advanced. [`Nanos::NEVER`] exactly when it is not in `busy`.
    due: Nanos,
    /// When it last fell idle. [`Nanos::NEVER`] exactly when it is not in `untrimmed`.
    idle_since: Nanos,
    /// Whose task called it, until it answers.
    caller: Option<User>,
}

#[derive(Default)]
pub(crate) struct PeerTable {
    /// Boxed, so that the room to grow into is not as large again as all the peers.
    entries: Slab<Box<Entry>>,
    by_endpoint: FxHashMap<Endpoint, usize>,
    /// The holder that was met last on each direct lane.
    holders: FxHashMap<(NodeId, Lane), Endpoint>,
    busy: Vec<usize>,
    untrimmed: FxHashSet<usize>,
    trim_at: Nanos,
    /// How many entries have each user as their `caller`.
    unanswered: FxHashMap<User, usize>,
    /// The entry that was looked up last. Traffic comes in runs, so this mostly spares the hash.
    recent: usize,
}

impl PeerTable {
    pub fn is_full(&self, limits: &Limits) -> bool {
        self.entries.len() >= limits.peers
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.entries.iter().map(|(_, entry)| &entry.peer)
    }

    /// A known peer, which will be advanced next time.
    #[inline]
    pub fn get(&mut self, endpoint: Endpoint) -> Option<&mut Peer> {
        let index = self.find(endpoint)?;
        Some(self.activate(index))
    }

    /// As [`PeerTable::get`], adding the peer if it is new.
    #[inline]
    pub fn get_or_add(&mut self, endpoint: Endpoint, cx: &mut Context) -> &mut Peer {
        let known = self.find(endpoint);
        let index = known.unwrap_or_else(|| self.add(endpoint, cx));
        self.activate(index)
    }

    /// As [`PeerTable::get_or_add`] for a task of `user`, unless that would pass a limit.
    #[inline]
    pub fn call(&mut self, endpoint: Endpoint, user: User, cx: &mut Context) -> Option<&mut Peer> {
        let known = self.find(endpoint);
        let index = known.or_else(|| self.add_for(user, endpoint, cx))?;
        Some(self.activate(index))
    }

    #[cold]
    fn add_for(&mut self, user: User, endpoint: Endpoint, cx: &mut Context) -> Option<usize> {
        let unanswered = self.unanswered.get(&user).copied().unwrap_or(0);
        if self.is_full(&cx.limits) || unanswered >= cx.limits.unanswered() {
            return None;
        }
        self.unanswered.insert(user, unanswered + 1);
        let index = self.add(endpoint, cx);
        self.entries[index].caller = Some(user);
        Some(index)
    }

    #[inline]
    fn find(&mut self, endpoint: Endpoint) -> Option<usize> {
        let recent = self.entries.get(self.recent);
        if recent.is_none_or(|entry| entry.peer.endpoint != endpoint) {
            self.recent = *self.by_endpoint.get(&endpoint)?;
        }
        Some(self.recent)
    }

    #[cold]
    fn add(&mut self, endpoint: Endpoint, cx: &mut Context) -> usize {
        // A lane has one holder at a time. Checking on the last keeps dead ones from piling up.
        if !endpoint.is_daemon()
            && let Some(last) = self
                .holders
                .insert((endpoint.node, endpoint.holder.lane()), endpoint)
            && let Some(peer) = self.get(last)
        {
            peer.doubt();
        }
        let peer = Peer::new(endpoint, cx);
        let index = self.entries.insert(Box::new(Entry {
            peer,
            due: Nanos::NEVER,
            idle_since: Nanos::NEVER,
            caller: None,
        }));
        self.by_endpoint.insert(endpoint, index);
        index
    }

    #[inline]
    fn activate(&mut self, index: usize) -> &mut Peer {
        let entry = &mut self.entries[index];
        if std::mem::replace(&mut entry.due, Nanos(0)) == Nanos::NEVER {
            self.busy.push(index);
        }
        &mut entry.peer
    }

    /// Calls `each` on every peer, and has them all advanced next time.
    pub fn for_all(&mut self, mut each: impl FnMut(&mut Peer)) {
        let indices: Vec<_> = self.entries.iter().map(|(index, _)| index).collect();
        indices
            .into_iter()
            .for_each(|index| each(self.activate(index)));
    }

    /// The same for every channel.
    pub fn for_channels(&mut self, mut each: impl FnMut(&mut Channel)) {
        self.for_all(|peer| peer.channel().into_iter().for_each(&mut each));
    }

    /// Calls `each` on every peer that has something to do, and has them advanced next time.
    pub fn for_busy(&mut self, mut each: impl FnMut(&mut Peer)) {
        for &index in &self.busy {
            let entry = &mut self.entries[index];
            entry.due = Nanos(0);
            each(&mut entry.peer);
        }
    }

    /// Advances the peers that are due, and returns when the next will be.
    #[inline]
    pub fn advance(
        &mut self,
        cx: &mut Context,
        discovery: &mut Discovery,
        wire: &mut impl Wire,
    ) -> Nanos {
        let mut next = Nanos::NEVER;
        self.busy.retain(|&index| {
            let entry = &mut self.entries[index];
            if entry.due <= cx.now {
                let due = entry.peer.advance(cx, discovery, wire);
                if let Some(user) = entry
                    .caller
                    .take_if(|_| due.is_none() || entry.peer.channel().is_some())
                {
                    self.unanswered.entry(user).and_modify(|count| *count -= 1);
                }
                let Some(due) = due else {
                    let endpoint = self.entries.remove(index).peer.endpoint;
                    self.untrimmed.remove(&index);
                    self.by_endpoint.remove(&endpoint);
                    let lane = (endpoint.node, endpoint.holder.lane());
                    if self.holders.get(&lane) == Some(&endpoint) {
                        self.holders.remove(&lane);
                    }
                    return false;
                };
                entry.due = due;
            }
            next = next.min(entry.due);
            let is_idle = entry.due == Nanos::NEVER;
            if is_idle && std::mem::replace(&mut entry.idle_since, cx.now) == Nanos::NEVER {
                self.untrimmed.insert(index);
            }
            !is_idle
        });
        if self.untrimmed.is_empty() {
            return next;
        }
        if cx.now >= self.trim_at {
            self.trim(cx);
        }
        next.min(self.trim_at)
    }

    #[cold]
    fn trim(&mut self, cx: &mut Context) {
        self.trim_at = cx.now + TRIM_AFTER;
        self.untrimmed.retain(|&index| {
            let entry = &mut self.entries[index];
            if entry.due != Nanos::NEVER || cx.now - entry.idle_since < TRIM_AFTER {
                return true;
            }
            entry.idle_since = Nanos::NEVER;
            entry.peer.flows.trim();
            if let Some(channel) = entry.peer.channel() {
                channel.trim(cx);
            }
            false
        });
        self.untrimmed.shrink_to_fit();
    }
}
