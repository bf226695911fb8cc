//! The daemon's path: getting requests to the daemon, so that none waits while the program computes.
//!
//! A daemon that sleeps is rung for, and one that shares the core is given a [turn](mbcf_shm::turn)
//! on it. Either costs two switches, so a burst of requests is held back:
//!
//! - A daemon that has yielded in the task's own session stays away for a whole time slice. So it is
//!   asked to nap instead, comes back on a timer, and finds many requests.
//! - From sleep, or from another session or cgroup, it comes back whenever Linux is asked. So the
//!   requests are just left in the port, until the program waits or they have been there long enough.
//!
//! If the program begins to compute, a [`Watchdog`] sees to it that Linux lets the daemon in.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use mbcf_lane::{Role, now};
use mbcf_os::bell::Bell;
use mbcf_os::futex;
use mbcf_os::process::current_cpu;
use mbcf_proto::Nanos;
use mbcf_shm::port::Port;
use mbcf_shm::turn::{Sequel, Turn};
use mbcf_shm::wake::Rest;

use super::watchdog::Watchdog;

/// A request this soon after the last goes on with its run, unless the task has polled between
/// them. It is about what a turn costs.
const SOON: Nanos = Nanos::micros(10);

/// A run of this many is a burst, and so the next is expected to be. Holding costs about two turns.
const BURST: u8 = 3;

/// A nap costs about three.
const NAP_BURST: u8 = 4;

/// How long requests are held for a daemon that is not napping, and when the watchdog takes over.
/// With its retries and the daemon's turn, none waits for more than 100 µs.
const HOLD: Nanos = Nanos::micros(35);
const AFTER_HOLD: Nanos = Nanos::micros(45);

/// A nap and the daemon's usual turn are over by then. Waking in that turn, the watchdog would cut
/// it short, and halve the rate of a burst.
const AFTER_NAP: Nanos = Nanos::micros(90);

/// A yield that takes this long ran some other thread, and so was not refused: two switches.
const HONOURED: Nanos = Nanos::micros(5);

/// After a yield has been refused, none is tried for this long. One then wastes 0.1% of the time.
const YIELD_RETRY: Nanos = Nanos::millis(1);

/// A turn that takes this long went to some other thread that computes. If that recurs, requests get
/// none for so many times as long, which bounds what such threads cost the sender at 5%.
const SLOW_TURN: Nanos = Nanos::micros(700);
const WITHOUT_TURNS: u64 = 20;

/// The longest sleep for one turn, should the daemon be busy or gone. It is more than a tick at
/// 250 Hz, because setting the processor's timer for less costs a virtual machine two switches.
const LONGEST_TURN: Duration = Duration::from_millis(5);

/// Threads that race here only make its guesses a little worse.
pub(crate) struct Relay {
    bell: Arc<Bell>,
    /// A request before this time goes on with the run. It is 0 once that has ended.
    run_until: AtomicU64,
    run: AtomicU8,
    /// Since when requests have been held, or the daemon has been asked to nap; or 0. That must end
    /// if the program begins to wait.
    held_since: AtomicU64,
    /// Requests get no turn before this time.
    turns_from: AtomicU64,
    /// A bit for each of the last 8 turns, set if it was slow.
    slow_turns: AtomicU8,
    refusals: Refusals,
    /// Started by the first burst. If that fails, each request gets a turn.
    watchdog: OnceLock<Option<Watchdog>>,
}

/// How the kernel has treated the task's yields to the daemon.
#[derive(Default)]
struct Refusals {
    /// A bit for each of the last 8, set if it was refused.
    recent: AtomicU8,
    last_at: AtomicU64,
    /// Half of those have been at some time, as they are between sessions or cgroups.
    are_usual: AtomicBool,
}

impl Refusals {
    /// Whether the task is giving turns by sleeping, apart from trying a yield now and then.
    #[inline]
    fn are_current(&self, time: Nanos) -> bool {
        self.are_usual.load(Relaxed) && time - Nanos(self.last_at.load(Relaxed)) < YIELD_RETRY * 2
    }

    #[inline]
    fn note(&self, is_refused: bool, time: Nanos) {
        let recent = self.recent.load(Relaxed) << 1 | u8::from(is_refused);
        self.recent.store(recent, Relaxed);
        if is_refused {
            self.last_at.store(time.0, Relaxed);
            self.are_usual.fetch_or(recent.count_ones() >= 4, Relaxed);
        }
    }
}

impl Relay {
    pub fn new(bell: Bell) -> Self {
        Self {
            bell: Arc::new(bell),
            run_until: AtomicU64::new(0),
            run: AtomicU8::new(0),
            held_since: AtomicU64::new(0),
            turns_from: AtomicU64::new(0),
            slow_turns: AtomicU8::new(0),
            refusals: Refusals::default(),
            watchdog: OnceLock::new(),
        }
    }

    /// Requests have been put in the port, and more may follow.
    #[inline]
    pub fn posted(&self, port: &Port) {
        if !port.turns().last().was_on(current_cpu) {
            return self.ring(port);
        }
        let (rest, last, time) = (port.resting().state(), port.turns().last(), now());
        let run = self.count_request(time.0 < self.run_until.load(Relaxed));
        let is_refused = self.refusals.are_current(time);
        let is_held = match rest {
            Some(Rest::Nap) => self.hold_for_nap(port, last, time),
            None if !is_refused => false,
            _ => run >= BURST && self.hold(port, last, time),
        };
        if is_held {
            return self.run_until.store((time + SOON).0, Relaxed);
        }
        self.release(port);
        match run {
            // If that is wrong, the daemon soon stops keeping the core for answers.
            1 => self.hand_in(port, Sequel::Wait),
            NAP_BURST.. if !is_refused && self.watchdog(port).is_some() => {
                self.hand_in(port, Sequel::Burst);
                self.held_since.store(time.0, Relaxed);
            }
            _ => self.hand_in(port, Sequel::Work),
        }
        self.run_until.store((now() + SOON).0, Relaxed);
    }

    /// Guesses the length of this run, from the requests so far and from the last run.
    #[inline]
    fn count_request(&self, is_same_run: bool) -> u8 {
        let before = self.run.load(Relaxed);
        let run = if is_same_run {
            before.min(NAP_BURST) + 1
        } else {
            1
        };
        self.run.store(run, Relaxed);
        run.max(before)
    }

    /// Leaves the requests for the end of the daemon's nap, if it may.
    #[inline]
    fn hold_for_nap(&self, port: &Port, last: Turn, time: Nanos) -> bool {
        port.set_sequel(Sequel::Burst);
        self.held_since.store(time.0, Relaxed);
        self.watch(port, last, time, AFTER_NAP)
    }

    /// Leaves them for a later turn, unless the first has waited long enough.
    #[inline]
    fn hold(&self, port: &Port, last: Turn, time: Nanos) -> bool {
        if self.held_since.load(Relaxed) == 0 {
            self.held_since.store(time.0, Relaxed);
        }
        time - Nanos(self.held_since.load(Relaxed)) < HOLD
            && self.watch(port, last, time, AFTER_HOLD)
    }

    /// Returns whether anything was held. If so, the caller must ring for the daemon.
    #[inline]
    fn release(&self, port: &Port) -> bool {
        let was_watched = matches!(self.watchdog.get(), Some(Some(it)) if it.cancel());
        let was_held = self.held_since.load(Relaxed) != 0 && self.held_since.swap(0, Relaxed) != 0;
        // Another thread may have begun to hold meanwhile.
        if was_watched && !was_held {
            self.ring(port);
        }
        was_held
    }

    #[inline]
    fn watchdog(&self, port: &Port) -> Option<&Watchdog> {
        let start = || Watchdog::start(port.clone(), self.bell.clone()).ok();
        (self.watchdog.get_or_init(start).as_ref()).filter(|it| it.is_ready())
    }

    /// Returns whether the daemon is sure to have a turn after its `last`, soon after `delay`.
    #[inline]
    fn watch(&self, port: &Port, last: Turn, time: Nanos, delay: Nanos) -> bool {
        let watchdog = self.watchdog(port);
        watchdog.map(|it| it.watch(last, time, delay)).is_some()
    }

    pub fn stop(&self) {
        if let Some(watchdog) = self.watchdog.get_or_init(|| None) {
            watchdog.stop();
        }
    }

    /// Has the daemon look at the port now. A caller that is about to wait gives it turns there.
    #[inline]
    pub fn flush(&self, port: &Port, sequel: Sequel) {
        self.run_until.store(0, Relaxed);
        self.release(port);
        if sequel == Sequel::Wait {
            port.set_sequel(sequel);
            self.ring(port);
        } else {
            self.hand_in(port, sequel);
        }
    }

    /// The program has stopped sending, and looks for something.
    #[inline]
    pub fn end_run(&self, port: &Port) {
        self.run_until.store(0, Relaxed);
        if self.release(port) {
            self.hand_in(port, Sequel::Wait);
        }
    }

    #[inline]
    fn ring(&self, port: &Port) {
        if port.resting().must_ring() {
            self.bell.ring();
        }
    }

    /// Returns when the daemon has taken the requests, or needs no more help to.
    #[inline]
    fn hand_in(&self, port: &Port, sequel: Sequel) {
        let last = port.turns().last();
        if !last.was_on(current_cpu) {
            return self.ring(port);
        }
        port.set_sequel(sequel);
        self.ring(port);
        let start = now();
        if start.0 < self.turns_from.load(Relaxed) {
            self.watch(port, last, start, AFTER_HOLD);
            return;
        }
        // A daemon that the bell has woken may have taken its turn already.
        if port.turns().last() == last {
            self.give_turn(port, last);
        }
        let away = now() - start;
        let slow_turns = self.slow_turns.load(Relaxed) << 1 | u8::from(away > SLOW_TURN);
        self.slow_turns.store(slow_turns, Relaxed);
        if away > SLOW_TURN && slow_turns.count_ones() > 1 {
            // A process that was stopped must not go without for long.
            let pause = away.min(LONGEST_TURN.into()) * WITHOUT_TURNS;
            self.turns_from.store((start + away + pause).0, Relaxed);
        }
    }

    #[inline]
    pub fn role(&self, port: &Port) -> Role {
        let (turns, core) = (port.turns(), current_cpu());
        turns.set_task_core(core);
        if turns.last().was_on(|| core) && !port.resting().is_on() {
            Role::Client
        } else if self.refusals.are_usual.load(Relaxed) {
            Role::RefusedClient
        } else {
            Role::Lane
        }
    }

    /// Leaves the core to the daemon, for the turn after its `last`.
    pub fn give_turn(&self, port: &Port, last: Turn) {
        let (turns, time) = (port.turns(), now());
        if time - Nanos(self.refusals.last_at.load(Relaxed)) >= YIELD_RETRY {
            std::thread::yield_now();
            let is_refused = turns.last() == last && now() - time < HONOURED;
            self.refusals.note(is_refused, time);
            if !is_refused {
                return;
            }
        }
        turns.await_next();
        if !port.resting().is_on() {
            futex::wait(turns.last, last.0, LONGEST_TURN);
        }
    }
}
