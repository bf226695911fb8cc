//! Standard error, written so that a reader who has stopped cannot stop the daemon.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

/// Further lines are lost while this many wait: the whole bursts of four places that log.
const WAITING_LINES: usize = 1024;

/// How long the last lines may take: ample for a reader that runs, and short for one who waits for
/// the daemon to stop.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

enum Job {
    Write(String),
    Confirm(SyncSender<()>),
}

static WRITER: OnceLock<SyncSender<Job>> = OnceLock::new();

/// Leaves the writing to a thread from now on, unless it is to a file, which has no reader.
pub(crate) fn detach() -> io::Result<()> {
    if metadata().is_ok_and(|found| !found.is_file()) {
        let (writer, jobs) = sync_channel(WAITING_LINES);
        let work = |job| match job {
            Job::Write(line) => write_now(&line),
            Job::Confirm(asker) => _ = asker.send(()),
        };
        let thread = thread::Builder::new().name("mbcfd-log".into());
        thread.spawn(move || jobs.into_iter().for_each(work))?;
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
    writer.try_send(Job::Write(line)).is_ok()
}

/// Waits a little for the lines to be written.
pub(crate) fn flush() {
    let Some(writer) = WRITER.get() else { return };
    let ((asker, confirmed), end) = (sync_channel(1), Instant::now() + FLUSH_TIMEOUT);
    let mut job = Job::Confirm(asker);
    while let Err(TrySendError::Full(unsent)) = writer.try_send(job) {
        if Instant::now() >= end {
            return;
        }
        job = unsent;
        thread::sleep(Duration::from_millis(1));
    }
    _ = confirmed.recv_timeout(end.saturating_duration_since(Instant::now()));
}

fn write_now(line: &str) {
    // A closed standard error is no reason to stop serving.
    _ = io::stderr().write_all(line.as_bytes());
}
