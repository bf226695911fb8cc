//! A busy task among idle ones, beside one that has its daemon to itself.

use std::time::Duration;

use anyhow::Result;
use mbcf_lab::Lab;
use mbcf_user::Region;

use super::{attach, lab, take_turns};
use crate::bench::client::Report;
use crate::bench::compare::verdict::{Goal, Verdict};
use crate::bench::figure::Metric;
use crate::bench::worker::Worker;

/// What a process is allowed beyond twice the time that it measures for.
const GRACE: Duration = Duration::from_secs(40);

/// Attaches tasks to a node, and has each work once, so that the daemon has polled it.
pub fn gather(lab: &Lab, node: u16, count: usize) -> Result<Vec<Region>> {
    let join = |_| {
        let region = attach(lab, node)?.export(8)?;
        region.task().fetch_add(region.handle(), 1)?;
        Ok(region)
    };
    (0..count).map(join).collect()
}

pub fn run(tasks: usize, rounds: u8, duration: Duration) -> Result<Vec<Verdict>> {
    let start = || anyhow::Ok(Lab::start(lab(2)?.pin(true))?);
    let labs = [start()?, start()?];
    let _idle = [gather(&labs[0], 1, tasks)?, gather(&labs[0], 2, tasks)?];
    let max_wait = 2 * duration + GRACE;
    let row = |(test, metric, goal)| {
        let [crowded, alone] = take_turns(rounds, |side| {
            let [mut client, mut server] = [1, 2].map(|node| labs[side].command(node, "mbcfctl"));
            let _server = Worker::spawn_ready(server.args(["bench", "serve"]), max_wait)?;
            client.args(["bench", test, "--json", "--peer", "2", "--seconds"]);
            client.arg(duration.as_secs_f64().to_string());
            let printed = Worker::spawn(&mut client, max_wait)?.last_line()?;
            serde_json::from_str::<Report>(&printed)?
                .figures
                .get(metric)
        })?;
        let (name, kind) = (
            format!("idle-tasks/{test}"),
            (metric, Some("no idle tasks"), Some(goal)),
        );
        Ok(Verdict::of(&name, kind, Ok(crowded), Ok(alone)))
    };
    let tests = [
        ("write-lat", Metric::MedianUs, Goal::AtMost(1.1)),
        ("write-rate", Metric::OpsPerS, Goal::AtLeast(0.9)),
    ];
    tests.into_iter().map(row).collect()
}
