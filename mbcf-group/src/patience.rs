//! Waiting and trying again, within one timeout.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::{Error, Result};

const FIRST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// A timeout that several waits and attempts share.
pub(crate) struct Patience {
    start: Instant,
    timeout: Duration,
    pause: Duration,
}

impl Patience {
    pub fn new(timeout: Duration) -> Self {
        Self {
            start: Instant::now(),
            timeout,
            pause: FIRST_PAUSE,
        }
    }

    pub fn left(&self) -> Result<Duration> {
        (self.timeout.checked_sub(self.start.elapsed())).ok_or(Error::TimedOut)
    }

    /// Sleeps between two attempts, longer each time.
    pub fn pause(&mut self) -> Result<()> {
        sleep(self.pause.min(self.left()?));
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        Ok(())
    }
}
