//! What is done when a peer does not answer: probing, searching, and giving up.

use mbcf_proto::Fault;

use super::{Peer, PeerTimeout, SUSPICIOUS};
use crate::Nanos;
use crate::context::Context;
use crate::peer::Discovery;

impl Peer {
    /// The peer has done something that we were waiting for.
    #[inline]
    pub(super) fn progressed(&mut self, now: Nanos) {
        if self.peer_timeout.misses() > 0 {
            self.recovered(now);
        }
        self.peer_timeout = PeerTimeout::default();
    }

    #[cold]
    fn recovered(&mut self, now: Nanos) {
        let (waited, since_probe) = self.peer_timeout.elapsed(now);
        if let Some(channel) = &mut self.channel {
            channel.sender.recovered(waited, since_probe);
            self.path.resume_if_unproven();
        }
    }

    #[cold]
    pub(super) fn time_out(&mut self, waited: Nanos, cx: &mut Context, discovery: &mut Discovery) {
        let usual = cx.config.peer_timeout;
        let longest = match self.has_patient_task {
            true => cx.tasks.longest_peer_timeout().max(usual),
            false => usual,
        };
        if waited >= longest {
            if self.is_waiting() {
                log::warn!("{} does not answer; its operations fail", self.endpoint);
            }
            return self.reset(Fault::PeerLost, cx);
        } else if self.peer_timeout.has_passed_multiple_of(usual) {
            self.fail_impatient(waited, cx);
        }
        self.check_path(cx);
        let Some(channel) = &mut self.channel else {
            return;
        };
        cx.counters.timeouts += 1;
        channel.probe(self.peer_timeout.misses(), cx);
        if self.peer_timeout.misses() >= SUSPICIOUS {
            discovery.seek(self, cx);
        }
    }

    /// Fails the operations of the tasks that do not wait as long as `waited`, and keeps the others.
    fn fail_impatient(&mut self, waited: Nanos, cx: &mut Context) {
        let patient = cx.tasks.seats_waiting_longer_than(waited);
        let is_impatient = |seat| !patient.contains(&seat);
        if let Some(channel) = &mut self.channel {
            channel.fail_tasks(is_impatient, Fault::PeerLost, cx);
        }
        self.abandon_queued(is_impatient, (Fault::PeerLost, Fault::Unreachable), cx);
    }

    /// Ends the queued operations of the tasks that `is_chosen` picks by seat, with the first fault
    /// if they have begun and with the second if not.
    pub(super) fn abandon_queued(
        &mut self,
        is_chosen: impl Fn(u16) -> bool,
        (sent, unsent): (Fault, Fault),
        cx: &mut Context,
    ) {
        let mut kept = 0;
        while let Some(ticket) = self.flows.front().filter(|_| kept < self.flows.len()) {
            if !is_chosen(ticket.seat) {
                kept += 1;
                self.flows.rotate();
                continue;
            }
            let (operation, _) = cx.tasks.operation(ticket);
            let fault = if operation.has_begun() { sent } else { unsent };
            self.flows.pop(operation.next);
            cx.tasks.abandon(ticket, fault, &mut cx.counters);
        }
    }

    /// At a timeout: goes over to smaller frames if the peer keeps answering and a large one never
    /// reaches it.
    fn check_path(&mut self, cx: &mut Context) {
        let Some(channel) = self.channel.as_mut().filter(|it| it.takes_fragments()) else {
            return;
        };
        let sender = &channel.sender;
        let Some((size, repeats)) = sender.oldest_on_link() else {
            return;
        };
        let refusals = self.path.count_refusal(sender.oldest());
        if size > sender.frame_size() && refusals > 0 {
            channel.cut_oversized();
        } else if self.path.has_shrunk(size, repeats) {
            self.prove_path_again(cx);
        }
    }

    /// Starts again from small frames. Fails with a peer that cannot take fragments, since frames
    /// that have been made cannot otherwise be cut smaller.
    pub fn prove_path_again(&mut self, cx: &mut Context) {
        match &mut self.channel {
            Some(channel) if !channel.takes_fragments() => self.reset(Fault::PeerReset, cx),
            Some(channel) => {
                self.path.forget_size();
                let ours = cx.capacity(channel.route.address);
                channel.sender.allow(self.path.allowed(ours));
                channel.cut_oversized();
            }
            None => self.path.forget_size(),
        }
    }
}
