//! Threads that wait together, on fewer cores than there are of them.
//!
//! In two places a thread would spin out its time slice, while the one that it waits for is kept
//! from the core. `mpi_yield_when_idle` cures that, but has every poll give the core away.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use crate::lifecycle::choice;
use crate::mpi;
use crate::symbols::import;

/// So many polls take about as long as a switch of threads. A program that tests a request between
/// the steps of its work thus seldom gives its core away.
const POLLS_FOR_A_YIELD: u32 = 32;

/// Every wait is a loop around this. One thread at a time gets through to the provider, and keeps
/// the others out even while the provider yields. Version 4's result means nothing.
#[unsafe(no_mangle)]
extern "C-unwind" fn opal_progress() -> c_int {
    import!(fn next() = "opal_progress", true);
    static POLLING: AtomicU32 = AtomicU32::new(0);
    static SHUT_OUT: AtomicU32 = AtomicU32::new(0);
    // SAFETY: Open MPI's own call.
    let poll = || unsafe { next() };
    if !choice().is_some_and(|choice| choice.threads_share_provider) {
        return poll();
    }
    let others = POLLING.fetch_add(1, Relaxed);
    let events = poll();
    POLLING.fetch_sub(1, Relaxed);
    if others > 0
        && SHUT_OUT
            .fetch_add(1, Relaxed)
            .is_multiple_of(POLLS_FOR_A_YIELD)
    {
        std::thread::yield_now();
    }
    events
}

/// `ompi_wait_sync_t`, which is the same in versions 4 and 5.
#[repr(C)]
struct Waiter {
    count_and_status: [c_int; 2],
    condition: libc::pthread_cond_t,
    lock: libc::pthread_mutex_t,
    neighbours: [*mut c_void; 2],
    /// Set until the thread that ends the wait has done with this.
    is_being_signalled: AtomicBool,
}

/// A thread that is woken often takes the core of its waker, and would then spin on that flag.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn ompi_sync_wait_mt(waiter: *mut Waiter) -> c_int {
    import!(fn next(waiter: *mut Waiter) = "ompi_sync_wait_mt", true);
    // SAFETY: Open MPI's own call. The waiter is on the caller's stack.
    unsafe {
        let code = next(waiter);
        while mpi::has_known_layouts() && (*waiter).is_being_signalled.load(Relaxed) {
            std::thread::yield_now();
        }
        code
    }
}
