//! Why a request is not granted.

use crate::codec::variants;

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
