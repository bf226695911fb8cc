//! Progress in the program's own calls, and sharing the core while there is none.
//!
//! An MPI waits by polling, so a poll must give the core to the daemon and to other ranks. But an
//! MPI also polls us while it is busy with its own shared memory, and a program may test a request
//! between the steps of its work. Those polls must cost next to nothing, and give nothing away.

use std::cell::RefCell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LazyLock, MutexGuard};
use std::time::{Duration, Instant};

use mbcf_lane::{Pace, Pacer, Role, now};
use mbcf_match::Error;
use mbcf_os::process;
use mbcf_proto::Nanos;
use mbcf_shm::wake::Events;
use mbcf_user::Task;
use mbcf_user::raw::Delivery;

use crate::abi::duration;
use crate::state::{QUIET_UNTIL, State, lock};

/// A thread that has polled in vain this often, with no more than this between two calls, is only
/// waiting. An MPI polls up to three times more before it acts on a completion, and its loop takes
/// under a microsecond, or two if it has a `sched_yield` of its own, as MPICH's does.
const WAITING: (u32, Nanos) = (4, Nanos::micros(3));

/// Polls that follow a look return at once for this share of the time that nothing has happened,
/// and at most for this long. That adds under 1% to a wait, and a look is then under 5% of the time.
const QUIET: (u64, Nanos) = (128, Nanos::micros(4));

/// An MPI reads a queue until it is empty before it acts on an entry. That last read does not look
/// again, unless the program has computed for longer than this in between: a thousand turns of its loop.
const REREAD: Nanos = Nanos::millis(1);

/// The same for the entry of a send that completed at once, which a blocking send takes within this
/// time. A look would end the burst of a program that sends in a loop.
pub(crate) const REREAD_SEND: Nanos = Nanos::micros(5);

/// How long a poll sleeps where yielding does not work. What we wait for wakes it, but the program
/// may be waiting for something else too, such as an MPI's own shared memory. So it sleeps for as
/// long as it has been idle, and no longer than a slow yield would have taken. The shortest is
/// enough to let a daemon in.
const NAP: [Nanos; 2] = [Nanos::micros(100), Nanos::millis(2)];

/// How late Linux lets a nap end.
const TIMER_SLACK: Nanos = Nanos::micros(50);

/// The longest sleep of a blocking call, which only `fi_cq_signal` and the like cannot wake. They are
/// seen at most this late, which is the unit of the call's timeout.
const SLEEP: Duration = Duration::from_millis(1);

/// One thread's run of polls that found nothing.
#[derive(Default)]
struct Poller {
    pacer: Pacer,
    /// When its last look returned, and the polls since.
    returned_at: Nanos,
    polls: u32,
    /// The polls in a row that came hard on each other.
    streak: u32,
    /// After a nap in vain, it takes none for as long again. An MPI that moves a long message
    /// through its own shared memory polls between the pieces, which looks like waiting.
    awake_until: Nanos,
}

thread_local! {
    static POLLER: RefCell<Poller> = RefCell::default();
}

/// A signal handler may call `exit` in the middle of a wait, and a runtime then waits again.
#[inline]
fn with_poller<R>(call: impl FnOnce(&mut Poller) -> R) -> R {
    POLLER.with(|poller| {
        let (mut held, mut spare) = (poller.try_borrow_mut().ok(), None);
        call(
            held.as_deref_mut()
                .unwrap_or_else(|| spare.insert(Poller::default())),
        )
    })
}

impl Poller {
    /// As [`State::look`].
    #[inline]
    fn look(&mut self, state: &mut State) -> (Nanos, bool) {
        let (start, worked) = state.look();
        if worked {
            self.pacer.worked(start);
            (self.streak, self.awake_until) = (0, Nanos(0));
        }
        (start, worked)
    }

    /// How long to sleep from `start`, having been `idle` for so long, unless it is to stay awake.
    fn nap(&mut self, role: Role, start: Nanos, idle: Nanos) -> Option<Nanos> {
        let nap = match role {
            Role::RefusedClient => NAP[0],
            _ => idle.clamp(NAP[0], NAP[1]),
        };
        (start >= self.awake_until).then(|| {
            self.awake_until = start + nap * 2 + TIMER_SLACK;
            nap
        })
    }

    /// Counts a look that began at `start`, and returns whether the thread is only waiting.
    #[inline]
    fn is_waiting(&mut self, start: Nanos) -> bool {
        let ((enough, gap), polls) = (WAITING, std::mem::take(&mut self.polls) + 1);
        let is_tight = start - self.returned_at < gap * u64::from(polls);
        self.streak = if is_tight {
            self.streak.saturating_add(polls)
        } else {
            0
        };
        self.streak >= enough
    }
}

impl State {
    /// Moves every endpoint on, since the program may be polling one while a peer waits for
    /// another. Returns whether anything happened.
    #[inline]
    pub fn advance(&mut self, polled: &Result<Nanos, Error>) -> bool {
        let mut worked = false;
        for (_, endpoint) in &mut self.endpoints {
            if endpoint.inner.advance(polled) {
                endpoint.report_delays(&self.settings);
                endpoint.report(&mut self.sinks);
                endpoint.report_served(&mut self.sinks, &self.registrations);
                worked = true;
            }
        }
        if worked {
            self.activity.note_call();
        }
        worked
    }

    /// As [`State::advance`], leaving nothing for later, for a thread that is about to sleep.
    pub fn advance_fully(&mut self, polled: &Result<Nanos, Error>) -> bool {
        for (_, endpoint) in &mut self.endpoints {
            endpoint.inner.prepare_to_sleep();
        }
        self.advance(polled)
    }

    /// Polls the task and moves on. Gives the time at which it began, and whether anything happened.
    #[inline]
    fn look(&mut self) -> (Nanos, bool) {
        self.activity.looks += 1;
        let Some(task) = &self.task else {
            return (now(), false);
        };
        let endpoints = RefCell::new(&mut self.endpoints);
        let consume = |delivery: &Delivery<'_>| {
            (endpoints.borrow_mut().iter_mut()).any(|(_, it)| it.inner.consume(delivery))
        };
        let polled = (task.poll_handling(Events::WAKEUP, Some(&consume))).map_err(Error::from);
        let time = polled.as_ref().map_or_else(|_| now(), |time| *time);
        let worked = self.advance(&polled);
        if worked {
            self.pass_on_wakeups();
        }
        if worked && self.sinks.has_entries() {
            self.activity.rereads_until = time + REREAD;
            if let Some(statistics) = &mut self.statistics {
                let mut entries = self.sinks.queues.iter().flat_map(|(_, it)| &it.entries);
                statistics.end_wait(entries.find_map(|entry| Some(entry.source?.1)));
            }
        }
        (time, worked)
    }

    /// Wakes the progress thread if records have asked for that, and the look has left work undone.
    #[inline]
    fn pass_on_wakeups(&mut self) {
        let Some(task) = &self.task else { return };
        let wakes = task.wake_count();
        if std::mem::replace(&mut self.activity.wakes, wakes) != wakes
            && self.any_endpoint(|it| it.inner.has_work())
        {
            task.unpark();
            self.activity.wakes = task.wake_count();
        }
    }

    /// Whether the job has more ranks on this node than cores. A launcher
    /// may bind each rank to one core, but its own process keeps them all.
    #[cold]
    fn is_oversubscribed(&self) -> bool {
        static CORES: LazyLock<usize> = LazyLock::new(|| {
            let own = process::allowed_cpus().len();
            own.max(process::cpus_of(std::os::unix::process::parent_id()).len())
        });
        // MPICH keeps to its own shared memory within a node, so only its launcher can tell.
        static MPICH_RANKS: LazyLock<Option<usize>> =
            LazyLock::new(|| std::env::var("MPI_LOCALNRANKS").ok()?.parse().ok());
        *MPICH_RANKS > Some(*CORES) || self.any_endpoint(|it| it.inner.neighbours() >= *CORES)
    }

    /// Lets polls return at once for a while, unless they have entries to take or would keep
    /// another thread from a shared core.
    #[inline]
    fn start_quiet_time(&mut self, time: Nanos, shares_core: bool) {
        let idle = time - *self.activity.idle_since.get_or_insert(time);
        let (share, longest) = QUIET;
        if idle > longest && !shares_core && !self.sinks.has_entries() {
            QUIET_UNTIL.store(time.0 + (idle.0 / share).min(longest.0), Relaxed);
        }
    }
}

/// Makes progress for a call that does not block, unless it is `ready` without. Gives `None` if no
/// queue has an entry and nothing was done.
#[inline]
pub(crate) fn poll(ready: impl FnOnce(&mut State) -> bool) -> Option<MutexGuard<'static, State>> {
    let quiet_until = QUIET_UNTIL.load(Relaxed);
    if quiet_until != 0 && now().0 < quiet_until {
        with_poller(|poller| poller.polls += 1);
        return None;
    }
    let mut state = lock();
    let is_rereading = |until| until != Nanos(0) && now() < until;
    if ready(&mut state) || is_rereading(std::mem::take(&mut state.activity.rereads_until)) {
        return Some(state);
    }
    Some(with_poller(|poller| look_and_pause(state, poller, false)))
}

fn look_and_pause(
    mut state: MutexGuard<'static, State>,
    poller: &mut Poller,
    blocks: bool,
) -> MutexGuard<'static, State> {
    let (start, worked) = poller.look(&mut state);
    if worked {
        return state;
    }
    // A program that keeps starting operations is not waiting, however often it polls in vain.
    if std::mem::take(&mut state.activity.has_started) {
        (poller.streak, poller.polls, poller.awake_until) = (0, 0, Nanos(0));
    }
    if state.activity.idle_since.is_none() && !blocks {
        poller.pacer.expect_work(start);
    }
    let role = state.task.as_ref().map_or(Role::Lane, Task::role);
    let gives_way = (poller.is_waiting(start) || blocks) && !poller.pacer.keeps_core(role, start);
    if gives_way || blocks {
        let idle = start - state.activity.idle_since.unwrap_or(start);
        state.activity.pausing += 1;
        let task = state.task.clone();
        let yield_core = || task.into_iter().for_each(|task| task.yield_core(role));
        drop(state);
        let pace = match blocks {
            true => poller.pacer.pause(role, start, yield_core),
            false => poller.pacer.pause_polling(role, start, yield_core),
        };
        if pace == Pace::Sleep && blocks {
            sleep(None);
        } else if pace == Pace::Sleep
            && let Some(nap) = poller.nap(role, start, idle)
        {
            sleep(Some(nap));
        }
        state = lock();
        state.activity.pausing -= 1;
        if pace == Pace::Sleep && !blocks && state.is_oversubscribed() {
            poller.pacer.set_oversubscribed(true);
            state.task.iter().for_each(Task::set_oversubscribed);
        }
    }
    let (end, is_waiting) = (now(), poller.streak > 0);
    let previous = std::mem::replace(&mut poller.returned_at, end);
    if let Some(statistics) = &mut state.statistics {
        statistics.count_wait(end - if is_waiting { previous } else { start });
    }
    // Whoever had the core may have brought what the caller is asking for.
    if !(gives_way && poller.look(&mut state).1) {
        poller.returned_at = if gives_way { now() } else { end };
        state.start_quiet_time(end, gives_way && poller.pacer.shares_core());
    }
    state
}

/// Sleeps until a record arrives or an operation ends: for a `nap`, or else as a blocking call.
#[cold]
fn sleep(nap: Option<Nanos>) {
    let Some(task) = lock().task.clone() else {
        return;
    };
    let events = Events::QUEUE | Events::COMPLETION;
    let is_ready = || lock().advance_fully(&Ok(now()));
    if let Some(nap) = nap {
        return task.nap(events, nap.into(), is_ready);
    }
    // Whichever thread serves the lane then wakes this one.
    task.hand_over();
    task.park(events, SLEEP, is_ready);
}

/// Makes progress until it is `ready` or `timeout` milliseconds have passed. Negative is for ever.
pub(crate) fn wait(
    timeout: c_int,
    mut ready: impl FnMut(&mut State) -> bool,
) -> MutexGuard<'static, State> {
    let timeout = duration(timeout);
    let (start, mut state) = (Instant::now(), lock());
    with_poller(|poller| {
        poller.pacer.worked(now());
        // With every domain closed, nothing can come.
        while !ready(&mut state) && state.task.is_some() {
            state = look_and_pause(state, poller, true);
            if start.elapsed() >= timeout {
                break;
            }
        }
        state
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_whose_work_we_cannot_see_is_awake_half_of_the_time() {
        for role in [Role::RefusedClient, Role::Client, Role::Lane] {
            let (mut poller, mut time, mut asleep) = (Poller::default(), Nanos(0), Nanos(0));
            while time < Nanos::millis(1000) {
                let nap = poller.nap(role, time, time).unwrap_or_default();
                (time, asleep) = (time + nap + Nanos::micros(1), asleep + nap);
            }
            assert!(
                (350..=505).contains(&(asleep.0 / 1_000_000)),
                "{role:?}: {asleep:?}"
            );
        }
    }
}
