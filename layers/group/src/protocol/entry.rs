//! What the log holds.

use serde::{Deserialize, Serialize};

use crate::Member;
use crate::codec::Bytes;

/// What an entry counts for, besides its data: about what it takes in memory.
pub(crate) const OVERHEAD: usize = 64;

/// A place in the log: the number of entries before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Index(pub u64);

impl Index {
    pub fn plus(self, entries: usize) -> Self {
        Self(self.0.saturating_add(entries as u64))
    }

    /// The entries from `earlier` to here.
    pub fn since(self, earlier: Self) -> usize {
        self.0.saturating_sub(earlier.0) as usize
    }
}

/// An outsider's count of its messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ticket(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct View {
    /// From the oldest, which is the sequencer.
    pub members: Vec<Member>,
    /// Those that this view drops and that have certainly ended.
    pub ended: Vec<Member>,
}

/// What a member asks to have ordered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    Data(Bytes),
    Relayed(Member, Ticket, Bytes),
    /// The member ends when this is committed. Its end then counts as leaving, not as a death.
    Leave,
}

impl Body {
    pub fn cost(&self) -> usize {
        match self {
            Self::Data(data) | Self::Relayed(_, _, data) => OVERHEAD + data.len(),
            Self::Leave => OVERHEAD,
        }
    }
}
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Entry {
    Sent(Member, Body),
    View(View),
}
