//! Finding entries.

use std::collections::BTreeSet;

use super::attempt::Attempt;
use super::table::following;
use super::wait::Purpose;
use super::{BATCH, Node};
use crate::message::{MAX_ITEM, MAX_MESSAGE};
use crate::{Client, Codec, Entry, Flags, Name, Refusal, Response};

impl Node {
    pub(super) fn query(&mut self, client: Client, name: &Name, fresh: bool) -> Attempt {
        let asked = match self.known(name) {
            Some(entry) if fresh && entry.node != self.config.node => Some([entry.node].into()),
            Some(entry) => return Attempt::Answered(Response::Entry(entry)),
            None if !self.is_informed() => return Attempt::Later,
            // Every node tells us of its strings, so only an ID can be just anywhere.
            None if name.id().is_none() => Some(BTreeSet::from_iter(self.partly_cached())),
            None => None,
        };
        if asked.as_ref().is_some_and(BTreeSet::is_empty) {
            return Refusal::NotFound.into();
        }
        self.wait_for(client, Purpose::Find(name.clone()), |node| {
            asked.as_ref().is_none_or(|asked| asked.contains(&node))
        });
        Attempt::UnderWay
    }

    pub(super) fn await_readable(
        &mut self,
        name: &Name,
        expired: bool,
        asks: &mut usize,
    ) -> Attempt {
        match self
            .known(name)
            .filter(|entry| entry.check_readable().is_ok())
        {
            Some(entry) => Attempt::Answered(Response::Entry(entry)),
            None if expired => Refusal::NotFound.into(),
            None => {
                if std::mem::replace(asks, 1) == 0 {
                    self.ask_for_uncached(name);
                }
                Attempt::Later
            }
        }
    }

    /// Lists as many entries as an answer holds. A batch with none for this user moves `after` on.
    pub(super) fn list(&self, after: &mut Option<Name>, uid: u32) -> Attempt {
        if !self.is_informed() {
            return Attempt::Later;
        }
        let names = self.next_names(after.as_ref());
        let visible = names
            .iter()
            .filter(|name| name.admits(uid))
            .filter_map(|name| self.known(name));
        let entries = page(visible);
        match names.last() {
            Some(&last) if entries.is_empty() => {
                *after = Some(last.clone());
                Attempt::Unfinished
            }
            _ => Attempt::Answered(Response::Entries(entries)),
        }
    }

    pub(super) fn list_own(&self, client: Client, after: Option<&Name>) -> Attempt {
        let next = |name: Option<&Name>| self.table.next_of(client, name);
        let names = std::iter::successors(next(after), |name| next(Some(name)));
        let entries = names.map_while(|name| Some(self.table.get(&name)?.1.clone()));
        Attempt::Answered(Response::Entries(page(entries)))
    }

    /// The first batch of keys that follow `after`, in the table and the caches together.
    fn next_names(&self, after: Option<&Name>) -> BTreeSet<&Name> {
        let mut names: BTreeSet<_> = self.table.names_after(after).take(BATCH).collect();
        for peer in self.peers.values() {
            for (name, _) in peer.cache.range::<Name, _>(following(after)) {
                names.insert(name);
                if names.len() > BATCH && names.pop_last() == Some(name) {
                    break;
                }
            }
        }
        names
    }

    /// The entry as this node can tell it without asking.
    fn known(&self, name: &Name) -> Option<Entry> {
        if let Some((_, entry)) = self.table.get(name) {
            return Some(entry.clone());
        }
        let mut entry = self.cached(name).filter(|entry| entry.is_public())?.clone();
        entry.flags.set(Flags::CACHED, name.id().is_some());
        Some(entry)
    }

    /// For a moment two nodes may seem to have a key: news of its new owner can overtake news of
    /// the old one's end, and always does when that has handed it over.
    pub(super) fn cached(&self, name: &Name) -> Option<&Entry> {
        let entries = self
            .peers
            .values()
            .filter_map(|peer| peer.cache.get(name)?.as_ref());
        entries.max_by_key(|entry| (!entry.is_moving(), entry.rank()))
    }
}

/// As many as an answer holds.
fn page(entries: impl Iterator<Item = Entry>) -> Vec<Entry> {
    let mut room = MAX_MESSAGE - MAX_ITEM;
    let fits = |entry: &Entry| {
        room.checked_sub(entry.encode().len())
            .map(|left| room = left)
            .is_some()
    };
    entries.take_while(fits).collect()
}
