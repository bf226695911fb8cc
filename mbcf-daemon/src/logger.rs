//! Log lines on standard error, rationed so that nothing outside can flood them.
//!
//! Each place in the code that logs has its own budget, so a flood of one kind hides no other.

use std::sync::{Mutex, PoisonError};

use log::{Level, LevelFilter, Log, Metadata, Record};
use mbcf_engine::{Nanos, TokenBucket};
use rustc_hash::FxHashMap;

use crate::settings::LogLevel;
use crate::{stderr, systemd};

/// Enough to name every node of a large cluster as it starts.
const BURST: u64 = 256;

/// Once a budget is spent, one line is earned in this time: under 9,000 a day from each place.
const REFILL: Nanos = Nanos::millis(10_000);

#[derive(Default)]
struct Budget {
    lines: TokenBucket,
    left_out: u64,
}

impl Budget {
    /// Returns what to add to a line, or `None` if it is to be left out.
    fn spend(&mut self, now: Nanos) -> Option<String> {
        if !self.lines.take(now, BURST, REFILL) {
            self.left_out += 1;
            return None;
        }
        let is_last = self.lines.full_at - now > REFILL * (BURST - 1);
        Some(match (std::mem::take(&mut self.left_out), is_last) {
            (0, true) => " (more lines like this will be left out for a while)".into(),
            (0, false) => String::new(),
            (count, _) => format!(" ({count} lines like this were left out)"),
        })
    }
}

/// A file and a line of the source.
type Place = (Option<&'static str>, Option<u32>);

struct Logger {
    budgets: Mutex<FxHashMap<Place, Budget>>,
    to_journal: bool,
}

pub(crate) fn install() {
    let logger = Logger {
        budgets: Mutex::default(),
        to_journal: systemd::stderr_is_journal(),
    };
    if log::set_boxed_logger(Box::new(logger)).is_ok() {
        set_level(LogLevel::Info);
    }
}

pub(crate) fn set_level(level: LogLevel) {
    log::set_max_level(match level {
        LogLevel::Error => LevelFilter::Error,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Info => LevelFilter::Info,
    });
}

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let (now, place) = (mbcf_lane::now(), (record.file_static(), record.line()));
        let mut budgets = self.budgets.lock().unwrap_or_else(PoisonError::into_inner);
        let budget = budgets.entry(place).or_default();
        let left_out = budget.left_out;
        let Some(note) = budget.spend(now) else {
            return;
        };
        // The journal adds the name and the time itself, and takes the priority from a prefix.
        let mut line = String::from(match (self.to_journal, record.level()) {
            (true, Level::Error) => "<3>",
            (true, Level::Warn) => "<4>",
            (true, _) => "<6>",
            (false, Level::Warn) => "mbcfd: warning: ",
            (false, _) => "mbcfd: ",
        });
        // No name from outside can start a line of its own, or command a terminal.
        for letter in format!("{}{note}", record.args()).chars() {
            match letter.is_control() {
                true => line.extend(letter.escape_default()),
                false => line.push(letter),
            }
        }
        line.push('\n');
        if !stderr::write(line) {
            budget.left_out = left_out + 1;
        }
    }

    fn flush(&self) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_of_flood_is_a_few_hundred_lines_that_count_the_rest() {
        let (start, mut budget) = (mbcf_lane::now(), Budget::default());
        let times = (0..360_000).map(|tick| start + Nanos::millis(10) * tick);
        let notes: Vec<_> = times.filter_map(|now| budget.spend(now)).collect();
        assert_eq!(notes.len(), 256 + 359);
        assert!(notes[255].contains("will be left out"));
        assert_eq!(notes[300], " (999 lines like this were left out)");
    }
}
