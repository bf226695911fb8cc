//! Within a term: entries go down the tree, acknowledgements up, and commits down again.

use super::entry::{Body, Entry, Index};
use super::message::{Epoch, Message};
use super::{Machine, OVERHEAD, Protocol, Stop, nonsense};
use crate::Member;

/// The children of the member at place `i` of the view are at `FANOUT * i + 1` and onwards. Two is the
/// fewest that keeps the tree shallow, and so the least that one member sends for each entry.
const FANOUT: usize = 2;

/// A member's place in one view, and how far it has got there.
pub(super) struct Term {
    pub epoch: Epoch,
    /// Empty until the first Install.
    pub members: Vec<Member>,
    parent: Option<Member>,
    /// Each with what its subtree has acknowledged.
    children: Vec<(Member, Index)>,
    /// What the children have been sent, and have been told is committed.
    forwarded: Index,
    announced: Index,
    /// What this member has room for, and what it has acknowledged.
    vouched: Index,
    acked: Index,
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

impl Body {
    fn cost(&self) -> usize {
        match self {
            Self::Data(data) | Self::Relayed(_, _, data) => OVERHEAD + data.len(),
            Self::Leave => OVERHEAD,
        }
    }
}

impl<M: Machine> Protocol<M> {
    pub(super) fn submit(&mut self, body: Body) {
        self.own_bytes += body.cost();
        self.own.push_back(body.clone());
        if !self.term.members.is_empty() {
            self.offer(body);
        }
    }

    /// At the start of a term. The sequencer takes nothing from an earlier one, so whatever of ours
    /// is not in the log now never will be.
    pub(super) fn submit_again(&mut self) {
        let is_ours = |entry: &&Entry| matches!(entry, Entry::Sent(from, _) if *from == self.me);
        for at in self.log.iter().filter(is_ours).count()..self.own.len() {
            self.offer(self.own[at].clone());
        }
    }

    fn offer(&mut self, body: Body) {
        let epoch = self.term.epoch;
        match self.is_sequencer() {
            true => self.log.push_back(Entry::Sent(self.me, body)),
            false => self.send(epoch.sequencer, Message::Submit(epoch, body)),
        }
    }

    /// Passes on whatever is new, in each direction.
    pub(super) fn advance(&mut self) -> Result<(), Stop> {
        let (epoch, held) = (self.term.epoch, self.held());
        if self.is_leaving || !self.machine.is_full() {
            self.term.vouched = held;
        }
        let acks = self.term.children.iter().map(|(_, acked)| *acked);
        let everywhere = acks.fold(self.term.vouched, Index::min);
        match self.term.parent {
            None => self.commit(everywhere)?,
            Some(parent) if everywhere > self.term.acked => {
                self.term.acked = everywhere;
                self.send(parent, Message::Ack(epoch, everywhere));
            }
            Some(_) => {}
        }
        let committed = self.committed_state.committed;
        if (self.term.forwarded, self.term.announced) != (held, committed) {
            let old = self.term.forwarded.since(committed);
            for child in self.term.children() {
                let entries = self.log.range(old..).cloned().collect();
                self.send(child, Message::Append(epoch, entries, committed));
            }
            (self.term.forwarded, self.term.announced) = (held, committed);
        }
        Ok(())
    }

    /// Delivers the entries before `end`.
    pub(super) fn commit(&mut self, end: Index) -> Result<(), Stop> {
        while self.committed_state.committed < end {
            let entry = self.log.pop_front().ok_or_else(nonsense)?;
            (self.committed_state.apply(&entry, &mut self.machine)).map_err(Stop::Failed)?;
            if matches!(entry, Entry::Sent(from, _) if from == self.me) {
                let body = self.own.pop_front().ok_or_else(nonsense)?;
                self.own_bytes -= body.cost();
                match body {
                    Body::Data(_) => {}
                    Body::Relayed(to, ticket, _) => self.send(to, Message::Relayed(ticket)),
                    Body::Leave => return Err(Stop::Left),
                }
            }
        }
        Ok(())
    }
}
