//! Progress, and sharing the core while there is none.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::MutexGuard;
use std::time::{Duration, Instant};

use mbcf_engine::Nanos;
use mbcf_lane::{Pace, Pacer, Role};

use crate::state::{State, lock};

/// How long a blocking call sleeps at a time, once spinning has stopped paying.
const NAP: Duration = Duration::from_micros(100);

/// After a completion an MPI library polls a few times more before it acts. To yield then would
/// cost two switches, so for this long, or until it transmits, those polls return at once.
const GRACE: Nanos = Nanos::micros(4);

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
    advance(state, std::thread::yield_now)
}

#[inline]
fn advance(mut state: MutexGuard<'static, State>, rest: fn()) -> MutexGuard<'static, State> {
    let Some((time, role)) = state.progress() else {
        return state;
    };
    drop(state);
    if with_pacer(|pacer| pacer.pause(role, time)) == Pace::Sleep {
        rest();
    }
    let mut state = lock();
    // The daemon has had its turn, and may have brought what the caller is asking for.
    if role == Role::Client {
        state.progress();
    }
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
    while !ready(&mut state) {
        state = advance(state, || std::thread::sleep(NAP));
        if start.elapsed() >= timeout {
            break;
        }
    }
    state
}
