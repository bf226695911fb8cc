//! Noticing that a peer is slow or has gone, and ending what waits for it.

use mbcf_proto::Nanos;

use super::{Core, Endpoint};
use crate::queues::Receive;
use crate::record::{Kind, Record};
use crate::selector::PeerIndex;
use crate::{Delay, Error};

/// How often a silent peer that is waited for is probed: soon enough for a person to call the
/// report of a death immediate.
const PROBE_PERIOD: Nanos = Nanos::millis(500);

/// The rounds of probes after which a [`Delay`] is reported: three seconds, which is longer than
/// a few retransmissions or a failover take.
const DELAY_ROUNDS: u32 = 6;

impl<T: Clone> Endpoint<T> {
    /// Has it treat a peer that has [closed](Self::begin_close) as MPI treats a rank that has
    /// finalized: receives from it wait on, and short sends to it succeed. A peer that vanishes
    /// without ever having answered may have closed too, so receives from it also wait on.
    #[doc(hidden)]
    pub fn outlive_peers(&mut self) {
        self.core.cx.outlives_peers = true;
    }

    /// Has it keep the delays that it notices, for [`take_delay`](Self::take_delay).
    #[doc(hidden)]
    pub fn watch_delays(&mut self) {
        self.core.delays.get_or_insert_default();
    }

    /// Fails all that is under way, and every later operation.
    #[doc(hidden)]
    pub fn fail(&mut self, error: Error) {
        self.core.fail(error);
    }

    /// The oldest delay that has not been taken.
    #[doc(hidden)]
    #[inline]
    pub fn take_delay(&mut self) -> Option<Delay> {
        self.core.delays.as_mut()?.pop_front()
    }
}

impl<T: Clone> Core<T> {
    pub(super) fn report(&mut self, delay: Delay) {
        if let Some(delays) = &mut self.delays {
            delays.push_back(delay);
        }
    }

    /// An operation on a dead peer fails by itself, but waiting for one sends nothing.
    #[cold]
    pub(super) fn probe(&mut self) {
        self.probe_at = self.cx.now + PROBE_PERIOD;
        self.attend_at = Nanos(0);
        for index in self.posted.iter().filter_map(|(_, it)| it.selector.source) {
            self.peers[index].liveness.was_tried = true;
        }
        for index in self.peers.indices() {
            let peer = &mut self.peers[index];
            if peer.failure.is_some() {
                peer.send_abort(&mut self.cx);
                continue;
            }
            if peer.reap(&mut self.cx) {
                self.probe_peer(index);
            }
            self.transmit(index);
        }
    }

    fn probe_peer(&mut self, index: PeerIndex) {
        self.count_delays(index);
        let peer = &mut self.peers[index];
        let is_awaited = std::mem::take(&mut peer.liveness.was_tried) || peer.is_awaited(&self.cx);
        let liveness = &mut peer.liveness;
        if std::mem::take(&mut liveness.spoke) || !is_awaited {
            return;
        }
        // A peer that has answered will say when it closes, so its death can be told from that.
        if self.cx.outlives_peers && !liveness.is_known && !liveness.was_pinged {
            liveness.was_pinged = true;
            peer.route.send(&mut self.cx, Record::bare(Kind::Ping));
        }
        peer.probe(&mut self.cx);
    }

    fn count_delays(&mut self, index: PeerIndex) {
        let peer = &mut self.peers[index];
        let (route, liveness) = (&peer.route, &mut peer.liveness);
        let count = |rounds: &mut u32, goes_on: bool| {
            *rounds = if goes_on { rounds.saturating_add(1) } else { 0 };
            *rounds == DELAY_ROUNDS
        };
        let is_silent = !std::mem::take(&mut liveness.acknowledged) && route.has_operations();
        let is_limited = peer.outbound.waits_on_limit(route);
        let delays = [
            count(&mut liveness.silent_rounds, is_silent).then_some(Delay::Silent(route.address)),
            count(&mut liveness.limited_rounds, is_limited)
                .then_some(Delay::AtLimit(route.address)),
        ];
        delays.into_iter().flatten().for_each(|it| self.report(it));
    }

    /// Ends everything that waits for a peer.
    #[cold]
    pub(super) fn give_up(&mut self, index: PeerIndex, error: Error) {
        let peer = &mut self.peers[index];
        if peer.failure.is_some() {
            return;
        }
        peer.fail(&mut self.cx, &error);
        let is_from_it = |receive: &Receive<T>| receive.selector.source == Some(index);
        self.withdraw_all(|it| is_from_it(it) && it.is_cancelled, &Error::Cancelled);
        if self.peers[index].receive_failure(&self.cx).is_some() {
            self.withdraw_all(is_from_it, &error);
        }
        self.announce_room();
    }

    /// Ends everything, as when the task has failed.
    #[cold]
    pub(super) fn fail(&mut self, error: Error) {
        if self.failure.is_none() {
            for index in self.peers.indices() {
                self.give_up(index, error.clone());
            }
            self.withdraw_all(|_| true, &error);
            self.failure = Some(error);
        }
    }
}
