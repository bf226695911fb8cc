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

use std::sync::LazyLock;

use mbcf_engine::Nanos;
use mbcf_os::process::{SHORTEST_SLICE, preemptions, set_time_slice};

use crate::now;

/// How long to go on spinning after the last work.
const SPIN: Nanos = Nanos::micros(250);

/// How long a frame is waited for without yielding: a round trip between two daemons' tasks.
const HOLD: Nanos = Nanos::micros(30);

/// How long a task whose yields are refused polls before it sleeps. A frame may have woken its
/// daemon on the same core, which would otherwise wait for up to a time slice.
const REFUSED_POLL: Nanos = Nanos::micros(100);

/// At most this many yields pass before keeping the core is tried again.
const MOST_SKIPS: u32 = 255;

/// While yields are quick, the kernel is asked this often whether another thread has run. The
/// clock alone can take a switch for an interrupt, or a fast switch for none.
const PREEMPTION_CHECK: Nanos = Nanos::micros(50);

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

/// How long a server stops yielding if that has kept other cores waiting. Trying again then costs
/// them a time slice in thirty.
const LONG_BACKOFF: Nanos = Nanos::millis(100);

/// What the thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// For frames and requests, in a thread of ours.
    Server,
    /// For the daemon, which needs this core to make progress.
    Client,
    /// For a daemon that should not need this core, in a task whose yields would not let it in.
    RefusedClient,
    /// For frames, or for a daemon that should not need this core, in a thread of the program's.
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

/// Keeping a shared core is tried less often each time that it fails.
#[derive(Clone, Copy, Debug, Default)]
struct Hold {
    /// How many more pauses come before it is tried, and how many came last time.
    skips: u32,
    last_skips: u32,
}

/// What one thread has learnt about its core.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pacer {
    worked_at: Nanos,
    yielded_at: Nanos,
    wait_began_at: Nanos,
    /// No other thread has wanted the core of late.
    alone: bool,
    /// When that was last decided, and the kernel's count when it was last asked.
    judged_at: Nanos,
    preemptions: u64,
    /// A task has been given something since the last yield.
    owes_turn: bool,
    /// The thread is keeping a shared core in the hope of a frame: `Some(owes_turn)` as it was then.
    holding: Option<bool>,
    /// How that has gone while no task had anything to act on, and while one had.
    holds: [Hold; 2],
    has_short_slice: bool,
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
        if let Some(owed_turn) = self.holding.take() {
            self.holds[usize::from(owed_turn)].last_skips /= 2;
        }
    }

    /// A wait begins at `now`.
    #[inline]
    pub fn expect_work(&mut self, now: Nanos) {
        self.wait_began_at = now;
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

    /// For a server that means to leave its core to a task until a timer wakes it.
    pub fn make_way(&mut self) {
        (self.owes_turn, self.alone) = (false, false);
        self.set_short_slice(Role::Server, true);
    }

    /// Whether the pause that began at `start` has lost a time slice to a thread that computes.
    #[inline]
    pub fn has_lost_slice(&self, start: Nanos) -> bool {
        self.backing_off && self.yielded_at >= start
    }

    /// Says that tasks on other cores had to wait for that.
    pub fn back_off_longer(&mut self) {
        self.backs_off_until = self.backs_off_until.max(self.yielded_at + LONG_BACKOFF);
    }

    /// Says whether the threads of its job outnumber their cores, so that it yields whenever it waits.
    pub fn set_oversubscribed(&mut self, is_oversubscribed: bool) {
        self.is_oversubscribed = is_oversubscribed;
        self.backing_off &= !is_oversubscribed;
    }

    /// Lets a moment pass, by spinning or with `yield_core`, unless it is time to sleep.
    #[inline]
    pub fn pause(&mut self, role: Role, start: Nanos, yield_core: impl FnOnce()) -> Pace {
        if start - self.worked_at >= SPIN {
            return Pace::Sleep;
        }
        self.pause_polling(role, start, yield_core)
    }

    /// As [`Pacer::pause`], for a thread that also polls for work that we cannot see. Being idle
    /// is then no reason to sleep: only yields that do not work are.
    #[inline]
    pub fn pause_polling(&mut self, role: Role, start: Nanos, yield_core: impl FnOnce()) -> Pace {
        if self.keeps_core(role, start) {
            std::hint::spin_loop();
            return Pace::Again;
        }
        self.end_hold();
        let may_block = role == Role::RefusedClient
            && start - self.worked_at.max(self.wait_began_at) >= REFUSED_POLL;
        if may_block || self.backs_off(start) {
            return Pace::Sleep;
        }
        self.give_way(role, yield_core);
        Pace::Again
    }

    /// Whether a pause would only spin. If so, the caller may do that itself instead.
    #[inline]
    pub fn keeps_core(&mut self, role: Role, start: Nanos) -> bool {
        let backs_off = self.backs_off(start);
        let is_shared = backs_off || !self.alone || role == Role::Client;
        let may_keep = match is_shared {
            false => !self.owes_turn || start - self.yielded_at < ALONE_CHECK,
            // A task that computes may not care for what it was given.
            true => {
                role != Role::Client
                    && (backs_off || !self.owes_turn)
                    && self.holds[usize::from(self.owes_turn)].skips == 0
            }
        };
        let keeps = may_keep && start - self.yielded_at.max(self.worked_at) < HOLD;
        if keeps {
            self.holding = is_shared.then_some(self.owes_turn);
        }
        keeps
    }

    /// The thread is about to give its core up.
    fn end_hold(&mut self) {
        let owed_turn = std::mem::take(&mut self.owes_turn);
        match self.holding.take() {
            Some(owed_turn) => {
                let hold = &mut self.holds[usize::from(owed_turn)];
                hold.last_skips = (hold.last_skips * 2 + 1).min(MOST_SKIPS);
                hold.skips = hold.last_skips;
            }
            None => {
                let hold = &mut self.holds[usize::from(owed_turn && self.backing_off)];
                hold.skips = hold.skips.saturating_sub(1);
            }
        }
    }

    #[inline]
    fn backs_off(&self, now: Nanos) -> bool {
        self.backing_off && now < self.backs_off_until
    }

    fn give_way(&mut self, role: Role, yield_core: impl FnOnce()) {
        self.backing_off = false;
        self.set_short_slice(role, false);
        let start = now();
        yield_core();
        self.yielded_at = now();
        let away = self.yielded_at - start;
        if away >= *SHARED_YIELD {
            (self.alone, self.judged_at) = (false, self.yielded_at);
        } else if self.yielded_at - self.judged_at > PREEMPTION_CHECK {
            (self.alone, self.judged_at) = (!self.was_preempted(), self.yielded_at);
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
    fn back_off(&mut self, role: Role, start: Nanos) {
        let [shortest, longest] = YIELD_BACKOFF;
        let again = start - self.backs_off_until < self.backoff;
        self.backoff = if again {
            (self.backoff * 4).min(longest)
        } else {
            shortest
        };
        self.backs_off_until = self.yielded_at + self.backoff;
        self.backing_off = true;
        self.set_short_slice(role, true);
    }

    #[inline]
    fn set_short_slice(&mut self, role: Role, is_short: bool) {
        if role == Role::Server
            && std::mem::replace(&mut self.has_short_slice, is_short) != is_short
        {
            set_time_slice(is_short.then_some(SHORTEST_SLICE));
        }
    }
}
