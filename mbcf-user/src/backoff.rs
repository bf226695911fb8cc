//! Waiting and trying again.

use std::time::{Duration, Instant};

use mbcf_shm::wake::Events;

use crate::{Error, Fault, Result, Task};

/// Whether a target that refused an operation so is alive, did nothing, and may take it later.
pub fn is_transient(fault: Fault) -> bool {
    use Fault::{Full, Overloaded, Stopped, Throttled};
    matches!(fault, Full | Overloaded | Stopped | Throttled)
}

/// Pauses between attempts, each twice as long as the last, up to a limit.
#[derive(Clone, Copy, Debug)]
pub struct Pauses {
    next: Duration,
    longest: Duration,
}

impl Pauses {
    /// For a queue that is full or empty. Its owner may be about to act, so the first pause is far
    /// less than a round trip. The longest is a time slice, within which an owner that can run has.
    pub const QUEUE: Self = Self::new(Duration::from_micros(2), Duration::from_millis(4));

    /// For attempts that cost one round trip: from about that, to a time slice.
    pub const BRISK: Self = Self::new(Duration::from_micros(20), Duration::from_millis(4));

    /// For attempts that involve many nodes, or send many records: from about one such attempt, to
    /// a delay that a person does not notice.
    pub const SLOW: Self = Self::new(Duration::from_micros(500), Duration::from_millis(50));

    /// For a layer's link whose peer has refused a record: from about a round trip, to the time in
    /// which a mailbox's whole window can be sent again at 100 Mbit/s.
    pub const LINK: Self = Self::new(Duration::from_micros(50), Duration::from_millis(20));

    /// From `first` to `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self {
            next: first,
            longest,
        }
    }

    /// The pause that [`advance`](Self::advance) would give.
    pub const fn peek(self) -> Duration {
        self.next
    }

    /// The limit.
    pub const fn longest(self) -> Duration {
        self.longest
    }

    /// The next pause.
    pub fn advance(&mut self) -> Duration {
        let later = (self.next * 2).min(self.longest);
        std::mem::replace(&mut self.next, later)
    }
}

/// A timeout that several waits and attempts share, and the pauses between those.
#[derive(Debug)]
pub struct Backoff {
    start: Instant,
    timeout: Duration,
    pauses: Pauses,
}

/// The timeout has passed.
#[derive(Debug)]
pub struct Expired;

impl Backoff {
    /// With [`Pauses::BRISK`].
    pub fn new(timeout: Duration) -> Self {
        Self::with_pauses(timeout, Pauses::BRISK)
    }

    /// With [`Pauses::SLOW`].
    pub fn slow(timeout: Duration) -> Self {
        Self::with_pauses(timeout, Pauses::SLOW)
    }

    pub(crate) fn with_pauses(timeout: Duration, pauses: Pauses) -> Self {
        Self {
            start: Instant::now(),
            timeout,
            pauses,
        }
    }

    /// What remains of the timeout.
    pub fn left(&self) -> Result<Duration, Expired> {
        self.timeout
            .checked_sub(self.start.elapsed())
            .ok_or(Expired)
    }

    /// Sleeps between two attempts.
    pub fn pause(&mut self) -> Result<(), Expired> {
        self.next_pause().map(std::thread::sleep)
    }

    /// Pauses in the library, so that a direct lane goes on answering, and returns whether to try
    /// again.
    pub fn lasts(&mut self, task: &Task) -> Result<bool> {
        let Ok(pause) = self.next_pause() else {
            return Ok(false);
        };
        match task.session.wait(Events::empty(), pause, || None) {
            Ok(()) | Err(Error::TimedOut) => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// How long to pause, for a caller that has something to do meanwhile.
    pub fn next_pause(&mut self) -> Result<Duration, Expired> {
        Ok(self.left()?.min(self.pauses.advance()))
    }
}
