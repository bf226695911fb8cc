//! The daemon's path: getting requests to the daemon, so that none waits while the program computes.
//!
//! A daemon that sleeps is rung for, and one that shares the core is given a [turn](mbcf_shm::turn)
//! on it. Either costs two switches, so in a burst the daemon is asked to nap: it then comes back on
//! a timer, and finds many requests. A [`Watchdog`] sees to it that Linux lets it.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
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

/// A run of this many is a burst, and so the next is expected to be. A nap costs about three turns.
const BURST: u8 = 4;

/// The daemon cannot nap while it has a task to wake, so a burst goes on yielding for this long
/// before it sleeps. That is more than the daemon's usual turn, which the kernel has it pay back.
const INSIST: Nanos = Nanos::micros(50);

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
    bell: Bell,
    /// A request before this time goes on with the run. It is 0 once that has ended.
    run_until: AtomicU64,
    run: AtomicU8,
    /// The daemon has been asked to nap, which must end if the program begins to wait.
    is_holding: AtomicBool,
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
            bell,
            run_until: AtomicU64::new(0),
            run: AtomicU8::new(0),
            is_holding: AtomicBool::new(false),
            turns_from: AtomicU64::new(0),
            slow_turns: AtomicU8::new(0),
            refusals: Refusals::default(),
            watchdog: OnceLock::new(),
        }
    }

    /// Requests have been put in the port, and more may follow.
    #[inline]
    pub fn posted(&self, port: &Port) {
        let (rest, last) = (port.resting().state(), port.turns().last());
        let is_here = last.was_on(current_cpu);
        if rest == Some(Rest::Nap) && (!is_here || self.watch(port, last)) {
            self.count_request(self.run_until.load(Relaxed) != 0);
            self.is_holding.store(true, Relaxed);
            port.set_sequel(Sequel::Burst);
        } else if is_here {
            let sequel = match self.count_request(now().0 < self.run_until.load(Relaxed)) {
                Sequel::Burst if self.watchdog(port).is_none() => Sequel::Work,
                sequel => sequel,
            };
            self.hand_in(port, sequel);
            self.is_holding.store(sequel == Sequel::Burst, Relaxed);
        } else if rest.is_some() {
            return self.ring(port);
        } else {
            return;
        }
        self.run_until.store((now() + SOON).0, Relaxed);
    }

    #[inline]
    fn watchdog(&self, port: &Port) -> Option<&Watchdog> {
        let started = (self.watchdog).get_or_init(|| Watchdog::start(port.clone()).ok());
        started.as_ref().filter(|it| it.is_ready())
    }

    /// Returns whether the daemon is sure to have a turn after its `last`.
    #[inline]
    fn watch(&self, port: &Port, last: Turn) -> bool {
        self.watchdog(port).map(|it| it.watch(last)).is_some()
    }

    pub fn stop(&self) {
        if let Some(watchdog) = self.watchdog.get_or_init(|| None) {
            watchdog.stop();
        }
    }

    /// Guesses what follows from this run and the last.
    #[inline]
    fn count_request(&self, is_same_run: bool) -> Sequel {
        let before = self.run.load(Relaxed);
        let run = if is_same_run {
            before.min(BURST) + 1
        } else {
            1
        };
        self.run.store(run, Relaxed);
        match run.max(before) {
            BURST.. => Sequel::Burst,
            // If that is wrong, the daemon soon stops keeping the core for answers.
            1 => Sequel::Wait,
            _ => Sequel::Work,
        }
    }

    /// Has the daemon look at the port now. A caller that is about to wait gives it turns there.
    #[inline]
    pub fn flush(&self, port: &Port, sequel: Sequel) {
        self.run_until.store(0, Relaxed);
        self.is_holding.store(false, Relaxed);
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
        if let Some(Some(watchdog)) = self.watchdog.get() {
            watchdog.cancel();
        }
        if self.is_holding.load(Relaxed) {
            self.is_holding.store(false, Relaxed);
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
            self.watch(port, last);
            return;
        }
        // A daemon that the bell has woken may have taken its turn already.
        let is_owed_turn = || port.turns().last() == last;
        if sequel == Sequel::Burst {
            while is_owed_turn() && now() - start < INSIST {
                std::thread::yield_now();
            }
        }
        if is_owed_turn() {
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
