//! Pauses between the attempts at something, up to a deadline.

use std::time::{Duration, Instant};

use mbcf_user::{Error, Result, Task};

const FIRST_PAUSE: Duration = Duration::from_micros(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(4);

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

    pub fn left(&self) -> Duration {
        self.timeout.saturating_sub(self.start.elapsed())
    }

    /// Pauses, for longer each time, and returns whether to try again.
    pub fn lasts(&mut self, task: &Task) -> Result<bool> {
        let pause = self.pause.min(self.left());
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        rest(task, pause).map(|()| !pause.is_zero())
    }
}

/// Sleeps in the library, so that a direct lane goes on answering.
pub(crate) fn rest(task: &Task, time: Duration) -> Result<()> {
    match task.wait_until(time, || false) {
        Err(Error::TimedOut) => Ok(()),
        other => other,
    }
}
