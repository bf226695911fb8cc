//! Starting a launcher so that its status, signals and terminal are as if it were run directly.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use nix::sys::signal::Signal::{SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};

use super::launcher::Variables;
use super::report;
use super::settings;
use crate::relay::Relay;
use crate::supervise;

/// Becomes the launcher, unless ranks with these variables print lines that are for us.
pub(super) fn start(mut command: Command, variables: &Variables) -> Result<ExitCode> {
    command.envs(variables);
    let failure = format!("cannot run {:?}", command.get_program());
    let reports = variables.contains_key(report::REQUEST);
    if !reports && !settings::may_fall_back(variables) {
        return Err(command.exec()).context(failure);
    }
    let (relay, stderr) = Relay::start()?;
    mbcf_os::process::end_with_this_thread(&mut command);
    let passed = [SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
    let child = command.stderr(stderr).spawn().context(failure);
    let status = child.and_then(|child| supervise::wait(child, &passed, None));
    let lines = relay.finish();
    let status = status?;
    if reports {
        eprint!("{}", report::summarise(&lines));
    }
    Ok(status)
}
