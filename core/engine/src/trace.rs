//! Log lines for commands that carry DEBUG_DISP.

use std::fmt;

use crate::Nanos;

/// More than a person can read, and under journald's default limit of 333.
const LINES_PER_SECOND: u32 = 100;

/// Anyone can set the flag, so the lines are rationed.
#[derive(Debug, Default)]
pub(crate) struct Trace {
    second_ends: Nanos,
    lines: u32,
}

impl Trace {
    #[cold]
    pub fn line(&mut self, now: Nanos, text: fmt::Arguments<'_>) {
        if now >= self.second_ends {
            self.second_ends = now + Nanos::millis(1000);
            self.lines = 0;
        }
        if self.lines < LINES_PER_SECOND {
            self.lines += 1;
            log::info!("DEBUG_DISP {text}");
        }
    }
}
