//! Standard error, written so that a reader who has stopped cannot stop the daemon.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

/// Further lines are lost while this many wait: the whole bursts of four places that log.
const WAITING_LINES: usize = 1024;

/// How long the last lines may take: ample for a reader that runs, and short for one who waits for
/// the daemon to stop.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

static WRITER: OnceLock<Sender<String>> = OnceLock::new();

/// The lines that the writer has been given, and has yet to finish.
static WAITING: AtomicUsize = AtomicUsize::new(0);

/// Leaves the writing to a thread from now on, unless it is to a file, which has no reader.
pub(crate) fn detach() -> io::Result<()> {
    if metadata().is_ok_and(|found| !found.is_file()) {
        let (writer, lines) = channel();
        let work = |line: String| {
            write_now(&line);
            WAITING.fetch_sub(1, Relaxed);
        };
        let thread = thread::Builder::new().name("mbcfd-log".into());
        thread.spawn(move || lines.into_iter().for_each(work))?;
        _ = WRITER.set(writer);
    }
    Ok(())
}

pub(crate) fn metadata() -> io::Result<Metadata> {
    File::from(io::stderr().as_fd().try_clone_to_owned()?).metadata()
}

/// Returns false if the line is lost.
pub(crate) fn write(line: String) -> bool {
    let Some(writer) = WRITER.get() else {
        write_now(&line);
        return true;
    };
    let count = |waiting| (waiting < WAITING_LINES).then_some(waiting + 1);
    WAITING.fetch_update(Relaxed, Relaxed, count).is_ok() && writer.send(line).is_ok()
}

/// Waits a little for the lines to be written.
pub(crate) fn flush() {
    let end = Instant::now() + FLUSH_TIMEOUT;
    while WAITING.load(Relaxed) > 0 && Instant::now() < end {
        thread::sleep(Duration::from_millis(1));
    }
}

fn write_now(line: &str) {
    // A closed standard error is no reason to stop serving.
    _ = io::stderr().write_all(line.as_bytes());
}
