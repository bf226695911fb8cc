//! Handing entries from one task to another, with no moment at which their keys are free.
//!
//! The owner names a successor. That marks its entries as moving, which every node hears of, and no
//! node lets its tasks claim a key that is moving. The successor may then take them without a vote. It
//! gives them an earlier time, so the old ones yield by the rule that settles a partition, however
//! late their node hears of it.

use std::collections::BTreeMap;

use mbcf_proto::{NodeId, TaskId};

use super::attempt::Attempt;
use super::peer::Note;
use super::table::following;
use super::wait::Purpose;
use super::{BATCH, MAX_ENTRIES, Node};
use crate::{Caller, Client, Entry, Flags, Name, Party, Refusal, Response};

/// What is on its way from one task to another. A key that stays on this node is in both maps.
#[derive(Debug, Default)]
pub(super) struct Handovers {
    /// The successors of this node's entries.
    given: BTreeMap<Name, Party>,
    /// The entries that this node's tasks may take, and who may.
    offered: BTreeMap<Name, (Entry, TaskId)>,
}

impl Handovers {
    pub fn successor(&self, name: &Name) -> Option<Party> {
        self.given.get(name).copied()
    }

    pub fn is_offered(&self, name: &Name) -> bool {
        self.offered.contains_key(name)
    }

    /// Names the successor of one of this node's entries, or none.
    pub fn give(&mut self, entry: &Entry, successor: Option<Party>) {
        self.given.remove(&entry.name);
        self.retract(entry.node, &entry.name);
        if let Some(successor) = successor {
            self.given.insert(entry.name.clone(), successor);
            if successor.node == entry.node {
                self.offer(entry.clone(), successor.task);
            }
        }
    }

    pub fn offer(&mut self, entry: Entry, successor: TaskId) {
        if self.offered.len() < MAX_ENTRIES {
            self.offered.insert(entry.name.clone(), (entry, successor));
        }
    }

    /// `node` no longer offers this key.
    pub fn retract(&mut self, node: NodeId, name: &Name) {
        if matches!(self.offered.get(name), Some((entry, _)) if entry.node == node) {
            self.offered.remove(name);
        }
    }

    pub fn retract_all(&mut self, node: NodeId) {
        self.offered.retain(|_, (entry, _)| entry.node != node);
    }

    /// What `giver` offers `successor` among the next batch of offers. `after` moves on, and is `None`
    /// once there are no more.
    fn next(&self, giver: Party, successor: TaskId, after: &mut Option<Name>) -> Vec<Entry> {
        let batch = self.offered.range::<Name, _>(following(after.as_ref()));
        let batch: Vec<_> = batch.take(BATCH).map(|(_, offer)| offer).collect();
        *after = batch.get(BATCH - 1).map(|(entry, _)| entry.name.clone());
        let wanted = batch
            .into_iter()
            .filter(|(entry, to)| (entry.owner(), *to) == (giver, successor));
        wanted.map(|(entry, _)| entry.clone()).collect()
    }
}

impl Node {
    /// Whether another node has said that this key is changing hands.
    pub(super) fn is_moving(&self, name: &Name) -> bool {
        let mut cached = self.peers.values().filter_map(|peer| peer.cache.get(name));
        cached.any(|entry| entry.as_ref().is_some_and(Entry::is_moving))
    }

    /// Ends our claim to a key that is changing hands. The successor's node may have voted for it before
    /// the handover, and the giver's could do so after.
    pub(super) fn withdraw_claim(&mut self, name: &Name) {
        if let Some(&ticket) = self.claims.get(name) {
            self.conclude(ticket, Some(Response::Refused(Refusal::Exists)));
        }
    }

    /// Answers whether `successor` could now take `count` entries from `giver`.
    pub(super) fn expect(
        &self,
        caller: Caller,
        (giver, successor): (Party, TaskId),
        count: u32,
        after: &mut Option<Name>,
        found: &mut usize,
    ) -> Attempt {
        let entries = self.handovers.next(giver, successor, after);
        *found += entries.len();
        if !entries.iter().all(|entry| entry.name.admits(caller.uid)) {
            Refusal::Forbidden.into()
        } else if after.is_some() {
            Attempt::Unfinished
        } else if *found != count as usize {
            Refusal::NotFound.into()
        } else if let Some(refusal) = self.lack_of_room(caller.client, *found) {
            refusal.into()
        } else {
            Attempt::Answered(Response::Done)
        }
    }

    /// Takes what `giver` offers `successor`, as far as the caller may have it.
    pub(super) fn inherit(
        &mut self,
        Caller { client, uid }: Caller,
        (giver, successor): (Party, TaskId),
        after: &mut Option<Name>,
    ) -> Attempt {
        for entry in self.handovers.next(giver, successor, after) {
            if entry.name.admits(uid) && self.lack_of_room(client, 1).is_none() {
                self.take_over(client, successor, entry);
            }
        }
        if after.is_some() {
            return Attempt::Unfinished;
        }
        self.wait_for(client, Purpose::Spread(Response::Done), |node| {
            node != giver.node
        });
        Attempt::UnderWay
    }

    /// The giver's node is told only of the next change. By then every other has the new entry, so
    /// none is left without one when the old entry goes.
    fn take_over(&mut self, client: Client, successor: TaskId, old: Entry) {
        self.withdraw_claim(&old.name);
        self.withdraw(&old.name);
        self.handovers.retract(old.node, &old.name);
        let entry = Entry {
            name: old.name,
            node: self.config.node,
            task: successor,
            flags: (old.flags | Flags::STOP) - Flags::MOVING - Flags::CACHED,
            since: old.since.saturating_sub(1),
            contents: None,
        };
        let is_told = |node| node != old.node && entry.concerns(node);
        for (_, peer) in self.peers.choose(is_told) {
            peer.notes.push_back(Note::State(entry.name.clone()));
        }
        self.table.insert(client, entry);
    }
}
