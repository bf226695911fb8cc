//! From one term to the next. A join, a death and a new sequencer all take this one path.
//!
//! The sequencer has a link with every member, and every member with the sequencer, or else with
//! its *successor*: the oldest member that it has not lost. So no death goes unseen.

use super::entry::{Entry, View};
use super::message::{Epoch, Install, Message, Snapshot, Verdict};
use super::term::Term;
use super::{Machine, Output, Protocol, Stop, nonsense};
use crate::Member;

impl<M: Machine> Protocol<M> {
    /// Asks to be let in.
    pub(super) fn apply_to(&mut self, contact: Member) -> Result<(), Stop> {
        if contact == self.me {
            return Err(Stop::NotAdmitted);
        }
        self.term = Term::before(contact);
        self.send(contact, Message::Join);
        Ok(())
    }

    pub(super) fn suspect(&mut self, peer: Member, verdict: Verdict) -> Result<(), Stop> {
        let is_sequencer = peer == self.term.epoch.sequencer;
        // A newcomer that cannot reach a member gives way, rather than have that one dropped.
        if !self.is_admitted()
            && (verdict == Verdict::Unknown || (is_sequencer && self.term.members.is_empty()))
        {
            return Err(Stop::NotAdmitted);
        }
        let is_known = self.views().any(|view| view.contains(&peer));
        if !is_known || peer == self.me || self.verdict_on(peer).is_some() {
            return Ok(());
        }
        self.suspects.push((peer, verdict));
        if is_sequencer && verdict == Verdict::Unknown {
            // Across a partition each link takes a timeout to fail, so try them all at once.
            self.greet_all();
        }
        match self.term.members.contains(&peer) {
            true => self.react(),
            false => Ok(()),
        }
    }

    /// Drops a member as if its link had failed, unless that would stop this one.
    pub fn expel(&mut self, member: Member) -> Result<(), Stop> {
        if !self.term.members.contains(&member) || self.verdict_on(member).is_some() {
            return Ok(());
        } else if member == self.me {
            return Err(Stop::CutOff);
        }
        let mut rest = self.survivors();
        rest.retain(|one| *one != member);
        self.check_quorum(&rest)?;
        self.expelled.push(member);
        self.step(|this| this.suspect(member, Verdict::Unknown));
        Ok(())
    }

    /// Acts on the suspects in the view.
    fn react(&mut self) -> Result<(), Stop> {
        let survivors = self.survivors();
        let (successor, sequencer) = (survivors[0], self.term.epoch.sequencer);
        if successor == self.me {
            // A newcomer may have been dropped long ago, so its log could be out of date.
            return match self.is_admitted() {
                true => self.reform(None),
                false => Err(Stop::NotAdmitted),
            };
        }
        self.greet(successor);
        if successor != sequencer {
            // Its own link with an expelled sequencer is sound, so only we can tell it.
            for expelled in self.expelled.clone() {
                self.send(successor, Message::Accuse(expelled));
            }
            return self.check_quorum(&survivors);
        }
        // The sequencer sees an end for itself, and its own link knows best what came before that.
        for (suspect, verdict) in self.suspects.clone() {
            if verdict == Verdict::Unknown && self.term.members.contains(&suspect) {
                self.send(sequencer, Message::Accuse(suspect));
            }
        }
        Ok(())
    }

    /// Begins a term as its sequencer, without the suspects and perhaps with a newcomer.
    pub(super) fn reform(&mut self, newcomer: Option<Member>) -> Result<(), Stop> {
        let mut members = self.survivors();
        self.check_quorum(&members)?;
        members.extend(newcomer);
        let mut ended = self.term.members.clone();
        ended.retain(|member| self.verdict_on(*member) == Some(Verdict::Ended));
        let view = Entry::View(View { members, ended });
        self.install(Install {
            epoch: Epoch {
                sequencer: self.me,
                count: self.term.epoch.count.wrapping_add(1),
            },
            base: self.committed_state.committed,
            entries: self.log.iter().cloned().chain([view]).collect(),
            snapshot: None,
        })?;
        self.greet_all();
        Ok(())
    }

    /// Follows a sequencer's new term, unless it is out of date or its sequencer is.
    pub(super) fn consider(&mut self, install: Install) -> Result<(), Stop> {
        let (new, old) = (install.epoch, self.term.epoch);
        let is_later = match new.sequencer == old.sequencer {
            true => new.count > old.count,
            false => self.term.members.is_empty() || self.term.members.contains(&new.sequencer),
        };
        if !is_later || new.sequencer == self.me || self.verdict_on(new.sequencer).is_some() {
            return Ok(());
        }
        self.install(install)?;
        self.react()
    }

    fn install(&mut self, mut install: Install) -> Result<(), Stop> {
        if let Some(snapshot) = install.snapshot.take().filter(|_| !self.is_admitted()) {
            self.machine.load(&snapshot.state).map_err(Stop::Failed)?;
            self.committed_state = snapshot.committed_state;
        }
        self.commit(install.base)?;
        let Install { epoch, base, .. } = install;
        let new = install
            .entries
            .get(self.committed_state.committed.since(base)..);
        let Some(new @ [.., Entry::View(View { members, .. })]) = new else {
            return Err(nonsense());
        };
        let place = members.iter().position(|member| *member == self.me);
        let place = place.filter(|_| members[0] == epoch.sequencer);
        self.log = new.iter().cloned().collect();

        let mut dropped = self.term.members.clone();
        dropped.retain(|old| !members.contains(old));
        for old in dropped {
            self.turn_away(old, self.committed_state.members.contains(&old));
        }
        let place = place.ok_or_else(nonsense)?;
        self.term = Term::new(epoch, members.clone(), place, base, self.held());
        let mut suspects = std::mem::take(&mut self.suspects);
        suspects.retain(|(suspect, _)| self.views().any(|view| view.contains(suspect)));
        self.suspects = suspects;
        self.expelled.retain(|one| members.contains(one));

        for child in self.term.children() {
            let is_new = !self.committed_state.members.contains(&child);
            let install = Install {
                snapshot: is_new.then(|| self.snapshot()).transpose()?,
                ..install.clone()
            };
            self.send(child, Message::Install(install));
        }
        self.submit_again();
        Ok(())
    }

    fn snapshot(&self) -> Result<Box<Snapshot>, Stop> {
        Ok(Box::new(Snapshot {
            committed_state: self.committed_state.clone(),
            state: self.machine.save().map_err(Stop::Failed)?.into(),
        }))
    }

    pub fn greet_all(&mut self) {
        for member in self.survivors() {
            self.greet(member);
        }
    }

    pub(super) fn greet(&mut self, member: Member) {
        let is_admitted = self.is_admitted();
        self.send(member, Message::Hello { is_admitted });
    }

    /// Tells one that is not in our view so.
    ///
    /// A newcomer may yet come in with a view that we have not seen, or that a later sequencer
    /// brings back. If its link were ended, the two could then be members that doubt each other,
    /// and one would be cut off with nothing wrong in the network.
    pub(super) fn turn_away(&mut self, peer: Member, was_admitted: bool) {
        match was_admitted || self.verdict_on(peer).is_some() {
            true => self.outputs.push(Output::Disconnect(peer)),
            false => self.send(peer, Message::Dismiss),
        }
    }

    fn survivors(&self) -> Vec<Member> {
        let members = self.term.members.iter().copied();
        members
            .filter(|one| self.verdict_on(*one).is_none())
            .collect()
    }

    fn uncommitted_views(&self) -> impl Iterator<Item = &View> {
        self.log.iter().filter_map(|entry| match entry {
            Entry::View(view) => Some(view),
            Entry::Sent(..) => None,
        })
    }

    /// The views that may be the last one committed anywhere.
    fn views(&self) -> impl Iterator<Item = &[Member]> {
        let later = self.uncommitted_views().map(|view| &view.members[..]);
        later.chain([&self.committed_state.members[..]])
    }

    /// Whether the rest of each view could not go on as well: it is less than half, or is half and
    /// lacks the oldest, or has all ended.
    fn check_quorum(&self, survivors: &[Member]) -> Result<(), Stop> {
        let has_ended = |member: &Member| match self.verdict_on(*member) {
            Some(verdict) => verdict == Verdict::Ended,
            None => (self.uncommitted_views()).any(|view| view.ended.contains(member)),
        };
        let is_quorum = |view: &[Member]| {
            let rest = || view.iter().filter(|member| !survivors.contains(member));
            let is_oldest = |member| Some(member) == view.first();
            let weight = 2 * rest().count() + usize::from(rest().any(is_oldest));
            weight <= view.len() || rest().all(has_ended)
        };
        match (self.views().all(is_quorum), self.is_admitted()) {
            (true, _) => Ok(()),
            (false, true) => Err(Stop::CutOff),
            (false, false) => Err(Stop::NotAdmitted),
        }
    }
}
