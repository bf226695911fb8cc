//! The exit statuses.

use std::process::ExitCode;

/// The exit status of a command line that makes no sense, as clap has it.
const USAGE: u8 = 2;
/// The exit status when no daemon can be reached.
const NO_DAEMON: u8 = 3;
/// The exit status when the daemon does not allow this user what was asked.
const FORBIDDEN: u8 = 4;
/// The exit status when `compare-swap` finds another value.
pub const MISMATCH: u8 = 5;

/// Arguments that parse but make no sense together.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// The exit status for an error, by which a script can tell what to do about it.
pub fn failure_code(error: &anyhow::Error) -> ExitCode {
    // A program that cannot be run gets the status that a shell would give it.
    match error.downcast_ref() {
        Some(mbcf_lab::Error::ProgramNotFound(_)) => return ExitCode::from(127),
        Some(mbcf_lab::Error::ProgramNotExecutable { .. }) => return ExitCode::from(126),
        _ => {}
    }
    match error.downcast_ref() {
        Some(mbcf_user::Error::NoDaemon { .. }) => NO_DAEMON.into(),
        Some(mbcf_user::Error::Forbidden(_)) => FORBIDDEN.into(),
        _ if error.is::<Usage>() => USAGE.into(),
        _ => ExitCode::FAILURE,
    }
}
