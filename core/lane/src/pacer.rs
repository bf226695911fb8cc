//! Spin, yield or sleep: what to do while there is nothing to do.
//!
//! Sleeping costs ten times a frame's latency, so a thread spins while traffic flows. It may share
//! its core, so it must also yield, and it learns from how long each yield takes:
//!
//! - Only quick ones for a while: nobody else is there. The thread then yields now and then.
//! - A longer one ran a thread that yields too. A switch costs as much as a frame, so the thread
//!   keeps the core while it expects a frame, and gives it up as soon as a task has something to
//!   act on. If keeping it keeps failing, the frame's sender may be waiting for this very core,
//!   so it is tried less and less often.
//! - A very long one went to a thread that computes, and lost a time slice. The thread then stops
//!   yielding for a while, and sleeps so that it is woken.
//!   That does not go for a job with more ranks than cores. There every yield is long, but ranks
//!   that take turns each handle many messages at a time, where sleepers are woken for each.
//! - Quick ones between longer ones were refused. Between sessions and between cgroups, Linux
//!   honours a yield only once both sides have had their share of time. A task then does better
//!   to sleep, which hands the core to its daemon at once.

use std::sync::LazyLock;
use std::time::Duration;

use mbcf_engine::Nanos;
use mbcf_os::process::{preemptions, set_time_slice};

use crate::now;

/// How long to go on spinning after the last work.
const SPIN: Nanos = Nanos::micros(250);

/// How long a frame is waited for without yielding: about a round trip.
const HOLD: Nanos = Nanos::micros(20);

/// At most this many yields pass before keeping the core is tried again.
const MOST_SKIPS: u32 = 255;

/// While yields are quick, the kernel is asked this often whether another thread has run. The
/// clock alone can take a switch for an interrupt, or a fast switch for none.
const PREEMPTION_CHECK: Nanos = Nanos::micros(50);

/// After this many runs of refused yields, a task sleeps instead for this long.
const REFUSALS: (u8, Nanos) = (4, Nanos::millis(20));

/// A server that seems to be alone on its core checks this often, if it has tasks to wake.
const ALONE_CHECK: Nanos = Nanos::micros(500);

/// A yield that takes this long went to a thread that computes.
const SLOW_YIELD: Nanos = Nanos::micros(700);

/// A yield that takes this long ran another thread. Alone it takes about three trivial system
/// calls, and with two switches about fifteen.
static SHARED_YIELD: LazyLock<Nanos> = LazyLock::new(|| {
    let system_call = |_| {
        let start = now();
        std::hint::black_box(std::os::unix::process::parent_id());
        now() - start
    };
    (0..16).map(system_call).min().unwrap_or_default() * 8
});

/// How long to stop yielding. It grows while slow yields keep coming.
const YIELD_BACKOFF: [Nanos; 2] = [Nanos::millis(1), Nanos::millis(256)];

/// Asked for while backing off, so that the scheduler lets a server in as soon as it wakes.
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
    /// No other thread has wanted the core of late.
    alone: bool,
    /// When that was last decided, and the kernel's count when it was last asked.
    judged_at: Nanos,
    preemptions: u64,
    /// The quick yields since the last long one, and how many such runs have followed one another.
    quick_yields: u8,
    refusals: u8,
    refused_until: Nanos,
    /// A task has been given something since the last yield.
    owes_turn: bool,
    /// The thread is keeping a shared core in the hope of a frame.
    holding: bool,
    /// How many more yields come before it tries that, and how many came last time.
    skips: u32,
    last_skips: u32,
    backing_off: bool,
    backs_off_until: Nanos,
    backoff: Nanos,
    is_oversubscribed: bool,
}

impl Pacer {
    /// There was work at `now`, so more is likely.
    #[inline]
    pub fn worked(&mut self, now: Nanos) {
        self.worked_at = now;
        if std::mem::take(&mut self.holding) {
            self.last_skips /= 2;
        }
    }

    /// A task has something to act on. If it was `woken` for it, it may now want this core.
    #[inline]
    pub fn delivered(&mut self, woken: bool) {
        self.owes_turn = true;
        self.alone &= !woken;
    }

    /// Whether the next [`Pacer::pause`] should come at once, with no further look for work.
    #[inline]
    pub fn owes_turn(&self) -> bool {
        self.owes_turn && !self.alone && !self.backing_off
    }

    /// Whether another thread has wanted this core of late.
    #[inline]
    pub fn shares_core(&self) -> bool {
        !self.alone
    }

    /// Says that the threads of its job outnumber their cores, so that it yields whenever it waits.
    pub fn set_oversubscribed(&mut self) {
        (self.is_oversubscribed, self.backing_off) = (true, false);
    }

    /// Lets a moment pass, unless it is time to sleep.
    #[inline]
    pub fn pause(&mut self, role: Role, start: Nanos) -> Pace {
        if start - self.worked_at >= SPIN {
            return Pace::Sleep;
        }
        self.pause_polling(role, start)
    }

    /// As [`Pacer::pause`], for a thread that also polls for work that we cannot see. Being idle
    /// is then no reason to sleep: only yields that do not work are.
    #[inline]
    pub fn pause_polling(&mut self, role: Role, start: Nanos) -> Pace {
        if self.keeps_core(role, start) {
            std::hint::spin_loop();
        } else if self.backs_off(start) || start < self.refused_until {
            return Pace::Sleep;
        } else {
            self.give_way(role);
        }
        Pace::Again
    }

    /// Whether a pause would only spin. If so, the caller may do that itself instead.
    #[inline]
    pub fn keeps_core(&mut self, role: Role, start: Nanos) -> bool {
        if self.backs_off(start) {
            return role != Role::Client && start - self.worked_at < HOLD;
        }
        let may_keep = match self.alone {
            true => !self.owes_turn || start - self.yielded_at < ALONE_CHECK,
            false => role != Role::Client && !self.owes_turn && self.skips == 0,
        };
        let keeps = may_keep
            && start >= self.refused_until
            && start - self.yielded_at.max(self.worked_at) < HOLD;
        if keeps {
            self.holding = !self.alone;
        }
        keeps
    }

    #[inline]
    fn backs_off(&self, now: Nanos) -> bool {
        self.backing_off && now < self.backs_off_until
    }

    fn give_way(&mut self, role: Role) {
        if std::mem::take(&mut self.holding) {
            self.last_skips = (self.last_skips * 2 + 1).min(MOST_SKIPS);
            self.skips = self.last_skips;
        } else {
            self.skips = self.skips.saturating_sub(1);
        }
        self.set_backing_off(role, false);
        let start = now();
        std::thread::yield_now();
        self.yielded_at = now();
        let away = self.yielded_at - start;
        self.owes_turn = false;
        if away >= *SHARED_YIELD {
            match std::mem::take(&mut self.quick_yields) {
                2.. if role == Role::Client && !self.alone => self.suspect_refusal(),
                _ => self.refusals /= 2,
            }
            (self.alone, self.judged_at) = (false, self.yielded_at);
        } else {
            self.quick_yields = self.quick_yields.saturating_add(1);
            if self.yielded_at - self.judged_at > PREEMPTION_CHECK {
                (self.alone, self.judged_at) = (!self.was_preempted(), self.yielded_at);
            }
        }
        if away > SLOW_YIELD && !self.is_oversubscribed {
            self.back_off(role, start);
        }
    }

    /// Whether another thread has had the core since the last call.
    fn was_preempted(&mut self) -> bool {
        std::mem::replace(&mut self.preemptions, preemptions()) != self.preemptions
    }

    #[cold]
    fn suspect_refusal(&mut self) {
        let (enough, period) = REFUSALS;
        self.refusals = match self.was_preempted() {
            true => enough.min(self.refusals + 1),
            false => 0,
        };
        if self.refusals == enough {
            self.refused_until = self.yielded_at + period;
        }
    }

    #[cold]
    fn back_off(&mut self, role: Role, start: Nanos) {
        let [shortest, longest] = YIELD_BACKOFF;
        let again = start - self.backs_off_until < self.backoff;
        self.backoff = if again {
            (self.backoff * 4).min(longest)
        } else {
            shortest
        };
        self.backs_off_until = self.yielded_at + self.backoff;
        self.set_backing_off(role, true);
    }

    #[inline]
    fn set_backing_off(&mut self, role: Role, backing_off: bool) {
        if std::mem::replace(&mut self.backing_off, backing_off) != backing_off
            && role == Role::Server
        {
            set_time_slice(backing_off.then_some(SHORT_SLICE));
        }
    }
}
