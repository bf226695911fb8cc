//! Closing an endpoint without losing what it has sent.

use std::time::Duration;

use super::{Core, Endpoint};
use crate::peer::Peer;
use crate::record::{Kind, Record};

/// The longest that a dropped endpoint goes on: a daemon's default timeout for a silent peer. Only
/// a peer that is alive and reads nothing takes so long.
const LINGER: Duration = Duration::from_secs(10);

impl<T: Clone> Endpoint<T> {
    /// Starts an orderly close. Peers are made to take every message that has been sent, whether
    /// they have a receive for it or not, and are then told. Start no operation after this, and
    /// make progress for as long as it [`is_busy`](Self::is_busy).
    #[doc(hidden)]
    pub fn begin_close(&mut self) {
        // A peer that is closing too must not wait for room that will never be made.
        self.set_unexpected_limit(usize::MAX);
        let core = &mut self.core;
        for index in core.peers.indices() {
            if core.peers[index].failure.is_none() {
                core.peers[index].close();
                core.transmit(index);
            }
        }
        core.cx.tx.flush();
        core.cx.tx.task.request_ack();
    }
}

impl<T: Clone> Core<T> {
    /// Follows the records that were injected with one whose end shows that they have landed.
    fn track_injected(&mut self) {
        for index in self.peers.indices() {
            let Peer {
                route, liveness, ..
            } = &mut self.peers[index];
            if route.has_untracked && !liveness.has_closed {
                route.send(&mut self.cx, Record::bare(Kind::Credit));
                self.list(index);
            }
        }
    }
}

/// A send has completed once its record has left, but that may yet be refused and need repeating.
impl<T: Clone> Drop for Endpoint<T> {
    fn drop(&mut self) {
        self.core.track_injected();
        if self.is_busy() && self.core.cx.tx.task.poll().is_ok() {
            self.core.cx.tx.task.request_ack();
            self.wait_until(LINGER, |endpoint| (!endpoint.is_busy()).then_some(()));
        }
        for peer in &mut self.core.peers.all {
            peer.route.abandon(&self.core.cx.tx.task);
        }
    }
}
