//! The threads that the library starts, and the locks that they share with the program's.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Starts a thread that leaves the process's signals to the program's own threads.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(|| {
        mbcf_os::process::block_signals_on_this_thread();
        run();
    });
    thread.map(drop)
}

/// Takes a lock whose state no panic can leave half changed, which is so of all of ours.
#[inline]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
