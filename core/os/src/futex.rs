//! Sleeping on a word that another process may share.

use std::ptr;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use crate::sys::timespec;

/// Sleeps while `word` holds `expected`, until [`wake_all`] or the timeout.
///
/// A signal ends the sleep too, so the caller must check again what it was waiting for.
pub fn wait(word: &AtomicU32, expected: u32, timeout: Duration) {
    let timeout = timespec(timeout);
    let timeout: *const libc::timespec = ptr::from_ref(timeout.as_ref());
    // SAFETY: the kernel only reads the word and the timeout, which both outlive the call.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            libc::FUTEX_WAIT,
            expected,
            timeout,
        )
    };
}

/// Wakes every thread, in any process, that sleeps on `word`.
pub fn wake_all(word: &AtomicU32) {
    // SAFETY: the kernel uses the address only to find the sleepers.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
}
