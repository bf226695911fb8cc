//! What a task asks of its node's directory, and what it is told.

use mbcf_proto::TaskId;

use crate::codec::variants;
use crate::{Entry, Flags, Name, Party, Place, Refusal};

/// A task's request. It may have one at a time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Does nothing.
    Nop,
    /// Registers a key, or generates one if it is an ID of zero. Answered with the entry.
    Set {
        /// The key.
        name: Name,
        /// The task that others are to see as the owner.
        owner: TaskId,
        /// The entry's first state.
        flags: Flags,
        /// Its contents. The node chooses the seal.
        contents: Option<Place>,
    },
    /// Changes one of the caller's entries.
    Change {
        /// Its key, or `None` for all of them.
        name: Option<Name>,
        /// What to do.
        change: Change,
    },
    /// Finds an entry.
    Query {
        /// Its key.
        name: Name,
        /// Whether to ask its node even if it is cached.
        fresh: bool,
    },
    /// Waits until an entry of this node or of its cache is readable.
    Await {
        /// Its key.
        name: Name,
        /// For how long.
        millis: u32,
    },
    /// Lists the next few entries of this node and of its cache.
    List {
        /// The last key of the previous answer.
        after: Option<Name>,
    },
    /// Takes the next key that the caller has lost to an older owner.
    TakeLost,
    /// Lists the next few of the caller's own entries.
    ListOwn {
        /// The last key of the previous answer.
        after: Option<Name>,
    },
    /// Asks whether [`Request::Inherit`] would now take so many entries, and takes none.
    Expect {
        /// The successor.
        owner: TaskId,
        /// The task that has them.
        giver: Party,
        /// How many there should be.
        count: u32,
    },
    /// Takes the entries whose successor is a given task. They are stopped and have no
    /// contents, and the giver's node hears of each when that is next changed.
    Inherit {
        /// The successor.
        owner: TaskId,
        /// The task that has them.
        giver: Party,
    },
}

/// What an owner can do to an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Deletes it.
    Delete,
    /// Sets flags.
    Raise(Flags),
    /// Clears flags.
    Lower(Flags),
    /// Replaces its contents and sets flags.
    Update {
        /// The new contents.
        contents: Option<Place>,
        /// The flags to set.
        flags: Flags,
    },
    /// Names the task that may take it, or none.
    NameSuccessor(Option<Party>),
}

/// The answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Response {
    /// It has been done, and every node that can be reached knows.
    Done,
    /// It was refused.
    Refused(Refusal),
    /// The entry that was registered or found.
    Entry(Entry),
    /// Part of a listing, in order of key. An empty one ends it.
    Entries(Vec<Entry>),
    /// A key that the caller has lost.
    Lost(Name),
}

variants! { Request:
    0 => Nop,
    1 => Set { name, owner, flags, contents },
    2 => Change { name, change },
    3 => Query { name, fresh },
    4 => Await { name, millis },
    5 => List { after },
    6 => TakeLost,
    7 => ListOwn { after },
    8 => Expect { owner, giver, count },
    9 => Inherit { owner, giver },
}

variants! { Change:
    0 => Delete,
    1 => Raise(flags),
    2 => Lower(flags),
    3 => Update { contents, flags },
    4 => NameSuccessor(successor),
}

variants! { Response:
    0 => Done,
    1 => Refused(refusal),
    2 => Entry(entry),
    3 => Entries(entries),
    4 => Lost(name),
}
