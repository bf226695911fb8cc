//! Waiting and trying again, within one timeout.

use std::time::{Duration, Instant};

use mbcf_shm::wake::Events;

use crate::{Error, Result, Task};

/// The first pause and the longest.
const BRISK: [Duration; 2] = [Duration::from_micros(20), Duration::from_millis(4)];
const SLOW: [Duration; 2] = [Duration::from_micros(500), Duration::from_millis(50)];

/// A timeout that several waits and attempts share. Each pause is twice as long as the last.
#[derive(Debug)]
pub struct Backoff {
    start: Instant,
    timeout: Duration,
    pause: Duration,
    longest: Duration,
}

/// The timeout has passed.
#[derive(Debug)]
pub struct Expired;

impl Backoff {
    /// For attempts that cost one round trip.
    pub fn new(timeout: Duration) -> Self {
        Self::with_pauses(timeout, BRISK)
    }

    /// For attempts that involve many nodes.
    pub fn slow(timeout: Duration) -> Self {
        Self::with_pauses(timeout, SLOW)
    }

    fn with_pauses(timeout: Duration, [pause, longest]: [Duration; 2]) -> Self {
        Self {
            start: Instant::now(),
            timeout,
            pause,
            longest,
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

    fn next_pause(&mut self) -> Result<Duration, Expired> {
        let pause = self.pause.min(self.left()?);
        self.pause = (self.pause * 2).min(self.longest);
        Ok(pause)
    }
}
