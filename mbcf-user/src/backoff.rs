//! Waiting and trying again.

use std::time::{Duration, Instant};

use mbcf_shm::wake::Events;

use crate::pauses::Pauses;
use crate::{Error, Result, Task};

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
