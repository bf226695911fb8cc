//! Requests that wait for other nodes.

use std::collections::BTreeSet;

use mbcf_proto::NodeId;

use super::Node;
use super::peer::Note;
use crate::message::{Item, Ticket};
use crate::{Client, Entry, Name, Refusal, Response};

#[derive(Debug)]
pub(super) enum Purpose {
    /// For every node's vote.
    Claim {
        entry: Entry,
        /// Later claims to the key, which get their votes when this one is decided.
        rivals: Vec<(NodeId, Ticket)>,
    },
    /// For some node to have the entry.
    Find(Name),
    /// For a change to reach the caches, so that the client can then tell others of it.
    Spread(Response),
}

#[derive(Debug)]
pub(super) struct Wait {
    pub client: Client,
    pub purpose: Purpose,
    pub awaited: BTreeSet<NodeId>,
}

impl Purpose {
    fn note(&self, ticket: Ticket) -> Note {
        match self {
            Self::Claim { entry, .. } => Note::State(entry.name.clone()),
            Self::Find(name) => {
                let name = name.clone();
                Note::Item(Item::Find { ticket, name }.into())
            }
            Self::Spread(_) => Note::Mark(ticket),
        }
    }
}

impl Node {
    /// Starts to wait for those of the nodes in reach that `chosen` picks.
    pub(super) fn wait_for(
        &mut self,
        client: Client,
        purpose: Purpose,
        chosen: impl Fn(NodeId) -> bool,
    ) {
        let (ticket, mut awaited) = (Ticket(self.fresh_serial()), BTreeSet::new());
        for (node, peer) in self.peers.choose(chosen) {
            peer.notes.push_back(purpose.note(ticket));
            awaited.insert(node);
        }
        if let Purpose::Claim { entry, .. } = &purpose {
            self.claims.insert(entry.name.clone(), ticket);
        }
        self.waits.insert(
            ticket,
            Wait {
                client,
                purpose,
                awaited,
            },
        );
        self.stop_waiting(ticket, self.config.node);
    }

    /// Waits no longer for `node`, and ends the wait if that was the last.
    pub(super) fn stop_waiting(&mut self, ticket: Ticket, node: NodeId) {
        let is_over = |wait: &mut Wait| {
            wait.awaited.remove(&node);
            wait.awaited.is_empty()
        };
        if self.waits.get_mut(&ticket).is_some_and(is_over) {
            self.conclude(ticket, None);
        }
    }

    /// Ends a wait: with `early` as the answer, or because every node has had its say.
    pub(super) fn conclude(&mut self, ticket: Ticket, early: Option<Response>) {
        let Some(wait) = self.waits.remove(&ticket) else {
            return;
        };
        let (client, not_found) = (wait.client, Response::Refused(Refusal::NotFound));
        match wait.purpose {
            Purpose::Claim { entry, rivals } => self.decide(client, entry, &rivals, early),
            Purpose::Find(_) => self.reply(client, early.unwrap_or(not_found)),
            Purpose::Spread(response) => self.reply(client, response),
        }
    }

    pub(super) fn abandon_waits(&mut self, client: Client) {
        for ticket in self.tickets(|wait| wait.client == client) {
            self.conclude(ticket, Some(Response::Done));
        }
    }

    /// A session with `node` begins, so it is asked every open question afresh. It needs no news
    /// of a change, since it is about to be told everything.
    pub(super) fn ask_again(&mut self, node: NodeId) {
        for ticket in self.tickets(|wait| matches!(wait.purpose, Purpose::Spread(_))) {
            self.stop_waiting(ticket, node);
        }
        let Some(peer) = self.peers.get_mut(&node) else {
            return;
        };
        for (&ticket, wait) in &mut self.waits {
            if !matches!(wait.purpose, Purpose::Spread(_)) {
                wait.awaited.insert(node);
                peer.notes.push_back(wait.purpose.note(ticket));
            }
        }
    }

    pub(super) fn tickets(&self, chosen: impl Fn(&Wait) -> bool) -> Vec<Ticket> {
        let waits = self.waits.iter().filter(|(_, wait)| chosen(wait));
        waits.map(|(ticket, _)| *ticket).collect()
    }
}
