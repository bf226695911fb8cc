//! Threads that wait together.
//!
//! One thread at a time polls the provider, which yields the core if others want it. Open MPI's
//! lock is still held then, so the other threads never get that far, and would spin out their time
//! slices while the one that could end their wait is kept from the core.

use std::ffi::c_int;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::lifecycle::choice;
use crate::symbols::import;

/// So many polls take about as long as a switch of threads. A program that tests a request between
/// the steps of its work thus seldom gives its core away.
const POLLS_FOR_A_YIELD: u32 = 32;

/// Every wait in Open MPI is a loop around this. It returns the number of events.
#[unsafe(no_mangle)]
extern "C-unwind" fn opal_progress() -> c_int {
    import!(fn next() = "opal_progress", true);
    static POLLING: AtomicU32 = AtomicU32::new(0);
    static SHUT_OUT: AtomicU32 = AtomicU32::new(0);
    // SAFETY: Open MPI's own call.
    let poll = || unsafe { next() };
    if !choice().is_some_and(|choice| choice.threads_yield) {
        return poll();
    }
    let others = POLLING.fetch_add(1, Relaxed);
    let events = poll();
    POLLING.fetch_sub(1, Relaxed);
    if others > 0
        && events == 0
        && SHUT_OUT
            .fetch_add(1, Relaxed)
            .is_multiple_of(POLLS_FOR_A_YIELD)
    {
        std::thread::yield_now();
    }
    events
}
