//! What nodes tell each other.

use mbcf_proto::NodeId;

use crate::codec::{structure, variants};
use crate::{Entry, Name};

/// The most bytes in a message between nodes, or in an answer to a task.
pub const MAX_MESSAGE: usize = 8 * 1024;

/// No item is longer than this.
pub(crate) const MAX_ITEM: usize = 320;

pub(crate) const VERSION: u8 = 1;

/// Names one node's part in one session with another. Zero means "not known yet".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Epoch(pub u64);

/// Names a request that waits for other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(pub u64);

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
    /// The sender knows of this node.
    Member(NodeId),
    /// The sender has told of all its members and keys. If it is `settled`, those are all the
    /// members there are.
    Synced { settled: bool },
    /// The sender's daemon is stopping.
    Leave,
}

structure!(Epoch: 0);
structure!(Ticket: 0);
structure!(Message: version, source, target, items);

variants! { Item:
    0 => Entry(entry),
    1 => Holds { name, since },
    2 => Gone(name),
    3 => Claim { ticket, name, since },
    4 => Vote { ticket, granted },
    5 => Find { ticket, name },
    6 => Found { ticket, entry },
    7 => Member(node),
    8 => Synced { settled },
    9 => Leave,
}
