//! Takes in what other nodes say.

use std::time::Duration;

use mbcf_proto::NodeId;

use super::peer::Stage;
use super::wait::Purpose;
use super::{MAX_ENTRIES, Node};
use crate::message::{Epoch, Item, Message, Ticket, VERSION};
use crate::{Codec, Entry, Refusal, Response};

/// A peer that has this much waiting for it asks without listening. It is room for several changes
/// to every entry that a node can have.
const MAX_NOTES: usize = 4 * MAX_ENTRIES;

impl Node {
    /// Takes in a message. Nothing in it is trusted, and one that cannot be read is dropped whole.
    pub fn receive(&mut self, now: Duration, from: NodeId, bytes: &[u8]) {
        self.now = now;
        let is_sound =
            |message: &Message| message.version == VERSION && message.source != Epoch::default();
        let Some(message) = Message::decode(bytes).filter(is_sound) else {
            return log::warn!(
                "node {from} sent a directory message that makes no sense; run the same version there"
            );
        };
        self.meet(from);
        if self
            .peers
            .get(&from)
            .is_some_and(|peer| peer.theirs != message.source)
        {
            self.begin_session(from, message.source);
        }
        let Some(peer) = self.peers.get_mut(&from) else {
            return;
        };
        if message.target != peer.ours {
            peer.owed_greeting = true;
        } else if peer.notes.len() > MAX_NOTES {
            self.lose(from);
        } else {
            for item in message.items {
                if matches!(item, Item::Leave) {
                    return self.lose(from);
                }
                self.take_item(from, item);
            }
        }
    }

    fn take_item(&mut self, from: NodeId, item: Item) {
        // A node can speak only of its own entries.
        let own = |mut entry: Entry| {
            entry.node = from;
            entry
        };
        match item {
            Item::Entry(entry) => self.take_entry(own(entry)),
            Item::Handover { entry, successor } => {
                let entry = own(entry);
                self.take_entry(entry.clone());
                if entry.is_moving() && self.table.get(&entry.name).is_none() {
                    self.handovers.offer(entry, successor);
                }
            }
            Item::Holds { name, since } => {
                self.reconcile(from, &name, since);
                self.forget(from, &name);
            }
            Item::Gone(name) => self.forget(from, &name),
            Item::Claim {
                ticket,
                name,
                since,
            } => {
                self.vote(from, ticket, &name, since);
                match name.home() == Some(self.config.node) {
                    true => self.remember(from, name, None),
                    false => self.forget(from, &name),
                }
            }
            Item::Vote { ticket, granted } => {
                let refusal = (!granted).then_some(Response::Refused(Refusal::Exists));
                self.answered(from, ticket, refusal);
            }
            Item::Find { ticket, name } => {
                let entry = self.table.get(&name).map(|(_, entry)| entry.clone());
                self.tell(from, Item::Found { ticket, entry });
            }
            Item::Found { ticket, entry } => {
                let entry = entry.map(own);
                entry.as_ref().inspect(|entry| self.end_awaits(entry));
                self.answered(from, ticket, entry.map(Response::Entry));
            }
            Item::Members(run) => self.hear_of(run),
            Item::Synced { settled } => {
                self.settled |= settled;
                if let Some(peer) = self.peers.get_mut(&from) {
                    peer.stage = Stage::Synced;
                }
            }
            Item::Leave => {}
        }
    }

    /// One that is moving displaces nothing: ours may be its successor, which registered the key anew
    /// while that node was out of reach.
    fn take_entry(&mut self, entry: Entry) {
        match entry.is_moving() {
            true => self.withdraw_claim(&entry.name),
            false => self.reconcile(entry.node, &entry.name, entry.since),
        }
        self.remember(entry.node, entry.name.clone(), Some(entry));
    }

    /// Takes in a node's answer to a claim or a search. One that is `decisive` ends the wait.
    fn answered(&mut self, from: NodeId, ticket: Ticket, decisive: Option<Response>) {
        let purpose = self.waits.get(&ticket).map(|wait| &wait.purpose);
        match (purpose, &decisive) {
            (Some(Purpose::Claim { .. } | Purpose::Find(_)), None) => {
                self.stop_waiting(ticket, from)
            }
            (Some(Purpose::Claim { .. }), Some(Response::Refused(_)))
            | (Some(Purpose::Find(_)), Some(Response::Entry(_))) => self.conclude(ticket, decisive),
            _ => {}
        }
    }
}
