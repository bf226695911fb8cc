//! The MBCF daemon: attaches tasks and serves their memory.
//!
//! One thread moves frames and answers tasks, and never blocks on either. A second does the
//! few chores that the kernel can take milliseconds over.

#![forbid(unsafe_code)]

mod chores;
mod client;
mod control;
mod daemon;
mod directory;
mod error;
mod lanes;
mod logger;
mod network;
mod options;
mod report;

use std::process::ExitCode;

pub use options::Options;

/// Runs a daemon until SIGTERM or SIGINT. Call it before the process has other threads.
pub fn run(options: &Options) -> ExitCode {
    logger::install();
    match daemon::Daemon::start(options).and_then(daemon::Daemon::serve) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error}");
            ExitCode::FAILURE
        }
    }
}
