//! Spin, yield or sleep: what to do while there is nothing to do.
//!
//! Sleeping costs ten times a frame's latency, so a thread spins while traffic flows. It may
//! share its core, so it yields as it spins. That works between threads that all yield; but a
//! yield to one that computes loses a whole time slice. After such a yield the thread stops
//! yielding for a while, and sleeps so that it is woken.

use std::time::Duration;

use mbcf_engine::Nanos;
use mbcf_os::process::set_time_slice;

use crate::now;

/// How long to go on spinning after the last work.
const SPIN: Nanos = Nanos::micros(250);

/// A yield that takes this long went to a thread that computes.
const SLOW_YIELD: Nanos = Nanos::micros(700);

/// A yield that takes this long ran some other thread.
const SHARED_YIELD: Nanos = Nanos(1500);

/// How often a lane yields although its core seems to be its own.
const COURTESY: Nanos = Nanos::micros(8);

/// How long to stop yielding. It doubles while slow yields keep coming.
const ABSTINENCE: [Nanos; 2] = [Nanos::millis(1), Nanos::millis(256)];

/// Asked for while abstaining, so that the scheduler lets a server in as soon as it wakes.
const SHORT_SLICE: Duration = Duration::from_micros(100);

/// What the thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// For frames and requests, in a thread of ours.
    Server,
    /// For the daemon, which may need this core to make progress.
    Client,
    /// For frames, in a thread of the program's.
    Lane,
}

/// The pacer's advice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Look for work again.
    Again,
    /// Sleep until woken.
    Sleep,
}

/// What one thread has learnt about its core.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pacer {
    worked_at: Nanos,
    yielded_at: Nanos,
    shared: bool,
    abstaining: bool,
    abstains_until: Nanos,
    abstinence: Nanos,
}

impl Pacer {
    /// There was work at `now`, so more is likely.
    #[inline]
    pub fn worked(&mut self, now: Nanos) {
        self.worked_at = now;
    }

    /// Lets a moment pass, unless it is time to sleep.
    #[inline]
    pub fn pause(&mut self, role: Role, start: Nanos) -> Pace {
        let idle = start - self.worked_at;
        if self.abstaining && start < self.abstains_until {
            // About a round trip: enough to catch a peer's next request, or our own reply.
            let spin = if role == Role::Client {
                Nanos(0)
            } else {
                COURTESY * 2
            };
            return if idle < spin {
                Pace::Again
            } else {
                Pace::Sleep
            };
        }
        if idle >= SPIN {
            return Pace::Sleep;
        }
        if role == Role::Lane
            && !self.shared
            && start - self.yielded_at.max(self.worked_at) < COURTESY
        {
            std::hint::spin_loop();
            return Pace::Again;
        }
        self.set_abstaining(role, false);
        std::thread::yield_now();
        self.yielded_at = now();
        let away = self.yielded_at - start;
        self.shared = away > SHARED_YIELD;
        if away > SLOW_YIELD {
            self.abstain(role, start);
        }
        Pace::Again
    }

    #[cold]
    fn abstain(&mut self, role: Role, start: Nanos) {
        let [shortest, longest] = ABSTINENCE;
        let again = start - self.abstains_until < self.abstinence;
        self.abstinence = if again {
            (self.abstinence * 4).min(longest)
        } else {
            shortest
        };
        self.abstains_until = self.yielded_at + self.abstinence;
        self.set_abstaining(role, true);
    }

    #[inline]
    fn set_abstaining(&mut self, role: Role, abstaining: bool) {
        if std::mem::replace(&mut self.abstaining, abstaining) != abstaining && role == Role::Server
        {
            set_time_slice(abstaining.then_some(SHORT_SLICE));
        }
    }
}
