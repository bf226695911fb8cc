//! A child process that reports in lines, and that can neither hang nor outlive its parent.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};

/// Killed when dropped. If the parent dies first, the end of its lab does that.
pub struct Worker {
    child: Child,
    lines: Receiver<String>,
    max_wait: Duration,
}

impl Worker {
    /// `max_wait` is how long it may stay silent while it is waited for.
    pub fn spawn(command: &mut Command, max_wait: Duration) -> Result<Self> {
        let mut child = command
            // Only its arguments choose the path that it uses.
            .env_remove("MBCF_DIRECT")
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Ctrl-C is for the parent, which would otherwise report this death as a failure.
            .process_group(0)
            .spawn()
            .context("cannot start a process in the lab")?;
        let stdout = BufReader::new(child.stdout.take().expect("it is piped"));
        let (sender, lines) = channel();
        thread::spawn(move || {
            let mut lines = stdout.lines().map_while(Result::ok);
            lines.try_for_each(|line| sender.send(line))
        });
        Ok(Self {
            child,
            lines,
            max_wait,
        })
    }

    /// Starts a server, and waits for the line with which it says that it is ready.
    pub fn spawn_ready(command: &mut Command, max_wait: Duration) -> Result<Self> {
        let mut worker = Self::spawn(command, max_wait)?;
        worker.line()?;
        Ok(worker)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn line(&mut self) -> Result<String> {
        let line = self.next_line()?;
        line.ok_or_else(|| self.failure("ended early"))
    }

    /// Waits for it to succeed, and returns the last line that it printed.
    pub fn last_line(mut self) -> Result<String> {
        let mut last = String::new();
        while let Some(line) = self.next_line()? {
            last = line;
        }
        match self.child.wait()? {
            status if status.success() => Ok(last),
            status => Err(self.failure(&format!("failed ({status})"))),
        }
    }

    /// Ends it, and makes an error of what it had to say.
    pub fn failure(&mut self, problem: &str) -> Error {
        self.stop();
        let mut said = String::new();
        if let Some(mut stderr) = self.child.stderr.take() {
            _ = stderr.read_to_string(&mut said);
        }
        match said.lines().last() {
            Some(line) => anyhow!(
                "a process {problem}: {}",
                line.trim_start_matches("mbcfctl: ")
            ),
            None => anyhow!("a process {problem}"),
        }
    }

    fn next_line(&mut self) -> Result<Option<String>> {
        match self.lines.recv_timeout(self.max_wait) {
            Ok(line) => Ok(Some(line)),
            Err(RecvTimeoutError::Disconnected) => Ok(None),
            Err(RecvTimeoutError::Timeout) => Err(self.failure("hung")),
        }
    }

    fn stop(&mut self) {
        // Both fail only if it has gone already.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}
