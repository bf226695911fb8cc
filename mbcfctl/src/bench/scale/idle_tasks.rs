//! A busy task among idle ones, beside one that has its daemon to itself.

use std::time::Duration;

use anyhow::Result;
use mbcf_bench::figure::Metric;
use mbcf_bench::scale::work::gather;
use mbcf_bench::test::Test;
use mbcf_lab::Lab;

use super::{lab, take_turns};
use crate::bench::rig::{Network, Path, Run, Testbed};
use crate::bench::verdict::{Goal, Verdict};

pub fn run(tasks: usize, rounds: u8, duration: Duration) -> Result<Vec<Verdict>> {
    let start = || anyhow::Ok(Lab::start(lab(2)?.pin(true))?);
    let labs = [start()?, start()?];
    let _idle = [gather(&labs[0], 1, tasks)?, gather(&labs[0], 2, tasks)?];
    let row = |(test, metric, goal)| {
        let run = Run::new(Network::ETHERNET, Path::Daemon, test);
        let [crowded, alone] = take_turns(rounds, |side| {
            let testbed = Testbed {
                lab: &labs[side],
                duration,
                reno: false,
            };
            testbed.run(run)?.get(metric)
        })?;
        let name = format!("idle-tasks/{test}");
        let kind = (metric, Some("no idle tasks"), Some(goal));
        Ok(Verdict::of(&name, kind, Ok(crowded), Ok(alone)))
    };
    let tests = [
        (Test::WriteLat, Metric::MedianUs, Goal::AtMost(1.1)),
        (Test::WriteRate, Metric::OpsPerS, Goal::AtLeast(0.9)),
    ];
    tests.into_iter().map(row).collect()
}
