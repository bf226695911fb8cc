//! Sessions with other nodes: who is in reach, and the messages that go to each.
//!
//! A session starts with each side listing its keys, and goes on with the changes. One message
//! is under way at a time, so whatever happens meanwhile shares the next. A node that gives
//! another up takes a new epoch, which makes both start again when they next meet.

use std::collections::VecDeque;
use std::time::Duration;

use mbcf_proto::NodeId;

use super::Node;
use super::peer::{Note, Peer, Stage, UnackedMessage};
use crate::message::{Epoch, Item, MAX_ITEM, MAX_MESSAGE, Message, VERSION};
use crate::{Codec, Name, Output};

/// How long a node that has just started listens for others, once it has met one and while it
/// has met none. The two cover four and five of the engine's first announcements.
const SETTLING: [Duration; 2] = [Duration::from_millis(300), Duration::from_secs(1)];

/// Without broadcast, a seed that restarts has nobody to ask. It listens until every other node's
/// next announcement has come.
const SETTLING_UNHEARD: Duration = Duration::from_millis(2500);

/// How often a node is checked on while we depend on it: in a small cluster, and for each node
/// of a large one. The second holds a node to 50 heartbeats a second.
const HEARTBEAT: [Duration; 2] = [Duration::from_secs(1), Duration::from_millis(20)];

/// The pause before a message is sent again: time for a busy daemon to have had a time slice.
const RETRY: Duration = Duration::from_millis(5);

/// A node that takes this many greetings and answers none speaks another version. One that is
/// only busy answers the first or the second.
const MAX_UNANSWERED_GREETINGS: u32 = 10;

impl Node {
    /// Says whether the last message to `node` is known to have been delivered.
    pub fn sent(&mut self, now: Duration, node: NodeId, delivered: bool) {
        self.now = now;
        let Some(peer) = self.peers.get_mut(&node) else {
            return;
        };
        (peer.in_flight, peer.sent_at) = (false, now);
        // A quick failure is a full queue or a channel that was reset, and the node may be well.
        let max_wait = self.config.peer_timeout / 2;
        let Some(unacked) = peer
            .unacked
            .take_if(|unacked| delivered || now >= unacked.made_at + max_wait)
        else {
            return;
        };
        peer.unanswered_greetings += u32::from(peer.stage == Stage::Meeting);
        if delivered && peer.unanswered_greetings < MAX_UNANSWERED_GREETINGS {
            unacked
                .marks
                .into_iter()
                .for_each(|ticket| self.stop_waiting(ticket, node));
        } else {
            self.lose(node);
        }
    }

    /// Tells the other nodes that this one is stopping, so that they need not wait to find out.
    pub fn leave(&mut self) {
        for (&node, peer) in self.peers.iter().filter(|(_, peer)| peer.has_answered()) {
            self.outputs
                .push_back(Output::Send(node, message(peer, vec![Item::Leave])));
        }
    }

    /// Whether we have heard all that the nodes in reach have to tell.
    pub(super) fn is_informed(&self) -> bool {
        self.settled && !self.peers.any_syncing()
    }

    /// Returns when the node will have settled, if it has not and anything waits for that.
    pub(super) fn settle(&mut self) -> Option<Duration> {
        if self.settled {
            return None;
        }
        let listens_for = match self.peers.values().any(Peer::has_answered) {
            true => SETTLING[0],
            false if self.config.has_broadcast => SETTLING[1],
            false => SETTLING_UNHEARD,
        };
        let settles_at = self.config.started + listens_for;
        self.settled = self.now >= settles_at;
        (self.active && !self.settled).then_some(settles_at)
    }

    /// `node` has a new epoch, so it remembers nothing that we have told it.
    pub(super) fn begin_session(&mut self, node: NodeId, theirs: Epoch) {
        let runs = self.in_reach().iter();
        let notes = runs
            .map(|run| Note::Item(Item::Members(*run).into()))
            .collect();
        if let Some(peer) = self.reset(node, Stage::Syncing) {
            (peer.theirs, peer.notes, peer.listing) = (theirs, notes, Some(None));
        }
        self.ask_again(node);
    }

    /// Goes on without `node` until it is heard from.
    pub(super) fn lose(&mut self, node: NodeId) {
        let ours = Epoch(self.fresh_serial());
        if let Some(peer) = self.reset(node, Stage::Lost) {
            peer.ours = ours;
        }
        self.tickets(|_| true)
            .into_iter()
            .for_each(|ticket| self.stop_waiting(ticket, node));
    }

    fn reset(&mut self, node: NodeId, stage: Stage) -> Option<&mut Peer> {
        let peer = self.peers.get_mut(&node)?;
        if peer.is_lost() != (stage == Stage::Lost) {
            self.in_reach = None;
        }
        self.handovers.retract_all(node);
        self.cache_bytes -= peer.cache_bytes;
        let fresh = Peer {
            in_flight: peer.in_flight,
            ..Peer::new(stage, peer.ours, self.now)
        };
        self.retired_caches
            .push(std::mem::replace(peer, fresh).cache.into_iter());
        Some(peer)
    }

    /// Sends what is due, and returns when more will be.
    pub(super) fn send_messages(&mut self) -> Option<Duration> {
        let mut peers = std::mem::take(&mut self.peers);
        // A node with one peer may share that peer with all the others.
        let nodes = peers.len().max(self.members.len());
        let heartbeat = HEARTBEAT[0].max(HEARTBEAT[1] * nodes as u32);
        let deadline = peers.run_timers(self.now, |node, peer| {
            let due = match peer.unacked {
                _ if peer.in_flight => return None,
                Some(_) => peer.sent_at + RETRY,
                None if peer.has_news() => self.now,
                None if self.depends_on(node, peer) => peer.sent_at + heartbeat,
                None => return None,
            };
            if due > self.now {
                return Some(due);
            }
            let unacked = peer.unacked.take().unwrap_or_else(|| self.pack(node, peer));
            self.outputs
                .push_back(Output::Send(node, unacked.bytes.clone()));
            (peer.unacked, peer.in_flight) = (Some(unacked), true);
            None
        });
        self.peers = peers;
        deadline
    }

    /// Whether we need to know if `node` dies, restarts or comes back.
    fn depends_on(&self, node: NodeId, peer: &Peer) -> bool {
        match peer.stage {
            Stage::Lost => self.active && self.members.contains(&node),
            Stage::Meeting | Stage::Syncing => true,
            Stage::Synced => {
                !peer.cache.is_empty()
                    || peer.is_partly_cached
                    || !self.members.contains(&node)
                    || self.waits.values().any(|wait| wait.awaited.contains(&node))
            }
        }
    }

    /// Makes the next message. Notes go first, so that a long listing holds nothing up.
    fn pack(&self, node: NodeId, peer: &mut Peer) -> UnackedMessage {
        let (mut bytes, mut marks) = (message(peer, Vec::new()), Vec::new());
        peer.owed_greeting = false;
        while peer.has_news() && bytes.len() + MAX_ITEM <= MAX_MESSAGE {
            match peer.notes.pop_front() {
                Some(Note::State(name)) => self.state(node, name).put(&mut bytes),
                Some(Note::Item(item)) => item.put(&mut bytes),
                Some(Note::Mark(ticket)) => marks.push(ticket),
                None => self.list_entries(node, peer).put(&mut bytes),
            }
        }
        // A burst of changes must not leave room for another behind in every peer.
        if peer.notes.is_empty() {
            peer.notes = VecDeque::new();
        }
        UnackedMessage {
            bytes,
            marks,
            made_at: self.now,
        }
    }

    fn list_entries(&self, node: NodeId, peer: &mut Peer) -> Item {
        let last = peer.listing.take().flatten();
        let Some(name) = self.table.names_after(last.as_ref()).next() else {
            return Item::Synced {
                settled: self.settled,
            };
        };
        peer.listing = Some(Some(name.clone()));
        self.state(node, name.clone())
    }

    /// What `node` is to know of a key.
    fn state(&self, node: NodeId, name: Name) -> Item {
        let successor = self
            .handovers
            .successor(&name)
            .filter(|successor| successor.node == node);
        if let Some(((_, entry), successor)) = self.table.get(&name).zip(successor) {
            let (entry, successor) = (entry.clone(), successor.task);
            return Item::Handover { entry, successor };
        }
        match (self.table.get(&name), self.claim(&name)) {
            (Some((_, entry)), _) if entry.concerns(node) => Item::Entry(entry.clone()),
            (Some((_, entry)), _) => Item::Holds {
                name,
                since: entry.since,
            },
            (None, Some((ticket, since))) => Item::Claim {
                ticket,
                name,
                since,
            },
            (None, None) => Item::Gone(name),
        }
    }
}

fn message(peer: &Peer, items: Vec<Item>) -> Vec<u8> {
    Message {
        version: VERSION,
        source: peer.ours,
        target: peer.theirs,
        items,
    }
    .encode()
}
