//! Starting a launcher so that its status, signals and terminal are as if it were run directly.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, ExitStatus};

use anyhow::{Context, Result};
use nix::sys::signal::Signal::{
    SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2,
};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::unistd::Pid;

use super::report;
use super::settings::{self, Variables};
use crate::relay::Relay;

/// Becomes the launcher, unless ranks with these variables print lines that are for us.
pub(super) fn start(mut command: Command, variables: &Variables) -> Result<ExitCode> {
    let failure = format!("cannot run {:?}", command.get_program());
    let reports = variables.contains_key(&report::request().0);
    if !reports && !settings::may_fall_back(variables) {
        return Err(command.exec()).context(failure);
    }
    let (relay, stderr) = Relay::start()?;
    mbcf_os::process::end_with_this_thread(&mut command);
    let status = supervise(command.stderr(stderr)).context(failure);
    let lines = relay.finish();
    let status = status?;
    if reports {
        eprint!("{}", report::summarise(&lines));
    }
    Ok(crate::lab::exit_code(status))
}

fn supervise(command: &mut Command) -> Result<ExitStatus> {
    let mut child = command.spawn()?;
    // Blocked only now, or the child would inherit the mask.
    let passed = [SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
    let watched = SigSet::from_iter(passed) | SIGCHLD;
    watched.thread_block()?;
    let signals = SignalFd::new(&watched)?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        let Some(received) = signals.read_signal()? else {
            continue;
        };
        let signal = Signal::try_from(received.ssi_signo.cast_signed())?;
        // The terminal sends Ctrl-C to the launcher as well, which takes a second one as an order
        // to leave its ranks behind.
        let typed = matches!(signal, SIGINT | SIGQUIT) && received.ssi_code == libc::SI_KERNEL;
        if signal != SIGCHLD && !typed {
            kill(Pid::from_raw(child.id().cast_signed()), signal)?;
        }
    }
}
