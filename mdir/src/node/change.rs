//! An owner's changes to its entries.

use super::attempt::Attempt;
use super::peer::Note;
use super::wait::Purpose;
use super::{BATCH, Node};
use crate::{Change, Client, ClientAction, Entry, Flags, Name, Output, Refusal, Response};

/// The flags that an owner can set, and those that it can clear.
const RAISED: Flags = LOWERED.union(Flags::PUBLIC);
const LOWERED: Flags = Flags::OPEN.union(Flags::STOP);

/// A change to all of a client's entries, made a batch at a time.
#[derive(Debug)]
pub(super) struct Sweep {
    pub client: Client,
    /// `None` if the client has gone.
    change: Option<Change>,
    after: Option<Name>,
}

impl Sweep {
    pub fn after_death(client: Client) -> Self {
        Self {
            client,
            change: None,
            after: None,
        }
    }
}

impl Node {
    pub(super) fn change(&mut self, client: Client, name: &Name, change: Change) -> Attempt {
        let owner = self.table.get(name).map(|(owner, _)| owner);
        let changed = match owner {
            Some(owner) if owner == client => self.apply(name, change),
            _ if self.table.has_lost(client, name) => Err(Refusal::Lost),
            None if self.cached(name).is_none() => Err(Refusal::NotFound),
            _ => Err(Refusal::NotOwner),
        };
        match changed {
            Ok(entry) => self.wait_for(client, Purpose::Spread(Response::Done), |node| {
                entry.concerns(node)
            }),
            Err(refusal) => return refusal.into(),
        }
        Attempt::UnderWay
    }

    pub(super) fn change_all(&mut self, client: Client, change: Change) -> Attempt {
        if matches!(change, Change::Update { .. }) {
            return Refusal::Unsuitable.into();
        }
        self.sweeps.push_back(Sweep {
            client,
            change: Some(change),
            after: None,
        });
        Attempt::UnderWay
    }

    /// Takes the next sweep one batch further.
    pub(super) fn sweep(&mut self) {
        let Some(mut sweep) = self.sweeps.pop_front() else {
            return;
        };
        for _ in 0..BATCH {
            sweep.after = self.table.next_of(sweep.client, sweep.after.as_ref());
            match (&sweep.after, sweep.change) {
                // An entry that the change does not suit stays as it is.
                (Some(name), Some(change)) => _ = self.apply(name, change),
                (Some(name), None) => _ = self.withdraw(name),
                (None, Some(_)) => {
                    return self.wait_for(sweep.client, Purpose::Spread(Response::Done), |_| true);
                }
                (None, None) => return self.table.forget(sweep.client),
            }
        }
        self.sweeps.push_back(sweep);
    }

    /// Returns the entry as it now is, or as it last was.
    fn apply(&mut self, name: &Name, change: Change) -> Result<Entry, Refusal> {
        let (client, entry) = self.table.get(name).ok_or(Refusal::NotFound)?;
        let mut entry = entry.clone();
        match change {
            Change::Delete if entry.flags.contains(Flags::GNAME) => {
                return Err(Refusal::Unsuitable);
            }
            Change::Delete => return self.withdraw(name).ok_or(Refusal::NotFound),
            Change::Raise(flags) if flags.contains(Flags::PUBLIC) && name.id().is_none() => {
                return Err(Refusal::Unsuitable);
            }
            Change::Raise(flags) => entry.flags |= flags & RAISED,
            Change::Lower(flags) => entry.flags -= flags & LOWERED,
            Change::Update { contents, flags } => {
                self.seal(client, &entry, 0);
                entry.contents = contents;
                entry.flags |= flags & LOWERED;
            }
            Change::NameSuccessor(successor) => {
                // It may be about to concern fewer nodes.
                self.announce(&entry);
                entry.flags.set(Flags::MOVING, successor.is_some());
                self.handovers.give(&entry, successor);
            }
        }
        Ok(self.enter(client, entry))
    }

    /// Puts an entry in the table under a new seal, and tells the nodes that it concerns.
    pub(super) fn enter(&mut self, client: Client, mut entry: Entry) -> Entry {
        let seal = self.fresh_serial();
        entry
            .contents
            .iter_mut()
            .for_each(|place| place.seal = seal);
        self.seal(client, &entry, entry.check_readable().map_or(0, |()| seal));
        self.announce(&entry);
        self.table.insert(client, entry.clone());
        entry
    }

    /// Takes an entry out of the table, and tells the nodes that it concerned.
    pub(super) fn withdraw(&mut self, name: &Name) -> Option<Entry> {
        let (client, entry) = self.table.remove(name)?;
        self.seal(client, &entry, 0);
        self.handovers.give(&entry, None);
        self.announce(&entry);
        Some(entry)
    }

    fn seal(&mut self, client: Client, entry: &Entry, word: u64) {
        let addr = entry.contents.map(|place| place.seal_addr());
        self.outputs.extend(
            addr.map(|addr| Output::ClientAction(ClientAction::Seal { client, addr, word })),
        );
    }

    pub(super) fn announce(&mut self, entry: &Entry) {
        for (_, peer) in self.peers.choose(|node| entry.concerns(node)) {
            peer.notes.push_back(Note::State(entry.name.clone()));
        }
    }
}
