//! The tree of one view.

use super::entry::Index;
use super::message::Epoch;
use crate::Member;

/// The children of the member at place `i` of the view are at `FANOUT * i + 1` and onwards.
/// Each child costs its parent a send for every entry, and two already make the depth logarithmic.
const FANOUT: usize = 2;

/// A member's place in one view, and how far it has got there.
pub(super) struct Term {
    pub epoch: Epoch,
    /// Empty until the first Install.
    pub members: Vec<Member>,
    pub parent: Option<Member>,
    /// Each with what its subtree has acknowledged.
    pub children: Vec<(Member, Index)>,
    /// What the children have been sent, and have been told is committed.
    pub forwarded: Index,
    pub announced: Index,
    /// What this member has room for, and what it has acknowledged.
    pub vouched: Index,
    pub acked: Index,
}

impl Term {
    /// For a member that is not in yet, and has turned to `contact`.
    pub fn before(contact: Member) -> Self {
        let epoch = Epoch {
            sequencer: contact,
            count: 0,
        };
        Self::new(epoch, Vec::new(), 0, Index(0), Index(0))
    }

    /// For the member at `place`, whose children are about to get the log from `base` to `held`.
    pub fn new(epoch: Epoch, members: Vec<Member>, place: usize, base: Index, held: Index) -> Self {
        let children = members.iter().skip(FANOUT * place + 1).take(FANOUT);
        Self {
            epoch,
            parent: place.checked_sub(1).map(|before| members[before / FANOUT]),
            children: children.map(|child| (*child, Index(0))).collect(),
            members,
            forwarded: held,
            announced: base,
            vouched: Index(0),
            acked: Index(0),
        }
    }

    pub fn children(&self) -> Vec<Member> {
        self.children.iter().map(|(child, _)| *child).collect()
    }

    pub fn note_ack(&mut self, from: Member, held: Index) {
        if let Some((_, acked)) = self.children.iter_mut().find(|(child, _)| *child == from) {
            *acked = held.min(self.forwarded);
        }
    }
}
