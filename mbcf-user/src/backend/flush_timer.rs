//! Wakes a lane's background thread soon after an operation has been left unsent.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_os::timer::Timer;
use mbcf_proto::Nanos;

/// With the time that the thread takes to wake and send, nothing waits for more than 100 µs.
pub(super) const DELAY: Nanos = Nanos::micros(45);

/// A program that is still at work gets in this long before the timer, and so spares the wake-up.
const MARGIN: Nanos = Nanos::micros(15);

pub(super) struct FlushTimer {
    pub timer: Timer,
    /// Or 0 once it has been cancelled.
    expires_at: AtomicU64,
}

impl FlushTimer {
    pub fn new() -> io::Result<Self> {
        let (timer, expires_at) = (Timer::new()?, AtomicU64::new(0));
        Ok(Self { timer, expires_at })
    }

    /// Has it expire within [`DELAY`]. Setting it is a system call, so one that is running is kept.
    #[inline]
    pub fn arm(&self, now: Nanos) {
        if self.is_near(now) {
            self.expires_at.store((now + DELAY).0, Relaxed);
            self.timer.set(DELAY.into());
        }
    }

    /// Whether it has expired, or is about to.
    #[inline]
    pub fn is_near(&self, now: Nanos) -> bool {
        now + MARGIN >= Nanos(self.expires_at.load(Relaxed))
    }

    /// Stopping it costs the program less than the other thread's waking would.
    #[inline]
    pub fn cancel(&self) {
        if self.expires_at.load(Relaxed) != 0 {
            self.expires_at.store(0, Relaxed);
            self.timer.cancel();
        }
    }
}
