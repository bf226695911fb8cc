//! What nodes tell each other.

use mbcf_proto::{NodeId, TaskId};

use crate::codec::{structure, variants};
use crate::{Entry, Name};

/// The most bytes in a message between nodes, or in an answer to a task.
pub const MAX_MESSAGE: usize = 8 * 1024;

/// No item is longer than this. The longest is an entry with a key of 255 bytes and contents.
pub(crate) const MAX_ITEM: usize = 320;

pub(crate) const VERSION: u8 = 1;

/// Names one node's part in one session with another. Zero means "not known yet".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Epoch(pub u64);

/// Names a request that waits for other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(pub u64);

/// Nodes with consecutive numbers, as those of a cluster mostly are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub first: NodeId,
    /// How many follow the first.
    pub more: u8,
}

impl Run {
    /// The fewest runs that hold `nodes`, which come in order.
    pub fn cover(nodes: impl IntoIterator<Item = NodeId>) -> Vec<Self> {
        let mut runs = Vec::<Self>::new();
        for first in nodes {
            match runs.last_mut() {
                Some(run) if run.more < u8::MAX && run.last() + 1 == first.0 => run.more += 1,
                _ => runs.push(Self { first, more: 0 }),
            }
        }
        runs
    }

    pub fn nodes(self) -> impl Iterator<Item = NodeId> {
        (self.first.0..=self.last().min(NodeId::MAX.0)).map(NodeId)
    }

    fn last(self) -> u32 {
        self.first.0 + u32::from(self.more)
    }
}

#[derive(Debug)]
pub(crate) struct Message {
    pub version: u8,
    pub source: Epoch,
    pub target: Epoch,
    pub items: Vec<Item>,
}

/// Taking a message twice in a row has the effect of taking it once, so one whose fate is unknown
/// is simply sent again.
#[derive(Clone, Debug)]
pub(crate) enum Item {
    /// An entry of the sender's, for the receiver to cache.
    Entry(Entry),
    /// The sender has this key, which the receiver need not cache.
    Holds { name: Name, since: u64 },
    /// The sender does not have this key.
    Gone(Name),
    /// The sender wants this key.
    Claim {
        ticket: Ticket,
        name: Name,
        since: u64,
    },
    /// Answers `Claim`.
    Vote { ticket: Ticket, granted: bool },
    /// Asks for an entry of the receiver's.
    Find { ticket: Ticket, name: Name },
    /// Answers `Find`.
    Found {
        ticket: Ticket,
        entry: Option<Entry>,
    },
    /// The sender knows of these nodes.
    Members(Run),
    /// The sender has told of all its members and keys. If it is `settled`, those are all the
    /// members there are.
    Synced { settled: bool },
    /// The sender's daemon is stopping.
    Leave,
    /// As `Entry`, and this task of the receiver's may take it.
    Handover { entry: Entry, successor: TaskId },
}

structure!(Epoch: 0);
structure!(Ticket: 0);
structure!(Run: first, more);
structure!(Message: version, source, target, items);

variants! { Item:
    0 => Entry(entry),
    1 => Holds { name, since },
    2 => Gone(name),
    3 => Claim { ticket, name, since },
    4 => Vote { ticket, granted },
    5 => Find { ticket, name },
    6 => Found { ticket, entry },
    7 => Members(run),
    8 => Synced { settled },
    9 => Leave,
    10 => Handover { entry, successor },
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_hold_their_nodes_and_no_others() {
        let numbers = (1..=600).chain([602, 604, 605, 65_535]);
        let nodes: Vec<_> = numbers.map(NodeId).collect();
        let runs = Run::cover(nodes.clone());
        assert_eq!(runs.len(), 6);
        assert!(runs.into_iter().flat_map(Run::nodes).eq(nodes));

        let (first, more) = (NodeId::MAX, u8::MAX);
        assert!(Run { first, more }.nodes().eq([NodeId::MAX]));
    }
}
