//! Log lines on standard error, rationed so that nothing outside can flood them.

use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use log::{Level, LevelFilter, Log, Metadata, Record};

const PERIOD: Duration = Duration::from_secs(10);
const LINES_PER_PERIOD: u32 = 300;

struct Ration {
    started: Instant,
    lines: u32,
}

struct Logger(Mutex<Ration>);

pub(crate) fn install() {
    let ration = Ration {
        started: Instant::now(),
        lines: 0,
    };
    if log::set_boxed_logger(Box::new(Logger(Mutex::new(ration)))).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let Ok(mut ration) = self.0.lock() else {
            return;
        };
        let mut text = String::new();
        if ration.started.elapsed() >= PERIOD {
            if let Some(dropped @ 1..) = ration.lines.checked_sub(LINES_PER_PERIOD) {
                text = format!("mbcfd: {dropped} lines were left out\n");
            }
            *ration = Ration {
                started: Instant::now(),
                lines: 0,
            };
        }
        ration.lines = ration.lines.saturating_add(1);
        if ration.lines <= LINES_PER_PERIOD || record.level() == Level::Error {
            let label = if record.level() == Level::Warn {
                "warning: "
            } else {
                ""
            };
            text += &format!("mbcfd: {label}{}\n", record.args());
        }
        // A closed standard error is no reason to stop serving.
        _ = std::io::stderr().write_all(text.as_bytes());
    }

    fn flush(&self) {}
}
