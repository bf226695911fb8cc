//! Moving operations on, and waiting for them.

use std::cell::RefCell;
use std::time::Duration;

use mbcf_proto::Nanos;
use mbcf_shm::wake::Events;
use mbcf_user::Handle;
use mbcf_user::raw::Delivery;

use super::{Core, Endpoint, FIFO_BYTES};
use crate::address::VERSION;
use crate::record::{Header, Kind, Record};
use crate::{Address, Completion, Error};

/// The most records that one progress acts on, so that a flood cannot keep it from returning.
/// Beside so many, the rest of a progress costs next to nothing.
const BATCH: usize = 256;

/// The most while a peer waits to be given up: more than the FIFO or a ring can hold.
const FIFO_RECORDS: usize = FIFO_BYTES / size_of::<Header>();

/// How often the ends of records are looked for. They matter only if a record was refused, and
/// that is not repeated sooner than this anyway.
const ATTEND_PERIOD: Nanos = Nanos::micros(50);

/// How much longer that waits while every progress has a completion, which the program should hear
/// of first: short beside the timeouts of anything that it could find.
const ATTEND_DELAY: Nanos = Nanos::millis(1);

/// How long a wait polls the rings before it has their senders wake it, which costs each an
/// operation. It is well within the time for which a waiting task spins anyway.
const RING_POLL: Duration = Duration::from_micros(100);

impl<T: Clone> Endpoint<T> {
    /// Acts on what has arrived and sends what can be sent, without waiting. Returns whether
    /// anything happened.
    #[inline]
    pub fn progress(&mut self) -> bool {
        let core = RefCell::new(&mut self.core);
        let consume = |it: &Delivery<'_>| core.borrow_mut().consume(&self.inbox, it).is_some();
        let polled = self.task.poll_handling(Events::empty(), Some(&consume));
        self.advance(&polled.map_err(Error::from))
    }

    /// The rest of [`Endpoint::progress`], given what polling the task gave.
    #[doc(hidden)]
    #[inline]
    pub fn advance(&mut self, polled: &Result<Nanos, Error>) -> bool {
        let completions = self.core.cx.completions.len();
        let mut worked = match polled {
            Ok(now) if self.core.cx.failing.is_empty() => {
                self.core.cx.now = *now;
                self.has_records() && self.take_records(BATCH, self.core.posted.has_singles())
            }
            _ => self.take_last_records(polled),
        };
        let core = &mut self.core;
        if core.cx.now >= core.probe_at {
            core.probe();
            worked |= core
                .delays
                .as_ref()
                .is_some_and(|delays| !delays.is_empty());
        }
        let has_consumed = std::mem::take(&mut core.has_consumed);
        let has_news = has_consumed || core.cx.completions.len() > completions;
        let delay = ATTEND_DELAY * u64::from(has_news);
        if core.cx.tx.awaits_ending || core.cx.now >= core.attend_at + delay {
            worked |= core.attend();
        }
        core.cx.tx.flush();
        worked
            || has_news
            || !core.cx.loopback.is_empty()
            || core.cx.completions.len() > completions
    }

    /// Acts on at most `most` records, and returns whether there were any.
    ///
    /// Once its last receive has matched, the program is likely to post the next. A message that
    /// is left in the FIFO until then is copied once instead of twice, so this `may_stop` there.
    #[inline(never)]
    fn take_records(&mut self, most: usize, may_stop: bool) -> bool {
        let (core, mut count) = (&mut self.core, 0);
        while count < most {
            match self.inbox.take(|sender, it| core.take_record(sender, it)) {
                Ok(true) => {}
                Ok(false) if core.take_looped_record() => {}
                Ok(false) => break,
                Err(error) => {
                    core.fail(error);
                    break;
                }
            }
            count += 1;
            if may_stop && !core.posted.has_singles() && !core.cx.completions.is_empty() {
                break;
            }
        }
        if !core.due_rings.is_empty() {
            self.offer_rings();
        }
        count > 0
    }

    #[cold]
    fn offer_rings(&mut self) {
        let core = &mut self.core;
        for index in std::mem::take(&mut core.due_rings) {
            let (peer, own) = (&mut core.peers[index], core.cx.tx.address);
            let address = peer.route.address;
            if address.node() == own.node()
                && address != own
                && peer.failure.is_none()
                && let Some(locator) = self.inbox.add_ring(index, address)
            {
                (peer.route).send(&mut core.cx, Record::new(Kind::Ring, &locator));
                core.list(index);
            }
        }
    }

    /// Whether a record waits to be acted on.
    #[doc(hidden)]
    #[inline]
    pub fn has_records(&self) -> bool {
        !(self.inbox.is_empty() && self.core.cx.loopback.is_empty())
    }

    /// What a peer sent before it failed must be read before it is given up, whoever else sends.
    #[cold]
    fn take_last_records(&mut self, polled: &Result<Nanos, Error>) -> bool {
        let failing = std::mem::take(&mut self.core.cx.failing);
        self.core.cx.now = *polled.as_ref().unwrap_or(&self.core.cx.now);
        let worked = self.take_records(FIFO_RECORDS * (1 + self.inbox.rings()), false);
        for (index, error) in failing {
            self.core.give_up(index, error);
            self.inbox.remove_ring(index);
        }
        if let Err(error) = polled {
            self.core.fail(error.clone());
        }
        worked
    }

    /// The oldest completion that has not been taken. It makes no progress.
    #[inline]
    pub fn take_completion(&mut self) -> Option<Completion<T>> {
        self.core.cx.completions.pop_front()
    }

    /// Whether it has a completion or a notice to be taken.
    #[doc(hidden)]
    #[inline]
    pub fn has_news(&self) -> bool {
        !(self.core.cx.completions.is_empty() && self.core.notices.is_empty())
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
            let (worked, now) = (self.progress(), self.core.cx.now);
            let waited = now - *start.get_or_insert(now);
            let (found, left) = (check(self), timeout.saturating_sub(waited.into()));
            if found.is_some() || left.is_zero() || self.core.failure.is_some() {
                return found;
            }
            if !worked {
                self.rest(left);
            }
        }
    }

    /// Waits for a record, the end of an operation or a timer.
    fn rest(&mut self, timeout: Duration) {
        let timer = self.deadline() - self.core.cx.now;
        let is_due = || self.has_records() || self.core.has_ended_operations();
        let (task, timeout) = (&self.core.cx.tx.task, timeout.min(timer.into()));
        let polled = timeout.min(RING_POLL * u32::from(self.inbox.rings() > 0));
        // The next progress finds whatever ended the wait.
        if polled.is_zero() || task.wait_until(polled, is_due).is_err() {
            self.inbox.rest();
            _ = task.wait_until(timeout - polled, is_due);
        }
        self.attend_next();
    }

    /// When progress is next needed, if no record arrives and no operation ends.
    #[doc(hidden)]
    pub fn deadline(&self) -> Nanos {
        let core = &self.core;
        if !(core.cx.failing.is_empty() && core.cx.loopback.is_empty()) {
            return core.cx.now;
        }
        let timers = (core.busy.iter()).filter_map(|index| core.peers[*index].route.deadline());
        timers.fold(core.probe_at, Nanos::min)
    }

    /// Whether a record waits to be acted on, or anything to be sent.
    #[doc(hidden)]
    pub fn has_work(&self) -> bool {
        let Core { peers, cx, .. } = &self.core;
        self.has_records() || self.core.busy.iter().any(|it| peers[*it].has_work(cx))
    }

    /// Whether it has something to send, or something sent that is not known to have landed.
    #[doc(hidden)]
    pub fn is_busy(&self) -> bool {
        !self.core.busy.is_empty()
    }

    /// For a caller that is going to make progress once more and then sleep. That progress then
    /// looks for ended operations, and any later record counts as an event of the task.
    #[doc(hidden)]
    pub fn prepare_to_sleep(&mut self) {
        self.inbox.rest();
        self.attend_next();
    }

    /// Has the next progress look at the busy peers.
    pub(super) fn attend_next(&mut self) {
        self.core.attend_at = Nanos(0);
    }
}

impl<T: Clone> Core<T> {
    fn has_ended_operations(&self) -> bool {
        self.ended() != self.reaped || self.cx.tx.has_failed_injection()
    }

    /// The task's count of ended operations, unless none of those can be ours.
    fn ended(&self) -> u64 {
        match self.busy.is_empty() {
            true => self.reaped,
            false => self.cx.tx.task.ended(),
        }
    }

    /// Reaps the busy peers' operations, and sends what has waited. Returns whether any operation
    /// of the task has ended.
    #[inline(never)]
    fn attend(&mut self) -> bool {
        let is_due = self.cx.now >= self.attend_at;
        if is_due {
            self.attend_at = self.cx.now + ATTEND_PERIOD;
        }
        let ended = self.ended();
        let has_ended = std::mem::replace(&mut self.reaped, ended) != ended;
        if !has_ended && !is_due {
            return false;
        }
        let (peers, cx) = (&mut self.peers, &mut self.cx);
        cx.tx.awaits_ending = false;
        self.busy.retain(|index| {
            let peer = &mut peers[*index];
            if peer.failure.is_none() {
                if (!has_ended || peer.reap(cx)) && peer.has_work(cx) {
                    peer.transmit(cx);
                }
                cx.tx.awaits_ending |= peer.route.awaits_ending();
            }
            peer.is_listed = peer.failure.is_none() && peer.is_busy(cx);
            peer.is_listed
        });
        // An operation that has been reaped ended after the records that were injected before it.
        self.take_failed_injections() || has_ended
    }

    /// Returns whether there were any.
    fn take_failed_injections(&mut self) -> bool {
        let failures = self.cx.tx.take_failed_injections();
        let has_any = !failures.is_empty();
        for failed in failures {
            let to = &failed.injection;
            let fifo = Handle::new(to.node, to.task, to.key, to.fifo, 0);
            let index = self.peer(Address::new(fifo, VERSION));
            if self.peers[index].failure.is_none() {
                self.peers[index].injection_failed(&mut self.cx, failed);
                self.list(index);
            }
        }
        has_any
    }
}
