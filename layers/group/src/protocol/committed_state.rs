//! What the committed entries add up to. It is the same in every member.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::entry::{Body, Entry, Index, Ticket, View};
use super::machine::{Delivery, Failure, Machine};
use crate::{Departure, Member};

/// How many outsiders are remembered, so that a message that one repeats is delivered once.
/// They go into every snapshot, and this keeps that part under 32 KiB.
const OUTSIDERS: usize = 1024;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CommittedState {
    pub committed: Index,
    /// From the oldest.
    pub members: Vec<Member>,
    leaving: Vec<Member>,
    /// The last message of each, with the latest sender at the front.
    outsiders: VecDeque<(Member, Ticket)>,
}

impl CommittedState {
    /// Commits the next entry.
    pub fn apply(&mut self, entry: &Entry, machine: &mut impl Machine) -> Result<(), Failure> {
        self.committed = self.committed.plus(1);
        let (from, data) = match entry {
            Entry::View(view) => return self.change(view, machine),
            Entry::Sent(from, Body::Leave) => {
                self.leaving.push(*from);
                return Ok(());
            }
            Entry::Sent(from, Body::Data(data)) => (*from, data),
            Entry::Sent(_, Body::Relayed(from, ticket, data)) => {
                match self.is_new(*from, *ticket) {
                    true => (*from, data),
                    false => return Ok(()),
                }
            }
        };
        machine.deliver(Delivery::Message(from, data), &self.members)
    }

    fn change(&mut self, view: &View, machine: &mut impl Machine) -> Result<(), Failure> {
        while let Some(at) = (self.members.iter()).position(|old| !view.members.contains(old)) {
            let member = self.members.remove(at);
            let has_left = self.leaving.extract_if(.., |one| *one == member).count() > 0;
            let how = match (has_left, view.ended.contains(&member)) {
                (true, _) => Departure::Left,
                (false, true) => Departure::Died,
                (false, false) => Departure::Unreachable,
            };
            machine.deliver(Delivery::Departed(member, how), &self.members)?;
        }
        for &member in view.members.iter().skip(self.members.len()) {
            self.members.push(member);
            machine.deliver(Delivery::Joined(member), &self.members)?;
        }
        Ok(())
    }

    fn is_new(&mut self, outsider: Member, ticket: Ticket) -> bool {
        let at = self.outsiders.iter().position(|(one, _)| *one == outsider);
        let last = at.and_then(|at| self.outsiders.remove(at));
        let last = last.map_or(Ticket(0), |(_, last)| last);
        self.outsiders.push_front((outsider, last.max(ticket)));
        self.outsiders.truncate(OUTSIDERS);
        ticket > last
    }
}
