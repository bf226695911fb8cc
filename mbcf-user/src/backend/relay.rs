//! The daemon's path: getting requests to the daemon, so that none waits while the program computes.
//!
//! A daemon that sleeps is rung for, and one that shares the core is given a [turn](mbcf_shm::turn)
//! on it. Either costs two switches, so in a burst the daemon is asked to nap: it then comes back on
//! a timer, and finds many requests.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::time::Duration;

use mbcf_lane::{Role, now};
use mbcf_os::bell::Bell;
use mbcf_os::futex;
use mbcf_os::process::current_cpu;
use mbcf_proto::Nanos;
use mbcf_shm::port::Port;
use mbcf_shm::turn::Turn;
use mbcf_shm::wake::Rest;

/// A request this soon after the last makes a burst, unless the task has polled between them. It
/// is about what a turn costs.
const SOON: Nanos = Nanos::micros(10);

/// The daemon cannot nap while it has a task to wake, so a burst goes on yielding for this long
/// before it sleeps. That is more than the daemon's usual turn, which the kernel has it pay back.
const INSIST: Nanos = Nanos::micros(50);

/// A yield that takes this long ran some other thread, and so was not refused: two switches.
const HONOURED: Nanos = Nanos::micros(5);

/// After a yield has been refused, none is tried for this long. One then wastes 0.1% of the time.
const YIELD_RETRY: Nanos = Nanos::millis(1);

/// The longest sleep for one turn, should the daemon be busy or gone. It is more than a tick at
/// 250 Hz, because setting the processor's timer for less costs a virtual machine two switches.
const LONGEST_TURN: Duration = Duration::from_millis(5);

/// Threads that race here only make its guesses a little worse.
pub(crate) struct Relay {
    bell: Bell,
    /// A request before this time is part of a burst.
    burst_until: AtomicU64,
    /// The last requests came in a burst, so the next are expected to.
    expects_burst: AtomicBool,
    /// Requests have been left for the end of the daemon's nap.
    is_holding: AtomicBool,
    refusals: Refusals,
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
            burst_until: AtomicU64::new(0),
            expects_burst: AtomicBool::new(false),
            is_holding: AtomicBool::new(false),
            refusals: Refusals::default(),
        }
    }

    /// Requests have been put in the port, and nobody is about to wait.
    #[inline]
    pub fn posted(&self, port: &Port) {
        match port.resting().state() {
            Some(Rest::Nap) => {
                port.note_burst();
                self.expects_burst.store(true, Relaxed);
                self.is_holding.store(true, Relaxed);
            }
            None if !port.turns().last().was_on(current_cpu) => {}
            None | Some(Rest::Sleep) => {
                let is_burst = self.expects_burst.swap(false, Relaxed)
                    || now().0 < self.burst_until.load(Relaxed);
                if is_burst {
                    port.note_burst();
                }
                self.alert(port, is_burst);
                self.burst_until.store((now() + SOON).0, Relaxed);
            }
        }
    }

    /// Has the daemon look at the port now.
    #[inline]
    pub fn flush(&self, port: &Port) {
        self.burst_until.store(0, Relaxed);
        self.is_holding.store(false, Relaxed);
        port.take_burst();
        self.alert(port, false);
    }

    /// The program has stopped sending, and looks for something.
    #[inline]
    pub fn poll(&self, port: &Port) {
        self.burst_until.store(0, Relaxed);
        if self.is_holding.load(Relaxed) {
            self.flush(port);
        }
    }

    #[inline]
    fn alert(&self, port: &Port, is_burst: bool) {
        let last = port.turns().last();
        if port.resting().must_ring() {
            self.bell.ring();
        }
        if !last.was_on(current_cpu) {
            return;
        }
        // A daemon that the bell has woken may have taken its turn already.
        let is_owed_turn = || port.turns().last() == last;
        if is_burst {
            let end = now() + INSIST;
            while is_owed_turn() && now() < end {
                std::thread::yield_now();
            }
        }
        if is_owed_turn() {
            self.give_turn(port, last);
        }
    }

    #[inline]
    pub fn role(&self, port: &Port) -> Role {
        if port.turns().last().was_on(current_cpu) && !port.resting().is_on() {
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
