//! Waiting for a child, so that signals act as if it had been started directly.

use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitCode, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mbcf_os::poll;
use nix::sys::signal::Signal::{SIGCHLD, SIGINT, SIGQUIT, SIGTERM};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::unistd::Pid;

/// Passes these signals on to `child` until it ends, and returns its status as a shell would report
/// it. One that outlasts SIGTERM by `grace` is waited for no longer.
pub fn wait(mut child: Child, passed: &[Signal], grace: Option<Duration>) -> Result<ExitCode> {
    let pid = Pid::from_raw(child.id().cast_signed());

    // Blocked only now, or the child would inherit the mask.
    let watched = SigSet::from_iter(passed.iter().copied()) | SIGCHLD;
    watched.thread_block().context("cannot block signals")?;
    let signals = SignalFd::new(&watched).context("cannot watch for signals")?;

    let mut deadline = None;
    loop {
        if let Some(status) = child.try_wait().context("cannot wait for the command")? {
            return Ok(exit_code(status));
        }
        let left = deadline.map(|it: Instant| it.saturating_duration_since(Instant::now()));
        if left == Some(Duration::ZERO) {
            return Ok(killed_by(SIGTERM as i32));
        } else if poll::wait(&[signals.as_fd()], left) == 0 {
            continue;
        }
        let Some(received) = signals.read_signal().context("cannot read signals")? else {
            continue;
        };
        let signal = Signal::try_from(received.ssi_signo.cast_signed())?;
        // The terminal sends Ctrl-C to the child as well. An MPI's launcher takes a second one as an
        // order to leave its ranks behind.
        let typed = matches!(signal, SIGINT | SIGQUIT) && received.ssi_code == libc::SI_KERNEL;
        if signal != SIGCHLD && !typed {
            kill(pid, signal).context("cannot signal the command")?;
        }
        if signal == SIGTERM {
            deadline = deadline.or(grace.map(|grace| Instant::now() + grace));
        }
    }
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
