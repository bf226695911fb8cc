//! Moving operations on, waiting for them, and noticing that a peer has gone.

use std::time::Duration;

use mbcf_engine::Nanos;
use mbcf_shm::Span;

use super::{Core, Endpoint, FIFO_BYTES, PeerIndex};
use crate::record::{Header, Reader};
use crate::{Completion, Error};

/// How often a silent peer that is waited for is probed.
const PROBE_PERIOD: Nanos = Nanos::millis(500);

/// The most records that one progress acts on, so that a flood cannot keep it from returning.
const BATCH: usize = 256;

/// The most while a peer waits to be given up: more than the FIFO can hold.
const FIFO_RECORDS: usize = FIFO_BYTES / size_of::<Header>();

/// The longest that a closing endpoint goes on. Only a peer that is alive and reads nothing takes
/// so long.
const LINGER: Duration = Duration::from_secs(10);

impl<T: Clone> Endpoint<T> {
    /// Acts on what has arrived and sends what can be sent, without waiting. Returns whether
    /// anything happened.
    #[inline]
    pub fn progress(&mut self) -> bool {
        let polled = self.core.cx.outlet.task.poll();
        self.advance(polled.map_err(Error::from))
    }

    /// The rest of [`Endpoint::progress`], given what polling the task gave.
    #[doc(hidden)]
    #[inline]
    pub fn advance(&mut self, polled: Result<Nanos, Error>) -> bool {
        let core = &mut self.core;
        let (completions, failed_peers) = (core.cx.completions.len(), core.failed_peers.len());
        let (mut records, mut failure) = (0, polled.map(|now| core.cx.outlet.now = now).err());
        // What a peer sent before it went must be read before it is given up, whoever else sends.
        let is_burying = failed_peers > 0 || failure.is_some();
        let most = if is_burying { FIFO_RECORDS } else { BATCH };
        let has_receives = core.board.has_single_receives();
        while records < most {
            match self.fifo.arrived() {
                Ok(Some(record)) => {
                    let (sender, pieces) = (record.sender(), record.pieces());
                    core.take_record(sender.node, sender.task, Reader(pieces.map(Span::source)));
                }
                Ok(None) => {
                    let Some(record) = core.cx.looped.pop_front() else {
                        break;
                    };
                    let own = core.cx.outlet.address.fifo();
                    core.take_record(own.node(), own.task(), record[..].into());
                }
                Err(error) => {
                    failure = Some(error.into());
                    break;
                }
            }
            records += 1;
            // Once its last receive has matched, the program is likely to post the next. A message
            // that is left in the FIFO until then is copied once instead of twice.
            if has_receives && !is_burying && !core.board.has_single_receives() {
                break;
            }
        }
        if failed_peers > 0 || failure.is_some() {
            core.give_up_peers(failed_peers, failure);
        }
        if core.cx.outlet.now >= core.probe_at {
            core.probe();
        }
        let reaped = !core.busy.is_empty() && core.attend(core.cx.completions.len() > completions);
        reaped
            || records > 0
            || !core.cx.looped.is_empty()
            || core.cx.completions.len() > completions
    }

    /// The oldest completion that has not been taken. It makes no progress.
    #[inline]
    pub fn take_completion(&mut self) -> Option<Completion<T>> {
        self.core.cx.completions.pop_front()
    }

    /// Waits at most `timeout` for any operation to complete. [`Duration::MAX`] is for ever.
    pub fn wait(&mut self, timeout: Duration) -> Option<Completion<T>> {
        self.wait_for(timeout, |_| true)
    }

    /// As [`wait`](Self::wait), for an operation whose token is `chosen`.
    pub fn wait_for(
        &mut self,
        timeout: Duration,
        mut chosen: impl FnMut(&T) -> bool,
    ) -> Option<Completion<T>> {
        let mut seen = 0;
        self.wait_until(timeout, |endpoint| {
            let completions = &mut endpoint.core.cx.completions;
            let unseen = std::mem::replace(&mut seen, completions.len())..completions.len();
            let position = unseen
                .into_iter()
                .find(|at| chosen(&completions[*at].token))?;
            completions.remove(position)
        })
    }

    /// Makes progress until `check` gives something, for at most `timeout`. With
    /// [`probe`](Self::probe) as the check, this is a blocking probe. It returns early if the task
    /// has lost its daemon.
    pub fn wait_until<R>(
        &mut self,
        timeout: Duration,
        mut check: impl FnMut(&mut Self) -> Option<R>,
    ) -> Option<R> {
        if let Some(found) = check(self) {
            return Some(found);
        }
        let mut start = None;
        loop {
            let (worked, now) = (self.progress(), self.core.cx.outlet.now);
            let waited = now - *start.get_or_insert(now);
            let (found, left) = (check(self), timeout.saturating_sub(waited.into()));
            if found.is_some() || left.is_zero() || self.core.peer_error.is_some() {
                return found;
            }
            // The check may have started something that only progress moves on.
            if !worked && self.core.failed_peers.is_empty() && self.core.cx.looped.is_empty() {
                self.rest(left);
            }
        }
    }

    /// Waits for a record, the end of an operation or a timer.
    fn rest(&mut self, timeout: Duration) {
        let (core, fifo) = (&self.core, &mut self.fifo);
        let timers = core
            .busy
            .iter()
            .filter_map(|index| core.peers[index.0].link.deadline());
        let timer = timers.fold(core.probe_at, Nanos::min) - core.cx.outlet.now;
        let task = &core.cx.outlet.task;
        // The next progress finds whatever ended the wait.
        _ = task.wait_until(timeout.min(timer.into()), || {
            fifo.arrived()
                .map_or(true, |record| record.map(|record| record.keep()).is_some())
                || (!core.busy.is_empty() && task.ended() != core.reaped)
        });
    }
}

impl<T: Clone> Core<T> {
    /// Reaps and pumps the busy peers. Returns whether any operation of the task has ended.
    ///
    /// When the program has something `urgent` to see, reaping waits for the next call.
    #[inline]
    fn attend(&mut self, urgent: bool) -> bool {
        self.put_off = urgent && !self.put_off;
        let ended = if self.put_off {
            self.reaped
        } else {
            self.cx.outlet.task.ended()
        };
        let reap = std::mem::replace(&mut self.reaped, ended) != ended;
        let (peers, cx, failed_peers) = (&mut self.peers, &mut self.cx, &mut self.failed_peers);
        self.busy.retain(|index| {
            let peer = &mut peers[index.0];
            if peer.peer_error.is_none() {
                let reaped = if reap { peer.reap(cx) } else { Ok(()) };
                if let Err(error) = reaped.and_then(|()| peer.pump(cx)) {
                    failed_peers.push((*index, error));
                }
            }
            peer.listed = peer.peer_error.is_none() && peer.is_busy();
            peer.listed
        });
        self.cx.outlet.send(true);
        reap
    }

    /// An operation on a dead peer fails by itself, but waiting for one sends nothing.
    #[cold]
    fn probe(&mut self) {
        self.probe_at = self.cx.outlet.now + PROBE_PERIOD;
        for source in self.board.sources() {
            if let Some(index) = self.index.get(&source) {
                self.peers[index.0].tried = true;
            }
        }
        for index in (0..self.peers.len()).map(PeerIndex) {
            let peer = &mut self.peers[index.0];
            peer.farewell.pursue(&mut self.cx.outlet, peer.link.address);
            let awaited = std::mem::take(&mut peer.tried) || peer.is_awaited();
            if !std::mem::take(&mut peer.spoke) && awaited && peer.peer_error.is_none() {
                let outcome = peer.probe(&mut self.cx);
                self.check(index, outcome);
                self.list(index);
            }
        }
    }

    /// Gives up the first `count` failed peers, and with a `failure` of the task all others.
    #[cold]
    fn give_up_peers(&mut self, count: usize, failure: Option<Error>) {
        let mut dead: Vec<_> = self.failed_peers.drain(..count).collect();
        if let Some(error) = failure.filter(|_| self.peer_error.is_none()) {
            dead.extend((0..self.peers.len()).map(|index| (PeerIndex(index), error.clone())));
            self.fail_receives(None, &error);
            self.peer_error = Some(error);
        }
        for (index, error) in dead {
            let peer = &mut self.peers[index.0];
            if peer.peer_error.is_some() {
                continue;
            }
            peer.peer_error = Some(error.clone());
            peer.fail(&mut self.cx, &error);
            let source = peer.link.address;
            self.fail_receives(Some(source), &error);
            for receipt in self.peers[index.0].inbound.abandon() {
                self.finish(receipt, Err(error.clone()));
            }
        }
    }
}

/// A send has completed once its record has left, but that may yet be refused and need repeating.
impl<T: Clone> Drop for Endpoint<T> {
    fn drop(&mut self) {
        if !self.core.busy.is_empty() && self.core.cx.outlet.task.poll().is_ok() {
            self.core.cx.outlet.task.request_ack();
            self.wait_until(LINGER, |endpoint| {
                endpoint.core.busy.is_empty().then_some(())
            });
        }
    }
}
