//! Within a term: entries go down the tree, acknowledgements up, and commits down again.

use super::entry::{Body, Entry, Index};
use super::message::Message;
use super::{Machine, Protocol, Stop, nonsense};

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
