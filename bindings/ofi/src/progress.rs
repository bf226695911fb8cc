//! Progress, and sharing the core while there is none.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::MutexGuard;
use std::time::{Duration, Instant};

use mbcf_engine::Nanos;
use mbcf_lane::{Pace, Pacer, Role};

use crate::state::{State, lock};

/// How long a call sleeps at a time, once spinning has stopped paying.
const NAP: Duration = Duration::from_micros(100);

/// After a completion an MPI library polls a few times more before it acts. To yield then would
/// cost two switches, so for this long, or until it transmits, those polls return at once.
const GRACE: Nanos = Nanos::micros(4);

/// A program that has polled in vain this often, with no longer gaps, is doing nothing else.
const SPINNING: (u32, Nanos) = (4, Nanos::micros(10));

/// The latest run of polls that found nothing.
#[derive(Default)]
pub(crate) struct Idling {
    polls: u32,
    until: Nanos,
}

impl Idling {
    /// Counts one more, and returns whether the program is only waiting.
    #[inline]
    fn note(&mut self, now: Nanos) -> bool {
        let (enough, gap) = SPINNING;
        let goes_on = now - std::mem::replace(&mut self.until, now) < gap;
        self.polls = if goes_on {
            enough.min(self.polls + 1)
        } else {
            0
        };
        self.polls == enough
    }
}

thread_local! {
    static PACER: Cell<Pacer> = Cell::default();
}

impl State {
    /// Moves every endpoint on, since the program may be polling one while a peer waits for
    /// another. Gives the time and this thread's role if nothing happened.
    #[inline]
    fn progress(&mut self) -> Option<(Nanos, Role)> {
        let task = self.task.as_ref()?;
        let (polled, mut worked) = (task.poll().map_err(mbcf_match::Error::from), false);
        let time = polled
            .as_ref()
            .map_or_else(|_| mbcf_lane::now(), |time| *time);
        for (_, endpoint) in &mut self.endpoints {
            if endpoint.inner.advance(polled.clone()) {
                if endpoint.report(&mut self.sinks) {
                    self.grace = Some(time + GRACE);
                }
                worked = true;
            }
        }
        if worked {
            with_pacer(|pacer| pacer.worked(time));
            self.idling.polls = 0;
            return None;
        }
        Some((
            time,
            if task.is_direct() {
                Role::Lane
            } else {
                Role::Client
            },
        ))
    }
}

#[inline]
fn with_pacer<T>(act: impl FnOnce(&mut Pacer) -> T) -> T {
    let mut pacer = PACER.get();
    let outcome = act(&mut pacer);
    PACER.set(pacer);
    outcome
}

/// Makes progress for a call that does not block, unless it is `ready` without.
///
/// A program that finds nothing will call again at once, so this is where it gives way to the
/// daemon and to other ranks on its core.
#[inline]
pub(crate) fn poll(ready: impl FnOnce(&mut State) -> bool) -> MutexGuard<'static, State> {
    let mut state = lock();
    if ready(&mut state) {
        return state;
    }
    state.grace = state.grace.filter(|end| mbcf_lane::now() < *end);
    if state.grace.is_some() {
        return state;
    }
    advance(state, false)
}

#[inline]
fn advance(mut state: MutexGuard<'static, State>, blocks: bool) -> MutexGuard<'static, State> {
    let Some((time, role)) = state.progress() else {
        return state;
    };
    let only_waits = state.idling.note(time);
    drop(state);
    if with_pacer(|pacer| pacer.pause(role, time)) == Pace::Sleep {
        match role {
            Role::Client if blocks || (only_waits && PACER.get().shares_core()) => return nap(),
            _ if blocks => std::thread::sleep(NAP),
            _ => std::thread::yield_now(),
        }
    }
    let mut state = lock();
    // The daemon has had its turn, and may have brought what the caller is asking for.
    if role == Role::Client {
        state.progress();
    }
    state
}

/// Where Linux refuses its yields, a rank can give its core to the daemon only by sleeping. The
/// daemon wakes it, but the program may be waiting for something else too, so it is only a nap.
#[cold]
fn nap() -> MutexGuard<'static, State> {
    let task = lock().task.clone();
    if let Some(task) = task {
        // The next progress finds out if the task has ended.
        _ = task.wait_until(NAP, || lock().progress().is_none());
    }
    let mut state = lock();
    state.idling.until = mbcf_lane::now();
    state
}

/// Makes progress until it is `ready` or `timeout` milliseconds have passed. Negative is for ever.
pub(crate) fn wait(
    timeout: c_int,
    mut ready: impl FnMut(&mut State) -> bool,
) -> MutexGuard<'static, State> {
    let timeout = u64::try_from(timeout).map_or(Duration::MAX, Duration::from_millis);
    let (start, mut state) = (Instant::now(), lock());
    with_pacer(|pacer| pacer.worked(mbcf_lane::now()));
    // With every domain closed, nothing can come.
    while !ready(&mut state) && state.task.is_some() {
        state = advance(state, true);
        if start.elapsed() >= timeout {
            break;
        }
    }
    state
}
