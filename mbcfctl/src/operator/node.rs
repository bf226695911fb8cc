//! The daemon that a command talks to, and the form in which the command answers.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mbcf_daemon::report::{Private, Report};
use mbcf_user::{Options, Task, TaskId, admin};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::output::print;

/// Too short for a person to notice, and long beside the time that a report takes the daemon.
const REPORT_INTERVAL: Duration = Duration::from_millis(20);

// The ids keep these apart from other commands' global options, whose values clap passes upwards.
#[derive(clap::Args, Clone, Default, PartialEq)]
pub struct Node {
    /// Print JSON
    #[arg(id = "as_json", long = "json", display_order = 900)]
    pub(super) json: bool,

    /// The daemon's socket [default: $MBCF_SOCKET, or else /run/mbcf/mbcfd.sock]
    #[arg(
        id = "at_socket",
        long = "socket",
        value_name = "PATH",
        display_order = 901
    )]
    pub(super) socket: Option<PathBuf>,
}

impl Node {
    pub(super) fn or(self, other: Self) -> Self {
        Self {
            json: self.json || other.json,
            socket: self.socket.or(other.socket),
        }
    }

    pub(super) fn socket(&self) -> PathBuf {
        let from_environment = || Options::new().socket_path();
        self.socket.clone().unwrap_or_else(from_environment)
    }

    /// A task with no privilege even for root, since `export` makes its key public.
    pub(super) fn attach(&self, direct: bool) -> Result<Task> {
        let options = Options::new().socket(self.socket()).unprivileged();
        Ok(options.direct(direct).attach()?)
    }

    pub(super) fn report(&self) -> Result<Report> {
        decode(&admin::report(&self.socket())?)
    }

    /// The first report that `is_settled`, or the last within `timeout`.
    pub(super) fn await_report(
        &self,
        timeout: Duration,
        is_settled: impl Fn(&Report) -> bool,
    ) -> Result<Report> {
        let start = Instant::now();
        loop {
            let report = self.report()?;
            if start.elapsed() > timeout || is_settled(&report) {
                return Ok(report);
            }
            std::thread::sleep(REPORT_INTERVAL);
        }
    }

    pub(super) fn inspect(&self, task: TaskId) -> Result<Private> {
        decode(&admin::inspect(&self.socket(), task)?)
    }

    /// Prints `value` as JSON, or else `text`.
    pub(super) fn show(
        &self,
        value: &impl Serialize,
        text: impl FnOnce() -> String,
    ) -> Result<ExitCode> {
        print(match self.json {
            true => serde_json::to_string_pretty(value)? + "\n",
            false => text(),
        })?;
        Ok(ExitCode::SUCCESS)
    }

    /// As [`Node::show`], for one of a series: the JSON is one line. Returns false if nobody reads.
    pub(super) fn show_line(
        &self,
        value: &impl Serialize,
        text: impl FnOnce() -> String,
    ) -> Result<bool> {
        print(match self.json {
            true => serde_json::to_string(value)? + "\n",
            false => text(),
        })
    }
}

fn decode<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json)
        .context("cannot read the daemon's report; restart mbcfd if it has been upgraded")
}
