//! The entries of this node's own clients.
//!
//! They are kept in B-trees, which never pause to rehash and can be walked a little at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{self, Excluded, Unbounded};

use super::{Caller, Client};
use crate::{Entry, Name};

#[derive(Debug, Default)]
struct Owner {
    uid: u32,
    names: BTreeSet<Name>,
    /// The keys that it has lost and not been told of.
    lost: BTreeSet<Name>,
    /// It has gone. Its entries no longer count, although they may not all have been deleted.
    ended: bool,
}

#[derive(Debug, Default)]
pub(super) struct Table {
    entries: BTreeMap<Name, (Client, Entry)>,
    owners: BTreeMap<Client, Owner>,
    /// How many entries each user has.
    counts: BTreeMap<u32, usize>,
}

/// The keys that follow `name`, or all.
pub(super) fn following(name: Option<&Name>) -> (Bound<&Name>, Bound<&Name>) {
    (name.map_or(Unbounded, Excluded), Unbounded)
}

impl Table {
    pub fn len(&self) -> usize {
        self.entries.len()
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
    pub fn enrol(&mut self, caller: Caller) {
        self.owners.entry(caller.client).or_default().uid = caller.uid;
    }

    /// How many entries the user of an enrolled client has.
    pub fn count_of_user(&self, client: Client) -> usize {
        let uid = self.owners.get(&client).map(|owner| owner.uid);
        uid.and_then(|uid| self.counts.get(&uid)).map_or(0, |n| *n)
    }

    pub fn insert(&mut self, client: Client, entry: Entry) {
        let owner = self.owners.entry(client).or_default();
        owner.lost.remove(&entry.name);
        let is_new = owner.names.insert(entry.name.clone());
        *self.counts.entry(owner.uid).or_default() += usize::from(is_new);
        self.entries.insert(entry.name.clone(), (client, entry));
    }

    pub fn remove(&mut self, name: &Name) -> Option<(Client, Entry)> {
        let (client, entry) = self.entries.remove(name)?;
        let owner = self.owners.get_mut(&client)?;
        owner.names.remove(name);
        self.counts.entry(owner.uid).and_modify(|count| *count -= 1);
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
