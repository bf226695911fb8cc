//! The peers of an engine. Only those with something to do cost any time.

use mbcf_proto::link::Wire;
use mbcf_proto::{Endpoint, Lane, NodeId};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::Peer;
use crate::Nanos;
use crate::context::Context;
use crate::directory::Directory;

/// Frames from further peers are dropped. Our own tasks are bounded by their slots instead.
const MAX_PEERS: usize = 64 * 1024;

#[derive(Debug)]
struct Entry {
    peer: Peer,
    /// When it is to be advanced. [`Nanos::NEVER`] exactly when it is not in `busy`.
    due: Nanos,
}

#[derive(Debug, Default)]
pub(crate) struct PeerTable {
    entries: Slab<Entry>,
    by_endpoint: FxHashMap<Endpoint, usize>,
    /// The holder that was met last on each direct lane.
    holders: FxHashMap<(NodeId, Lane), Endpoint>,
    busy: Vec<usize>,
    /// The entry that was looked up last. Traffic comes in runs, so this mostly spares the hash.
    recent: usize,
}

impl PeerTable {
    pub fn is_full(&self) -> bool {
        self.entries.len() >= MAX_PEERS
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
        let index = self.entries.insert(Entry {
            peer,
            due: Nanos::NEVER,
        });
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
        directory: &mut Directory,
        wire: &mut impl Wire,
    ) -> Nanos {
        let mut next = Nanos::NEVER;
        self.busy.retain(|&index| {
            let entry = &mut self.entries[index];
            if entry.due <= cx.now {
                let Some(due) = entry.peer.advance(cx, directory, wire) else {
                    let endpoint = self.entries.remove(index).peer.endpoint;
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
            entry.due != Nanos::NEVER
        });
        next
    }
}
