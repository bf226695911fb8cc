//! Ordering and membership, with no I/O and no clock.
//!
//! Messages and the ends of links go in. Messages and deliveries come out. A link carries messages
//! once and in order, and if it ends, both sides hear of that in the end.
//!
//! Three rules keep members from disagreeing:
//!
//! 1. An entry is committed, and so delivered, only when *every* member of its term holds it. Any
//!    member can therefore take over with its own log, and overwrite the others' uncommitted ends.
//! 2. The oldest member orders. A member that has dropped a sequencer, or follows a younger one,
//!    never follows it again. So no member helps two rival terms to commit.
//! 3. A new view needs a quorum of every view that may be the last committed one. So rival terms
//!    have a member in common.

mod committed_state;
mod entry;
mod machine;
mod message;
mod order;
mod reform;
#[cfg(test)]
mod simulation;
mod term;

use std::collections::VecDeque;

use crate::Member;
use crate::codec::Bytes;
use committed_state::CommittedState;
use entry::{Body, Entry, Index};
pub(crate) use entry::{OVERHEAD, Ticket};
pub(crate) use machine::{Delivery, Failure, Machine};
pub(crate) use message::{Message, Verdict};
use term::Term;

/// The bytes of its own that a member may have uncommitted. This bounds every log, and is
/// as much as its link to the sequencer takes at a time.
const SHARE: usize = 256 * 1024;

/// Why a member has stopped. Its driver must then end its links as a death would.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Left,
    CutOff,
    /// It has delivered nothing, and may try again as another member.
    NotAdmitted,
    Failed(Failure),
}

#[derive(Debug)]
pub(crate) enum Output {
    Send(Member, Message),
    /// End every link with it. That leaves it in doubt whether we live.
    Disconnect(Member),
}

/// One member.
pub(crate) struct Protocol<M> {
    me: Member,
    pub machine: M,
    committed_state: CommittedState,
    /// The entries that are held and not known to be committed.
    log: VecDeque<Entry>,
    term: Term,
    /// Members with which a link has ended. The first verdict stands.
    suspects: Vec<(Member, Verdict)>,
    /// The suspects that the program has chosen.
    expelled: Vec<Member>,
    /// What we have submitted, until it is committed.
    own: VecDeque<Body>,
    own_bytes: usize,
    is_leaving: bool,
    outputs: Vec<Output>,
    stop: Option<Stop>,
}

impl<M: Machine> Protocol<M> {
    /// Joins through `contact`, or founds a group if there is none.
    pub fn new(me: Member, contact: Option<Member>, machine: M) -> Self {
        let sequencer = contact.unwrap_or(me);
        let mut protocol = Self {
            me,
            machine,
            committed_state: CommittedState::default(),
            log: VecDeque::new(),
            term: Term::before(sequencer),
            suspects: Vec::new(),
            expelled: Vec::new(),
            own: VecDeque::new(),
            own_bytes: 0,
            is_leaving: false,
            outputs: Vec::new(),
            stop: None,
        };
        protocol.step(|this| match contact {
            Some(contact) => this.apply_to(contact),
            None => this.reform(Some(me)),
        });
        protocol
    }

    /// The committed membership, from the oldest.
    pub fn members(&self) -> &[Member] {
        &self.committed_state.members
    }

    pub fn is_admitted(&self) -> bool {
        self.committed_state.members.contains(&self.me)
    }

    /// It changes with every delivery.
    pub fn committed(&self) -> Index {
        self.committed_state.committed
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving
    }

    pub fn stopped(&self) -> Option<&Stop> {
        self.stop.as_ref()
    }

    pub fn stop(&mut self, why: Stop) {
        self.stop.get_or_insert(why);
    }

    /// Whether the program may send more.
    pub fn has_room(&self) -> bool {
        self.own_bytes < SHARE && self.stop.is_none()
    }

    pub fn multicast(&mut self, data: Bytes) {
        self.submit(Body::Data(data));
    }

    pub fn leave(&mut self) {
        self.is_leaving = true;
        self.submit(Body::Leave);
    }

    pub fn receive(&mut self, from: Member, message: Message) {
        self.step(|this| this.dispatch(from, message));
    }

    /// A link with `peer` has ended.
    pub fn lose(&mut self, peer: Member, verdict: Verdict) {
        self.step(|this| this.suspect(peer, verdict));
    }

    /// What to do now. Whatever has gone in since the last call shares messages. Call it also when
    /// the machine is no longer full.
    pub fn outputs(&mut self) -> impl Iterator<Item = Output> {
        self.step(Self::advance);
        self.outputs.drain(..)
    }

    fn step(&mut self, act: impl FnOnce(&mut Self) -> Result<(), Stop>) {
        if self.stop.is_none() {
            self.stop = act(self).err();
        }
    }

    fn dispatch(&mut self, from: Member, message: Message) -> Result<(), Stop> {
        let has_view = !self.term.members.is_empty();
        let is_stranger = || has_view && !self.term.members.contains(&from);
        if self.verdict_on(from).is_some() {
            self.outputs.push(Output::Disconnect(from));
            return Ok(());
        }
        let (epoch, leads) = (self.term.epoch, self.is_sequencer());
        match message {
            Message::Hello { is_admitted } if is_stranger() => self.turn_away(from, is_admitted),
            Message::Dismiss if !self.is_admitted() => return Err(Stop::NotAdmitted),
            // We have been admitted since, and may or may not have been dropped again.
            Message::Dismiss if !is_stranger() => self.greet(from),
            Message::Join if leads && is_stranger() => self.reform(Some(from))?,
            Message::Join if !leads => self.send(from, Message::Redirect(epoch.sequencer)),
            Message::Redirect(to) if !has_view && from == epoch.sequencer => self.apply_to(to)?,
            Message::Install(install) => self.consider(install)?,
            Message::Accuse(peer) if (leads || self.is_admitted()) && !is_stranger() => {
                self.suspect(peer, Verdict::Unknown)?;
            }
            Message::Submit(its, body) if its == epoch && leads => {
                self.log.push_back(Entry::Sent(from, body));
            }
            Message::Append(its, entries, committed) if its == epoch && !leads => {
                self.log.extend(entries);
                self.commit(committed)?;
            }
            Message::Ack(its, held) if its == epoch => self.term.note_ack(from, held),
            Message::Relay(ticket, data) => self.submit(Body::Relayed(from, ticket, data)),
            _ => {}
        }
        Ok(())
    }

    fn is_sequencer(&self) -> bool {
        self.term.epoch.sequencer == self.me
    }

    fn held(&self) -> Index {
        self.committed_state.committed.plus(self.log.len())
    }

    fn verdict_on(&self, member: Member) -> Option<Verdict> {
        let found = self.suspects.iter().find(|(one, _)| *one == member);
        found.map(|(_, verdict)| *verdict)
    }

    fn send(&mut self, to: Member, message: Message) {
        if to != self.me && self.verdict_on(to).is_none() {
            self.outputs.push(Output::Send(to, message));
        }
    }
}

/// Only a peer that does not follow this protocol can cause it.
fn nonsense() -> Stop {
    Stop::Failed("a peer's log does not fit its own".into())
}
