//! Winning a key.
//!
//! This is Ricart and Agrawala's mutual exclusion, once for each key. A claim needs the vote of
//! every node in reach. A node that has the key votes against it, and one with an earlier claim of
//! its own answers when that is decided. A claim made after granting another is always the later,
//! so two can never both win, and the earliest waits for nobody.

use mbcf_proto::NodeId;

use super::attempt::Attempt;
use super::peer::Note;
use super::table::Counts;
use super::wait::{Purpose, Wait};
use super::{BATCH, MAX_ENTRIES, Node};
use crate::message::{Item, Ticket};
use crate::{Client, Entry, Flags, Name, Refusal, Response, Usage};

/// How many 4-byte IDs a node has, and so how many a request tries.
const SHORT_IDS: usize = 1 << 16;

impl Node {
    pub(super) fn set(&mut self, client: Client, mut entry: Entry, tries: &mut usize) -> Attempt {
        entry.flags -= Flags::CACHED | Flags::MOVING;
        if entry.name.id().is_none() && entry.flags.contains(Flags::PUBLIC) {
            return Refusal::Unsuitable.into();
        } else if self.table.get(&entry.name).is_some() || self.is_moving(&entry.name) {
            return Refusal::Exists.into();
        } else if let Some(refusal) = self.lack_of_room(client, 1) {
            return refusal.into();
        } else if self.table.is_short_id(&entry.name)
            && !usage(&self.table.short_ids, SHORT_IDS, self.table.user_of(client)).admits(1)
        {
            return Refusal::TableFull.into();
        } else if !self.is_informed() || self.claims.contains_key(&entry.name) {
            return Attempt::Later;
        }
        let wall = (self.config.started_on + self.age()).as_nanos() as u64;
        self.clock = wall.max(self.clock.saturating_add(1));
        entry.since = self.clock;
        if entry.name.id() != Some(0) {
            let rivals = Vec::new();
            self.wait_for(client, Purpose::Claim { entry, rivals }, |_| true);
            return Attempt::UnderWay;
        }
        let Some(name) = self.generate(&entry.name) else {
            *tries += BATCH;
            return if *tries < SHORT_IDS {
                Attempt::Unfinished
            } else {
                Refusal::TableFull.into()
            };
        };
        self.register(client, Entry { name, ..entry });
        Attempt::UnderWay
    }

    /// Why the client may not have so many more entries, if it may not.
    pub(super) fn lack_of_room(&self, client: Client, more: usize) -> Option<Refusal> {
        let mut entries = usage(&self.table.all, MAX_ENTRIES, self.table.user_of(client));
        entries.used += self.claims.len() as u64;
        if !entries.admits(more as u64) {
            Some(Refusal::TableFull)
        } else {
            (entries.held as usize + more > self.config.user_limit).then_some(Refusal::OverLimit)
        }
    }

    fn is_over_limit(&self, client: Client) -> bool {
        self.table.all.of(self.table.user_of(client)) >= self.config.user_limit
    }

    /// What the node's users share, by name, each with the user who has most of it.
    pub fn usage(&self) -> [(&'static str, Usage); 2] {
        let of = |counts: &Counts, limit| usage(counts, limit, counts.largest());
        [
            ("directory entries", of(&self.table.all, MAX_ENTRIES)),
            ("4-byte directory IDs", of(&self.table.short_ids, SHORT_IDS)),
        ]
    }

    /// An unused ID of this node. No vote is needed: others tell us which of ours they have or want.
    fn generate(&mut self, kind: &Name) -> Option<Name> {
        let node = self.config.node.0;
        (0..BATCH).find_map(|_| {
            let (short, long) = &mut self.next_ids;
            let name = if matches!(kind, Name::U4(_)) {
                *short = short.wrapping_add(1);
                Name::U4(node << 16 | u32::from(*short))
            } else {
                *long = long.wrapping_add(1) % (1 << 48);
                Name::U8(u64::from(node) << 48 | *long)
            };
            // The guide's calls return zero for "none" and all ones for an error.
            let is_taken = matches!(name, Name::U4(0 | u32::MAX) | Name::U8(0 | u64::MAX))
                || self.table.get(&name).is_some()
                || self.claims.contains_key(&name)
                || self
                    .peers
                    .values()
                    .any(|peer| peer.cache.contains_key(&name));
            (!is_taken).then_some(name)
        })
    }

    fn register(&mut self, client: Client, entry: Entry) {
        // An owner that has gone may not have been swept away yet.
        self.withdraw(&entry.name);
        let entry = self.enter(client, entry);
        let purpose = Purpose::Spread(Response::Entry(entry.clone()));
        self.wait_for(client, purpose, |node| entry.concerns(node));
    }

    /// The ticket and time of our claim to a key.
    pub(super) fn claim(&self, name: &Name) -> Option<(Ticket, u64)> {
        let ticket = self.claims.get(name)?;
        match &self.waits.get(ticket)?.purpose {
            Purpose::Claim { entry, .. } => Some((*ticket, entry.since)),
            _ => None,
        }
    }

    /// Ends our claim, which has won unless there is a `refusal`.
    pub(super) fn decide(
        &mut self,
        client: Client,
        entry: Entry,
        rivals: &[(NodeId, Ticket)],
        refusal: Option<Response>,
    ) {
        self.claims.remove(&entry.name);
        // The user's other clients may have taken the room meanwhile.
        let over_limit = Response::Refused(Refusal::OverLimit);
        let refusal = refusal.or(self.is_over_limit(client).then_some(over_limit));
        let granted = refusal.is_some();
        for &(node, ticket) in rivals {
            self.tell(node, Item::Vote { ticket, granted });
        }
        match refusal {
            None => self.register(client, entry),
            Some(refusal) => {
                self.announce(&entry);
                self.reply(client, refusal);
            }
        }
    }

    /// Answers the claim of `node`, now or later.
    pub(super) fn vote(&mut self, node: NodeId, ticket: Ticket, name: &Name, since: u64) {
        self.clock = self.clock.max(since);
        let ours = self
            .claims
            .get(name)
            .and_then(|ours| self.waits.get_mut(ours));
        match ours {
            Some(Wait {
                purpose: Purpose::Claim { entry, rivals },
                ..
            }) if entry.rank() < (since, node) => {
                // A node has one claim to a key at a time.
                rivals.retain(|(rival, _)| *rival != node);
                rivals.push((node, ticket));
            }
            _ => {
                let granted = self.table.get(name).is_none() && !self.handovers.is_offered(name);
                self.tell(node, Item::Vote { ticket, granted });
            }
        }
    }

    /// Gives up our entry if `node` has an older one, as it may once a partition has healed or
    /// a successor has taken the key.
    pub(super) fn reconcile(&mut self, node: NodeId, name: &Name, since: u64) {
        if let Some((client, ours)) = self.table.get(name)
            && ours.rank() > (since, node)
        {
            if !ours.is_moving() {
                log::warn!(
                    "task {} loses a key to an older owner on node {node}",
                    ours.task
                );
            }
            self.withdraw(name);
            self.table.note_lost(client, name.clone());
        }
    }

    pub(super) fn tell(&mut self, node: NodeId, item: Item) {
        if let Some(peer) = self.peers.get_mut(&node).filter(|peer| !peer.is_lost()) {
            peer.notes.push_back(Note::Item(item.into()));
        }
    }
}

fn usage(counts: &Counts, limit: usize, uid: u32) -> Usage {
    Usage {
        limit: limit as u64,
        used: counts.total as u64,
        uid,
        held: counts.of(uid) as u64,
    }
}
