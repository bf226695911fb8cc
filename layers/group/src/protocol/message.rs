//! What members say to each other.

use serde::{Deserialize, Serialize};

use super::committed_state::CommittedState;
use crate::Member;
use crate::codec::Bytes;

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

/// Names a term: the time from one change of membership to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub sequencer: Member,
    pub count: u64,
}

/// An outsider's count of its messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ticket(pub u64);

/// What the end of a link says of the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It will never act again.
    Ended,
    /// It may live, and be in a group with others.
    Unknown,
}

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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Entry {
    Sent(Member, Body),
    View(View),
}

/// All that a new member needs of the entries that it has missed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub committed_state: CommittedState,
    pub state: Bytes,
}

/// Begins a term. It goes down that term's tree, so that nothing of the term can overtake it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Install {
    pub epoch: Epoch,
    /// The sequencer has committed this much, and holds `entries` after it. The last is the view.
    pub base: Index,
    pub entries: Vec<Entry>,
    /// From the parent, for a child that it has not seen admitted.
    pub snapshot: Option<Box<Snapshot>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Makes a link, so that each side learns of the other's end.
    Hello {
        is_admitted: bool,
    },
    /// To one that may be a newcomer: it is not in the sender's view.
    Dismiss,
    /// From a newcomer to any member.
    Join,
    /// The answer of one that is not the sequencer.
    Redirect(Member),
    Install(Install),
    /// To the sequencer.
    Submit(Epoch, Body),
    /// To a child: the next entries, and how much is committed.
    Append(Epoch, Vec<Entry>, Index),
    /// To the parent: how much all of this subtree holds.
    Ack(Epoch, Index),
    /// The sender cannot reach this member, which may live, or has expelled it. It goes to the
    /// sequencer, or to the successor of one that is expelled.
    Accuse(Member),
    /// From an outsider to any member.
    Relay(Ticket, Bytes),
    /// The answer, once the message is committed.
    Relayed(Ticket),
}
