//! Waiting for the user's command, so that signals act as if it had been started directly.

use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SignalFd, siginfo};
use nix::unistd::Pid;

/// How long a command may outlast SIGTERM. An interactive shell ignores it altogether.
const GRACE: Duration = Duration::from_secs(2);

/// Runs `command` and returns its status as a shell would report it.
pub fn run(mut command: Command) -> Result<ExitCode> {
    let mut child = command.spawn().context("cannot start the command")?;
    let pid = Pid::from_raw(child.id().cast_signed());

    // Blocked only now, or the child would inherit the mask. If a signal kills us before this,
    // the lab's supervisor cleans up.
    let watched = SigSet::from_iter([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM]);
    watched.thread_block().context("cannot block signals")?;
    let signals = SignalFd::new(&watched).context("cannot watch for signals")?;

    let mut deadline = None;
    loop {
        if let Some(status) = child.try_wait().context("cannot wait for the command")? {
            return Ok(exit_code(status));
        }
        let Some(received) = next(&signals, deadline).context("cannot read signals")? else {
            return Ok(killed_by(SIGTERM as i32));
        };
        let signal = Signal::try_from(received.ssi_signo.cast_signed())?;
        // The terminal sends Ctrl-C to the command as well, which should not get it twice.
        let typed = matches!(signal, SIGINT | SIGQUIT) && received.ssi_code == libc::SI_KERNEL;
        if signal != SIGCHLD && !typed {
            kill(pid, signal).context("cannot signal the command")?;
        }
        if signal == SIGTERM {
            deadline.get_or_insert(Instant::now() + GRACE);
        }
    }
}

/// The next signal, or `None` once the deadline has passed.
fn next(signals: &SignalFd, deadline: Option<Instant>) -> Result<Option<siginfo>> {
    if let Some(deadline) = deadline {
        let timeout = PollTimeout::try_from(deadline.saturating_duration_since(Instant::now()))?;
        let mut watched = [PollFd::new(signals.as_fd(), PollFlags::POLLIN)];
        if poll(&mut watched, timeout)? == 0 {
            return Ok(None);
        }
    }
    Ok(signals.read_signal()?)
}

/// A status as a shell would report it.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    match (status.code(), status.signal()) {
        (Some(code), _) => ExitCode::from(code as u8),
        (None, Some(signal)) => killed_by(signal),
        (None, None) => ExitCode::FAILURE,
    }
}

fn killed_by(signal: i32) -> ExitCode {
    ExitCode::from(128 + signal as u8)
}
