//! A timer that one thread sets and another waits for.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::sys::timespec;

/// Its descriptor is readable from when it expires until it is cleared or set again.
#[derive(Debug)]
pub struct Timer(TimerFd);

impl Timer {
    /// One that is not running.
    pub fn new() -> io::Result<Self> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?;
        // A duplicate never takes the number of a standard stream.
        let fd = timer.as_fd().try_clone_to_owned()?;
        // SAFETY: it is a timer, and nobody else owns it.
        Ok(Self(unsafe { TimerFd::from_raw_fd(fd.into_raw_fd()) }))
    }

    /// Has it expire after `delay`, which is not zero, in place of any earlier setting.
    pub fn set(&self, delay: Duration) {
        let once = Expiration::OneShot(timespec(delay));
        let _ = self.0.set(once, TimerSetTimeFlags::empty());
    }

    /// Stops it.
    pub fn cancel(&self) {
        let _ = self.0.unset();
    }

    /// Takes note of its having expired.
    pub fn clear(&self) {
        let _ = self.0.wait();
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
