//! What members say to each other.

use serde::{Deserialize, Serialize};

use super::committed_state::CommittedState;
use super::entry::{Body, Entry, Index, Ticket};
use crate::Member;
use crate::codec::Bytes;

/// Names a term: the time from one change of membership to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub sequencer: Member,
    pub count: u64,
}

/// What the end of a link says of the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It will never act again.
    Ended,
    /// It may live, and be in a group with others.
    Unknown,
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
