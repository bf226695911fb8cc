//! The end of a run: the network heals, everything must complete, and the record is checked.

use std::collections::BTreeSet;

use mbcf_proto::Nanos;

use super::model::{self, Party, Sent, Wish};
use super::programs::Programs;
use super::world::{TASKS, World};
use crate::Error;

/// Long enough for every timeout to run out, twice over.
const LIMIT: Nanos = Nanos::millis(60_000);

/// What the manual gives for a sender's share of a FIFO, and for a message besides its data.
const FIFO_SHARE: usize = 512 << 10;
const MESSAGE_COST: usize = 128;

/// The tag of the last messages, which no earlier receive accepts.
const ROLL_CALL: Option<u64> = Some(1 << 62);

impl World {
    pub fn heal_and_check(&mut self) {
        self.cluster.borrow_mut().network.heal();
        self.roles
            .iter_mut()
            .for_each(|role| role.wakes_at = Nanos(0));
        let hidden = std::mem::take(&mut self.behind_floods);
        self.require("a flood hides a message", |programs| {
            programs.have_ended(&hidden)
        });
        // Whatever was sent before has arrived once these have.
        self.call_the_roll();
        let parties = self.parties();
        parties.iter().for_each(|party| self.programs.drain(*party));
        self.require("a send or a claim hangs", |programs| {
            programs.unfinished_sends().next().is_none()
        });
        self.require("an access hangs", |programs| {
            let mut all = programs.windows.accesses.iter();
            all.all(|it| it.succeeded.is_some() || programs.all[it.by.0].endpoint.is_none())
        });
        // A close would hide what the receives that are left have matched.
        for look in 0..self.programs.looks.len() {
            if parties.contains(&self.programs.looks[look].by) {
                self.programs.cancel(look);
            }
        }
        self.require("a receive hangs", |programs| {
            let mut looks = programs.looks.iter();
            looks.all(|look| look.has_ended || !parties.contains(&look.by))
        });
        self.check_losses();
        self.check_nothing_vanished();
        self.programs.check_windows();
        for party in (0..self.programs.all.len()).map(Party) {
            model::check(party, &self.programs.messages, &self.programs.looks);
            self.check_credits(party);
        }
        // New endpoints reach each other, though the first may only find out that a channel is dead.
        for _ in 0..2 {
            self.programs.losses.clear();
            self.parties()
                .into_iter()
                .for_each(|party| self.reopen(party));
            self.call_the_roll();
        }
        assert!(
            self.programs.losses.is_empty(),
            "{:?}",
            self.programs.losses
        );
    }

    fn parties(&self) -> Vec<Party> {
        self.roles.iter().map(|role| role.party).collect()
    }

    #[track_caller]
    fn require(&mut self, complaint: &str, is_done: impl FnMut(&mut Programs) -> bool) {
        assert!(self.run(LIMIT, is_done), "{complaint}");
    }

    /// Every party hears from every party there has been, or learns that it never will.
    fn call_the_roll(&mut self) {
        let (parties, mut looks) = (self.parties(), Vec::new());
        for &to in &parties {
            for from in (0..self.programs.all.len()).map(Party) {
                let is_present = parties.contains(&from);
                let has_written = |sent: &Sent| (sent.from, sent.to) == (from, to);
                if is_present {
                    self.programs.send(Sent::new(from, to, ROLL_CALL, 8), false);
                } else if !self.programs.messages.iter().any(has_written) {
                    continue;
                }
                let (from, tag, ignore) = (Some(from), ROLL_CALL, 0);
                looks.push(
                    self.programs
                        .receive(to, Wish { from, tag, ignore }, 8, None),
                );
            }
        }
        self.require(
            "a receive waits for a peer that will never send",
            |programs| programs.have_ended(&looks),
        );
    }

    /// A send that succeeded may be lost only with an endpoint, or between two that have given
    /// each other up. Even then a receiver must have had what was confirmed.
    fn check_nothing_vanished(&mut self) {
        for (number, sent) in self.programs.messages.iter().enumerate() {
            let [from, to] = [sent.from, sent.to].map(|party| &self.programs.all[party.0]);
            let is_pair = |loss: &(Party, Party, _)| (loss.0, loss.1) == (sent.to, sent.from);
            let is_severed =
                self.could_part(sent.from, sent.to) && self.programs.losses.iter().any(is_pair);
            let could_be_lost =
                is_severed || !from.task.is_alive() || self.impatient.contains(&sent.from);
            let is_owed = !could_be_lost || sent.confirmed;
            let vanished =
                to.is_running() && sent.succeeded == Some(true) && sent.known_at.is_none();
            assert!(
                !(is_owed && vanished),
                "message {number} vanished: {sent:?}"
            );
            let is_undelivered = self.programs.undelivered.contains(&number);
            let may_fail = could_be_lost || !to.is_running() || sent.succeeded != Some(true);
            assert!(!is_undelivered || may_fail, "message {number}: {sent:?}");
        }
    }

    /// Whether two that both live could have lost their channel. The first contact with an engine
    /// that has restarted may be what finds out that the old channel is dead.
    fn could_part(&self, one: Party, other: Party) -> bool {
        let is_heir = |party: Party| self.programs.all[party.0].task.index() >= TASKS;
        self.was_cut || is_heir(one) || is_heir(other)
    }

    fn check_losses(&self) {
        for (party, peer, error) in &self.programs.losses {
            let has_cause = match error {
                Error::Task(_) => !self.programs.all[party.0].task.is_alive(),
                Error::PeerGone(_) => {
                    self.could_part(*party, *peer) || !self.programs.all[peer.0].is_running()
                }
                _ => false,
            };
            assert!(has_cause, "{party:?} lost {peer:?} for no reason: {error}");
        }
    }

    fn check_credits(&self, party: Party) {
        let messages = self.programs.messages.iter().filter(|it| it.to == party);
        let senders: BTreeSet<_> = messages.clone().map(|sent| sent.from).collect();
        let beyond = messages.count() * MESSAGE_COST + senders.len() * FIFO_SHARE;
        let most = self.programs.all[party.0].limit.saturating_add(beyond);
        let counters = self.programs.all[party.0].counters;
        assert!(
            counters.unexpected_peak <= most as u64,
            "{party:?}: {counters}"
        );
        let fifo_suffices = self.programs.all.len() <= 4;
        assert!(
            !fifo_suffices || counters.records_repeated == 0,
            "{party:?}: {counters}"
        );
    }
}

impl Programs {
    fn have_ended(&self, looks: &[usize]) -> bool {
        let mut looks = looks.iter().map(|look| &self.looks[*look]);
        looks.all(|look| look.has_ended || self.all[look.by.0].endpoint.is_none())
    }

    fn unfinished_sends(&self) -> impl Iterator<Item = &Sent> {
        let is_open = |sent: &&Sent| self.all[sent.from.0].endpoint.is_some();
        let unfinished = self.messages.iter().filter(|sent| sent.succeeded.is_none());
        unfinished.filter(is_open)
    }

    /// Receives every message that waits at a party.
    fn drain(&mut self, party: Party) {
        for tag in [None, Some(0)] {
            let (from, ignore) = (None, u64::MAX);
            while self.peek(party, Wish { from, tag, ignore }, true) {}
        }
        while let Some((_, claim)) = self.all[party.0].claims.last() {
            self.redeem(party, Some(claim.message().len));
        }
    }

    /// Closes the endpoint of a task that has gone. All its operations must have ended by then.
    pub fn wind_up(&mut self, party: Party) {
        self.progress(party);
        self.drain(party);
        let mut looks = self.looks.iter().filter(|look| look.by == party);
        assert!(
            looks.all(|look| look.has_ended),
            "a receive outlives its task"
        );
        let sends = self.unfinished_sends().any(|sent| sent.from == party);
        assert!(!sends, "a send outlives its task");
        self.all[party.0].endpoint = None;
    }
}
