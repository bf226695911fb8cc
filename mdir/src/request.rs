//! What a task asks of its node's directory, and what it is told.

use mbcf_proto::TaskId;

use crate::codec::variants;
use crate::{Entry, Flags, Name, Party, Place};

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
    /// Takes the entries that have been bequeathed to a task. They are stopped and have no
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

/// Why the directory refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The task's memory for contents is used up.
    #[error("the task has no more memory for directory contents; free some, or delete entries")]
    NoMemory,
    /// The key is registered.
    #[error("the key is already registered; choose another, or end its owner")]
    Exists,
    /// The node has no room for an entry, or no ID left to generate.
    #[error(
        "the node has no room for another entry of this kind, but what it keeps for other users; delete some, or see `mbcfctl doctor`"
    )]
    TableFull,
    /// No entry has the key.
    #[error("no entry has this key; check it with `mbcfctl dir list`, or wait for its owner")]
    NotFound,
    /// The ID lives on another node and is not public.
    #[error("the ID lives on another node and is not public; use the remote form of the call")]
    NotPublic,
    /// The entry's open flag is clear.
    #[error("the entry is not open; its owner must open it")]
    Closed,
    /// The entry's stop flag is set.
    #[error("the entry is stopped; its owner must resume it")]
    Stopped,
    /// The entry is known, but its owner does not answer.
    #[error("the entry's owner cannot be reached; check its node, and try again")]
    OwnerGone,
    /// The contents are not where the entry says.
    #[error("the entry's contents cannot be read; its owner must update it")]
    BadContents,
    /// The entry changed during every attempt to read it.
    #[error("the entry changes faster than it can be read; try again, or update it less often")]
    Busy,
    /// The entry is another task's.
    #[error("the entry belongs to another task; only its owner may change it")]
    NotOwner,
    /// The entry was the caller's until a partition healed.
    #[error("the key went to an older owner when a partition healed; register another")]
    Lost,
    /// The key is reserved for another user.
    #[error("a key that starts with ~UID/ is for that user alone; choose another")]
    Forbidden,
    /// The command does not suit the entry.
    #[error("only an ID can be made public, and a task's global name cannot be deleted")]
    Unsuitable,
    /// The user has as many entries on this node as one may.
    #[error(
        "this user may have no more entries on this node; delete some, or raise the daemon's max-user-entries"
    )]
    OverLimit,
}

impl Refusal {
    /// What the guide's `sss_mdir_request` returns, with -1 for causes that it does not list.
    pub fn code(self) -> i32 {
        match self {
            Self::Exists | Self::Closed => -2,
            Self::TableFull | Self::OverLimit => -3,
            Self::OwnerGone => -5,
            Self::BadContents => -6,
            Self::Stopped => -7,
            Self::NotFound => -100,
            Self::NotPublic => -200,
            _ => -1,
        }
    }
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

variants! { Refusal:
    0 => NoMemory,
    1 => Exists,
    2 => TableFull,
    3 => NotFound,
    4 => NotPublic,
    5 => Closed,
    6 => Stopped,
    7 => OwnerGone,
    8 => BadContents,
    9 => Busy,
    10 => NotOwner,
    11 => Lost,
    12 => Forbidden,
    13 => Unsuitable,
    14 => OverLimit,
}
