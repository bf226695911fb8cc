//! What the daemon does between two rounds of work: it spins, yields, naps or sleeps.

use std::os::fd::AsFd;
use std::time::Duration;

use mbcf_lane::{Pace, Pacer, Role, now, wake};
use mbcf_os::{poll, process};
use mbcf_proto::Nanos;
use mbcf_shm::port::Port;
use mbcf_shm::turn::{Sequel, Turns};
use mbcf_shm::wake::Rest;

use super::Daemon;

/// How long a task's burst is left to grow. With the time to wake and send, no request waits for
/// more than 100 µs.
const NAP: Duration = Duration::from_micros(30);

/// A nap that takes this long has had to wait for the task's time slice to end.
const LATE: Nanos = Nanos::micros(250);

/// How long none is taken once that is usual: fifty slices, so that trying again delays few requests.
const WITHOUT_NAPS: Nanos = Nanos::millis(200);

/// Linux does not promise the core to a thread that wakes. Where naps keep requests waiting, each
/// request gets a turn of its own instead.
#[derive(Default)]
pub(super) struct Naps {
    /// A bit for each of the last 8, set if it ended late.
    recent: u8,
    allowed_from: Nanos,
}

impl Naps {
    fn note(&mut self, start: Nanos, is_late: bool) {
        self.recent = self.recent << 1 | u8::from(is_late);
        if is_late && self.recent.count_ones() >= 3 {
            self.allowed_from = start + WITHOUT_NAPS;
        }
    }
}

impl Daemon {
    /// Follows a round that began at `time`. Returns how to rest, if it is time to.
    #[inline]
    pub(super) fn pause(&mut self, pacer: &mut Pacer, worked: bool, time: Nanos) -> Option<Rest> {
        // Only a task on the same core says more than that it waits.
        match self.driver.engine.take_sequel() {
            Sequel::Wait => {}
            Sequel::Burst if time >= self.naps.allowed_from => {
                pacer.make_way();
                return Some(Rest::Nap);
            }
            Sequel::Burst | Sequel::Work => pacer.delivered(true),
        }
        if worked && !pacer.owes_turn() {
            return None;
        }
        let is_shared = pacer.shares_core();
        if is_shared && self.placement.is_due(time) {
            self.join_tasks(pacer, time);
        }
        let pace = pacer.pause(Role::Server, time, || self.yield_core(is_shared));
        if pacer.has_lost_slice(time) {
            let mut ports = self.driver.engine.watched_ports();
            if ports.any(|port| !port.turns().is_task_on(process::current_cpu())) {
                pacer.back_off_longer();
            }
        }
        (pace == Pace::Sleep).then_some(Rest::Sleep)
    }

    /// Shares a core with its busy tasks, and in the way that they do.
    #[cold]
    fn join_tasks(&mut self, pacer: &mut Pacer, time: Nanos) {
        let ports = || self.driver.engine.watched_ports();
        // With no busy task, it may be serving one that computes, and must not yield to that.
        pacer.set_oversubscribed(ports().map(Port::is_oversubscribed).min() == Some(true));
        let task_cores = ports().filter_map(|port| port.turns().task_core());
        let (preemptions, own) = (process::preemptions(), process::current_cpu());
        if let Some(core) = self.placement.check(time, preemptions, own, task_cores) {
            process::move_to_cpu(core);
        }
    }

    /// Ends a turn on the core.
    fn yield_core(&self, is_shared: bool) {
        let (engine, core) = (&self.driver.engine, process::current_cpu());
        // A daemon that is alone leaves the ports in the caches of the cores that poll them.
        let is_news = |it: Turns<'_>| is_shared || it.is_awaited() || !it.last().was_on(|| core);
        let ports = engine.watched_ports().filter(|port| is_news(port.turns()));
        let woken = ports.filter(|port| wake::end_turn(port, core));
        // A task that is woken may take the core at once, and then has had its turn.
        if woken.count() == 0 || !engine.has_requests() {
            std::thread::yield_now();
        }
    }

    /// Ends a turn, and rests until there may be work. Returns whether it is time for
    /// [`Daemon::poll_fds`].
    pub(super) fn sleep(&mut self, rest: Rest) -> bool {
        let end_turn = |port: &Port| _ = wake::end_turn(port, process::current_cpu());
        let (mut ready, start) = (None, now());
        if let Some(timeout) = self.driver.rest()
            && self.driver.engine.rest(rest, end_turn)
        {
            let due = self.directory.service.due().min(self.request_queue.due());
            let longest = if rest == Rest::Nap { NAP } else { timeout };
            let timeout = timeout.min(longest).min((due - now()).into());
            let [link, doorbell, streams] = self.driver.descriptors();
            let fds = [self.poller.as_fd(), doorbell, link, streams];
            // Woken before the task had had its share, the daemon would wait for the next tick.
            let fds = if rest == Rest::Nap { &fds[..1] } else { &fds };
            ready = Some(poll::wait(fds, Some(timeout)));
        }
        self.driver.engine.resume();
        if rest == Rest::Nap {
            self.naps.note(
                start,
                now() - start > LATE && self.driver.engine.has_requests(),
            );
        }
        self.driver.resume();
        if let Some(neighbours) = self
            .driver
            .neighbours()
            .filter(|_| ready.is_some_and(|ready| ready & 0b10 != 0))
        {
            neighbours.clear_doorbell();
        }
        // The poller does not tell again of those who are in the request queue already.
        ready.is_none_or(|ready| ready & 0b1 != 0) || self.request_queue.due() != Nanos::NEVER
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn naps_stop_only_if_they_are_often_late() {
        for (period, stops) in [(1, true), (3, true), (4, false), (100, false)] {
            let mut naps = Naps::default();
            (0..1000).for_each(|count| naps.note(Nanos(count), count % period == 0));
            assert_eq!(naps.allowed_from > Nanos(1000), stops, "{period}");
        }
    }
}
