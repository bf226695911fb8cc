//! Passing on a job's standard error, less the lines that many ranks would repeat.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::AsFd;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mbcf_user::Options;
use memchr::{memmem, memrchr};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// How the provider begins a rank's line for `mbcfctl mpirun --report`.
const REPORT: &str = "mbcf-report: ";

/// How long the start of a line waits for its end. A prompt has none, and nobody notices this.
const LINE_END: Duration = Duration::from_millis(20);

/// A pipe's capacity. A longer line is passed on in pieces.
const CHUNK: usize = 1 << 16;

pub struct Relay {
    /// Closing it stops the thread.
    running: PipeWriter,
    thread: JoinHandle<Vec<String>>,
}

impl Relay {
    /// Also gives what is to be the job's standard error.
    pub fn start() -> io::Result<(Self, PipeWriter)> {
        let ((source, sink), (stop, running)) = (io::pipe()?, io::pipe()?);
        let (started, has_started) = mpsc::channel::<()>();
        let thread = thread::Builder::new().spawn(move || {
            mbcf_os::process::block_signals_on_this_thread();
            drop(started);
            let mut filter = Filter::default();
            // If our standard error has closed, the job finds its own closed in turn.
            _ = relay(source, &stop, &mut filter);
            filter.reports
        })?;
        _ = has_started.recv();
        Ok((Self { running, thread }, sink))
    }

    /// Passes on what has been written so far, and returns the ranks' reports. It does not wait for
    /// the pipe's end, which a process that outlives the job may hold open.
    pub fn finish(self) -> Vec<String> {
        drop(self.running);
        self.thread.join().unwrap_or_default()
    }
}

fn relay(mut source: PipeReader, stop: &PipeReader, filter: &mut Filter) -> io::Result<()> {
    let (mut chunk, mut held) = (vec![0; CHUNK], Vec::new());
    loop {
        let timeout = (!held.is_empty()).then_some(LINE_END);
        let ready = mbcf_os::poll::wait(&[source.as_fd(), stop.as_fd()], timeout);
        let (has_text, stops) = (ready & 0b01 != 0, ready & 0b10 != 0);
        let len = if has_text {
            source.read(&mut chunk)?
        } else {
            0
        };
        held.extend(&chunk[..len]);
        let ends = stops || (has_text && len == 0);
        let whole = match ends || len == 0 || held.len() >= CHUNK {
            true => held.len(),
            false => memrchr(b'\n', &held).map_or(0, |at| at + 1),
        };
        write_all(&filter.pass(&held[..whole]))?;
        held.drain(..whole);
        if ends {
            return Ok(());
        }
    }
}

/// Another process may have made standard error non-blocking, as ssh does.
fn write_all(mut bytes: &[u8]) -> nix::Result<()> {
    let stderr = io::stderr();
    while !bytes.is_empty() {
        match nix::unistd::write(&stderr, bytes) {
            Ok(len) => bytes = &bytes[len..],
            Err(Errno::EAGAIN | Errno::EINTR) => {
                let mut watched = [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)];
                _ = poll(&mut watched, PollTimeout::NONE);
            }
            Err(errno) => return Err(errno),
        }
    }
    Ok(())
}

#[derive(Default)]
struct Filter {
    has_noticed: bool,
    reports: Vec<String>,
}

impl Filter {
    /// What stands before one of our lines is a launcher's label or another rank's text, and stays.
    fn pass(&mut self, text: &[u8]) -> Vec<u8> {
        let mut passed = Vec::with_capacity(text.len());
        for line in text.split_inclusive(|byte| *byte == b'\n') {
            let find = |mark: &str| memmem::find(line, mark.as_bytes());
            let end = if let Some(at) = find(REPORT) {
                let report = String::from_utf8_lossy(&line[at + REPORT.len()..]);
                self.reports.push(report.into());
                at
            } else {
                let is_repeat = |_: &usize| std::mem::replace(&mut self.has_noticed, true);
                find(Options::NO_LANE_NOTICE)
                    .filter(is_repeat)
                    .unwrap_or(line.len())
            };
            passed.extend(&line[..end]);
        }
        passed
    }
}
