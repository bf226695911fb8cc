//! Which nodes there are: those that have announced themselves, and those that others tell of.

use std::time::Duration;

use mbcf_proto::NodeId;

use super::Node;
use super::peer::{Peer, Stage};
use crate::message::{Epoch, Run};

/// For this long after it starts, a node takes others' word for who the members are. Later it has
/// heard them itself, and would only be told of the dead. It spans several of every node's
/// announcements.
const BOOTSTRAP: Duration = Duration::from_secs(10);

impl Node {
    /// Says which other nodes have announced themselves lately.
    pub fn set_members(&mut self, members: impl Iterator<Item = NodeId>) {
        (self.members, self.in_reach) = (members.collect(), None);
        let members = &self.members;
        self.peers
            .retain(|node, peer| !peer.is_lost() || peer.in_flight || members.contains(node));
        if self.active {
            self.meet_members();
        }
    }

    /// Another node knows of these. Most will tell of the same ones, which then costs no more.
    pub(super) fn hear_of(&mut self, run: Run) {
        let heard = self.reported_members.get(&run.first);
        if self.age() < BOOTSTRAP && heard.is_none_or(|heard| heard.more < run.more) {
            self.reported_members.insert(run.first, run);
            if self.active {
                run.nodes().for_each(|node| self.meet(node));
            }
        }
    }

    pub(super) fn meet_members(&mut self) {
        let reported_members = std::mem::take(&mut self.reported_members).into_values();
        let mut nodes = self.members.clone();
        if self.age() < BOOTSTRAP {
            nodes.extend(reported_members.flat_map(Run::nodes));
        }
        nodes.into_iter().for_each(|node| self.meet(node));
    }

    pub(super) fn meet(&mut self, node: NodeId) {
        if node != self.config.node && !self.peers.contains_key(&node) {
            if !self.members.contains(&node) {
                self.in_reach = None;
            }
            let ours = Epoch(self.fresh_serial());
            self.peers
                .insert(node, Peer::new(Stage::Meeting, ours, self.now));
            self.ask_again(node);
        }
    }

    /// The members and peers that have not been given up.
    pub(super) fn in_reach(&mut self) -> &[Run] {
        self.in_reach.get_or_insert_with(|| {
            let mut nodes = self.members.clone();
            for (node, peer) in self.peers.iter() {
                match peer.is_lost() {
                    true => nodes.remove(node),
                    false => nodes.insert(*node),
                };
            }
            Run::cover(nodes)
        })
    }
}
