//! `mbcfctl tasks`.

use std::process::ExitCode;

use anyhow::{Context, Result};
use mbcf_daemon::report::{self, Report};
use mbcf_user::{Error, Handle, Key, NodeId, TaskId};
use nix::unistd::User;
use serde::Serialize;

use super::node::Node;
use super::{parse, units};
use crate::output::word;
use crate::procfs;
use crate::table::{cell, table};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcfctl tasks
  mbcfctl tasks 2a1001 --keys     # its regions, each with a handle for read and write")]
pub struct Args {
    /// List this task's regions; for its user and root
    #[arg(value_parser = parse::task)]
    task: Option<TaskId>,

    /// Show the keys and handles of your own tasks, or for root, of all
    #[arg(long)]
    keys: bool,
}

/// A task, with what this host knows of its process.
#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    task: report::Task,
    user: Option<String>,
    command: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

impl Row {
    fn new(task: &report::Task) -> Self {
        let user = User::from_uid(task.uid.into()).ok().flatten();
        Self {
            task: task.clone(),
            user: user.map(|user| user.name),
            command: procfs::command(task.pid),
            key: None,
        }
    }

    fn cells(&self) -> [String; 9] {
        let task = &self.task;
        [
            task.task.clone(),
            task.lane.to_string(),
            task.pid.to_string(),
            self.user.clone().unwrap_or_else(|| task.uid.to_string()),
            word(task.state),
            task.regions.to_string(),
            units::bytes(task.exported_bytes),
            self.key.clone().unwrap_or_else(|| "hidden".into()),
            cell(self.command.as_ref()) + if task.keeper { " (keeper)" } else { "" },
        ]
    }
}

#[derive(Serialize)]
struct Region {
    /// In hexadecimal, since JSON's readers round numbers this large.
    address: String,
    bytes: u64,
    rights: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    handle: Option<String>,
}

pub fn run(args: Args, node: &Node) -> Result<ExitCode> {
    let report = node.report()?;
    if let Some(task) = args.task {
        return list_regions(task, args.keys, &report, node);
    }
    let mut rows: Vec<_> = report.tasks.iter().map(Row::new).collect();
    for row in rows.iter_mut().filter(|_| args.keys) {
        row.key = key_of(&row.task, node)?;
    }
    let headings = [
        "TASK", ">LANE", ">PID", "USER", "STATE", ">REGIONS", ">BYTES", "KEY", "COMMAND",
    ];
    node.show(&rows, || table(headings, rows.iter().map(Row::cells)))
}

pub fn find(report: &Report, task: TaskId) -> Option<&report::Task> {
    let name = task.to_string();
    report.tasks.iter().find(|task| task.task == name)
}

/// `None` if it is another user's, or has gone since it was listed.
fn key_of(task: &report::Task, node: &Node) -> Result<Option<String>> {
    let task = parse::task(&task.task)
        .ok()
        .context("the daemon's report is garbled")?;
    match node.inspect(task) {
        Ok(private) => Ok(Some(format!("{:08x}", private.key))),
        Err(error) => match error.downcast_ref() {
            Some(Error::Forbidden(_) | Error::Invalid(_)) => Ok(None),
            _ => Err(error),
        },
    }
}

fn list_regions(task: TaskId, keys: bool, report: &Report, node: &Node) -> Result<ExitCode> {
    let private = node.inspect(task)?;
    let (at, key) = (NodeId(report.node.node), Key(private.key));
    let describe = |region: report::Region| Region {
        address: format!("{:#x}", region.address),
        bytes: region.bytes,
        handle: keys.then(|| Handle::new(at, task, key, region.address, region.bytes).to_string()),
        rights: region.rights,
    };
    let regions: Vec<_> = private.regions.into_iter().map(describe).collect();
    let all = find(report, task).map_or(0, |task| task.regions);
    if all > regions.len() as u64 {
        eprintln!(
            "mbcfctl: these are the first {} of {all} regions",
            regions.len()
        );
    }
    let row = |region: &Region| {
        [
            region.address.clone(),
            region.bytes.to_string(),
            cell(Some(region.rights.join(",")).filter(|rights| !rights.is_empty())),
            region.handle.clone().unwrap_or_else(|| "hidden".into()),
        ]
    };
    let headings = ["ADDRESS", ">BYTES", "RIGHTS", "HANDLE"];
    node.show(&regions, || table(headings, regions.iter().map(row)))
}
