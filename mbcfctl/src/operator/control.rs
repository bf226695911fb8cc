//! `mbcfctl stop`, `resume` and `evict`.

use std::process::ExitCode;

use anyhow::Result;
use mbcf_daemon::report::{Stopper, TaskState};
use mbcf_proto::attach::Ask;
use mbcf_user::{Error, TaskId, admin};
use serde_json::json;

use super::node::Node;
use super::{parse, tasks};
use crate::output::word;

#[derive(clap::Args)]
#[command(
    after_help = "These are for the task's user and root. Only root can undo root's stop.

Examples:
  mbcfctl stop 2a1001
  mbcfctl resume 2a1001
  mbcfctl evict 2a1001"
)]
pub struct Args {
    /// A task of this node, as `mbcfctl tasks` lists it
    #[arg(value_parser = parse::task)]
    task: TaskId,
}

/// `what` is [`Ask::STOP`], [`Ask::RESUME`] or [`Ask::EVICT`].
pub fn run(what: u32, Args { task }: Args, node: &Node) -> Result<ExitCode> {
    admin::act_on(&node.socket(), task, what)?;

    // A report waits for the direct lanes, so a lane that runs has obeyed by the time it comes.
    let report = node.report()?;
    let after = tasks::find(&report, task);
    let state = after.map_or(TaskState::Evicted, |task| task.state);
    let by_root = after.is_some_and(|task| task.stopped_by == Some(Stopper::Root));
    if what == Ask::RESUME && state == TaskState::Stopped && by_root {
        let reason = format!("root has stopped task {task}; ask root to resume it");
        return Err(Error::Forbidden(reason).into());
    }
    node.show(
        &json!({ "task": task.to_string(), "state": state }),
        || match state {
            TaskState::Suspended => {
                format!("task {task} is suspended; this takes effect when its process runs\n")
            }
            state => format!("task {task} is {}\n", word(state)),
        },
    )
}
