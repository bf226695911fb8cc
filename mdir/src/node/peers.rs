//! The table of peers. Only those that have changed, or whose time has come, cost any time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::time::Duration;

use mbcf_proto::NodeId;

use super::peer::Peer;

/// It reads as a map. Whatever can change a peer also has it looked at again.
#[derive(Debug, Default)]
pub(super) struct Peers {
    all: BTreeMap<NodeId, Peer>,
    /// Those that may have changed since they were last looked at.
    dirty: BTreeSet<NodeId>,
    /// Those that had more to tell when they were last looked at.
    syncing: BTreeSet<NodeId>,
    /// When each is to be looked at again, and the same by time.
    due: BTreeMap<NodeId, Duration>,
    timers: BTreeSet<(Duration, NodeId)>,
}

impl Deref for Peers {
    type Target = BTreeMap<NodeId, Peer>;

    fn deref(&self) -> &Self::Target {
        &self.all
    }
}

impl Peers {
    pub fn insert(&mut self, node: NodeId, peer: Peer) {
        self.dirty.insert(node);
        self.all.insert(node, peer);
    }

    pub fn get_mut(&mut self, node: &NodeId) -> Option<&mut Peer> {
        let peer = self.all.get_mut(node)?;
        self.dirty.insert(*node);
        Some(peer)
    }

    /// Those in reach that `chosen` picks.
    pub fn choose(
        &mut self,
        chosen: impl Fn(NodeId) -> bool,
    ) -> impl Iterator<Item = (NodeId, &mut Peer)> {
        let peers = self.all.iter_mut().map(|(node, peer)| (*node, peer));
        peers
            .filter(move |(node, peer)| !peer.is_lost() && chosen(*node))
            .inspect(|(node, _)| _ = self.dirty.insert(*node))
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&NodeId, &Peer) -> bool) {
        self.mark_due_all();
        self.all.retain(|node, peer| keep(node, peer));
    }

    /// Something has changed that bears on every peer.
    pub fn mark_due_all(&mut self) {
        self.dirty.extend(self.all.keys());
    }

    /// Whether any in reach has yet to tell us all that it has.
    pub fn any_syncing(&self) -> bool {
        let mut candidates = self.syncing.iter().chain(&self.dirty);
        candidates.any(|node| self.all.get(node).is_some_and(Peer::is_syncing))
    }

    /// Gives `look` each peer that has changed or is due. It says when that one is next due, and
    /// the earliest such time of all is returned.
    pub fn run_timers(
        &mut self,
        now: Duration,
        mut look: impl FnMut(NodeId, &mut Peer) -> Option<Duration>,
    ) -> Option<Duration> {
        let expired = self.timers.iter().take_while(|(due, _)| *due <= now);
        self.dirty.extend(expired.map(|(_, node)| node));
        while let Some(node) = self.dirty.pop_first() {
            if let Some(due) = self.due.remove(&node) {
                self.timers.remove(&(due, node));
            }
            self.syncing.remove(&node);
            let Some(peer) = self.all.get_mut(&node) else {
                continue;
            };
            if let Some(due) = look(node, peer) {
                self.due.insert(node, due);
                self.timers.insert((due, node));
            }
            if peer.is_syncing() {
                self.syncing.insert(node);
            }
        }
        self.timers.first().map(|(due, _)| *due)
    }
}
