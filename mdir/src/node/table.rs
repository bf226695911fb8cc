//! The entries of this node's own clients.
//!
//! They are kept in B-trees, which never pause to rehash and can be walked a little at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{self, Excluded, Unbounded};

use mbcf_proto::NodeId;

use crate::{Caller, Client, Entry, Name};

#[derive(Debug, Default)]
struct Owner {
    uid: u32,
    names: BTreeSet<Name>,
    /// The keys that it has lost and not been told of.
    lost: BTreeSet<Name>,
    /// It has gone. Its entries no longer count, although they may not all have been deleted.
    ended: bool,
}

/// How many of something each user has.
#[derive(Debug, Default)]
pub(super) struct Counts {
    pub total: usize,
    by_uid: BTreeMap<u32, usize>,
}

impl Counts {
    pub fn of(&self, uid: u32) -> usize {
        self.by_uid.get(&uid).copied().unwrap_or(0)
    }

    /// The user who has most.
    pub fn largest(&self) -> u32 {
        let most = self.by_uid.iter().max_by_key(|(_, count)| **count);
        most.map_or(0, |(uid, _)| *uid)
    }

    fn add(&mut self, uid: u32, change: isize) {
        for count in [&mut self.total, self.by_uid.entry(uid).or_default()] {
            *count = count.saturating_add_signed(change);
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Table {
    node: NodeId,
    entries: BTreeMap<Name, (Client, Entry)>,
    owners: BTreeMap<Client, Owner>,
    pub all: Counts,
    /// Of the entries whose keys are among the 4-byte IDs that this node generates.
    pub short_ids: Counts,
}

/// The keys that follow `name`, or all.
pub(super) fn following(name: Option<&Name>) -> (Bound<&Name>, Bound<&Name>) {
    (name.map_or(Unbounded, Excluded), Unbounded)
}

impl Table {
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            ..Self::default()
        }
    }

    /// Whether a key is, or asks for, one of this node's 4-byte IDs.
    pub fn is_short_id(&self, name: &Name) -> bool {
        matches!(name, Name::U4(id) if *id == 0 || name.home() == Some(self.node))
    }

    fn count(&mut self, uid: u32, name: &Name, change: isize) {
        self.all.add(uid, change);
        if self.is_short_id(name) {
            self.short_ids.add(uid, change);
        }
    }

    /// The entry with this key and its owner, if that lives.
    pub fn get(&self, name: &Name) -> Option<(Client, &Entry)> {
        let (client, entry) = self.entries.get(name)?;
        let lives = self.owners.get(client).is_some_and(|owner| !owner.ended);
        lives.then_some((*client, entry))
    }

    /// Every key that follows `after`, whether or not its owner lives.
    pub fn names_after(&self, after: Option<&Name>) -> impl Iterator<Item = &Name> + use<'_> {
        self.entries
            .range::<Name, _>(following(after))
            .map(|(name, _)| name)
    }

    /// The client's key that follows `after`.
    pub fn next_of(&self, client: Client, after: Option<&Name>) -> Option<Name> {
        let names = &self.owners.get(&client)?.names;
        names.range::<Name, _>(following(after)).next().cloned()
    }

    /// Makes ready for a client's entries.
    pub fn add_owner(&mut self, caller: Caller) {
        self.owners.entry(caller.client).or_default().uid = caller.uid;
    }

    /// The user of a client that has been added as an owner.
    pub fn user_of(&self, client: Client) -> u32 {
        self.owners.get(&client).map_or(u32::MAX, |owner| owner.uid)
    }

    pub fn insert(&mut self, client: Client, entry: Entry) {
        let owner = self.owners.entry(client).or_default();
        owner.lost.remove(&entry.name);
        let (uid, is_new) = (owner.uid, owner.names.insert(entry.name.clone()));
        self.count(uid, &entry.name, is_new.into());
        self.entries.insert(entry.name.clone(), (client, entry));
    }

    pub fn remove(&mut self, name: &Name) -> Option<(Client, Entry)> {
        let (client, entry) = self.entries.remove(name)?;
        let owner = self.owners.get_mut(&client)?;
        owner.names.remove(name);
        let uid = owner.uid;
        self.count(uid, name, -1);
        Some((client, entry))
    }

    pub fn note_lost(&mut self, client: Client, name: Name) {
        self.owners.entry(client).or_default().lost.insert(name);
    }

    pub fn has_lost(&self, client: Client, name: &Name) -> bool {
        self.owners
            .get(&client)
            .is_some_and(|owner| owner.lost.contains(name))
    }

    pub fn take_lost(&mut self, client: Client) -> Option<Name> {
        self.owners.get_mut(&client)?.lost.pop_first()
    }

    /// Hides a client's entries. Returns whether it ever asked for any.
    pub fn end(&mut self, client: Client) -> bool {
        self.owners
            .get_mut(&client)
            .map(|owner| owner.ended = true)
            .is_some()
    }

    /// Forgets a client that has ended, and whose entries have been removed.
    pub fn forget(&mut self, client: Client) {
        self.owners.remove(&client);
    }
}
