//! The MBCF daemon: attaches tasks and serves their memory.
//!
//! One thread moves frames and answers tasks, and never blocks on either. A second does the
//! few jobs that the kernel can take milliseconds over. Whatever could block for good, a log line
//! or the closing of a task's descriptor, goes to a thread of its own.
//!
//! [`run`] starts it from its flags, which with the config file make its [`Options`].

#![forbid(unsafe_code)]

mod check;
mod client;
mod config;
mod daemon;
mod error;
mod holder;
mod lanes;
mod limits;
mod logger;
mod network;
mod options;
mod privilege;
mod quota;
mod refusal;
pub mod report;
mod request_queue;
mod secret;
mod settings;
mod stderr;
mod systemd;
pub mod text;
mod worker;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::CommandFactory;

pub use options::{Host, Options};
pub use secret::new_secret;
pub use settings::{LinkKind, Settings};

/// Runs a daemon until SIGTERM or SIGINT. Call it before the process has other threads.
pub fn run(flags: &[OsString], host: Host) -> ExitCode {
    logger::install();
    let outcome = check_or_serve(flags, host).inspect_err(|error| log::error!("{error}"));
    stderr::flush();
    outcome.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn check_or_serve(flags: &[OsString], host: Host) -> Result<(), error::Error> {
    let options = Options::gather(Options::command(), flags, host)?;
    let settings = &options.settings;
    if options.check {
        settings.keyring()?;
        settings.check()?;
        let text = toml::to_string(settings).map_err(io::Error::other)?;
        // The verdict is in the exit status, whether or not anyone reads this.
        _ = write!(io::stdout(), "{text}");
        return Ok(());
    }
    logger::set_level(settings.log_level);
    let daemon = daemon::Daemon::start(settings, host)?;
    systemd::notify_ready();
    daemon.serve()
}
