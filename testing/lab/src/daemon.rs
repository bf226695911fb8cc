//! One run of one node's daemon.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use mbcf_os::socket::Connection;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::error::{Context, Error, Result};

/// Generous, because a test machine may be starting hundreds of daemons on two cores.
const TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub(crate) struct Daemon {
    node: u16,
    process: Child,
    log: PathBuf,
    /// The length of the log before this run.
    log_start: usize,
}

impl Daemon {
    pub fn spawn(node: u16, mut command: Command, log: PathBuf) -> Result<Self> {
        let action = format!("start the daemon of node {node}");
        let log_start = fs::metadata(&log).map_or(0, |file| file.len() as usize);
        let output = File::options().create(true).append(true).open(&log);
        let process = command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(output.trying_to(&action)?)
            // Ctrl-C is meant for the user's command, which may well survive it.
            .process_group(0)
            .spawn()
            .trying_to(&action)?;
        Ok(Self {
            node,
            process,
            log,
            log_start,
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        self.process.try_wait().trying_to("wait for a daemon")
    }

    pub fn wait_until_ready(&mut self, socket: &Path) -> Result<()> {
        let deadline = Instant::now() + TIMEOUT;
        // The file alone proves nothing: a killed daemon leaves its own behind.
        while Connection::connect(socket, Duration::ZERO).is_err() {
            if let Some(status) = self.exit_status()? {
                return Err(self.failure(format!("ended before it was ready ({status})")));
            }
            if Instant::now() > deadline {
                return Err(self.failure(format!("did not open its socket in {TIMEOUT:?}")));
            }
            sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    pub fn stop(mut self, signal: Signal) -> Result<ExitStatus> {
        // Once it has been reaped, its pid may belong to someone else.
        if self.exit_status()?.is_none() {
            let pid = Pid::from_raw(self.pid().cast_signed());
            kill(pid, signal)
                // A suspended daemon would not act on the signal.
                .and_then(|()| kill(pid, Signal::SIGCONT))
                .trying_to("signal a daemon")?;
        }
        let deadline = Instant::now() + TIMEOUT;
        loop {
            if let Some(status) = self.exit_status()? {
                return Ok(status);
            }
            if Instant::now() > deadline {
                return Err(self.failure(format!("was still running {TIMEOUT:?} after {signal}")));
            }
            sleep(POLL_INTERVAL);
        }
    }

    fn failure(&self, problem: String) -> Error {
        let log = fs::read(&self.log).unwrap_or_default();
        let this_run = log.get(self.log_start..).unwrap_or_default();
        Error::Daemon {
            node: self.node,
            problem,
            log: String::from_utf8_lossy(this_run).trim().to_owned(),
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Both fail only if it has gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
